"""A run, whole or in phases, compiled for a layout: alone or in a batch, on a mesh or not."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.cpu.pairs import paired, unpaired
from jaxips.engine.keys import as_key
from jaxips.engine.loop import Loop, Population, Report
from jaxips.engine.options import Plan
from jaxips.engine.selection import Outcome
from jaxips.engine.traced.devices import AXIS, SPLIT, WHOLE
from jaxips.engine.traced.sharded import ShardedLoop
from jaxips.model import Model
from jaxips.potentials.steering import SteeringPlan, draws_of, narrows_of
from jaxips.results.run import Run, records_of, with_records

_SLIGHT = 2**17  # Draws of a run.


@dataclasses.dataclass(frozen=True)
class Layout:
    """How runs lie on the devices. A mesh shares out the runs of a batch, or else the particles."""

    batched: bool
    mesh: Mesh | None


class Midway(NamedTuple):
    """A run between two steps."""

    population: Population
    reports: Report  # One row for each step, blank for those to come.


def whole(loop: Loop, midway: None, span: None) -> Run:
    """Make the run in one go."""
    return loop.run()


def start(loop: Loop, midway: None, span: None) -> Midway:
    """Draw the starts."""
    blank = lambda dtype: jnp.zeros(loop.settings.n_steps, dtype)
    outcomes = Outcome(blank(float), blank(bool), blank(jnp.int32))
    return Midway(loop.start(), Report(outcomes, blank(jnp.int32)))


def advance(loop: Loop, midway: Midway, span: jax.Array) -> Midway:
    """Go from time span[0] to span[1]. One program serves all spans, so they round alike."""

    def step(t: jax.Array, midway: Midway) -> Midway:
        population, report = loop.step_in_pairs(midway.population, t)
        put = lambda rows, row: rows.at[t].set(row)
        return Midway(population, jax.tree.map(put, midway.reports, report))

    held = Midway(midway.population.laid_out(paired), midway.reports)
    held = jax.lax.fori_loop(span[0], span[1], step, held)
    return Midway(held.population.laid_out(unpaired), held.reports)


def finish(loop: Loop, midway: Midway, span: None) -> Run:
    """Close a run whose steps are all done."""
    return loop.finish(*midway)


def run_phase(
    phase: Callable[..., Any],
    layout: Layout,
    plan: Plan,
    key: jax.Array,
    model: Model,
    potential: Any,
    *rest: Any,
) -> Any:
    """Apply one of the four functions above. `advance` uses up the arrays that it is given."""
    is_brief = layout.batched and isinstance(potential, SteeringPlan)
    program = compiled(phase is advance, is_brief, _is_slight(layout, plan, potential))
    return program(phase, layout, plan, key, model, potential, *rest)


def _is_slight(layout: Layout, plan: Plan, potential: Any) -> bool:
    """Whether it is a small run of a sharpened plan, of which an answer needs only one or two."""
    is_sharp = isinstance(potential, SteeringPlan) and narrows_of(potential) is not None
    numbers = is_sharp and plan.settings.n_particles * draws_of(potential).size
    return layout.batched and 0 < numbers <= _SLIGHT


@functools.cache
def compiled(in_place: bool = False, is_brief: bool = False, is_slight: bool = False) -> Compiled:
    """The program behind `run_phase`."""
    return Compiled(
        _apply, 3, is_brief, slight=is_slight, donate_argnames="midway" if in_place else ()
    )


def _apply(
    phase: Callable[..., Any],
    layout: Layout,
    plan: Plan,
    key: jax.Array,
    model: Model,
    potential: Any,
    midway: Midway | None = None,
    span: Any = None,
) -> Any:
    """In a batch, `key`, `potential` and `midway` have a first axis of runs."""
    kind = Loop if layout.batched or layout.mesh is None else ShardedLoop

    def one(key: Any, potential: Any, midway: Any, model: Model, span: Any) -> Any:
        with threefry.unrolling(not _is_slight(layout, plan, potential)):
            return phase(kind(as_key(key), model, potential, plan), midway, span)

    def many(keys: Any, potentials: Any, midways: Any, *shared: Any) -> Any:
        if len(keys) > 1:
            return jax.vmap(one, (0, 0, 0, None, None))(keys, potentials, midways, *shared)
        own = jax.tree.map(lambda x: x[0], (keys, potentials, midways))  # `vmap` is slow to trace.
        return jax.tree.map(lambda x: x[None], one(*own, *shared))

    function: Any = many if layout.batched else one
    # The checks of `shard_map` would refuse the branches that fence fusion, and users' loops.
    shard = functools.partial(jax.shard_map, mesh=layout.mesh, check_vma=False)
    if layout.mesh is None:
        return function(key, potential, midway, model, span)
    if layout.batched:
        function = shard(function, in_specs=(SPLIT, SPLIT, SPLIT, WHOLE, WHOLE), out_specs=SPLIT)
        return function(key, potential, midway, model, span)

    def on_parts(key: Any, potential: Any, parts: Any, *rest: Any) -> Any:
        return _take_apart(one(key, potential, _put_together(*parts), *rest))

    function = shard(on_parts, in_specs=(WHOLE, WHOLE, _PARTS, WHOLE, WHOLE), out_specs=_PARTS)
    return _put_together(*function(key, potential, _take_apart(midway), model, span))


_PARTS = (SPLIT, PartitionSpec(None, AXIS), WHOLE)  # The states, the records and the rest.


def _take_apart(x: Run | Midway | None) -> tuple[Any, Any, Any]:
    if x is None:
        return None, None, None
    if isinstance(x, Run):
        return x.states, records_of(x), _put_together(None, None, x)
    states, parents, _, tape, _ = x.population
    return (states, parents), tape and tape.history.records, _put_together((None, None), None, x)


def _put_together(states: Any, records: Any, rest: Run | Midway | None) -> Any:
    if rest is None:
        return None
    if isinstance(rest, Run):
        return with_records(dataclasses.replace(rest, states=states), records)
    tape = rest.population.tape
    tape = tape and tape._replace(history=tape.history._replace(records=records))
    population = rest.population._replace(states=states[0], parents=states[1], tape=tape)
    return rest._replace(population=population)
