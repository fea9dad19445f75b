"""Searching for ways with inflated noise, until fresh hits are all explained by those found."""

import math

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW, MANY
from jaxips.methods.steering.descent import ON_THE_EDGE, SAME_WAY, Descent, distances, lengths
from jaxips.methods.steering.ground import FEW_DRAWS, MANY_DRAWS, Ground, Points, joined
from jaxips.methods.steering.inflation import Inflation
from jaxips.methods.steering.sliding import STRETCH, Sliding, filtered, window_of
from jaxips.methods.steering.triggers import Trigger
from jaxips.methods.steering.valleys import along_valleys, is_a_sphere
from jaxips.methods.steering.wander import Wanderers, climb

_FEWEST_HITS, _FEWEST_COSTLY = 64, 32  # In a stage. A way that a tenth of them take is then seen.
_HITS_OF_A_WAY = 6  # In a stage. One of many equal ways then escapes it once in 400 times.
_CLIMBERS, _CLIMBED = 256, 32  # The paths that climb; and their hits that are kept.
_NEIGHBOURS = 3.0  # The distance within which two centres belong to one stretch of a way.
_NEGLIGIBLE = 3e-4  # Of the likeliest way, by the normal tail at each one's distance.
_SETTLED = 0.01  # The share of the probability that the last stage may add.
_MOST_WAYS = 4096
HEDGE = 0.7  # A power. The guesses at the masses may be far off, so a first pilot evens them out.
# So many descents, of which hardly any met a known centre, may be ending on a continuum.
_APART, _FEW_MET, _NUDGE = 12, 0.15, 0.5
_MOST_NEGLIGIBLE = 16  # Beyond as many as matter. A continuum of far points may be the likeliest.
_MOST_ROUNDS_FROM_MISSES = 4
_ROUGH_OF_A_CENTRE = 4
_SIDESTEPS = (
    0.7,
    0.5,
    0.35,
) * 16  # Strides along the edge, in which a hit sheds its inflated noise.
_FEWEST_TO_SHIFT, _SHIFTS = 16, 64  # Steps of the chain; and the shifts of a way to try.
_WITHIN_REACH = 2.0  # A radius. If no noise hits a way so near, its centre lies on a mere thread.


class Search(Inflation):
    """The centres of the ways, and the `rough` hits, which led to no centre. `run` finds them."""

    def __init__(self, ground: Ground, typical: Points, may_slide: bool) -> None:
        super().__init__(ground, typical)
        self.windows: dict[int, np.ndarray] = {}  # Of the centres that stand for one at every time.
        self._may_slide = may_slide and ground.paths.draws.n_steps > _SHIFTS
        self.centres = np.zeros((0, ground.size), np.float32)
        self.rough: list[Points] = []
        self.is_continuum = self.is_finished = False
        self._ends: list[Points] = []  # Of the descents that followed a gradient.
        self._radii, self._n_met = np.zeros(0), 0
        self._is_isolated: bool | None = None
        self._is_round: bool | None = None

    def climb_on(self) -> bool:
        """Add rough hits by a climb from the paths so far, which hold rare starts too."""
        seen = joined(self._seen)
        starts = seen.pick(np.argsort(-self.ground.heights(seen.scores))[:_CLIMBERS])
        with self.ground.paths.in_bulk():
            summit = climb(self.ground, starts)
        if summit:
            hits = summit.hits
            self.rough.append(hits.pick(self.ground.rng.permutation(hits.n)[:_CLIMBED]))
        return bool(summit)

    def weighs(self, triggers: list[Trigger]) -> bool:
        """Whether its centres lie in every regime, and their distances tell what each is worth.

        They do not where some draw is a coin or a count, which has no slope.
        """
        if not self.is_explained or any(part.n for part in self.rough):
            return False
        is_off = np.array([trigger.is_off(self.centres) for trigger in triggers])
        if not is_off.any(1).all() or is_off.any(0).all():
            return False
        has_slope = (self.ground.slopes(self.typical.pick(slice(2))) != 0).mean(0)
        has_slope[np.concatenate([trigger.places for trigger in triggers])] = 1
        first, later = self.ground.paths.draws.split(has_slope)
        return bool(np.all(np.append(first, later.mean(0)) > 0.5))

    @property
    def log_masses(self) -> np.ndarray:
        """A first guess at the log probability of each way."""
        slides = np.isin(range(len(self._radii)), list(self.windows))
        return special.log_ndtr(-self._radii) + slides * math.log(self.ground.paths.draws.n_steps)

    @property
    def matter(self) -> np.ndarray:
        """Which ways are not negligible."""
        return self.log_masses > self.log_masses.max(initial=-np.inf) + math.log(_NEGLIGIBLE)

    @property
    def is_explained(self) -> bool:
        """Whether the centres account for most of what was found."""
        if not self._scale and self._radii.min(initial=np.inf) < _WITHIN_REACH:
            return False
        n_rough = (self.depths(joined(self.rough).z) < 0).sum()
        return not self.is_continuum and n_rough < _ROUGH_OF_A_CENTRE * len(self.centres)

    @property
    def is_smooth(self) -> bool:
        """Whether a gradient has led to the event."""
        return any(part.n for part in self._ends)

    @property
    def ends(self) -> Points:
        """Where such descents have ended."""
        return joined(self._ends)

    def sliding(self) -> Sliding:
        """A law for each window, and for each other way that matters."""
        others = [i for i in np.flatnonzero(self.matter).tolist() if i not in self.windows]
        rows, windows = [*self.windows, *others], list(self.windows.values())
        log_masses = self.log_masses[rows] * HEDGE
        return Sliding.of(self.centres[rows], log_masses, windows, self.ground.paths.draws)

    def run(self) -> None:
        """Search."""
        self._follow_hits()
        if len(self.centres) and not (self.is_continuum or self.windows):
            self._shift_in_time()
            if 1 < self.ground.size <= FEW_DRAWS:  # With more, there are too many sides to try.
                self._add(along_valleys(self.ground, self.centres[self.matter]))
        self.is_finished = True

    def _shift_in_time(self) -> None:
        """Add the likeliest way at other times, where it still leads to the event.

        A crossing that may happen at any time is a level valley. Descents gather in one part of
        it, and wanderers move along it too slowly to show what a plan leaves out.
        """
        ground, draws = self.ground, self.ground.paths.draws
        if draws.n_steps < _FEWEST_TO_SHIFT:
            return
        first, later = draws.split(self.centres[self._radii.argmin()])
        padded, n = np.pad(later, ((draws.n_steps,) * 2, (0, 0))), draws.n_steps
        starts = np.unique(np.linspace(1, 2 * n - 1, _SHIFTS).astype(int))
        z = np.stack([np.append(first, padded[start : start + n]) for start in starts])
        z = z[self.depths(STRETCH * z) < 0]
        tried = ground.run(STRETCH * z, np.zeros((len(z), 2), np.uint32))
        self._add(z[ground.beyond(tried.scores)])

    def _follow_hits(self) -> None:
        hits, misses = self.hits, self.highest.pick(slice(self.hits.n, None))
        # The origin leads to a way that is too narrow for inflated noise to hit.
        origin = self.ground.run(np.zeros((1, self.ground.size)))
        first = joined([origin, hits.pick(slice(self._width - 1)), misses])
        self._descend(first.pick(slice(self._width)))
        if not self._scale:
            self.rough.append(hits)
            self._from_misses(misses.pick(slice(self._width, None)))
            return
        while self._explain(hits):
            known, fewest = (
                len(self.centres),
                _FEWEST_COSTLY if self.ground.costly else _FEWEST_HITS,
            )
            hits = self.more(max(fewest, _HITS_OF_A_WAY * int(self.matter.sum())))
            if (
                not self._explain(hits)
                or special.softmax([*self.log_masses, -1e4])[known:-1].sum() < _SETTLED
            ):
                return
            hits = hits.pick(slice(0))

    @property
    def _width(self) -> int:
        """The descents to make at once."""
        if self.ground.costly and self.ground.size > MANY_DRAWS:
            return 1
        return MANY if len(self.centres) > MANY else FEW // 2 if self.ground.costly else FEW

    def depths(self, z: np.ndarray, since: int = 0) -> np.ndarray:
        """How far each point is beyond the tangent plane of some way, which then explains it."""
        radii = np.maximum(self._radii[since:], 1e-6)
        products = z @ self.centres[since:].T
        for i in (i for i in self.windows if i >= since and len(z)):
            products[:, i - since] = filtered(self.windows[i], z, self.ground.paths.draws).max(1)
        return (products / radii - radii).max(1, initial=-np.inf)

    def _explain(self, hits: Points) -> bool:
        """Descend from the hits that no way explains. False if the search should end."""
        depths = self.depths(hits.z)
        while len(unexplained := np.flatnonzero(depths < 0)):
            n_matter, known = int(self.matter.sum()), len(self.centres)
            self.is_continuum = self._looks_continuous()
            n_rough = sum(part.n for part in self.rough)
            undecided = 0 < sum(part.n for part in self._ends) < _APART and n_rough < 2 * _APART
            if (
                self.is_continuum
                or (n_rough > max(known, self._width / 2) and not undecided)
                or known - n_matter > max(n_matter, _MOST_NEGLIGIBLE)
            ):
                self.rough.append(hits.pick(unexplained))
                return False
            # Half are the least explained, and half are any.
            least = np.argsort(depths[unexplained])[: self._width // 2]
            rows = np.union1d(unexplained[least], unexplained[: self._width // 2])
            rows = np.append(rows, np.setdiff1d(unexplained, rows))[: self._width]
            self._descend(hits.pick(rows))
            if len(self.centres) == known and sum(part.n for part in self.rough) == n_rough:
                break  # They lie on the flanks of known ways.
            depths[rows] = np.inf
            depths[unexplained] = np.maximum(
                depths[unexplained], self.depths(hits.z[unexplained], known)
            )
        return True

    def _from_misses(self, misses: Points) -> None:
        """Bounded noise may never hit, however inflated. Its best misses show the ways."""
        for start in range(0, _MOST_ROUNDS_FROM_MISSES * self._width, self._width):
            known = self.matter.sum()
            if known <= 1:
                return
            self._descend(misses.pick(slice(start, start + self._width)))
            if self.matter.sum() <= known:
                return
        self.is_continuum = True

    def _descend(self, starts: Points) -> None:
        descent = Descent(self.ground, starts, self.centres)
        is_centre = descent.run()
        blind = np.flatnonzero(is_centre & ~descent.had_slopes)
        is_centre[blind] = self._stand_apart(descent.points.pick(blind))
        self.rough.append(descent.points.pick(descent.arrived & ~is_centre))
        self._ends.append(descent.points.pick(descent.arrived & descent.had_slopes))
        self._n_met += int((is_centre & descent.joined).sum())
        self._add(self._less_windows(descent.points.z[is_centre & ~descent.joined]))
        self._keep_hoppers(*descent.lapsed)

    def _keep_hoppers(self, lapsed: Points, normals: np.ndarray) -> None:
        """Keep the hits that have hopped to a known way from another, as over a jump of the score.

        On the flank of one way, a hit either lies beyond its plane, or promises no more than it.
        """
        if (hopped := self.depths(lapsed.z) < -ON_THE_EDGE).any() and len(self.centres):
            hoppers = Wanderers(self.ground, lapsed.pick(hopped))
            for stride in _SIDESTEPS:
                hoppers.leap(normals[hopped], self.ground.beyond, stride)
            self.rough.append(hoppers.points)

    def _less_windows(self, found: np.ndarray) -> np.ndarray:
        """Add the windows among these centres, the likeliest first, and return the other ways."""
        while self._may_slide and len(found):
            if self.windows:
                is_known = self.depths(STRETCH * found) >= 0
                self._n_met, found = self._n_met + int(is_known.sum()), found[~is_known]
            if not len(found):
                break
            best = int(lengths(found).argmin())
            if (window := window_of(self.ground, found[best])) is None:
                self._may_slide = bool(self.windows)
                break
            self.windows[len(self.centres)] = window
            self.centres = np.vstack([self.centres, found[best]])
            self._radii = np.append(self._radii, lengths(found[best]))
            found = np.delete(found, best, 0)
        return found

    def _add(self, found: np.ndarray) -> None:
        to_known, to_found = distances(found, self.centres), distances(found, found)
        new: list[int] = []
        for i in range(len(found)):
            nearest = min(to_known[i].min(initial=np.inf), to_found[i, new].min(initial=np.inf))
            self._n_met += nearest < _NEIGHBOURS
            new += [i] * bool(nearest > SAME_WAY)
        self.centres = np.concatenate([self.centres, found[new]])
        self._radii = np.append(self._radii, lengths(found[new]))

    def _stand_apart(self, ends: Points) -> np.ndarray:
        """Which ends are known centres, or have a miss halfway to the nearest other one.

        With no gradient, a descent can stop anywhere on the flank of a broad way.
        """
        others = np.concatenate([self.centres, ends.z])
        gaps, apart = distances(ends.z, others), np.ones(ends.n, bool)
        is_known = (gaps[:, : len(self.centres)] <= SAME_WAY).any(1)
        gaps[gaps <= SAME_WAY] = np.inf
        if len(rows := np.flatnonzero(~is_known & np.isfinite(gaps).any(1))):
            halfway = (ends.z[rows] + others[gaps[rows].argmin(1)]) / 2
            apart[rows] = ~self.ground.beyond(self.ground.run(halfway, ends.seeds[rows]).scores)
        return apart

    def _looks_continuous(self) -> bool:
        """Whether the descents end all over the place, and do not come back after a nudge."""
        n_ends = sum(part.n for part in self._ends)
        if self._is_round is None and len(self.centres) >= FEW and not self.windows:
            self._is_round = is_a_sphere(self.ground, self.centres)
        if self._is_round:  # In few dimensions, its descents do meet each other.
            return True
        if self._is_isolated is None and n_ends >= _APART and self._n_met < _FEW_MET * n_ends:
            ends = joined(self._ends)
            ends = ends.pick(np.argsort(lengths(ends.z))[: self._width])
            nudged = self.ground.run(
                1.2 * ends.z + _NUDGE * self.ground.normals(ends.n), ends.seeds
            )
            descent = Descent(self.ground, nudged)
            descent.run()
            self._is_isolated = bool(np.median(lengths(descent.points.z - ends.z)) < SAME_WAY)
        return self._is_isolated is False or len(self.centres) >= _MOST_WAYS
