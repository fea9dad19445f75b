"""Running sums that are fast on a CPU, and precise in float32 at any length.

XLA's `cumsum` costs about ten times a product with a small triangular matrix, so sums are
taken in blocks, and the blocks' totals are summed in the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu.fence import apart

# Narrow blocks are the cheapest where there are many; wide ones then need the fewest levels.
_FIRST_WIDTH, _LATER_WIDTH = 16, 64
_WORTH_A_FENCE = 4096  # A smaller level would not repay the compilation of one.


class Position(NamedTuple):
    """A place on the line of offspring slots. One float32 could not hold it finely enough."""

    slot: jax.Array
    fraction: jax.Array


def _sums_in_blocks(x: jax.Array, width: int) -> jax.Array:
    """Running sums that restart in each block: (n,) -> (blocks, width)."""
    width = x.size if x.size <= _LATER_WIDTH else width
    blocks = jnp.pad(x, (0, -x.size % width)).reshape(-1, width)
    triangle = np.triu(np.ones((width, width), x.dtype))
    return jnp.matmul(blocks, triangle, precision=lax.Precision.HIGHEST)


def _shifted(x: jax.Array) -> jax.Array:
    return jnp.pad(x[:-1], (1, 0))


def _at_level(sums: jax.Array, compute: Callable[[], Any]) -> Any:
    return apart(compute) if sums.size >= _WORTH_A_FENCE else compute()


def _flat(blocks: Any, n: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1)[:n], blocks)


def count_dtype(most: int) -> np.dtype:
    """The fastest type in which whole numbers up to `most` add exactly."""
    return np.dtype(np.float32 if most <= 2**24 else np.int32)


def count(flags: jax.Array) -> jax.Array:
    """How many of `flags` are true, as int32."""
    return flags.astype(count_dtype(flags.size)).sum().astype(jnp.int32)


def _as_int32(whole: jax.Array, most: int) -> jax.Array:
    """Whole numbers in 0 … most, read off their bits. A cast would test each for range and NaN."""
    if whole.dtype == jnp.int32 or most >= 2 ** (digits := jnp.finfo(whole.dtype).nmant):
        return whole.astype(jnp.int32)
    bits = (lax.stop_gradient(whole) + 2.0**digits).view(f"int{8 * whole.dtype.itemsize}")
    return bits.astype(jnp.int32) & (2 ** min(digits, 31) - 1)


def running_count(counts: jax.Array, most: int, width: int = _FIRST_WIDTH) -> jax.Array:
    """The exact running sum, as int32, of whole numbers whose total is at most `most`."""
    sums = _sums_in_blocks(counts.astype(count_dtype(most)), width)
    before = jnp.zeros(1, jnp.int32)
    if len(sums) > 1:
        before = running_count(sums[:, -1], most, _LATER_WIDTH) - sums[:, -1].astype(jnp.int32)
    return _flat(_at_level(sums, lambda: _as_int32(sums, most) + before[:, None]), counts.size)


def map_ends(function: Callable[[Position], Any], weights: jax.Array) -> Any:
    """Lay N weights end to end along [0, N], and apply `function` to where each one ends.

    The ends never decrease, the last is exactly N, and a weight of zero ends exactly where it
    starts, whatever the rounding. The weights must not all be zero. `function` is elementwise;
    it is passed in so that the positions need not be written to memory.
    """
    return _map_ends(function, weights, weights.size, _FIRST_WIDTH)[0]


def _map_ends(
    function: Callable[[Position], Any], weights: jax.Array, n_slots: int, width: int
) -> tuple[Any, jax.Array]:
    sums = _sums_in_blocks(weights, width)
    totals = sums[:, -1]
    if len(sums) > 1:
        last, scale = _map_ends(lambda end: end, totals, n_slots, _LATER_WIDTH)
    else:
        last = Position(jnp.full(1, n_slots, jnp.int32), jnp.zeros(1, weights.dtype))
        scale = n_slots / totals[0]
    first = jax.tree.map(_shifted, last)

    def ends() -> Any:
        length = sums * scale + first.fraction[:, None]
        whole = jnp.floor(length)
        slot, fraction = first.slot[:, None] + _as_int32(whole, 2 * n_slots), length - whole
        top_slot, top_fraction = last.slot[:, None], last.fraction[:, None]
        beyond = (slot > top_slot) | ((slot == top_slot) & (fraction > top_fraction))
        at_end = beyond | (sums >= totals[:, None])
        slot, fraction = (
            jnp.where(at_end, top_slot, slot),
            jnp.where(at_end, top_fraction, fraction),
        )
        return function(Position(slot, fraction))

    return _flat(_at_level(sums, ends), weights.size), scale
