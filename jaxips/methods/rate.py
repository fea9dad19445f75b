"""`rate_function`: large deviations of the final score, from the runs of one sweep."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxips import checks
from jaxips.results.estimate import from_tally
from jaxips.results.rate import RateFunction
from jaxips.results.run import Run, tally_of_event, tilt_of
from jaxips.results.sweep import Sweep, pooled, repeats_of

# Weights whose tail falls like x^(−1/k) have no mean beyond k = 1, where Λ is infinite, and
# their sample mean is of no practical use well before that.
_MOST_TAIL_INDEX = 0.6
_MOST_IN_TAIL = 100
_MOST_SPREADS = 1.5  # How far a run reaches from its tilted mean, in standard deviations.


class Point(NamedTuple):
    """One point of the curves."""

    level: float
    tilt: float
    cumulant: float = math.nan
    std_error: float = math.nan


class Tilted:
    """The repeats of one potential, which sample the law tilted by exp(αV)."""

    def __init__(self, runs: Run, alpha: float) -> None:
        self.runs, self.alpha = runs, alpha
        self.scores = np.asarray(runs.scores, float)
        self.log_weights = np.asarray(runs.log_weights, float)
        self.mean, variance = self._moments(alpha)
        self.spread = math.sqrt(variance)

    def _moments(self, tilt: float) -> tuple[float, float]:
        weights = special.softmax(self.log_weights + tilt * self.scores)
        mean = (weights * self.scores).sum()
        return mean, (weights * (self.scores - mean) ** 2).sum()

    def at_tilt(self, tilt: float) -> Point:
        """The point of slope λ = `tilt`, left blank if the particles do not resolve it."""
        log_terms = self.log_weights + tilt * self.scores
        top = log_terms.max()
        runs = dataclasses.replace(self.runs, log_weights=log_terms - top)
        sums = pooled(runs, lambda runs: tally_of_event(runs, -np.inf, np.inf))
        total = from_tally(sums, "expectation")
        if not (total.reliable and _tail_index(log_terms) < _MOST_TAIL_INDEX):
            return Point(math.nan, tilt)
        # A few repeats can agree by luck, so the error is at least what their families predict.
        error = total.rel_error / math.sqrt(min(sums.disagreement or 1, 1))
        rounding = np.finfo(self.runs.log_weights.dtype).eps * np.abs(self.log_weights).max()
        level = self._moments(tilt)[0]
        return Point(level, tilt, total.log_value + top, math.hypot(error, rounding))

    def at_level(self, level: float) -> Point:
        """The point at a = `level`, by Newton's method on the tilted mean."""
        tilt = self.alpha
        for _ in range(30 if abs(level - self.mean) < _MOST_SPREADS * self.spread else 0):
            mean, variance = self._moments(tilt)
            if abs(mean - level) < 1e-6 * self.spread:
                return self.at_tilt(tilt)._replace(level=level)
            tilt += np.clip((level - mean) / variance, -1 / self.spread, 1 / self.spread)
        return Point(level, math.nan)


def _tail_index(log_terms: np.ndarray) -> float:
    """Hill's estimate of k, from the largest terms."""
    n = max(min(_MOST_IN_TAIL, log_terms.size // 20), 1)
    largest = np.sort(log_terms, axis=None)[-n - 1 :]
    return float((largest[1:] - largest[0]).mean())


def _tilted_runs(sweep: Sweep) -> list[Tilted]:
    if not isinstance(sweep, Sweep):
        raise TypeError(f"sweep must be a result of jaxips.sweep, but got {type(sweep).__name__}.")
    tilts = ((runs, tilt_of(runs)) for runs in repeats_of(sweep))
    found = [Tilted(runs, tilt) for runs, tilt in tilts if tilt is not None]
    if not found:
        raise ValueError(
            "sweep has no Increment potential with a constant α. Sweep over a list such as "
            "[jaxips.Increment(alpha) for alpha in numpy.linspace(0, 2, 9)]."
        )
    return found


def rate_function(sweep: Sweep, levels: Any = None) -> RateFunction:
    """Estimate Λ(λ) = log E exp(λ V), its transform Λ*(a) and the Chernoff bound.

    V is the final score. A point that the sweep does not resolve is NaN: one that lies beyond
    the reach of every run, rests on few families, or has weights too heavy-tailed to average.

    Args:
        sweep: A sweep over `Increment(alpha)` with constant α. Crude Monte Carlo counts as
            α = 0, and other potentials are passed over.
        levels: The scores a at which to evaluate, each by reweighting the nearest run that
            resolves it. By default there is one point for each potential, at λ = α.
    """
    # A run that failed holds NaN, and its points come out unresolved.
    with np.errstate(invalid="ignore", divide="ignore"):
        runs = _tilted_runs(sweep)
        if levels is None:
            points = [run.at_tilt(run.alpha) for run in runs]
        else:
            wanted = checks.reals("levels", levels, finite=True).reshape(-1)
            points = [_nearest_resolved(runs, level) for level in wanted]
    return RateFunction(*np.array(points, float).reshape(-1, 4).T)


def _nearest_resolved(runs: list[Tilted], level: float) -> Point:
    for index in np.argsort([abs(run.mean - level) for run in runs]):
        point = runs[index].at_level(level)
        if not math.isnan(point.cumulant):
            return point
    return Point(level, math.nan)
