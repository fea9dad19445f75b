"""Warps, in NumPy or JAX: increasing broken lines from the y that a law draws to the model's z.

A normal law cannot favour one side of a comparison without wild weights within each side. A warp
can. Its knots are (numbers of a step, knots), and y and z are (..., numbers).
"""

from typing import Any

import numpy as np

# A warp takes these y to its knots, and goes on with a slope of one beyond them.
GRID = np.linspace(-2.5, 2.5, 41)
_FIRST, _LAST, _SPACING = float(GRID[0]), float(GRID[-1]), float(GRID[1] - GRID[0])


def _ends(knots: Any, cell: Any, dtype: Any, xp: Any) -> tuple[Any, ...]:
    column = xp.broadcast_to(xp.arange(cell.shape[-1]), cell.shape)
    return tuple(xp.asarray(knots)[column, cell + i].astype(dtype) for i in (0, 1))


def _log_factor(y: Any, z: Any, slope: Any, xp: Any, counts: Any = True) -> Any:
    terms = xp.log(slope) + (y - z) * (y + z) / 2
    return (terms if counts is True else terms * counts).sum(-1)


def warped(y: Any, knots: Any, xp: Any, counts: Any = True) -> tuple[Any, Any]:
    """The z of y, and the log of the warp's factor on the weight, from the numbers that count."""
    if knots is None:
        return y, 0
    inside = xp.clip(y, _FIRST, _LAST)
    cell = xp.minimum(((inside - _FIRST) / _SPACING).astype(np.int32), len(GRID) - 2)
    low, high = _ends(knots, cell, y.dtype, xp)
    slope = (high - low) / _SPACING
    z = low + slope * (inside - _FIRST - _SPACING * cell.astype(y.dtype)) + (y - inside)
    return z, _log_factor(y, z, xp.where(y == inside, slope, 1), xp, counts)


def unwarped(z: Any, knots: Any, xp: Any) -> tuple[Any, Any]:
    """The y of z, and the same factor."""
    knots = xp.asarray(knots, z.dtype)
    inside = xp.clip(z, knots[:, 0], knots[:, -1])
    inner = xp.broadcast_to(knots[:, 1:-1], (*z.shape, len(GRID) - 2))
    cell = (inside[..., None] >= inner).sum(-1, dtype=np.int32)
    low, high = _ends(knots, cell, z.dtype, xp)
    slope = (high - low) / _SPACING
    y = _FIRST + _SPACING * cell.astype(z.dtype) + (inside - low) / slope + (z - inside)
    return y, _log_factor(y, z, xp.where(z == inside, slope, 1), xp)


def rewarped(y: Any, own: Any, knots: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The z of y under the warp `own` (...) of several, and its y and factor under each of them."""
    z = y
    for i in range(len(knots)):
        z = xp.where(own[..., None] == i, warped(y, knots[i], xp)[0], z)
    seen, log_factors = zip(*(unwarped(z, knots[i], xp) for i in range(len(knots))), strict=True)
    return z, xp.stack(seen), xp.stack(log_factors)
