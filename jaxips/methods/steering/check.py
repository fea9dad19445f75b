"""Checking a law on hits that wander through the event. If it covers that, they stay light."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.event import Evidence
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import FEW_DRAWS, Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique
from jaxips.methods.steering.policy import Policy
from jaxips.methods.steering.sliding import Sliding
from jaxips.methods.steering.wander import Led, LedWanderers, Wanderers

Law = Mixture | Oblique | Sliding | Policy

PLAINLY_GOOD = 15  # A variance. That of a flat edge at 1e-12 is 8.
_FEW, _MANY = 32, 128  # Wanderers.
_FIRST_MOVES, _MOVES_OF_A_LOOK, _LOOKS, _MOST_LOOKS = 8, 16, 3, 9
_FLAT = 0.85  # The share of leaps along the edge that still hit, if it is nearly a plane.
_PLAINLY_STEADY = 0.3  # A rise of the log weights over the short check, which is its noise.
_SUSPECT = 1.5  # Times the pilot's variance. Wanderers that show more go on for longer.
_PROBES, _LASTING_PROBES = 64, 8  # The shortest of those that stay heavy go on, for ever longer.
_PROBE_MOVES = (16, 16, 32, 64, 128, 256, 512)
_WITNESSES = 4  # The heaviest hits of a pilot.
MUCH_MORE = 3  # A factor. If other pilots find so much more than a plan, it may miss a way.
_NEGLIGIBLE = 1e-3  # Of the event's chance.
_UNSEEN_WEIGHT = 100  # Times the variance. A sound plan leaves under 1% of the event beyond it.


class Pilot(NamedTuple):
    """Paths from one law."""

    law: Law
    n: int
    hits: Points
    evidence: Evidence
    led: Led | None = None  # The hits again, if the law is a policy.


class Verdict(NamedTuple):
    """What the wanderers showed. They sample the law given the event, whatever the plan is."""

    points: Points
    rise: float  # Of their mean log weight, net of its noise.
    unseen_share: float  # With weights too heavy for the final runs to meet.
    variance: float  # Their mean weight gives it, with the part that pilots seldom meet.
    led: Led | None  # The points of all the looks, if the law is a policy.


def log_weights(ground: Ground, law: Law, points: Points) -> np.ndarray:
    """What would undo the law at these points."""
    if isinstance(law, Policy):
        return ground.retrace(law.feedback, points)
    if isinstance(law, Mixture):
        return law.log_weights(points.z, ground.taken(points))
    return law.log_weights(points.z)


def log_too_heavy(evidence: Evidence) -> float:
    """The log weight of a hit that runs with this evidence would hardly ever meet."""
    return evidence.log_value + math.log(_UNSEEN_WEIGHT * (evidence.variance + 1))


class _Walk:
    """Hits of a pilot, drawn by their weights, that then move."""

    def __init__(self, ground: Ground, pilot: Pilot, n: int) -> None:
        self._ground, self._pilot = ground, pilot
        hits = pilot.hits.pick(ground.event.hits(pilot.hits.scores))
        before = pilot.led.log_weights if pilot.led else log_weights(ground, pilot.law, hits)
        places = (np.arange(n) + ground.rng.uniform()) / n
        rows = np.searchsorted(np.cumsum(special.softmax(before))[:-1], places)
        self.wanderers, self._before = Wanderers(ground, hits.pick(rows)), before[rows]
        self._seen: list[np.ndarray] = []
        self._all_led: list[Led] = []
        self._led = None
        if pilot.led and isinstance(pilot.law, Policy):
            self._led = LedWanderers(ground, pilot.law, pilot.led.pick(rows))

    def look(self, n_moves: int) -> Verdict:
        evidence, led = self._pilot.evidence, self._led and self._led.move(n_moves)
        if led:
            points = Points(led.z, led.seeds, led.scores)
            self._all_led.append(led.pick(np.arange(points.n)))
            self._seen.append(self._all_led[-1].log_weights)
        else:
            points = self.wanderers.move(n_moves, self._ground.event.hits)
            self._seen.append(log_weights(self._ground, self._pilot.law, points))
        rises, limit = self._seen[-1] - self._before, log_too_heavy(evidence)
        settled = np.array(self._seen[len(self._seen) // 2 :])
        return Verdict(
            points,
            rises.mean() - 2 * rises.std() / math.sqrt(min(points.n, evidence.families)),
            max((settled > limit).sum(1).mean() - 1, 0) / points.n,
            np.exp(np.minimum(settled, limit) - evidence.log_value).mean() - 1,
            Led(*map(np.concatenate, zip(*self._all_led, strict=True))) if led else None,
        )

    def is_plainly_sound(self) -> Verdict | None:
        """A short look, which is enough where wanderers get everywhere at once."""
        ground, law = self._ground, self._pilot.law
        if isinstance(law, Policy | Oblique):
            return None
        flat = 0.0
        if ground.size > FEW_DRAWS:
            if isinstance(law, Mixture) and law.warps:
                return None
            centres = law.nearest(self.wanderers.points.z)
            flat = sum(self.wanderers.leap(centres, ground.event.hits) for _ in range(2)) / 2
            if flat < _FLAT:
                return None
        verdict, after = self.look(_FIRST_MOVES), self._seen[-1]
        # If every leap has hit, the edge is a plane, and a rise counts only net of its noise.
        steady = (verdict.rise if flat == 1 else (after - self._before).mean()) < _PLAINLY_STEADY
        return verdict if steady and after.max() < log_too_heavy(self._pilot.evidence) else None


def check(ground: Ground, pilot: Pilot, trusting: bool) -> Verdict:
    """Unless `trusting`, as after a check that failed, the short look is not enough."""
    variance, walk = pilot.evidence.variance, None
    if trusting and variance < PLAINLY_GOOD:
        walk = _Walk(ground, pilot, _FEW)
        if verdict := walk.is_plainly_sound():
            return verdict._replace(variance=0)  # The pilot's own will do.
    few = ground.costly or (ground.size <= FEW_DRAWS and variance < PLAINLY_GOOD and not pilot.led)
    walk = walk if walk and few else _Walk(ground, pilot, _FEW if few else _MANY)
    for n_looks in range(1, 1 + (_LOOKS if few or pilot.led else _MOST_LOOKS)):
        verdict = walk.look(_MOVES_OF_A_LOOK)
        if n_looks >= _LOOKS and verdict.variance + 1 < _SUSPECT * (variance + 1):
            break
    assert verdict is not None
    return verdict


class Witnesses:
    """The heaviest hits of each pilot. A later law may have lost the way that they took."""

    def __init__(self) -> None:
        self._seen: list[tuple[Evidence, Points]] = []

    def add(self, evidence: Evidence, hits: Points, log_weights: np.ndarray) -> None:
        """Note one pilot."""
        self._seen.append((evidence, hits.pick(np.argsort(-log_weights)[:_WITNESSES])))

    def contradict(self, ground: Ground, pilot: Pilot) -> bool:
        """Whether some pilot found much more of the event, in a part that this law misses."""
        higher = [hits for own, hits in self._seen if own.exceeds(pilot.evidence, MUCH_MORE)]
        return bool(higher) and not covers(ground, pilot.law, pilot.evidence, joined(higher))


def covers(ground: Ground, law: Law, evidence: Evidence, hits: Points) -> bool:
    """Whether a law samples the ways of hits that were found by other means."""
    is_heavy = lambda points: log_weights(ground, law, points) > log_too_heavy(evidence)
    return turn_light(ground, is_heavy, evidence, hits)


def turn_light(
    ground: Ground, is_heavy: Callable[[Points], np.ndarray], evidence: Evidence, hits: Points
) -> bool:
    """Whether these hits turn light as they become typical ones."""
    if not hits.n:
        return True
    rows = np.unique(np.linspace(0, hits.n - 1, _PROBES).astype(int))
    probes, any_hit = Wanderers(ground, hits.pick(rows)), False
    probes.pull_in(ground.beyond)
    for n_moves in _PROBE_MOVES:
        if n_moves > _MOVES_OF_A_LOOK:
            probes.drop(lengths(probes.points.z).argsort().argsort() >= _LASTING_PROBES)
        points = probes.move(n_moves, ground.beyond)
        hit = ground.event.hits(points.scores)
        any_hit = any_hit or bool(hit.any())
        heavy = is_heavy(points)
        probes.drop(hit & ~heavy)
        if not probes.points.n:
            return True
    # All the z beyond this length together are too rare to matter.
    longest = special.chdtri(ground.size, _NEGLIGIBLE * math.exp(evidence.log_value)) ** 0.5
    return any_hit and not np.any(hit & heavy & (lengths(points.z) < longest))
