"""Refining a mixture: rounds of a pilot, and a fit to the hits of the last few together."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from jaxips.methods.event import FAMILIES_TO_JUDGE, Evidence
from jaxips.methods.steering.check import PLAINLY_GOOD, Pilot, Witnesses, log_weights
from jaxips.methods.steering.edge import sharpened
from jaxips.methods.steering.ground import BudgetSpentError, Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture, fitted
from jaxips.methods.steering.oblique import Oblique
from jaxips.methods.steering.shrink import effective
from jaxips.methods.steering.sliding import Sliding

_FIRST_PILOT, _PILOT_OF_A_LAW, _LARGEST_PILOT = 256, 16, 8192  # Paths.
_MOST_PILOTS = 12
_LARGE_PILOT = 2048  # Paths. A plan that still has next to no hits in so many seldom recovers.
_LITTLE_CHANGE = 1.25  # A fit that promises to cut the variance by less is not tried.
_FEWEST_HITS = 16  # In a pilot. If there are fewer, the nearest misses stand in for them.


class _Refit(NamedTuple):
    """A mixture, and what the pool says of it."""

    mixture: Mixture
    log_gain: float  # By how much it should cut the second moment of the weights.
    n_hits: float  # The effective ones that it rests on.


def _refit(ground: Ground, mixture: Mixture, pilots: list[Pilot]) -> _Refit:
    """Fit to the hits of the pilots, weighted as draws from all their mixtures together."""
    hits, total = joined([pilot.hits for pilot in pilots]), sum(pilot.n for pilot in pilots)
    taken = ground.taken(hits)
    laws = [(pilot.n / total, cast(Mixture, pilot.law)) for pilot in pilots]
    terms = [math.log(share) - law.log_weights(hits.z, taken) for share, law in laws]
    pooled, before, draws = -special.logsumexp(terms, 0), mixture, ground.paths.draws
    weights = special.softmax(pooled)
    if mixture.warps:
        parts = weights[:, None] * special.softmax(mixture.terms(hits.z), 1)
        mixture = dataclasses.replace(mixture, warps=mixture.warps.refitted(hits.z, parts))
    for _ in range(2):
        mixture = fitted(mixture, hits, pooled, draws)
    old, new = (special.logsumexp(pooled + m.log_weights(hits.z, taken)) for m in (before, mixture))
    return _Refit(mixture, old - new, effective(weights))


class Refiner:
    """Runs the pilots of every mixture for one event, and keeps what they saw."""

    def __init__(self, ground: Ground) -> None:
        self._ground = ground
        self.evidence = Evidence()  # From them all.
        self.witnesses = Witnesses()
        self._pool: list[Pilot] = []

    @property
    def last_hits(self) -> Points | None:
        """Those of the latest pilot that had enough."""
        return next((x.hits for x in self._pool[::-1] if x.evidence.n_hits >= _FEWEST_HITS), None)

    def pilot(self, mixture: Mixture | Oblique | Sliding, n: int) -> Pilot:
        """n paths from a mixture."""
        ground = self._ground
        points = ground.run(mixture.draw(ground.rng, ground.normals(n)))
        hit = ground.event.hits(points.scores)
        weights = log_weights(ground, mixture, points.pick(hit))
        evidence = Evidence().add_paths(weights, n)
        self.evidence.add_paths(weights, n)
        self.witnesses.add(evidence, points.pick(hit), weights)
        if hit.sum() < _FEWEST_HITS:
            hit = np.argsort(ground.event.distance(points.scores))[: 2 * _FEWEST_HITS]
            self._pool = []  # Near misses stand for another event, so they are not pooled.
        return Pilot(mixture, n, points.pick(hit), evidence)

    def slide(self, law: Sliding) -> Pilot:
        """The best of a few pilots, each under the law refitted to the last."""
        n, best = _FIRST_PILOT, self.pilot(law, _FIRST_PILOT)
        while best.evidence.variance > PLAINLY_GOOD and n < _LARGE_PILOT:
            assert isinstance(best.law, Sliding)
            n = 2 * n
            pilot = self.pilot(best.law.refitted(best.hits.z), min(n, self._ground.most_at_once))
            best = pilot if pilot.evidence.is_better_than(best.evidence) else best
        return best

    def improve(
        self, mixture: Mixture, rel_error: float, patient: bool, best: Pilot | None = None
    ) -> Iterator[Pilot]:
        """Cross-entropy rounds, for as long as they save more paths than they take.

        Each pilot that is the best so far is given at once, since the budget may end at any round.
        """
        largest = min(_LARGEST_PILOT, self._ground.most_at_once)
        n = min(max(_FIRST_PILOT, _PILOT_OF_A_LAW * len(mixture)), largest)
        self._pool, stalls = [], 0
        for _ in range(_MOST_PILOTS):
            pilot = self.pilot(mixture, n)
            evidence, near_misses = pilot.evidence, pilot.evidence.n_hits < _FEWEST_HITS
            self._pool = [p for p in self._pool[-3:] if p.evidence.n_hits >= _FEWEST_HITS]
            self._pool.append(pilot)
            known = evidence.families >= FAMILIES_TO_JUDGE
            if best is None or evidence.is_better_than(best.evidence):
                gained = best is None or evidence.variance * _LITTLE_CHANGE < best.evidence.variance
                best, stalls = pilot, 0 if gained or not known else stalls + 1
                yield best
            else:
                stalls += known or n == largest
            sharper = known and sharpened(self._ground, pilot, evidence)
            variance = (sharper[1] if sharper else evidence).variance
            if stalls == 3 or (known and variance / rel_error**2 < 4 * n):
                return
            if not patient and n >= _LARGE_PILOT and best.evidence.families < FAMILIES_TO_JUDGE / 4:
                raise BudgetSpentError
            mixture, log_gain, n_hits = _refit(self._ground, mixture, self._pool)
            if known and log_gain < math.log(_LITTLE_CHANGE):
                if evidence.variance < PLAINLY_GOOD or n == largest:
                    return
                n = min(2 * n, largest)
            elif n_hits < 3 * FAMILIES_TO_JUDGE or near_misses or stalls:
                n = min(2 * n, largest) if evidence.variance > PLAINLY_GOOD else n
