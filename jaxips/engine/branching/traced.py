"""The legs of a `Model`. The host packs the living particles into blocks, so few lanes idle."""

import dataclasses
import functools
import time
from operator import methodcaller
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxips.engine import memory
from jaxips.engine.branching import kicks
from jaxips.engine.branching.course import (
    FAILED,
    FILE,
    MOST_FEATURES,
    RUNNING,
    STOPPED,
    Arrivals,
    Course,
    Mark,
    before_the_start,
)
from jaxips.engine.checkpoints import slices
from jaxips.engine.checkpoints.sealed import read_pickle, write_pickles
from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.cpu.fence import on_cpu
from jaxips.engine.cpu.scalarize import scalarize
from jaxips.engine.draws.fed import Fed
from jaxips.engine.draws.feed import OWN_STREAM
from jaxips.engine.external import packing
from jaxips.engine.traced import devices
from jaxips.engine.traced.template import is_key, state_template, tracing
from jaxips.model import Model
from jaxips.potentials import one_number
from jaxips.potentials.steering import width

_CPU_BLOCK = 128  # Lanes that move together. Enough for the vector units, and cheap to leave idle.
_CPU_LANES, _OTHER_LANES = 2**12, 2**13  # In one call on one device.
_BYTES_OF_A_CALL = 2**24


class _Particle:
    """The user's functions for one particle, whose state is a list of plain arrays."""

    def __init__(self, model: Model, course: Course) -> None:
        self.model, self.course = model, course
        template = state_template(model, jax.random.key(0, impl=threefry.STOCK))
        self._shapes, self._structure = jax.tree.flatten(template)

    def _flat(self, state: Any) -> list[jax.Array]:
        plain = lambda x, like: jax.random.key_data(x) if is_key(like) else jnp.array(x, like.dtype)
        return list(map(plain, jax.tree.leaves(state), self._shapes))

    def whole(self, leaves: list[jax.Array]) -> Any:
        """The state as the user knows it."""
        typed = lambda x, like: jax.random.wrap_key_data(x, dtype=like.dtype) if is_key(like) else x
        return jax.tree.unflatten(self._structure, map(typed, leaves, self._shapes))

    def _judge(self, leaves: list[jax.Array], before: Mark, t: jax.Array) -> Mark:
        state = self.whole(leaves)
        with tracing("score"):
            score = one_number("score", self.model.score(state, t, *self.model.args))
        with tracing(self.course.stop_name):
            inside = jnp.asarray(self.course.stop(state, t))
        self.course.refuse_stop(inside)
        return self.course.judge(score, inside.reshape(()), before, t, jnp)

    def _call(self, name: str, mark: Mark, is_due: Any, key: jax.Array, *inputs: Any) -> Any:
        """The state that init or step makes, with a kick if one is due; and the mark with that."""
        if not self.course.has_twins(name == "step"):
            with tracing(name):
                return self._flat(getattr(self.model, name)(key, *inputs, *self.model.args)), mark
        draws: Any = self.course.kicks
        sites, own = getattr(draws, name), jax.random.split(jax.random.fold_in(key, OWN_STREAM))
        z = jax.random.normal(own[0], (width(sites),))
        z = kicks.kicked(z, jax.random.uniform(own[1], (2,)), is_due, jnp)
        fed = Fed(dataclasses.replace(self.model, n_steps=draws.n_steps), key)
        state = fed.call(name, sites, z, key, *inputs).state
        return self._flat(state), mark._replace(excess=mark.excess + kicks.excess(z, jnp))

    def start(self, high: jax.Array, low: jax.Array, is_twin: jax.Array) -> Any:
        leaves, mark = self._call("init", before_the_start((), jnp), is_twin, _key(high, low))
        return leaves, self._judge(leaves, mark, jnp.int32(0))

    def step(self, high: jax.Array, low: jax.Array, due: Any, walker: Any, t: jax.Array) -> Any:
        """Move from time t, unless the leg is over. `due` is the time of its kick."""
        leaves, mark = walker
        key = jax.random.fold_in(_key(high, low), t)
        moved, before = self._call("step", mark, t == due, key, self.whole(leaves), t)
        choose = lambda new, old: jnp.where(mark.fate == RUNNING, new, old)
        return jax.tree.map(choose, (moved, self._judge(moved, before, t + 1)), walker)

    def look(self, leaves: list[jax.Array], mark: Mark, t: jax.Array) -> Arrivals:
        """What the driver needs of a particle whose leg began at time t."""
        state, course, t = self.whole(leaves), self.course, t + mark.steps
        importance = clock = record = None
        if course.importance:
            with tracing("importance"):
                importance = one_number("importance", course.importance(state, t))
        if course.clock:
            with tracing("clock"):
                clock = one_number("clock", course.clock(state))
        if course.record:
            with tracing("record"):
                record = jax.tree.map(jnp.asarray, course.record(state, t))
        real = lambda x: not is_key(x) and not jnp.iscomplexobj(x)
        numbers = [x.reshape(-1).astype(float) for x in jax.tree.leaves(state) if real(x)]
        few = sum(x.size for x in numbers) <= MOST_FEATURES
        features = jnp.concatenate([jnp.zeros(0), *(numbers if few else ())])
        return Arrivals(None, None, None, importance, clock, features, record)


def _key(high: jax.Array, low: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl=threefry.STOCK)


@jax.jit
def _start(model: Model, course: Course, high: Any, lows: Any) -> Any:
    particle = _Particle(model, course)
    walkers = jax.vmap(particle.start, (None, 0, 0))(high, lows, jnp.arange(len(lows)) % 2 == 1)
    return walkers, jax.vmap(particle.look, (0, 0, None))(walkers[0], walkers[1], jnp.int32(0))


@functools.partial(Compiled, n_static=3)
def _advance(question: Any, block: int, mesh: Mesh | None, shared: Any, own: Any) -> Any:
    """One leg for each of the first n slots. A block ends once all its lanes have."""

    def on_device(shared: Any, own: Any) -> Any:
        (leaves, words), (slots, dues, states, *carried) = shared, own
        (high, low, n), (begin, end) = words[:3], words[3:].astype(jnp.int32)
        particle = _Particle(*jax.tree.unflatten(question, leaves))
        step = scalarize(particle.step) if threefry.can_unroll() else particle.step

        def run(i: jax.Array, walkers: Any) -> Any:
            cut = lambda x: lax.dynamic_slice_in_dim(x, i * block, block)
            paste = lambda x, part: lax.dynamic_update_slice_in_dim(x, part, i * block, 0)
            lows, start = low + cut(slots), (begin, jax.tree.map(cut, walkers))
            move = lambda t, x: jax.vmap(step, (None, 0, 0, 0, None))(high, lows, cut(dues), x, t)
            goes_on = lambda now: (now[0] < end) & (now[1][1].fate == RUNNING).any()
            _, part = lax.while_loop(goes_on, lambda now: (now[0] + 1, move(*now)), start)
            return jax.tree.map(paste, walkers, part)

        fate = jnp.where(slots < n, jnp.int32(RUNNING), jnp.int32(STOPPED))
        walkers = states, Mark(fate, fate, *carried).anew(jnp)
        n_blocks = (slots[::block] < n).sum(dtype=jnp.int32)
        walkers = lax.fori_loop(jnp.int32(0), n_blocks, run, walkers)
        return walkers, jax.vmap(particle.look, (0, 0, None))(walkers[0], walkers[1], begin)

    if mesh is None:
        return on_device(shared, own)
    specs: Any = {"in_specs": (devices.WHOLE, devices.SPLIT), "out_specs": devices.SPLIT}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(shared, own)


class TracedWalkers:
    """The states rest on the host between legs, so one program serves a population of any size."""

    def __init__(
        self, model: Model, course: Course, mesh: Mesh | None, folder: Path | None
    ) -> None:
        self._model, self._course = model, course
        # Flattening and transferring these for each call would cost more than a short leg.
        leaves, self._question = jax.tree.flatten((model, course))
        self._leaves = leaves if mesh else jax.device_put(leaves)
        self._mesh, self._file = devices.line_up(mesh), folder and folder / FILE
        self._walkers: Any = None
        self._saved_at = time.monotonic()
        self.case: dict[str, Any] = {}
        self.computed = 0

    def advance(self, begin: int, end: int, entropy: list[int], parents: np.ndarray) -> Arrivals:
        high, low = np.random.SeedSequence(entropy).generate_state(2)
        n = len(parents)
        if end:
            dues = np.full(n, -1, np.int32)
            if self._course.kicks:
                dues[1::2] = np.random.default_rng([high, low]).integers(begin, end, n // 2)
            parts = self._legs(np.array([high, low, n, begin, end], np.uint32), parents, dues)
        else:
            lanes = 4 * _CPU_BLOCK if on_cpu() else _CPU_LANES
            lows = (low + np.arange(i, i + lanes, dtype=np.uint32) for i in range(0, n, lanes))
            parts = [_start(self._model, self._course, high, x) for x in lows]
        join = lambda *xs: (xs[0] if len(xs) == 1 else np.concatenate(xs))[:n]
        before, (self._walkers, seen) = self._walkers, jax.tree.map(join, *devices.to_host(parts))
        mark = self._walkers[1]
        if end and not self._course.kicks and (failed := np.flatnonzero(mark.fate == FAILED)).size:
            i = failed[mark.steps[failed].argmin()]
            key = _key(high, np.add(low, i.astype(np.uint32)))
            self._replay(key, [x[parents[i]] for x in before[0]], begin, int(mark.steps[i]))
        block = self._sizes[0]
        self.computed += block * int(np.maximum.reduceat(mark.steps, range(0, n, block)).sum())
        return Arrivals._make([*mark[:3], *seen[3:7], mark.area, mark.excess])

    def _replay(self, key: jax.Array, leaves: list[Any], begin: int, steps: int) -> None:
        """Make a failed leg again outside `jit`, where a step can raise an error of its own."""
        model = self._model
        state = _Particle(model, self._course).whole(list(map(jnp.asarray, leaves)))
        for t in range(begin, begin + steps):
            self.case = {"key": jax.random.fold_in(key, t), "state": state, "time": t}
            state = model.step(self.case["key"], state, jnp.int32(t), *model.args)

    @functools.cached_property
    def _sizes(self) -> tuple[int, int]:
        """The lanes of a block, and of a call."""
        fitting = _BYTES_OF_A_CALL // (memory.size_of(self._walkers) // len(self._walkers[1].fate))
        lanes = min(_CPU_LANES if on_cpu() else _OTHER_LANES, 2 ** max(fitting.bit_length(), 7))
        return _CPU_BLOCK if on_cpu() else lanes, lanes * (self._mesh.size if self._mesh else 1)

    def _legs(self, words: np.ndarray, parents: np.ndarray, dues: np.ndarray) -> list[Any]:
        (block, lanes), (leaves, mark), parts = self._sizes, self._walkers, []
        for first in range(0, len(parents), lanes):
            slots = np.arange(first, first + lanes, dtype=np.uint32)
            pick = methodcaller("take", parents.take(slots, mode="clip"), axis=0)
            own = slots, dues.take(slots, mode="clip"), [*map(pick, leaves)], *map(pick, mark[2:5])
            parts.append(_advance(self._question, block, self._mesh, (self._leaves, words), own))
        return parts

    def load(self) -> dict[str, Any] | None:
        if not (self._file and self._file.exists()):
            return None
        progress, self._walkers, self.computed = read_pickle(self._file)
        return progress

    def save(self, progress: dict[str, Any], over: bool) -> None:
        due = over or time.monotonic() - self._saved_at >= slices.SECONDS_BETWEEN_SAVES
        if self._file and due and devices.is_first_process(self._mesh):
            content = progress, None if over else self._walkers, self.computed
            write_pickles(self._file, packing.freeze("The record", content))
            self._saved_at = time.monotonic()
