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


class Suspect(NamedTuple):
    """A branch that paths seldom take, and that can raise the score."""

    branch: int
    times: np.ndarray  # At which it might be taken.
    likeliest: list[Spot]  # Those that paths came nearest to, that gained most, and the two ends.
    has_slope: bool  # Whether its margin does not wait on whole numbers alone.
    is_near: bool  # Whether paths came nearer to it than they usually are to each other.


class _Seen:
    """The paths so far, and the branches that too few of them took."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self.open = probe, list(range(len(probe.margins.branches)))
        self.points: list[Points] = []
        self.sights: list[Sight] = []

    def look(self, z: np.ndarray, seeds: np.ndarray) -> None:
        sight = self._probe.sight(z, seeds)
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
            seen.look(scale * ground.normals(_PATHS), ground.seeds(_PATHS))
    seen.open = [i for i in seen.open if seen.varies(i).any()]
    for number, hits in enumerate(find_hits() if seen.open else ()):
        hits = hits.pick(np.resize(ground.rng.permutation(hits.n), _PATHS))
        if seen.open:
            z = math.sqrt(1 - _JITTER**2) * hits.z + _JITTER * ground.normals(_PATHS)
            seen.look(z, hits.seeds)
        if seen.open and not number:
            seen.look(_SHRINKING * hits.z[:FEW], hits.seeds[:FEW])
    return [x for x in (_suspect(probe, seen, branch) for branch in seen.open) if x]


def _suspect(probe: Probe, seen: _Seen, branch: int) -> Suspect | None:
    best = np.where(seen.varies(branch), seen.best(branch), -FAR)
    has_slope = best.max() > -COUNTED / 4
    times = np.flatnonzero(best.max(0) > (-COUNTED / 4 if has_slope else -FAR / 2))
    if not len(times):
        return None
    indices = np.concatenate([sight.indices[branch] for sight in seen.sights])
    spot = lambda path, time: Spot(branch, int(time), int(indices[path, time]))
    nearest = best[:, times].argmax(0)
    at = [times[best[nearest, times].argmax()], times[0], times[-1]]
    likeliest = [spot(best[:, time].argmax(), time) for time in at]
    if probe.margins.branches[branch].jumps:
        # Typical paths, inflated ones and near misses, each forced at another time.
        sizes = np.cumsum([0] + [points.n for points in seen.points])
        rows = np.concatenate([first + np.arange(FEW) for first in (0, sizes[1], sizes[-2])])
        if len(seen.points) > len(_SCALES):
            rows[-FEW:] = sizes[len(_SCALES) + 1] + np.arange(FEW)
        points = joined(seen.points).pick(rows)
        when = times[np.resize(np.linspace(0, len(times) - 1, FEW).astype(int), len(rows))]
        spots = list(map(spot, rows, when))
        if (gains := _gains(probe, points, spots)).max() > 0:
            likeliest.insert(1, spots[gains.argmax()])
        elif _gains(probe, points, [Spot(branch)] * points.n).max() <= 0:
            return None
    typical = best[:_PATHS].max(1)
    is_near = (
        -best.max() < np.ptp(typical[typical > -FAR / 2]) if typical.max() > -FAR / 2 else False
    )
    return Suspect(branch, times, list(dict.fromkeys(likeliest)), has_slope, is_near)


def _gains(probe: Probe, points: Points, spots: list[Spot]) -> np.ndarray:
    forced = probe.sight(points.z, points.seeds, spots, forces=True).scores
    with np.errstate(invalid="ignore"):
        gains = probe.ground.heights(forced) - probe.ground.heights(points.scores)
    return np.nan_to_num(gains)
