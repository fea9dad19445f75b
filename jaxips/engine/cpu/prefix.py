"""Running sums that are fast on a CPU, and precise in float32 at any length.

XLA's `cumsum` costs about ten times a product with a small triangular matrix, so sums are
taken in blocks, and the blocks' totals are summed in the same way.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu.fence import apart, on_cpu
from jaxips.engine.cpu.reductions import LONG, count_dtype

# Narrow blocks are the cheapest where there are many; wide ones then need the fewest levels.
_FIRST_WIDTH, _LATER_WIDTH, _LAST_WIDTH = 16, 32, 64
_WORTH_A_FENCE = 4096  # A smaller level would not repay the compilation of one.


class Position(NamedTuple):
    """A place on the line of offspring slots. One float32 could not hold it finely enough."""

    slot: jax.Array
    fraction: jax.Array


def _is_written_out(x: jax.Array, width: int) -> bool:
    """Whether the product is a sum of columns, which fuses with what reads it."""
    return width == _FIRST_WIDTH and x.size >= LONG


def stored(compute: Callable[[], jax.Array], n: int) -> jax.Array:
    """`apart` for n weights. Whole blocks of a long array need no fence: each reader has its own.

    Without one, the weights can overwrite their logarithms.
    """
    return compute() if on_cpu() and n >= LONG and n % _FIRST_WIDTH == 0 else apart(compute)


def _added(terms: Sequence[jax.Array]) -> jax.Array:
    """The sum, in groups of four, which need not wait for each other."""
    groups = (functools.reduce(lax.add, terms[k : k + 4]) for k in range(0, len(terms), 4))
    return functools.reduce(lax.add, groups)


class _Blocks:
    """An array (n,) cut into blocks, and the running sums that restart in each."""

    def __init__(self, x: jax.Array, width: int) -> None:
        self._is_written_out = _is_written_out(x, width)
        width = x.size if x.size <= _LAST_WIDTH else width
        self._rows = jnp.pad(x, (0, -x.size % width)).reshape(-1, width)
        if not self._is_written_out:
            triangle = np.triu(np.ones((width, width), x.dtype))
            self._sums = jnp.matmul(self._rows, triangle, precision=lax.Precision.HIGHEST)

    def sums(self) -> jax.Array:
        """(blocks, width)."""
        if not self._is_written_out:
            return self._sums
        rows, place = self._rows, lax.broadcasted_iota(jnp.int32, (1, _FIRST_WIDTH), 1)
        return _added(
            [rows[:, k : k + 1] * (place >= k).astype(rows.dtype) for k in range(_FIRST_WIDTH)]
        )

    def totals(self) -> jax.Array:
        """The last of each block's sums, to the bit."""
        if not self._is_written_out:
            return self._sums[:, -1]
        return apart(lambda: _added(jnp.unstack(self._rows, axis=1)))


def _shifted(x: jax.Array) -> jax.Array:
    return jnp.pad(x[:-1], (1, 0))


def _at_level(n: int, compute: Callable[[], Any]) -> Any:
    return apart(compute) if n >= _WORTH_A_FENCE else compute()


def _flat(blocks: Any, n: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1)[:n], blocks)


def _as_int32(whole: jax.Array, most: int) -> jax.Array:
    """Whole numbers in 0 … most, read off their bits. A cast would test each for range and NaN."""
    if whole.dtype == jnp.int32 or most >= 2 ** (digits := jnp.finfo(whole.dtype).nmant):
        return whole.astype(jnp.int32)
    bits = (lax.stop_gradient(whole) + 2.0**digits).view(f"int{8 * whole.dtype.itemsize}")
    return bits.astype(jnp.int32) & (2 ** min(digits, 31) - 1)


def running_count(counts: jax.Array, most: int, width: int = _FIRST_WIDTH) -> jax.Array:
    """The exact running sum, as int32, of whole numbers whose total is at most `most`."""
    dtype = jnp.int32 if _is_written_out(counts, width) else count_dtype(most)
    blocks = _Blocks(counts.astype(dtype), width)
    totals, before = blocks.totals(), jnp.zeros(1, jnp.int32)
    if len(totals) > 1:
        before = running_count(totals, most, _LATER_WIDTH) - totals.astype(jnp.int32)
    sums = _at_level(counts.size, lambda: _as_int32(blocks.sums(), most) + before[:, None])
    return _flat(sums, counts.size)


def map_ends(function: Callable[[Position], Any], weights: jax.Array) -> Any:
    """Lay N weights end to end along [0, N], and apply `function` to where each one ends.

    The ends never decrease, the last is exactly N, and a weight of zero ends exactly where it
    starts, whatever the rounding. The weights must not all be zero. `function` is elementwise;
    it is passed in so that the positions need not be written to memory.
    """
    return _map_ends(function, weights, weights.size, _FIRST_WIDTH)[0]


def points_before_ends(offset: jax.Array, weights: jax.Array) -> jax.Array:
    """How many of the points offset + 0, 1, … lie before each end: `map_ends` in fewer steps."""
    n, blocks = weights.size, _Blocks(weights, _FIRST_WIDTH)
    totals = blocks.totals()
    last, scale = _ends_of_blocks(totals, n, n)
    first = jax.tree.map(_shifted, last)

    def points() -> jax.Array:
        sums, top = blocks.sums(), (last.slot + (offset < last.fraction).astype(jnp.int32))[:, None]
        within = jnp.ceil(sums * scale + (first.fraction - offset)[:, None])
        found = jnp.minimum(first.slot[:, None] + _as_int32(within, 2 * n), top)
        return jnp.where(sums >= totals[:, None], top, found)

    return _flat(_at_level(n, points), n)


def _ends_of_blocks(totals: jax.Array, n_weights: int, n_slots: int) -> tuple[Position, jax.Array]:
    """Where each block ends, and the slots for each unit of weight."""
    if len(totals) == 1:
        end = Position(jnp.full(1, n_slots, jnp.int32), jnp.zeros(1, totals.dtype))
        return end, n_slots / totals[0]
    return _at_level(n_weights, lambda: _map_ends(lambda end: end, totals, n_slots, _LATER_WIDTH))


def _map_ends(
    function: Callable[[Position], Any], weights: jax.Array, n_slots: int, width: int
) -> tuple[Any, jax.Array]:
    blocks = _Blocks(weights, width)
    totals = blocks.totals()
    last, scale = _ends_of_blocks(totals, weights.size, n_slots)
    first = jax.tree.map(_shifted, last)

    def ends() -> Any:
        sums = blocks.sums()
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

    return _flat(_at_level(weights.size, ends), weights.size), scale
