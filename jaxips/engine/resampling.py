"""The four unbiased ways to draw N parents in proportion to their weights.

Each scheme says how many of the N offspring slots are used up after each particle. None sorts
or searches, and the parents come out in order, which keeps every family contiguous.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.fence import apart
from jaxips.engine.cpu.prefix import map_ends, points_before_ends, running_count


def take(tree: Any, indices: jax.Array) -> Any:
    """Pick rows of every leaf, by indices known to be in range."""
    # XLA would still clamp each index at both ends. The mask shows that one is needless.
    rows = indices & (2**31 - 1)
    pick = lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.tree.map(pick, tree)


def _histogram(indices: jax.Array) -> jax.Array:
    """How often each of 0 … n − 1 occurs among n int32 indices in 0 … n."""
    # Plain zeros and ones would be ready to make at the start of a step. With over eight such jobs,
    # XLA hands half to another core, and the whole step may follow them, away from its cache.
    zeros = indices >> 31
    # Sums of ones are exact, so the order of a GPU's additions cannot matter.
    return zeros.at[indices].add(zeros + 1, mode="drop", wrap_negative_indices=False)


def _systematic(key: jax.Array, weights: jax.Array) -> jax.Array:
    return points_before_ends(jax.random.uniform(key, (), weights.dtype), weights)


def _stratified(key: jax.Array, weights: jax.Array) -> jax.Array:
    u = jax.random.uniform(key, (weights.size + 1,), weights.dtype)
    used = lambda end: end.slot + (take(u, end.slot) < end.fraction).astype(jnp.int32)
    return map_ends(used, weights)


def _multinomial(key: jax.Array, weights: jax.Array, n_draws: Any = None) -> jax.Array:
    """Throw points on the line of slots, and count those before the end of each weight."""
    n = weights.size
    n_draws = n if n_draws is None else n_draws
    slot_key, fraction_key = jax.random.split(key)
    slots = jax.random.randint(slot_key, (n,), 0, n, jnp.int32)
    slots = jnp.where(jnp.arange(n) < n_draws, slots, n)
    bounds = jnp.pad(running_count(_histogram(slots), n), (1, 1), constant_values=(0, n_draws))
    fractions = jax.random.uniform(fraction_key, (n,), weights.dtype)
    end = map_ends(lambda end: end, weights)
    first, stop = take(bounds, end.slot), take(bounds, end.slot + 1)

    # One pass for each point of the fullest slot: about ten, for any N that fits in memory.
    def count_next_point(rank: jax.Array, before: jax.Array) -> jax.Array:
        point = first + rank.astype(jnp.int32)
        earlier = take(fractions, jnp.minimum(point, n - 1)) < end.fraction
        return before + ((point < stop) & earlier).astype(jnp.int32)

    return lax.fori_loop(jnp.int32(0), jnp.max(stop - first), count_next_point, first)


def _residual(key: jax.Array, weights: jax.Array) -> jax.Array:
    n = weights.size
    expected = apart(lambda: weights * (n / weights.sum()))
    sure = jnp.floor(expected)
    used = jnp.minimum(running_count(sure, n), n)
    rest = jnp.where(jnp.any(expected > sure), expected - sure, weights)
    return used + _multinomial(key, rest, n - used[-1])


SCHEMES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "systematic": _systematic,
    "multinomial": _multinomial,
    "stratified": _stratified,
    "residual": _residual,
}


def resample(key: jax.Array, weights: jax.Array, scheme: str) -> jax.Array:
    """Return N sorted parents. `weights` (N,) are at most 1, and the largest is 1."""
    n = weights.size
    slots_used = SCHEMES[scheme](threefry.unrolled(key), weights)
    return running_count(_histogram(slots_used), n)
