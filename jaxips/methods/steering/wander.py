"""Moves that leave the law of z given an event as it is, and the climb that is built on them."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxips.methods.steering.ground import Ground, Points

_ACCEPTED = 0.35  # The share of moves to aim for, near which they go furthest.
_RESEED_EVERY = 4  # Moves, where some draws are not steered.
_CLIMBERS, _COSTLY_CLIMBERS = 1024, 256  # With fewer, one of two equal ways is often lost.
_KEPT, _MOVES_AT_A_LEVEL = 0.2, 4
_MOST_LEVELS, _MOST_STALLS = 100, 3


class Wanderers:
    """Points that move by z ← √(1 − s²) z + s ξ, and stay put where that would miss."""

    def __init__(self, ground: Ground, points: Points) -> None:
        self.ground, self.points = ground, points.pick(np.arange(points.n))
        self._stride, self._moves = 0.3, 0
        draws = ground.paths.draws
        self._reseeds = any(not s.is_steered or not s.turns for s in draws.init + draws.step)

    def move(self, n_moves: int, inside: Callable[[np.ndarray], np.ndarray]) -> Points:
        """Move every point so many times, within the scores that are `inside`."""
        ground, points = self.ground, self.points
        for _ in range(n_moves):
            self._moves += 1
            if self._reseeds and self._moves % _RESEED_EVERY == 0:
                tried = ground.run(points.z)
                taken = inside(tried.scores)
            else:
                s = np.minimum(self._stride * 2 ** ground.rng.uniform(-1, 1, (points.n, 1)), 1)
                s = s.astype(np.float32)
                tried = ground.run(
                    np.sqrt(1 - s**2) * points.z + s * ground.normals(points.n), points.seeds
                )
                taken = inside(tried.scores)
                self._stride = min(self._stride * math.exp(1.5 * (taken.mean() - _ACCEPTED)), 1)
            for old, new in zip(points, tried, strict=True):
                old[taken] = new[taken]
        return points

    def leap(self, axes: np.ndarray, inside: Callable[[np.ndarray], np.ndarray]) -> float:
        """Draw each point afresh, but for its part along its axis. Returns the share that moved."""
        ground, points, fresh = self.ground, self.points, self.ground.normals(self.points.n)
        along = ((points.z - fresh) * axes).sum(1) / np.maximum((axes**2).sum(1), 1e-30)
        tried = ground.run(fresh + along[:, None] * axes, points.seeds)
        taken = inside(tried.scores)
        for old, new in zip(points, tried, strict=True):
            old[taken] = new[taken]
        return float(taken.mean())

    def keep(self, chosen: np.ndarray) -> None:
        """Go on with copies of the chosen points, as many as there were."""
        self.points = self.points.pick(
            np.resize(self.ground.rng.permutation(chosen), self.points.n)
        )


def _reach(ground: Ground, level: float, scores: np.ndarray) -> np.ndarray:
    return ground.heights(scores) >= level


def climb(ground: Ground) -> Points | None:
    """Hits from subset simulation (Au and Beck, 2001), which needs only an order of the scores."""
    n = min(_COSTLY_CLIMBERS if ground.costly else _CLIMBERS, ground.most_at_once)
    climbers = Wanderers(ground, ground.run(ground.normals(n)))
    level, stalls = -math.inf, 0
    for _ in range(_MOST_LEVELS):
        heights, hit = ground.heights(climbers.points.scores), ground.beyond(climbers.points.scores)
        if hit.mean() >= _KEPT / 2:
            climbers.keep(np.flatnonzero(hit))
            return climbers.move(3 * _MOVES_AT_A_LEVEL, ground.beyond)
        higher = np.sort(heights[heights > max(level, heights.min())])
        stalls = 0 if len(higher) else stalls + 1
        if stalls == _MOST_STALLS:
            break
        if len(higher):
            level = higher[-min(int(_KEPT * n), len(higher))]
            climbers.keep(np.flatnonzero(heights >= level))
        climbers.move(_MOVES_AT_A_LEVEL, functools.partial(_reach, ground, level))
    return None
