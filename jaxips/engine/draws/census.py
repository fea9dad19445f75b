"""How many different keys the pooled sites of a call meet, which only a run can show."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws.fed import Fed, key_at, reading_of
from jaxips.engine.draws.feed import Feed, Supply
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.reading import ALONE
from jaxips.model import Model

_SEEDS = np.arange(16, dtype=np.uint32).reshape(-1, 2)  # Fixed, so that every call has one layout.


def _counted(fed: Fed, name: str, *inputs: Any) -> tuple[Any, Any]:
    """What a function returns, and the keys that it has met."""
    reading = reading_of(fed.model)
    if name not in reading.pooled:
        return fed.as_written(name, *inputs), 0
    pool = lambda i: reading.pool(name) if i in reading.pooled[name] else None
    supplies = [
        Supply(reading.sites[i]._replace(start=ALONE), None, pool(i)) for i in reading.of[name]
    ]
    (program, structure), feed = fed.read(name, *inputs), Feed(supplies, jnp.zeros(0), Precision())
    results = program.run(feed, jax.tree.leaves(inputs))
    return jax.tree.unflatten(structure, results), feed.memo and feed.memo.n_met


@functools.partial(Compiled, n_static=0, rare=True)
def _counts(model: Model, seeds: jax.Array) -> dict[str, jax.Array]:
    fed = Fed(model, key_at(seeds[0], 0))

    def path(seed: jax.Array) -> dict[str, Any]:
        state, of_init = _counted(fed, "init", key_at(seed, -1))
        step = lambda state, t: _counted(fed, "step", key_at(seed, t), state, t)
        times = jnp.arange(model.n_steps, dtype=jnp.int32)
        return {"init": of_init, "step": jax.lax.scan(step, state, times)[1]}

    return jax.vmap(path)(seeds)


def keys_met(model: Model) -> dict[str, int]:
    """For each function that has a pool, the most in one call along a few ordinary paths."""
    if not (pooled := reading_of(model).pooled):
        return {}
    counts = jax.device_get(_counts(model, _SEEDS))
    return {name: int(counts[name].max()) for name in pooled}
