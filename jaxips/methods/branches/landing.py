"""Moving paths into a branch, by Newton's method on its margin."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxips.engine.comparisons.margins import Spot
from jaxips.methods.branches.probe import Probe
from jaxips.methods.steering.descent import lengths
from jaxips.model import float_bits

_MOST_STEPS, _PATIENCE = 60, 5  # In all; and in a row that bring a path no nearer.
_LONGEST = 2.0  # A step, in z.
_OVERSHOOT = 1.02  # So that a path ends inside, and not on the edge.
_MOST_PLANES = 8  # The last tangent planes are all respected, or a narrow corner would take long.
_LONGEST_DETOUR = 30  # Over the step to the last plane alone. Beyond it, the edge is curved.
_ARRIVED = 1e-3  # In z, for a path that rounding lets come no nearer.


def resolution(z: float | np.ndarray) -> np.ndarray:
    """The least change in z that surely tells, at this distance from the origin."""
    return 4 * np.finfo(f"float{float_bits()}").eps * (1 + np.abs(z))


class Landed(NamedTuple):
    """The paths that arrived."""

    z: np.ndarray
    seeds: np.ndarray
    normals: np.ndarray  # Of the edges that they met.
    feet: np.ndarray  # The part of each z that lies in the span of its own normals.
    entered: bool  # Whether any is inside, and not merely within rounding of the edge.
    is_blind: bool  # Whether some path that did not arrive had no gradient to follow.


class _Path:
    """One path on its way."""

    def __init__(self, z: np.ndarray, reach: float) -> None:
        self.z = self._start = self.nearest = z
        self._reach, self._longest = reach, _LONGEST
        self._margin, self._distance, self._stalls = -np.inf, np.inf, 0
        self._planes: list[tuple[np.ndarray, float]] = []  # Inside, normal · z is above the number.
        self.normals: list[np.ndarray] = []
        self.entered = self.is_blind = False

    @property
    def arrived(self) -> bool:
        return self._distance < _ARRIVED

    @property
    def foot(self) -> np.ndarray:
        if not self.normals:
            return self.nearest
        normals = np.transpose(self.normals)
        return normals @ np.linalg.lstsq(normals, self.nearest, rcond=0.1)[0]

    def move(self, margin: float, slope: np.ndarray) -> bool:
        """Take one step, given what the path showed. Returns whether there is more to do."""
        size = float(lengths(slope))
        if margin > 0:
            self.nearest, self._distance, self.entered = self.z, 0, True
            return False
        if not 0 < size < np.inf:
            self.is_blind = True
            return False
        normal, distance = slope / size, -margin / size
        gained = margin > 0.9 * self._margin or distance < 0.9 * self._distance
        gained &= bool(distance > resolution(normal @ self.z))
        self._stalls = 0 if gained else self._stalls + 1
        self._longest *= 1 if gained else 0.7
        self._margin = max(self._margin, margin)
        if distance < self._distance:
            self.nearest, self._distance = self.z, distance
        is_far = normal @ self.z > self._reach or lengths(self.z - self._start) > 3 * self._reach
        if is_far or self._stalls > _PATIENCE:
            return False
        step = self._step(normal, distance + resolution(normal @ self.z))
        self.z = self.z + step * min(_OVERSHOOT, self._longest / lengths(step))
        return True

    def _step(self, normal: np.ndarray, distance: float) -> np.ndarray:
        """The shortest past all the planes, by Lawson and Hanson's least-distance program."""
        self._planes = [*self._planes[1 - _MOST_PLANES :], (normal, normal @ self.z + distance)]
        normals, levels = map(np.array, zip(*self._planes, strict=True))
        self.normals = list(normals)
        basis, small = np.linalg.qr(normals.T)
        system = np.vstack([small, (levels - normals @ self.z) / distance])
        target = np.eye(len(system))[-1]
        rest = system @ scipy.optimize.nnls(system, target, maxiter=100)[0] - target
        if lengths(rest[:-1]) < -_LONGEST_DETOUR * rest[-1] and rest[-1] < -1e-9:
            return -distance * basis @ rest[:-1] / rest[-1]
        self._planes = self._planes[-1:]
        return distance * normal


def land(probe: Probe, spot: Spot, z: np.ndarray, seeds: np.ndarray, reach: float) -> Landed:
    """Move each path into the branch, unless that lies more than `reach` from the origin."""
    paths = [_Path(row, reach) for row in z.astype(float)]
    rows = list(range(len(paths)))
    for _ in range(_MOST_STEPS):
        if not rows:
            break
        found = probe.slopes(np.array([paths[i].z for i in rows]), seeds[rows], spot)
        if found is None:
            return Landed(z[:0], seeds[:0], z[:0], z[:0], False, True)
        rows = [i for i, slope, m in zip(rows, *found, strict=True) if paths[i].move(m, slope)]
    there = [i for i, path in enumerate(paths) if path.arrived]
    stack = lambda rows: np.reshape(rows, (len(rows), z.shape[1]))
    return Landed(
        stack([paths[i].nearest for i in there]),
        seeds[there],
        stack([normal for i in there for normal in paths[i].normals]),
        stack([paths[i].foot for i in there]),
        any(path.entered for path in paths),
        any(path.is_blind for path in paths),
    )
