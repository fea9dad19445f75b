"""Which branches a search by the score may have missed, and could gain by."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxips.engine.comparisons.margins import Sight, Spot
from jaxips.engine.comparisons.watching import COUNTED, FAR
from jaxips.engine.draws.paths import FEW
from jaxips.methods.branches.probe import Probe
from jaxips.methods.steering.ground import Points, joined

_SCALES = (1, 2.5, 6, 16)  # Of the noise, as far as the scout's own go.
# A branch that one path in a hundred takes passes for a common one once in 2,000 times.
_PATHS, _OFTEN = 16, 3
_JITTER = 0.05  # In z. Descents set idle draws to zero, which may be just where a window is.
_SHRINKING = np.linspace(0.6, 0.95, FEW)[:, None]  # It makes near misses of hits.
_AT_ONCE = 64  # Copies of a path.


class Suspect(NamedTuple):
    """A branch that paths seldom take, and that can raise the score."""

    branch: int
    times: np.ndarray  # At which it might be taken.
    size: int  # The places in its array at each of them.
    nearest: list[Spot]  # That paths came to: of all, at the first time, and at the last.
    tried: Points  # Typical paths, inflated ones and near misses.
    gainer: Points | None  # The one of them that gained most when it was forced.
    has_slope: bool  # Whether its margin does not wait on whole numbers alone.
    is_near: bool  # Whether paths came nearer to it than they usually are to each other.


class _Seen:
    """The paths so far, and the branches that too few of them took."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self.open = probe, list(range(len(probe.margins.branches)))
        self.points: list[Points] = []
        self.sights: list[Sight] = []
        self.mixed: list[int] = []  # The rows of some paths of each kind, to try forcing on.

    def look(self, z: np.ndarray, seeds: np.ndarray, mixes: bool) -> None:
        sight, first = self._probe.sight(z, seeds), sum(points.n for points in self.points)
        self.mixed += range(first, first + FEW * mixes)
        self.points.append(Points(z, seeds, sight.scores))
        self.sights.append(sight)
        taken = lambda i: (sight.best[i][:, self.varies(i)] > 0).any(1).sum()
        self.open = [i for i in self.open if taken(i) < _OFTEN]

    def best(self, branch: int) -> np.ndarray:
        """The highest margin of each path at each time."""
        return np.concatenate([sight.best[branch] for sight in self.sights]).astype(float)

    def varies(self, branch: int) -> np.ndarray:
        """The times at which chance has a say. A test of the start may hold on every path."""
        best = self.best(branch)
        return (best != best[0]).any(0)


def suspects(probe: Probe, find_hits: Callable[[], list[Points]]) -> list[Suspect]:
    """`find_hits` gives those of the search by the score. What they take, it has seen."""
    ground, seen = probe.ground, _Seen(probe)
    for scale in _SCALES:
        if seen.open:
            seen.look(scale * ground.normals(_PATHS), ground.seeds(_PATHS), scale in _SCALES[:2])
    if not ground.has_faced:
        ground.face(seen.points[0].scores)
    seen.open = [i for i in seen.open if seen.varies(i).any()]
    for number, hits in enumerate(find_hits() if seen.open else ()):
        hits = hits.pick(np.resize(ground.rng.permutation(hits.n), _PATHS))
        if seen.open:
            z = math.sqrt(1 - _JITTER**2) * hits.z + _JITTER * ground.normals(_PATHS)
            seen.look(z, hits.seeds, False)
        if seen.open and not number:
            seen.look(_SHRINKING * hits.z[:FEW], hits.seeds[:FEW], True)
    return [x for x in (_suspect(probe, seen, branch) for branch in seen.open) if x]


def _suspect(probe: Probe, seen: _Seen, branch: int) -> Suspect | None:
    best = np.where(seen.varies(branch), seen.best(branch), -FAR)
    has_slope = best.max() > -COUNTED / 4
    times = np.flatnonzero(best.max(0) > (-COUNTED / 4 if has_slope else -FAR / 2))
    if not len(times):
        return None
    indices = np.concatenate([sight.indices[branch] for sight in seen.sights])
    spot = lambda path, time: Spot(branch, int(time), int(indices[path, time]))
    rows, points, gainer = seen.mixed, joined(seen.points).pick(seen.mixed), None
    if probe.margins.branches[branch].jumps:
        # Forced everywhere, a branch may undo what it does once.
        when = times[np.resize(np.linspace(0, len(times) - 1, FEW).astype(int), len(rows))]
        gains = _gains(probe, points, list(map(spot, rows, when)))
        gains = gains if gains.max() > 0 else _gains(probe, points, [Spot(branch)] * points.n)
        if gains.max() <= 0:
            return None
        gainer = points.pick([gains.argmax()])
    at = times[best[:, times].max(0).argmax()], times[0], times[-1]
    nearest = list(dict.fromkeys(spot(best[:, time].argmax(), time) for time in at))
    usual = [x for x in best[:_PATHS].max(1) if x > -FAR / 2]
    is_near = bool(usual) and -best.max() < np.ptp(usual)
    size = probe.margins.branches[branch].outcomes[0][0].size
    return Suspect(branch, times, size, nearest, points, gainer, has_slope, is_near)


def richest(probe: Probe, suspect: Suspect) -> Spot:
    """The spot at which forcing gains the most."""
    spot, gainer = suspect.nearest[0], suspect.gainer

    def best(spots: list[Spot]) -> Spot:
        if gainer is None or len(spots) == 1:
            return spots[0]
        gains = [
            _gains(probe, gainer.pick(np.zeros(len(some), int)), some)
            for some in (spots[i : i + _AT_ONCE] for i in range(0, len(spots), _AT_ONCE))
        ]
        return spots[np.concatenate(gains).argmax()]

    time = best([Spot(spot.branch, int(time)) for time in suspect.times]).time
    return best([Spot(spot.branch, time, index) for index in range(suspect.size)])


def _gains(probe: Probe, points: Points, spots: list[Spot]) -> np.ndarray:
    forced = probe.sight(points.z, points.seeds, spots, forces=True).scores
    with np.errstate(invalid="ignore"):
        gains = probe.ground.heights(forced) - probe.ground.heights(points.scores)
    return np.nan_to_num(gains)
