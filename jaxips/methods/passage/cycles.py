"""A mean time from paths that make a fixed number of cycles from home to home, in four quarters.

The first half forgets the start. In the second, the time spent over the weight that hits is the
mean time that is left (Hill's relation). Each family gives its own part of every sum, so the
error bar holds the noise of all of them, and their correlations.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxips.engine.branching.forest import Forest

QUARTERS = 4

_NOISE = 3.5  # In standard errors. Several checks are made, and each raises one alarm in 2,000.
_ROUNDING = 1e-5  # Of a sum of scores.
_LEAST_EARLY_RATE = 0.55  # Of the late one. A relaxation this fast leaves 0.3% in the late half.


class Timing(NamedTuple):
    """A mean time, and each family's part in its relative error."""

    value: float
    errors: np.ndarray

    @property
    def rel_error(self) -> float:
        """The standard error over the value."""
        n = len(self.errors)
        return math.sqrt(self.errors @ self.errors * n / (n - 1)) if n > 1 else math.inf


def _pooled(forests: list[Forest]) -> tuple[np.ndarray, np.ndarray]:
    """The hits and the times of runs of one size, as if they were one."""
    hits, times = zip(*((forest.hits, forest.times) for forest in forests), strict=True)
    return np.hstack(hits) / len(forests), np.hstack(times) / len(forests)


def timing(forests: list[Forest]) -> Timing:
    """The time of the first half, and then that which is left for the paths that survive it."""
    hits, times = _pooled(forests)
    half = len(hits) // 2
    early_hits, early_times = hits[:half].sum(0), times[:half].sum(0)
    late_hits, late_times = hits[half:].sum(0), times[half:].sum(0)
    if not (late_hits.any() and late_times.any()):
        return Timing(math.inf, np.zeros(1))
    left, survive = late_times.sum() / late_hits.sum(), max(1 - early_hits.sum(), 0)
    value = early_times.sum() + survive * left
    errors = (early_times - early_times.mean()) - left * (early_hits - early_hits.mean())
    errors += survive * left * (late_times / late_times.sum() - late_hits / late_hits.sum())
    return Timing(float(value), errors / value)


def _rates(forests: list[Forest]) -> tuple[np.ndarray, np.ndarray]:
    """Each quarter's rate over that of the late half, and the families' parts in their errors."""
    hits, times = _pooled(forests)
    late_hits, late_times = hits[2:].sum(0), times[2:].sum(0)
    rate, spent = late_hits.sum() / late_times.sum(), times.sum(1, keepdims=True)
    # The errors are those of equal rates, so that a quarter with few hits does not look exact.
    return hits.sum(1) / (rate * spent[:, 0]), (hits / rate - times) / spent


def memory(forests: list[Forest]) -> float:
    """By what share of itself the time may be wrong since the chain remembers, net of noise.

    The rate may still drift, or some families may keep a higher rate than others do.
    """
    if not (forests[0].times.any(1).all() and any(forest.hits[2:].any() for forest in forests)):
        return 0.0
    rates, errors = _rates(forests)
    late = errors[2:].mean(0)
    drift = abs(rates[1] - 1) - _NOISE * math.hypot(
        np.linalg.norm(errors[1] - late), np.linalg.norm(late)
    )
    products = len(late) * errors[1] * errors[3]
    return float(max(drift, products.sum() - _NOISE * np.linalg.norm(products), 0))


def is_slow_to_rise(forests: list[Forest]) -> bool:
    """Whether the first quarter has so few hits that the third may still lack some."""
    if not (forests[0].times.any(1).all() and any(forest.hits[2:].any() for forest in forests)):
        return False
    rates, errors = _rates(forests)
    noise = np.linalg.norm(errors[0] - rates[0] * errors[2:].mean(0))
    return bool(rates[0] + 2 * noise < _LEAST_EARLY_RATE)


def remembers_height(plain: Forest) -> bool:
    """Whether plain paths that were high in the second quarter are so again in the fourth.

    This sees a slow part of the state far sooner than the hits do, if it bears on the score.
    """
    lengths = 0 * plain.times if plain.lengths is None else plain.lengths
    lasted = (lengths[[1, 3]] > 0).all(0) & np.isfinite(plain.heights).all(0)
    heights, times = plain.heights[[1, 3]][:, lasted], lengths[[1, 3]][:, lasted]
    if lasted.sum() < 2:
        return False
    means = heights.sum(1, keepdims=True) / times.sum(1, keepdims=True)
    early, late = (heights - means * times) / times.sum(1, keepdims=True)
    rounding = _ROUNDING * np.abs(means).max()
    if max(np.abs(early).sum(), np.abs(late).sum()) <= rounding:
        return False
    drifts = np.ptp(means) > _NOISE * np.linalg.norm(early - late) + rounding
    # Ranks see a slight memory in most paths, and the sums themselves a strong one in a few.
    pairs = np.array([early, late]), *(_ranks(x) for x in (heights / times, times))
    return bool(drifts or any(a @ b > _NOISE * np.linalg.norm(a * b) for a, b in pairs))


def _ranks(rows: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.stats.rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2)
