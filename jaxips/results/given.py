"""What the final runs say given the event: its ways, and its mean score. All of it on the host."""

import math
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips.pytree import pytree
from jaxips.results.run import Run, history_of, records_of, way_labels
from jaxips.results.tally import in_event

_LEAST_SHARE = 1e-3  # Of a way that is reported.


@pytree
class Way:
    """One way in which an event happens.

    Attributes:
        share: Its part of the probability.
        path: The mean of what `record` gave along it, with a first axis of times 0 … n. None
            without `record`.
    """

    share: Any
    path: Any = None


def hits_of(run: Run, above: float, below: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a run's hits, and their log weights."""
    log_weights = np.asarray(run.log_weights, float)
    hits = np.flatnonzero(in_event(np.asarray(run.scores), above, below) & (log_weights > -np.inf))
    return hits, log_weights[hits]


def ways_of(run: Run, above: float, below: float) -> tuple[Way, ...]:
    """The ways that a run's hits took, likeliest first."""
    hits, log_weights = hits_of(run, above, below)
    if not len(hits):
        return ()
    weights, labels = special.softmax(log_weights), way_labels(run)[hits]
    shares = np.bincount(labels, weights)
    kept = [way for way in np.argsort(-shares) if shares[way] >= min(_LEAST_SHARE, shares.max())]
    path = lambda own: _mean_path(run, hits[own], weights[own] / weights[own].sum())
    return tuple(Way(shares[way] / shares[kept].sum(), path(labels == way)) for way in kept)


def _mean_path(run: Run, final: np.ndarray, weights: np.ndarray) -> Any:
    if records_of(run) is None:
        return None
    lines = [final]
    for parents in np.asarray(history_of(run).parents)[:0:-1]:
        lines.append(parents[lines[-1]])

    def mean(rows: np.ndarray) -> np.ndarray:
        pairs = zip(np.asarray(rows), lines[::-1], strict=True)
        return np.stack([np.tensordot(weights, row[line], 1) for row, line in pairs])

    return jax.tree.map(mean, records_of(run))


class MeanScore:
    """The mean final score given the event, over runs of one size, with the families' error."""

    def __init__(self) -> None:
        self._log_unit, self._origin = -math.inf, math.nan
        self._sums, self._products = np.zeros(2), np.zeros((2, 2))

    def add(self, run: Run, above: float, below: float) -> None:
        """Take in one more run."""
        hits, log_weights = hits_of(run, above, below)
        scores, families = np.asarray(run.scores, float)[hits], np.asarray(run.families)[hits]
        self.add_hits(scores, log_weights, families)

    def add_hits(self, scores: np.ndarray, log_weights: np.ndarray, families: np.ndarray) -> None:
        """Take in the hits of one more run."""
        if not len(scores):
            return
        if self._log_unit == -math.inf:
            self._origin = float(np.nan_to_num(scores[0], posinf=0, neginf=0))
        log_unit = max(self._log_unit, log_weights.max())
        scale, weights = math.exp(self._log_unit - log_unit), np.exp(log_weights - log_unit)
        with np.errstate(invalid="ignore"):  # An absorbed failure may score infinity.
            terms = weights, weights * (scores - self._origin)
            totals = np.stack([np.bincount(families, x) for x in terms])
            self._sums = scale * self._sums + totals.sum(1)
            self._products = scale**2 * self._products + totals @ totals.T
        self._log_unit = log_unit

    def value_and_error(self) -> tuple[float, float]:
        """The mean and its standard error; NaN with no hit."""
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = self._sums[1] / self._sums[0]
            gap = np.array([-mean, 1])
            return self._origin + mean, np.sqrt(
                np.maximum(gap @ self._products @ gap, 0)
            ) / self._sums[0]


def tail_index(log_weights: np.ndarray) -> float:
    """Pareto's k of the heaviest weights, less one standard error; 0 if they are too few.

    It is the estimate of Zhang and Stephens (2009), a mean over a grid by the likelihood.
    """
    n = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-n - 1 :] - log_weights.max(initial=-np.inf))
    excesses = largest[1:] - largest[:1]
    if n < 20 or excesses[n // 4] <= 0:
        return 0.0
    grid = 1 / excesses[-1] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * excesses[n // 4])
    shapes = np.log1p(-grid[:, None] * excesses).mean(1)
    chances = special.softmax(n * (np.log(-grid / shapes) - shapes))
    k = np.log1p(-(chances @ grid) * excesses).mean()
    return float(k - (1 + abs(k)) / math.sqrt(n))
