"""The quantiles of laws on the whole numbers, by search."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

FARTHEST = 37.0  # Beyond it, the normal tail is too small for a float.
UNBOUNDED = 2**63 - 2
# With a deviation of so many counts and a skewness of its inverse, a skewed normal law is right to
# 1e-4 of a tail as far as z = 15. The exact functions take time in proportion to the deviation.
_WIDE = 1e4
_SMALL = 1e-4  # A chance below it would lose digits in 1 − p.


class Counts(NamedTuple):
    """A law. Its functions take the counts k, and then the `parameters`."""

    mean: Any
    deviation: Any
    lean: Any  # The third cumulant over the second.
    most: Any
    cdf: Callable[..., Any]
    sf: Callable[..., Any]
    parameters: tuple[Any, ...]


def tail_of(z: Any) -> Any:
    """The probability beyond z, on its own side."""
    return special.ndtr(-np.minimum(abs(z), FARTHEST))


def beta_above(a: Any, b: Any, p: Any) -> Any:
    """The upper tail of a beta law. SciPy's own is several times slower than the lower one."""
    if np.min(p, initial=1) < _SMALL:
        return special.betaincc(a, b, p)
    return special.betainc(b, a, 1 - p)


def quantile(z: Any, law: Counts) -> Any:
    """The least count whose distribution function reaches Φ(z), by strides that double."""
    skew = law.lean * (z * z - 1) / 6
    is_wide = law.deviation > _WIDE * (abs(law.lean) + 1)
    guess = law.mean + law.deviation * z + is_wide * skew + 0.5
    if isinstance(z, float):
        first = min(max(math.floor(guess), 0), law.most)
        return first if is_wide else _search_one(z, first, law)
    z, guess, is_wide, most, *parameters = np.broadcast_arrays(
        z, guess, is_wide, law.most, *law.parameters
    )
    counts = np.array(np.minimum(np.clip(guess, 0, 2.0**63 - 1024).astype(np.int64), most))
    for side, is_low in ((~is_wide & (z < 0), True), (~is_wide & (z >= 0), False)):
        if side.any():
            own = law._replace(most=most[side], parameters=tuple(x[side] for x in parameters))
            counts[side] = _search(tail_of(z[side]), is_low, counts[side], own)
    return counts


def _reaches(k: Any, tail: Any, is_low: bool, law: Counts, parameters: Any) -> Any:
    return law.cdf(k, *parameters) >= tail if is_low else law.sf(k, *parameters) <= tail


def _search_one(z: float, k: int, law: Counts) -> int:
    low, high, stride, tail = -1, int(law.most), 1, tail_of(z)
    while high - low > 1:
        k = int(min(max(k, low + 1), high - 1))
        if _reaches(k, tail, z < 0, law, law.parameters):
            high, k = k, max(k - stride, (low + k) // 2)
        else:
            low, k = k, min(k + stride, (k + high) // 2)
        stride *= 2
    return high


def _search(tail: np.ndarray, is_low: bool, k: np.ndarray, law: Counts) -> np.ndarray:
    lows, highs, stride = np.full(k.shape, -1), law.most.astype(np.int64), 1
    while (is_open := highs - lows > 1).any():
        low, high = lows[is_open], highs[is_open]
        now = np.minimum(np.maximum(k[is_open], low + 1), high - 1)
        reached = _reaches(now, tail[is_open], is_low, law, [x[is_open] for x in law.parameters])
        low, high = np.where(reached, low, now), np.where(reached, now, high)
        step = np.minimum(stride, (high - low) // 2)
        lows[is_open], highs[is_open] = low, high
        k[is_open] = np.where(reached, now - step, now + step)
        stride = min(2 * stride, 2**60)
    return highs
