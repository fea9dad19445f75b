"""Moves that leave the law of z given an event as it is, and the climb that is built on them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxips.methods.steering.ground import Ground, Points
from jaxips.methods.steering.policy import Policy

_ACCEPTED = 0.35  # The share of moves to aim for, near which they go furthest.
_USELESS_STRIDE = 1e-3  # A point would take a million such moves to get anywhere.
_FORGETTING = 0.6  # The share of moves in two parts that draw afresh, which are taken less often.
_RESEED_EVERY = 4  # Moves, where some draws are not steered.
_CLIMBERS, _COSTLY_CLIMBERS = 1024, 256  # With fewer, one of two equal ways is often lost.
_KEPT, _MOVES_AT_A_LEVEL, _MOVES_IF_CAREFUL = 0.2, 4, 12
_LIMITS = (4.5, 3, 2)
_MOST_LEVELS, _MOST_STALLS = 100, 3


class _Stride:
    """The s of the move z ← √(1 − s²) z + s ξ, which leaves the normal law as it is."""

    def __init__(self) -> None:
        self._typical = 0.3

    @property
    def has_collapsed(self) -> bool:
        return self._typical < _USELESS_STRIDE

    def _drawn(self, ground: Ground, n: int) -> np.ndarray:
        return np.minimum(self._typical * 2 ** ground.rng.uniform(-1, 1, (n, 1)), 1)

    def nudge(self, ground: Ground, z: np.ndarray) -> np.ndarray:
        s = self._drawn(ground, len(z)).astype(np.float32)
        return np.sqrt(1 - s**2) * z + s * ground.normals(len(z))

    def redraw(self, ground: Ground, z: np.ndarray) -> np.ndarray:
        """As long a move, but all in a few of the draws. Coins need it to change sides."""
        s = self._drawn(ground, len(z))
        return np.where(ground.rng.uniform(size=z.shape) < s**2, ground.normals(len(z)), z)

    def adapt(self, taken: np.ndarray) -> None:
        self._typical = min(self._typical * math.exp(1.5 * (taken.mean() - _ACCEPTED)), 1)


def _in_two_parts(ground: Ground, z: np.ndarray) -> np.ndarray:
    """Each path with all but its end drawn afresh, or with only its end nudged.

    Under chaos the least change in an early draw is as good as a fresh one, so nudges get nowhere.
    """
    is_end = np.arange(ground.size, 0, -1) <= ground.size ** ground.rng.uniform(size=(len(z), 1))
    forgets = ground.rng.uniform(size=(len(z), 1)) < _FORGETTING
    fresh, nudged = ground.normals(len(z)), _Stride().nudge(ground, z)
    return np.where(forgets, np.where(is_end, z, fresh), np.where(is_end, nudged, z))


def _take(points: "Points | Led", tried: "Points | Led", taken: np.ndarray) -> None:
    for old, new in zip(points, tried, strict=True):
        old[taken] = new[taken]


class Wanderers:
    """Points that move at random, and stay put where that would miss."""

    def __init__(self, ground: Ground, points: Points, redraws: bool = False) -> None:
        self._redraws = redraws  # At every other move.
        self.ground, self.points = ground, points.pick(np.arange(points.n))
        # Each kind has its own. A short redraw changes nothing, and would hide that nudges fail.
        self._stride, self._redraw_stride, self._moves = _Stride(), _Stride(), 0
        draws = ground.paths.draws
        self._reseeds = any(not s.is_steered or not s.turns for s in draws.init + draws.step)

    def move(self, n_moves: int, inside: Callable[[np.ndarray], np.ndarray]) -> Points:
        """Move every point so many times, within the scores that are `inside`."""
        ground, points = self.ground, self.points
        for _ in range(n_moves):
            self._moves += 1
            redraws = self._redraws and self._moves % 2
            if self._reseeds and self._moves % _RESEED_EVERY == 0:
                # The last bit stays, since a fit tells the copies of one point by it.
                tried = ground.run(points.z, ground.seeds(points.n) >> 1 << 1 | points.seeds & 1)
                taken = inside(tried.scores)
            elif self._stride.has_collapsed and (redraws or not self._redraws):
                tried = ground.run(_in_two_parts(ground, points.z), points.seeds)
                taken = inside(tried.scores)
            else:
                stride = self._redraw_stride if redraws else self._stride
                propose = stride.redraw if redraws else stride.nudge
                tried = ground.run(propose(ground, points.z), points.seeds)
                taken = inside(tried.scores)
                stride.adapt(taken)
            _take(points, tried, taken)
        return points

    def leap(
        self, axes: np.ndarray, inside: Callable[[np.ndarray], np.ndarray], s: float = 1
    ) -> float:
        """Move each point by a stride s, but not along its axis. Returns the share that moved."""
        ground, points = self.ground, self.points
        fresh = math.sqrt(1 - s**2) * points.z + s * ground.normals(points.n)
        along = ((points.z - fresh) * axes).sum(1) / np.maximum((axes**2).sum(1), 1e-30)
        tried = ground.run(fresh + along[:, None] * axes, points.seeds)
        taken = inside(tried.scores)
        _take(points, tried, taken)
        return float(taken.mean())

    def pull_in(self, inside: Callable[[np.ndarray], np.ndarray]) -> None:
        """Cut the far draws of inflated noise, as far as the points stay `inside`."""
        for limit in _LIMITS:
            tried = self.ground.run(np.clip(self.points.z, -limit, limit), self.points.seeds)
            _take(self.points, tried, inside(tried.scores))

    def drop(self, done: np.ndarray) -> None:
        """Go on without these points."""
        self.points = self.points.pick(~done)

    def keep(self, chosen: np.ndarray) -> None:
        """Go on with copies of the chosen points, as many as there were."""
        self.points = self.points.pick(
            np.resize(self.ground.rng.permutation(chosen), self.points.n)
        )


class Led(NamedTuple):
    """Paths that followed a policy. Each array has a first axis of paths."""

    noise: np.ndarray
    z: np.ndarray
    seeds: np.ndarray
    scores: np.ndarray
    inputs: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def run(cls, ground: Ground, policy: Policy, noise: np.ndarray, seeds: np.ndarray) -> "Led":
        """Those that the policy makes of this noise."""
        points, inputs, log_weights = ground.lead(policy.feedback, noise, seeds)
        return cls(noise, *points, inputs, log_weights)

    def pick(self, index: np.ndarray) -> "Led":
        """Some of the paths."""
        return Led(*(x[index] for x in self))


class LedWanderers:
    """Hits that move in the noise of a policy, by Metropolis' rule on their weights.

    The policy carries a change in an early draw through the whole path. So they cross a continuum
    of ways, which a move in z would have to follow with all its draws at once.
    """

    def __init__(self, ground: Ground, policy: Policy, hits: Led) -> None:
        self._ground, self._policy, self.hits = ground, policy, hits
        self._stride, self._moves = _Stride(), 0

    def move(self, n_moves: int) -> Led:
        """Move every hit so many times."""
        ground, hits, n = self._ground, self.hits, len(self.hits.scores)
        for _ in range(n_moves):
            self._moves += 1
            afresh = self._moves % _RESEED_EVERY == 0
            noise = hits.noise if afresh else self._stride.nudge(ground, hits.noise)
            tried = Led.run(ground, self._policy, noise, ground.seeds(n) if afresh else hits.seeds)
            likely = hits.log_weights - tried.log_weights < ground.rng.exponential(size=n)
            taken = ground.event.hits(tried.scores) & likely
            if not afresh:
                self._stride.adapt(taken)
            _take(hits, tried, taken)
        return hits


def _reach(ground: Ground, level: float, scores: np.ndarray) -> np.ndarray:
    return ground.heights(scores) >= level


class Summit(NamedTuple):
    """Where a climb ends."""

    hits: Points
    log_chance: float  # A rough one, that a path like the starts hits.


def climb(
    ground: Ground,
    starts: Points | None = None,
    careful: bool = False,
    log_least: float = -math.inf,
) -> Summit | None:
    """Hits from subset simulation (Au and Beck, 2001), which needs only an order of the scores.

    Only a `careful` climb gives a usable chance. It ends with none if that is below the least.
    """
    n_moves = _MOVES_IF_CAREFUL if careful else _MOVES_AT_A_LEVEL
    n = min(_COSTLY_CLIMBERS if ground.costly else _CLIMBERS, ground.most_at_once)
    climbers = Wanderers(ground, starts or ground.run(ground.normals(n)), careful)
    n = climbers.points.n
    level, stalls, log_chance = -math.inf, 0, 0.0
    for _ in range(_MOST_LEVELS):
        heights, hit = ground.heights(climbers.points.scores), ground.beyond(climbers.points.scores)
        if hit.mean() >= _KEPT / 2:
            climbers.keep(np.flatnonzero(hit))
            hits = climbers.move(3 * n_moves, ground.beyond)
            return Summit(hits, log_chance + math.log(hit.mean()))
        higher = np.sort(heights[heights > max(level, heights.min())])
        stalls = 0 if len(higher) else stalls + 1
        if stalls == _MOST_STALLS:
            break
        if len(higher):
            level = higher[-min(int(_KEPT * n), len(higher))]
            climbers.keep(np.flatnonzero(heights >= level))
            log_chance += math.log(np.mean(heights >= level))
        if log_chance < log_least:
            break
        climbers.move(n_moves, functools.partial(_reach, ground, level))
    return None
