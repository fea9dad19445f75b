"""The shape of a branch in z: where it is, along which directions it is narrow, and its chance."""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxips.engine.comparisons.margins import Spot
from jaxips.methods.branches.landing import Landed, land, resolution
from jaxips.methods.branches.probe import Probe
from jaxips.methods.steering.descent import lengths

_STARTS = np.array([1, -1, 1, -1, 3, -3, 3, -3])[:, None]  # Pairs of opposite paths.
_CALM = 1 / 4  # Of their noise.
_MOST_OPENINGS = 8  # Of one spot.
_NEARBY, _CLOSE_BY = 0.3, 0.01  # In z. The first stays with one opening; the second sees it flat.
_POINTS, _POINTS_OF_AN_AXIS, _TRIAL = 16, 4, 32
_MOST_AXES, _LEAST_SINGULAR = 12, 1e-3
_NARROW = 0.12  # A width. Points that start `_NEARBY` a flat edge keep a spread of 0.17.
_WIDENING, _WIDENING_IF_CURVED = 1.1, 2  # Over the spread of points on its edges.
_WIDER, _WIDEST = 3, 0.99  # A factor; and a width that still marks its axis as narrow.
_EXPLAINED = 4.5  # In widths, along every axis.
_FLAT = 1 / 8  # The share of a narrow law's paths that take the branch, if it fits.


class ShapelessError(Exception):
    """A branch has too many openings, or paths near one do not find it again."""


@dataclasses.dataclass(frozen=True)
class Opening:
    """A normal law that fits one connected part of a branch."""

    spot: Spot
    centre: np.ndarray
    all_axes: np.ndarray  # (axes, draws): orthonormal directions that the margin depends on.
    all_widths: np.ndarray  # 1 where it is not narrow.
    log_chance: float = 0  # Of the part. It errs on the high side.
    is_flat: bool = False

    @property
    def axes(self) -> np.ndarray:
        """The narrow ones."""
        return self.all_axes[self.all_widths < 1]

    @property
    def widths(self) -> np.ndarray:
        """Along those."""
        return self.all_widths[self.all_widths < 1]

    def scaled(self, noise: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        """Standard normal points, with these widths along the narrow axes."""
        return noise + (noise @ self.axes.T * (widths - 1)) @ self.axes

    def widened(self) -> "Opening":
        """With wider narrow axes."""
        wider = np.minimum(_WIDER * self.all_widths, np.maximum(self.all_widths, _WIDEST))
        return dataclasses.replace(self, all_widths=wider)

    def explains(self, z: np.ndarray) -> np.ndarray:
        """Which points it holds."""
        return (np.abs((z - self.centre) @ self.all_axes.T) < _EXPLAINED * self.all_widths).all(1)


def _fitted(spot: Spot, landed: Landed, normals: np.ndarray) -> Opening:
    """The principal axes of points in a branch, within the span of its normals."""
    if len(landed.z) < _POINTS / 2:
        raise ShapelessError
    _, sizes, span = np.linalg.svd(normals, full_matrices=False)
    span = span[sizes > _LEAST_SINGULAR * sizes.max(initial=0)]
    span = span[: min(_MOST_AXES, len(landed.z) // 2)]
    mean = landed.z.mean(0)
    _, spreads, turn = np.linalg.svd((landed.z - mean) @ span.T, full_matrices=False)
    axes, spreads = turn @ span, spreads / math.sqrt(len(landed.z) - len(span))
    widths = np.maximum(_WIDENING * spreads, resolution(axes @ mean))
    return Opening(spot, axes @ mean @ axes, axes, np.where(widths < _NARROW, widths, 1))


def _around(probe: Probe, spot: Spot, z: np.ndarray, jitter: np.ndarray, reach: float) -> Landed:
    """Land pairs of opposite points, which meet both sides of a window."""
    starts = z + np.concatenate([jitter, -jitter])
    return land(probe, spot, starts, probe.ground.seeds(len(starts)), reach)


def _shaped(probe: Probe, spot: Spot, z: np.ndarray, reach: float) -> Opening:
    """The opening that z is in."""
    ground = probe.ground
    near = _around(probe, spot, z, _NEARBY * ground.normals(_POINTS // 2), reach)
    rough = _fitted(spot, near, near.normals)
    # All that is not narrow now varies in full, which shows how the branch bends.
    n = (_POINTS + _POINTS_OF_AN_AXIS * (len(rough.all_axes) - 1)) // 2
    jitter = rough.scaled(ground.normals(n), np.minimum(10 * rough.widths, _NEARBY))
    far = _around(probe, spot, rough.centre - rough.scaled(rough.centre, 0) / 2, jitter, reach)
    opening = _fitted(spot, far, np.concatenate([near.normals, far.normals]))

    noise = ground.normals(_TRIAL)
    tried = opening.centre + opening.scaled(noise, opening.widths)
    taken = probe.sight(tried, ground.seeds(_TRIAL), spot).margins > 0
    log_volume = np.log(opening.widths).sum()
    logs = log_volume + ((noise.astype(float) ** 2).sum(1) - (tried**2).sum(1)) / 2
    log_whole = log_volume - opening.centre @ opening.centre / 2
    # Two more hits than were seen, lest a branch that was never hit count for nothing.
    log_chance = special.logsumexp([*logs[taken], log_whole + math.log(2)]) - math.log(_TRIAL)
    if not (is_flat := taken.mean() >= _FLAT) and not taken.any():
        share = 2 * _thickness(probe, spot, z, reach) / opening.all_widths.min(initial=1)
        log_chance = min(log_chance, log_whole + math.log(share))
    return dataclasses.replace(opening, log_chance=log_chance, is_flat=bool(is_flat))


def _thickness(probe: Probe, spot: Spot, z: np.ndarray, reach: float) -> float:
    """That of a curved sheet, from points so close to z that it is flat between them."""
    close = _around(probe, spot, z, _CLOSE_BY * probe.ground.normals(_POINTS // 2), reach)
    if len(close.z) < _POINTS / 2 or not len(close.normals):
        return 1
    return max(float(np.ptp(close.z @ close.normals[-1])), float(resolution(0)))


def openings(probe: Probe, spot: Spot, reach: float) -> list[Opening] | None:
    """Those that paths from all round the origin land in; None if no gradient leads there."""
    ground = probe.ground
    starts = _STARTS * ground.normals(len(_STARTS) // 2).repeat(2, 0)
    landed = land(probe, spot, starts, ground.seeds(len(starts)), reach)
    if landed.is_blind and not len(landed.z):
        return None
    if not landed.entered and probe.margins.branches[spot.branch].asks_a_sign:
        return []
    found: list[Opening] = []
    waiting = _drawn_in(probe, spot, landed, reach)
    while len(waiting):
        if len(found) == _MOST_OPENINGS:
            raise ShapelessError
        found.append(_shaped(probe, spot, waiting[0], reach))
        waiting = waiting[1:][~found[-1].explains(waiting[1:])]
        if len(found) > 1 and not len(waiting):  # Where there are two, there may be more.
            landed = land(probe, spot, 2 * ground.normals(_POINTS), ground.seeds(_POINTS), reach)
            more = _drawn_in(probe, spot, landed, reach)
            waiting = more[~np.any([x.explains(more) for x in found], 0)]
    return found


def _drawn_in(probe: Probe, spot: Spot, landed: Landed, reach: float) -> np.ndarray:
    """The same points with less noise, likeliest first. A branch bends away from a wild one."""
    calm = land(probe, spot, landed.feet + _CALM * (landed.z - landed.feet), landed.seeds, reach).z
    z = calm if len(calm) == len(landed.z) else landed.z
    return z[np.argsort(lengths(z))]


def moved(probe: Probe, opening: Opening, shift: np.ndarray, reach: float) -> Opening:
    """The opening as it is after a shift along it, measured on fresh points."""
    centre = opening.centre + opening.scaled(shift, 0)
    n = _POINTS // 2 if opening.is_flat else 2 * _POINTS
    jitter = opening.scaled(probe.ground.normals(n), np.minimum(10 * opening.widths, _NEARBY))
    z = _around(probe, opening.spot, centre, jitter, reach).z
    if len(z) < n:
        raise ShapelessError
    gaps = (z - centre) @ opening.axes.T
    strays = np.sqrt((gaps**2).mean(0)) > _WIDENING_IF_CURVED * opening.widths
    strays |= not opening.is_flat
    widths = opening.all_widths.copy()
    wider = np.clip(_WIDENING_IF_CURVED * gaps.std(0), opening.widths, _WIDEST)
    widths[widths < 1] = np.where(strays, wider, opening.widths)
    centre = centre + (strays * gaps.mean(0)) @ opening.axes
    return dataclasses.replace(opening, centre=centre, all_widths=widths)
