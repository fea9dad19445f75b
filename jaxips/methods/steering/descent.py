"""From a path to the nearest point of the event: the likeliest path of the way that it is on."""

import numpy as np

from jaxips.methods.steering.ground import FEW_DRAWS, Ground, Points

SAME_WAY = 1.0  # The distance within which two centres are one.
ON_THE_EDGE = 0.1  # In z: how far inside the event a centre may lie.
_MOST_STEPS = 24
_ALIGNED = 0.2  # In z. A centre this far to the side costs 4% of variance.
_NEAR_ENOUGH = 1.0  # In z, for a descent that gets no further. Refining does the rest.
_LEAST_STRIDE, _MOST_STRIDE = 1 / 16, 8  # One that gains nothing with the least is at a kink.
_TOLERANCE = 0.02  # In z, of the edge.
_FARTHEST = 40.0  # The normal tail there is 1e-350.
_MOST_PROBES = 14  # Along one ray.
_MOST_NEEDED = 6  # Draws with no gradient that a way may rest on. With more it has no one centre.
_MOST_TRIALS = 64  # To find those draws.


def lengths(z: np.ndarray) -> np.ndarray:
    """The length of each point."""
    return np.sqrt(np.einsum("...i,...i->...", z, z, dtype=float))


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between each of the points a and each of b."""
    squares = np.einsum("ij,ij->i", a, a)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * a @ b.T
    return np.sqrt(np.maximum(squares, 0))


def _unit(z: np.ndarray) -> np.ndarray:
    z = z / np.maximum(np.abs(z).max(-1, keepdims=True, initial=0), 1e-300)
    return z / np.maximum(lengths(z), 1e-300)[:, None]


class Descent:
    """Descents from several points at once. `points` only ever come nearer to the origin."""

    def __init__(self, ground: Ground, starts: Points, known: np.ndarray | None = None) -> None:
        self.ground, self.points = ground, starts.pick(np.arange(starts.n))
        self._known = starts.z[:0] if known is None else known  # The centres of some ways.
        self.joined = np.zeros(starts.n, bool)  # Which stopped beside a likelier point.
        self._slopes = np.zeros(starts.z.shape)
        self._aligned = np.zeros(starts.n, bool)
        # The hits whose descents fell short of what their slopes promised; and those slopes.
        self.lapsed = starts.pick(slice(0)), starts.z[:0]
        self._aside = np.full(starts.n, np.inf)  # How far each is from the normal of the edge.
        self._tangled = np.zeros(starts.n, bool)

    @property
    def arrived(self) -> np.ndarray:
        """Which points are in the event."""
        return self.ground.beyond(self.points.scores)

    @property
    def had_slopes(self) -> np.ndarray:
        """Which points were led by a gradient alone."""
        return self._slopes.any(1) & ~self._tangled

    def run(self) -> np.ndarray:
        """Descend, and return which points are the centre of a way."""
        everyone, hits = np.arange(self.points.n), np.flatnonzero(self.arrived)
        z = self.points.z[hits].astype(float)
        self._to_edge(hits, 0 * z, z, 0.75 * lengths(z), lengths(z) / 8)
        self._slopes = self.ground.slopes(self.points)
        self._trim(hits, 1)
        first, slopes, promised = self.points.pick(hits), self._slopes[hits], self._promised(hits)
        self._follow_slopes(everyone)
        trimmed = self._trim(np.flatnonzero(self.arrived), _MOST_TRIALS)
        if len(trimmed):
            self._slopes[trimmed] = self.ground.slopes(self.points.pick(trimmed))
            self._follow_slopes(trimmed)
        lapsed = lengths(self.points.z[hits]) > promised + 2 * ON_THE_EDGE
        self.lapsed = first.pick(lapsed), _unit(slopes[lapsed])
        near = self._aligned | (self._aside < _NEAR_ENOUGH) | (self.ground.size <= FEW_DRAWS)
        return self.arrived & ~self._tangled & near

    def _promised(self, rows: np.ndarray) -> np.ndarray:
        """How near the origin each point would come, if the score were linear."""
        z, slopes = self.points.z[rows], self._slopes[rows]
        with np.errstate(all="ignore"):
            rise = (slopes * z).sum(1) - self.ground.heights(self.points.scores[rows])
            return np.hypot(rise / lengths(slopes), lengths(z * (slopes == 0)))

    def _try(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Move these points to z where that is in the event, and say which moved."""
        tried = self.ground.run(z, self.points.seeds[rows])
        hit = self.ground.beyond(tried.scores)
        self.points.z[rows[hit]], self.points.scores[rows[hit]] = tried.z[hit], tried.scores[hit]
        return hit

    def _to_edge(
        self,
        rows: np.ndarray,
        held: np.ndarray,
        along: np.ndarray,
        guess: np.ndarray,
        tolerance: np.ndarray,
    ) -> np.ndarray:
        """Move to where the ray from `held` enters the event, if that is nearer to the origin.

        Only hits and misses are compared, so the scale of the score does not matter.
        """
        along, tolerance = _unit(along), np.maximum(tolerance, _TOLERANCE)
        now = lengths(self.points.z[rows] - held)
        low, high = np.zeros(len(rows)), np.where(self.arrived[rows], now, _FARTHEST)
        moved, missed, reach = np.zeros(len(rows), bool), np.zeros(len(rows), bool), 2 * tolerance
        at = np.clip(guess + tolerance, high / 100, 0.999 * high)
        for _ in range(_MOST_PROBES):
            i = np.flatnonzero(high - low > 2.01 * tolerance)
            if not len(i):
                break
            hit = self._try(rows[i], held[i] + at[i, None] * along[i])
            high[i[hit]], low[i[~hit]] = at[i[hit]], at[i[~hit]]
            moved[i[hit]], missed[i[~hit]] = True, True
            middle = (low + high) / 2
            outward, inward = np.minimum(low + reach, middle), np.maximum(high - reach, middle)
            at, reach = np.where(missed, np.where(moved, middle, outward), inward), 4 * reach
        return moved

    def _follow_slopes(self, rows: np.ndarray) -> None:
        """Hasofer and Lind's iteration, damped, and kept on the edge of the event.

        A draw with no gradient may still act through a comparison, so it is held as it is.
        """
        strides = np.ones(self.points.n)
        for _ in range(_MOST_STEPS):
            z, slopes = self.points.z[rows].astype(float), self._slopes[rows]
            moving, normal = z * (slopes != 0), _unit(slopes)
            ahead = np.maximum((moving * normal).sum(1), 0)
            aside = lengths(moving - ahead[:, None] * normal)
            self._aside[rows] = np.where(slopes.any(1), aside, 0)
            is_deep = (lengths(z) > self._promised(rows) + ON_THE_EDGE) & (strides[rows] == 1)
            is_aside = aside * np.maximum(strides[rows], 1) >= _ALIGNED
            self._aligned[rows] = self.arrived[rows] & ~is_aside & ~is_deep
            goes_on = ~self._aligned[rows] & (strides[rows] >= _LEAST_STRIDE) & slopes.any(1)
            if not goes_on.any():
                return
            rows, z, slopes, moving, normal = (
                x[goes_on] for x in (rows, z, slopes, moving, normal)
            )
            stride, before = strides[rows, None], lengths(moving)
            along = _unit((1 - stride) * _unit(moving) + stride * normal)
            heights = self.ground.heights(self.points.scores[rows])
            with np.errstate(all="ignore"):
                guess = ((slopes * moving).sum(1) - heights) / (slopes * along).sum(1)
            guess = np.clip(np.nan_to_num(guess), 0, _FARTHEST / 4)
            was_in = self.arrived[rows]
            hoped = np.where(was_in, np.maximum(before - guess, 0), 1)
            moved = self._to_edge(rows, z - moving, along, guess, np.minimum(hoped / 20, 0.1))
            gain = before - lengths(self.points.z[rows] - (z - moving))
            # An edge that bends towards the origin gives more than was hoped, and slowly.
            bends = was_in & (gain > np.maximum(1.3 * hoped, _TOLERANCE))
            factors = np.where(moved & (~was_in | (gain > hoped / 4)), 1 + bends, 0.5)
            strides[rows] = np.minimum(strides[rows] * factors, _MOST_STRIDE)
            # Nothing is left to gain but the tolerance of the edge.
            self._aligned[rows] = (
                was_in & (np.maximum(hoped, gain) < _TOLERANCE) & (stride[:, 0] == 1)
            )
            if self.ground.costly:
                self.joined[rows] = self._are_overtaken(rows)
                self._aligned[rows] |= self.joined[rows]
                moved &= ~self._aligned[rows]
            if moved.any():
                self._slopes[rows[moved]] = self.ground.slopes(self.points.pick(rows[moved]))
            rows = rows[~self._aligned[rows] & self.arrived[rows]]

    def _are_overtaken(self, rows: np.ndarray) -> np.ndarray:
        """Which points are beside a hit that is nearer to the origin, and so on the same way."""
        z, others = self.points.z[rows], np.vstack([self._known, self.points.z[self.arrived]])
        is_ahead = (distances(z, others) < SAME_WAY) & (lengths(others) < lengths(z)[:, None])
        return self.arrived[rows] & is_ahead.any(1)

    def _trim(self, rows: np.ndarray, most_trials: int) -> np.ndarray:
        """Set draws with no gradient to zero where the path still hits, by halving blocks of them.

        Returns the points that still rest on some, which are drawn in as far as they go.
        """
        blocks: dict[int, list[np.ndarray]] = {}
        for row in rows:
            inert = np.flatnonzero((self._slopes[row] == 0) & (self.points.z[row] != 0))
            if len(inert):
                blocks[row] = [inert[np.argsort(np.abs(self.points.z[row, inert]))]]
        needed = dict.fromkeys(blocks, 0)
        for _ in range(most_trials):
            trying = np.array([r for r in blocks if blocks[r] and needed[r] <= _MOST_NEEDED], int)
            if not len(trying):
                break
            tried, z = [blocks[row].pop() for row in trying], self.points.z[trying]
            for point, block in zip(z, tried, strict=True):
                point[block] = 0
            for row, block, hit in zip(trying, tried, self._try(trying, z), strict=True):
                if not hit and len(block) > 1:
                    blocks[row] += np.array_split(block, 2)[::-1]
                needed[row] += not hit and len(block) == 1
        for row in blocks:
            self._tangled[row] = most_trials > 1 and (blocks[row] or needed[row] > _MOST_NEEDED)
        resting = np.array([row for row in blocks if needed[row] and not self._tangled[row]], int)
        z = self.points.z[resting].astype(float)
        inert = z * (self._slopes[resting] == 0)
        self._to_edge(resting, z - inert, inert, 0.9 * lengths(inert), lengths(inert) / 100)
        return resting
