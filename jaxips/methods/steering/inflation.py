"""Inflating the noise until paths hit, and what those first paths show of the score."""

import functools

import numpy as np

from jaxips.engine.draws.paths import FEW, MANY
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.steering.plane import centre_of_plane

_SCALES = (1.5, 2.5, 4, 6, 10, 16)  # Of the noise. A gradual rise keeps the model near its range.
_SHARED = np.linspace(-6.4, 6.4, 256)  # Values for all the draws at once.
_AT_A_SCALE, _OFTEN = 64, 6  # Paths; and the hits among them that make a scale the one to use.
_OFTEN_IF_COSTLY = 8  # With fewer, a stage takes more paths than trying the next scale does.
_PATHS_OF_A_HIT = 64  # The most that a stage spends.
# What twice the noise adds to the best score, over the way that it has come. Short of the event,
# the first is over the whole way there.
_LOUDER, _SATURATED, _UNBOUNDED = (2, 4, 8), 0.25, 0.75


class Inflation:
    """Paths at rising scales of the noise, up to the first at which they often hit."""

    def __init__(self, ground: Ground, typical: Points) -> None:
        self.ground, self._seen, self._scale = ground, [typical], 0.0
        self._choose_scale()
        seen = joined(self._seen)
        self.hits = seen.pick(ground.beyond(seen.scores))  # The first, as they came.
        self.highest = seen.pick(np.argsort(-ground.heights(seen.scores))[: self.hits.n + MANY])

    @property
    def typical(self) -> Points:
        """Paths of the model as it is."""
        return self._seen[0]

    @property
    def hits_often(self) -> bool:
        """Whether inflated noise reaches the event."""
        return bool(self._scale)

    @functools.cached_property
    def of_plane(self) -> np.ndarray:
        """The centre (1, draws) of a score that is nearly linear; or none."""
        return centre_of_plane(self.ground, self.typical)

    @property
    def is_coarse(self) -> bool:
        """Whether the score takes few values. A difference across a jump is then no gradient."""
        scores = joined(self._seen).scores
        return 4 * len(np.unique(scores)) < len(scores)

    def meets_a_bound(self) -> bool:
        """Whether the highest paths so far stop rising as their noise is doubled and redoubled."""
        ground, highest = self.ground, self.highest.pick(slice(FEW))
        usual = np.median(ground.heights(self.typical.scores))
        best = ground.heights(highest.scores).max()
        for factor in _LOUDER if np.isfinite([usual, best]).all() else ():
            heights = ground.heights(ground.run(factor * highest.z, highest.seeds).scores)
            gain = heights.max() - best
            if not np.isfinite(heights).all() or gain > _UNBOUNDED * (best - usual):
                break
            if gain < _SATURATED * (max(best, 0) - usual):
                return True
            best += gain
        return False

    def _choose_scale(self) -> None:
        counts = []
        for scale in _SCALES:
            self._seen.append(self.ground.run(scale * self.ground.normals(_AT_A_SCALE)))
            counts.append(self.ground.beyond(self._seen[-1].scores).sum())
            if counts[-1] >= (_OFTEN_IF_COSTLY if self.ground.costly else _OFTEN):
                break
        self._scale = _SCALES[int(np.argmax(counts))] if sum(counts) >= _OFTEN / 3 else 0
        if self.ground.lowest == self.ground.highest and not sum(counts):
            # Nothing has moved the score. It may wait for many draws to take one rare value.
            self._seen.append(self.ground.run(_SHARED[:, None].repeat(self.ground.size, 1)))

    def more(self, n: int) -> Points:
        """About n fresh hits under inflated noise; none if no scale reaches the event."""
        n, parts = min(n, self.ground.most_at_once), [self._seen[0].pick(slice(0))]
        for _ in range(n * _PATHS_OF_A_HIT // _AT_A_SCALE if self._scale else 0):
            points = self.ground.run(self._scale * self.ground.normals(_AT_A_SCALE))
            parts.append(points.pick(self.ground.beyond(points.scores)))
            if sum(part.n for part in parts) >= n:
                break
        return joined(parts)
