"""What a few ordinary paths show: the keys that a pool meets, and the turns that loops take."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws.fed import Fed, key_at, reading_of
from jaxips.engine.draws.feed import OWN_TURNS, Feed, Supply
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.reading import ALONE, MORE_TURNS, Census
from jaxips.model import Model

_SEEDS = np.arange(16, dtype=np.uint32).reshape(-1, 2)  # Fixed, so that every call has one layout.
_MOST_FOR_TURNS = 512  # Draws of a path. A longer chain has steps enough for selection.


def _counted(fed: Fed, name: str, *inputs: Any) -> tuple[Any, Any]:
    """What a function returns, the keys that it has met, and the turns of its sites in loops."""
    reading = reading_of(fed.model)
    pool = lambda i: reading.pool(name) if i in reading.pooled.get(name, ()) else None
    supplies = [
        Supply(reading.sites[i]._replace(start=ALONE), None, pool(i)) for i in reading.of[name]
    ]
    (program, structure), feed = fed.read(name, *inputs), Feed(supplies, jnp.zeros(0), Precision())
    results, in_loops = program.run(feed, jax.tree.leaves(inputs)), reading.in_loops
    cursors = zip(reading.of[name], feed.cursors, strict=True)
    turns = {i: cursor.turn for i, cursor in cursors if i in in_loops}
    return jax.tree.unflatten(structure, results), (feed.memo and feed.memo.n_met, turns)


@functools.partial(Compiled, n_static=0, rare=True)
def _counts(model: Model, seeds: jax.Array) -> dict[str, Any]:
    fed = Fed(model, key_at(seeds[0], 0))

    def path(seed: jax.Array) -> dict[str, Any]:
        state, of_init = _counted(fed, "init", key_at(seed, -1))
        step = lambda state, t: _counted(fed, "step", key_at(seed, t), state, t)
        times = jnp.arange(model.n_steps, dtype=jnp.int32)
        return {"init": of_init, "step": jax.lax.scan(step, state, times)[1]}

    return jax.vmap(path)(seeds)


def census_of(model: Model) -> Census:
    """No path is run unless the model has a pool, or draws in a loop of unknown length."""
    reading = reading_of(model)
    if not (reading.pooled or reading.in_loops):
        return Census({}, frozenset(), 0)
    counts = jax.device_get(_counts(model, _SEEDS))
    turns = counts["init"][1] | counts["step"][1]
    varying = [i for i, n in turns.items() if n.mean() > OWN_TURNS and np.ptp(n, axis=0).any()]
    more = MORE_TURNS * sum(reading.sites[i].size * turns[i][0].size for i in varying)
    n_keys = {name: int(counts[name][0].max()) for name in reading.pooled}
    return Census(n_keys, frozenset(varying if more <= _MOST_FOR_TURNS else ()), len(_SEEDS))
