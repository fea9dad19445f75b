"""Learning feedback: climb to the event by cross-entropy rounds, and refine the fit there."""

import math

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import LED
from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import PLAINLY_GOOD, Pilot
from jaxips.methods.steering.ground import Ground, Points
from jaxips.methods.steering.policy import Policy
from jaxips.methods.steering.wander import Led
from jaxips.potentials.steering import width

_MOST_NUMBERS, _MOST_INPUTS = 3, 7  # Of a step, and of a state. Pilots cannot fit more gains.
_FEWEST_STEPS, _MOST_STEPS = 4, 128  # The small errors of many pushes add up to wild weights.
_PATHS = 16 * LED  # In a round.
_ELITE = 50  # The effective paths that a round of the climb is fitted to.
_EAGERNESS = 1.25  # On the gains during the climb. A true fit would stop right at its level.
_LEAST_PROGRESS = 1.0  # In factors of e in probability. A round that gains less has stalled.
_MOST_STALLS, _MOST_ROUNDS, _MOST_REFITS = 3, 20, 4
_MOST_CUBED = 4  # Inputs. The time of a fit grows as their sixth power.
_CUBIC_REFITS = 7, 9  # The fewest mend a tail of the weights that one round seldom meets.
_ENOUGH_HITS = 100  # Effective ones, to know a variance.


def suits(ground: Ground) -> bool:
    """Whether the model is one that feedback can be learned for."""
    draws = ground.paths.draws
    sizes = 0 < width(draws.step) <= _MOST_NUMBERS and 0 < ground.paths.n_inputs <= _MOST_INPUTS
    return sizes and _FEWEST_STEPS <= draws.n_steps <= _MOST_STEPS


class Round:
    """Paths that followed a policy, highest first."""

    def __init__(self, ground: Ground, policy: Policy) -> None:
        self._ground, self.policy = ground, policy
        paths = Led.run(ground, policy, ground.normals(_PATHS), ground.seeds(_PATHS))
        self._paths = paths.pick(np.argsort(-ground.heights(paths.scores), kind="stable"))
        self._hit = np.flatnonzero(ground.event.hits(self._paths.scores))
        self.evidence = Evidence().add_paths(self._paths.log_weights[self._hit], _PATHS)

    @property
    def pilot(self) -> Pilot:
        """What the round says of the event."""
        hits = self._paths.pick(self._hit)
        points = Points(hits.z, hits.seeds, hits.scores)
        return Pilot(self.policy, _PATHS, points, self.evidence, hits)

    def elite(self) -> tuple[np.ndarray | None, float]:
        """The fewest high paths that make a fit, and their log chance; None if the hits do."""
        heights, log_weights = self._ground.heights(self._paths.scores), self._paths.log_weights
        sums = np.logaddexp.accumulate(log_weights)
        effective = np.exp(2 * sums - np.logaddexp.accumulate(2 * log_weights))
        effective[:-1] *= heights[1:] < heights[:-1]  # A tie is taken whole.
        n = int(np.argmax(effective >= min(_ELITE, effective.max() / 1.5))) + 1
        if len(self._hit) and self._ground.beyond(self._paths.scores[n - 1]):
            return None, self.evidence.log_value
        return np.arange(n), sums[n - 1] - math.log(_PATHS)

    def sample(self, rows: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """These paths, or else the hits: z, inputs, and log weights that sum to their worth."""
        rows = self._hit if rows is None else rows
        log_weights = special.log_softmax(self._paths.log_weights[rows])
        worth = -special.logsumexp(2 * log_weights)
        return self._paths.z[rows], self._paths.inputs[rows], log_weights + worth


def _fitted(ground: Ground, policy: Policy, samples: list[tuple[np.ndarray, ...]]) -> Policy:
    """The policy for these samples of one law."""
    z, inputs, log_weights = map(np.concatenate, zip(*samples, strict=True))
    return policy.fitted(z, inputs, log_weights, ground.rng)


class Learner:
    """Rounds that lead to the event, and the hits that they have gathered there.

    Only a `patient` one fits cubics, which take longer than selection does on a cheap model.
    """

    def __init__(self, ground: Ground, rel_error: float, patient: bool) -> None:
        self._patient = patient
        self._ground, self._cheap = ground, max(PLAINLY_GOOD, 2 * _PATHS * rel_error**2)
        self._pool: list[tuple[np.ndarray, ...]] = []
        self._best: Round | None = None

    def learn(self, start: Policy | None) -> Pilot | None:
        """The best pilot at the event; None if the climb stalled."""
        ground = self._ground
        policy = start or Policy.idle(ground.paths.draws, ground.paths.n_inputs)
        rarest, stalls = 0.0, 0
        for _ in range(_MOST_ROUNDS):
            latest = Round(ground, policy)
            rows, log_chance = latest.elite()
            if rows is None:
                return self._refine(latest, 0, _MOST_REFITS)
            stalls = stalls + 1 if log_chance > rarest - _LEAST_PROGRESS else 0
            if stalls == _MOST_STALLS * (2 if self._patient else 1) or len(rows) == _PATHS:
                break
            policy = _fitted(ground, policy, [latest.sample(rows)]).scaled(_EAGERNESS)
            rarest = min(rarest, log_chance)
        return None

    def add_cubics(self) -> Pilot | None:
        """The best pilot of a freer policy. A climb has too few paths to fit one from the start."""
        best = self._best
        suitable = self._patient and self._ground.paths.n_inputs <= _MOST_CUBED
        if not (suitable and best) or best.policy.is_cubic:
            return None
        policy = best.policy.with_cubics()
        for _ in range(2):  # The precisions of the new gains move only so far in one fit.
            policy = _fitted(self._ground, policy, self._pool)
        return self._refine(Round(self._ground, policy), *_CUBIC_REFITS)

    def _refine(self, latest: Round, fewest_refits: int, most_refits: int) -> Pilot | None:
        best = latest
        for n_refits in range(most_refits + 1):
            if not latest.evidence.n_hits:
                break
            self._pool.append(latest.sample(None))
            is_known = best.evidence.families >= _ENOUGH_HITS and n_refits >= fewest_refits
            if n_refits == most_refits or (is_known and best.evidence.variance < self._cheap):
                break
            latest = Round(self._ground, _fitted(self._ground, latest.policy, self._pool))
            if n_refits < fewest_refits or latest.evidence.is_better_than(best.evidence):
                best = latest
        self._best = best
        return best.pilot if best.evidence.families >= _ELITE / 2 else None


def mend(ground: Ground, pilot: Pilot, wandered: Led) -> Pilot:
    """A pilot of the policy that is fitted to hits that have wandered."""
    assert isinstance(pilot.law, Policy)
    alike = np.zeros(len(wandered.z))
    return Round(ground, pilot.law.fitted(wandered.z, wandered.inputs, alike, ground.rng)).pilot
