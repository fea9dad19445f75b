"""The event that a method is asked about, and what its pilots say of it."""

import dataclasses
import math

import numpy as np

from jaxips.results.run import Run
from jaxips.results.tally import in_event

FAMILIES_TO_JUDGE = 20  # Effective hits. With fewer a pilot's variance means little.


@dataclasses.dataclass(frozen=True)
class Event:
    """above <= score < below, or everything within `slack` of that."""

    above: float
    below: float
    slack: float | None = None

    def distance(self, scores: np.ndarray) -> np.ndarray:
        """How far each score is from the event proper."""
        with np.errstate(invalid="ignore"):
            return np.fmax(np.fmax(self.above - scores.astype(float), scores - self.below), 0)

    def hits(self, scores: np.ndarray) -> np.ndarray:
        """Which scores are in the event."""
        if self.slack is None:
            return np.asarray(in_event(scores, self.above, self.below))
        return self.distance(scores) <= self.slack

    def shares(self, run: Run) -> tuple[float, np.ndarray]:
        """A log unit, and in it each final particle's part of the estimate."""
        log_terms = np.where(self.hits(np.asarray(run.scores)), run.log_weights, -np.inf)
        log_unit = float(log_terms.max())
        return log_unit, np.exp(log_terms.astype(float) - max(log_unit, -1e300))


@dataclasses.dataclass
class Evidence:
    """What several pilots under one potential say about one event."""

    n_particles: int = 0
    log_sum: float = -math.inf  # Of each family's weight times its run's size.
    log_squares: float = -math.inf
    n_hits: int = 0  # Of independent paths.
    least_variance: float = 0  # What a check has shown, of weights that the pilots did not meet.

    def add(self, run: Run, event: Event) -> "Evidence":
        """Take in one more pilot."""
        log_unit, shares = event.shares(run)
        self.n_particles += len(shares)
        if log_unit > -math.inf:
            families = np.bincount(np.asarray(run.families), shares) * len(shares)
            self.log_sum = np.logaddexp(self.log_sum, log_unit + math.log(families.sum()))
            log_squares = 2 * log_unit + math.log((families**2).sum())
            self.log_squares = np.logaddexp(self.log_squares, log_squares)
        return self

    def add_paths(self, log_weights: np.ndarray, n_paths: int) -> "Evidence":
        """Take in independent paths, given the weights of those that hit."""
        self.n_particles, self.n_hits = self.n_particles + n_paths, self.n_hits + len(log_weights)
        self.log_sum = np.logaddexp.reduce(log_weights, initial=self.log_sum)
        self.log_squares = np.logaddexp.reduce(2 * log_weights, initial=self.log_squares)
        return self

    @property
    def families(self) -> float:
        """The effective number of families among the hits."""
        return math.exp(2 * self.log_sum - self.log_squares) if self.log_sum > -math.inf else 0.0

    @property
    def log_value(self) -> float:
        """The logarithm of the estimate."""
        return self.log_sum - math.log(self.n_particles)

    @property
    def variance(self) -> float:
        """N × relative variance."""
        if not self.families:
            return math.inf
        return max(self.n_particles / self.families - 1, self.least_variance, 0)

    def exceeds(self, other: "Evidence", factor: float = 1) -> bool:
        """Whether it found more of the event, by this factor."""
        if not (self.families and other.families):
            return bool(self.families)
        return self.log_value > other.log_value + math.log(factor)

    def is_better_than(self, old: "Evidence") -> bool:
        """Pilots with few hits, or that come out too low, only look precise."""
        if min(self.families, old.families) < FAMILIES_TO_JUDGE:
            return self.families >= old.families or old.families < FAMILIES_TO_JUDGE
        return self.is_above(old) or (not old.is_above(self) and self.variance < old.variance)

    def is_above(self, other: "Evidence") -> bool:
        """Whether it found more, by over three standard errors that are known well enough."""
        if min(self.families, other.families) < FAMILIES_TO_JUDGE:
            return False
        error = math.sqrt(1 / self.families + 1 / other.families)
        return self.log_value - other.log_value > 3 * error
