"""Learning feedback: climb to the event by cross-entropy rounds, and refine the fit there."""

import math

import numpy as np

from jaxips.engine.draws.paths import LED
from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import PLAINLY_GOOD, Pilot
from jaxips.methods.steering.ground import Ground
from jaxips.methods.steering.policy import Policy
from jaxips.potentials.steering import width

_MOST_NUMBERS, _MOST_INPUTS = 3, 7  # Of a step, and of a state. Pilots cannot fit more gains.
_FEWEST_STEPS, _MOST_STEPS = 4, 128  # The small errors of many pushes add up to wild weights.
_PATHS = 8 * LED  # In a round.
_ELITE = 50  # The effective paths that a round of the climb is fitted to.
_EAGERNESS = 1.25  # On the gains during the climb. A true fit would stop right at its level.
_LEAST_PROGRESS = 1.0  # In factors of e in probability. A round that gains less has stalled.
_MOST_STALLS, _MOST_ROUNDS, _MOST_REFITS = 3, 20, 4
_ENOUGH_HITS = 100  # Effective ones, to know a variance.


def suits(ground: Ground) -> bool:
    """Whether the model is one that feedback can be learned for."""
    draws = ground.paths.draws
    sizes = 0 < width(draws.step) <= _MOST_NUMBERS and 0 < ground.paths.n_inputs <= _MOST_INPUTS
    return sizes and _FEWEST_STEPS <= draws.n_steps <= _MOST_STEPS


class Round:
    """Paths that followed a policy, highest first."""

    def __init__(self, ground: Ground, policy: Policy) -> None:
        self._ground, self._policy = ground, policy
        points, inputs = ground.lead(policy.feedback, _PATHS)
        order = np.argsort(-ground.heights(points.scores), kind="stable")
        self._points, self._inputs = points.pick(order), inputs[order]
        self._log_weights = policy.log_weights(self._points.z, self._inputs)
        self._hit = np.flatnonzero(ground.event.hits(self._points.scores))
        self.evidence = Evidence().add_paths(self._log_weights[self._hit], _PATHS)

    @property
    def pilot(self) -> Pilot:
        """What the round says of the event."""
        return Pilot(self._policy, _PATHS, self._points.pick(self._hit), self.evidence)

    def elite(self) -> tuple[np.ndarray | None, float]:
        """The fewest high paths that make a fit, and their log chance; None if the hits do."""
        heights, log_weights = self._ground.heights(self._points.scores), self._log_weights
        sums = np.logaddexp.accumulate(log_weights)
        effective = np.exp(2 * sums - np.logaddexp.accumulate(2 * log_weights))
        effective[:-1] *= heights[1:] < heights[:-1]  # A tie is taken whole.
        n = int(np.argmax(effective >= min(_ELITE, effective.max() / 1.5))) + 1
        if len(self._hit) and self._ground.beyond(self._points.scores[n - 1]):
            return None, self.evidence.log_value
        return np.arange(n), sums[n - 1] - math.log(_PATHS)

    def fit(self, rows: np.ndarray | None) -> Policy:
        """The policy for these paths, or else for the hits."""
        rows = self._hit if rows is None else rows
        samples = self._points.z[rows], self._inputs[rows], self._log_weights[rows]
        return self._policy.fitted(*samples, self._ground.rng)


def learn(ground: Ground, rel_error: float, start: Policy | None) -> Pilot | None:
    """The best pilot at the event; None if the climb stalled."""
    policy = start or Policy.idle(ground.paths.draws, ground.paths.n_inputs)
    rarest, stalls = 0.0, 0
    for _ in range(_MOST_ROUNDS):
        latest = Round(ground, policy)
        rows, log_chance = latest.elite()
        if rows is None:
            return _refine(ground, latest, rel_error)
        stalls += log_chance > rarest - _LEAST_PROGRESS
        if stalls == _MOST_STALLS or len(rows) == _PATHS:
            break
        policy, rarest = latest.fit(rows).scaled(_EAGERNESS), min(rarest, log_chance)
    return None


def _refine(ground: Ground, latest: Round, rel_error: float) -> Pilot | None:
    best = latest
    for _ in range(_MOST_REFITS):
        variance = best.evidence.variance
        cheap = variance < max(PLAINLY_GOOD, 2 * _PATHS * rel_error**2)
        if (cheap and best.evidence.families >= _ENOUGH_HITS) or not latest.evidence.n_hits:
            break
        latest = Round(ground, latest.fit(None))
        best = latest if latest.evidence.is_better_than(best.evidence) else best
    return best.pilot if best.evidence.families >= _ELITE / 2 else None
