"""Subset simulation as an estimator: a pilot lays a ladder of stages, and fresh runs climb it.

Every state of a stage's chains counts, as in Dau and Chopin's waste-free sequential Monte Carlo.
The levels and the strides are fixed before a run begins, so each run is unbiased.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.steering.shrink import effective

_KEPT = 0.2  # The share of a stage's states that reach the next.
_ACCEPTED = 0.35  # The share of moves to aim for, near which they go furthest.
_SCALES = (1, 2.5, 4, 8)  # Of the first stage's noise. A flat score needs one at which it hits.
_COOLING = 0.98  # The finest step from one scale to the next.
_MOST_STAGES = 100
_PILOT_SIDE = 48


class Stage(NamedTuple):
    """The law of paths under noise of some scale, given that they are so near the event."""

    scale: float
    reach: float  # A distance of the score; −1 for the event itself.


class Ladder(NamedTuple):
    """The first stage has no condition, and the last is the event at the model's own scale."""

    stages: list[Stage]
    strides: list[np.ndarray]  # For each kind of move, in each stage but the last.
    hits: Points  # Of the pilot.


class Climbs(NamedTuple):
    """Independent runs. Each array has one entry for each."""

    log_values: np.ndarray
    mean_scores: np.ndarray  # Given the event.
    n_hits: int
    log_failed: float  # The chance of a path that is near the event, and has no score.


def _gaps(ground: Ground, scores: np.ndarray) -> np.ndarray:
    gaps = np.where(ground.event.hits(scores), -1, ground.event.distance(scores))
    return np.where(np.isnan(scores), np.inf, gaps)


def _log_weights(ground: Ground, points: Points, old: Stage, new: Stage) -> np.ndarray:
    """The density of the new stage over that of the old."""
    logs = lengths(points.z) ** 2 * (old.scale**-2 - new.scale**-2) / 2
    logs += ground.size * math.log(old.scale / new.scale)
    return np.where(_gaps(ground, points.scores) <= new.reach, logs, -np.inf)


class _Moves:
    """Each leaves the law of a stage as it is: pCN, fresh values of some draws, or fresh seeds."""

    def __init__(self, ground: Ground) -> None:
        self._ground, draws = ground, ground.paths.draws
        is_seeded = any(not site.is_steered or not site.turns for site in draws.init + draws.step)
        self._seeds = (draws.n_steps + 1, 2) if is_seeded else (2,)
        self.kinds = [self._nudge, self._redraw] * bool(draws.size) + [self._reseed] * is_seeded
        self.n_failed = 0

    def _fresh_seeds(self, n: int) -> np.ndarray:
        return self._ground.rng.integers(2**32, size=(n, *self._seeds), dtype=np.uint32)

    def _some(self, n: int, among: int, stride: np.ndarray) -> np.ndarray:
        """A random choice for each of n points, of one at least."""
        ranks = self._ground.rng.random((n, among), np.float32)
        return (ranks < stride**2) | (ranks == ranks.min(1, keepdims=True))

    def _nudge(self, x: Points, scale: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.sqrt(1 - s**2) * x.z + s * scale * self._ground.normals(x.n), x.seeds

    def _redraw(self, x: Points, scale: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = self._some(x.n, self._ground.size, s)
        return np.where(chosen, scale * self._ground.normals(x.n), x.z), x.seeds

    def _reseed(self, x: Points, scale: float, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = self._some(x.n, self._seeds[0], s)[..., None]
        return x.z, np.where(chosen, self._fresh_seeds(x.n), x.seeds)

    def _run(self, z: np.ndarray, seeds: np.ndarray) -> Points:
        points = self._ground.run(z, seeds)
        self.n_failed += int(np.isnan(points.scores).sum())
        return points

    def fresh(self, n: int, scale: float) -> Points:
        return self._run(scale * self._ground.normals(n), self._fresh_seeds(n))

    def chain(
        self, x: Points, stage: Stage, strides: np.ndarray, n: int, adapts: bool = False
    ) -> Iterator[Points]:
        """n successive states of each point. With `adapts`, the strides change in place."""
        ground = self._ground
        for i in range(n):
            kind = i % len(self.kinds)
            s = np.minimum(strides[kind] * 2 ** ground.rng.uniform(-1, 1, (x.n, 1)), 1)
            tried = self._run(*self.kinds[kind](x, stage.scale, s.astype(np.float32)))
            taken = _gaps(ground, tried.scores) <= stage.reach
            if adapts:
                strides[kind] = min(strides[kind] * math.exp(taken.mean() - _ACCEPTED), 1)
            x = joined([x, tried]).pick(np.arange(x.n) + x.n * taken)
            yield x


def _next_stage(ground: Ground, points: Points, stage: Stage) -> Stage | None:
    """One that a good share of these points reach; None if none of them is ahead of the others."""
    if stage.reach == -1:
        lower = Stage(max(stage.scale * _COOLING, 1), -1)
        while lower.scale > 1:
            further = Stage(max(lower.scale * _COOLING, 1), -1)
            weights = special.softmax(_log_weights(ground, points, stage, further))
            if effective(weights) < 2 * _KEPT * points.n:
                break
            lower = further
        return lower
    gaps = np.sort(_gaps(ground, points.scores))
    ahead = gaps[gaps < gaps[-1]] if gaps[-1] > -1 else gaps
    if not len(ahead):
        return None
    return Stage(stage.scale, float(ahead[min(int(_KEPT * points.n), len(ahead) - 1)]))


def _laid_from(ground: Ground, scale: float) -> Ladder | None:
    moves, side = _Moves(ground), min(_PILOT_SIDE, math.isqrt(ground.most_at_once))
    stages, strides = [Stage(scale, math.inf)], [np.full(len(moves.kinds), 0.5)]
    points = moves.fresh(side**2, scale)
    while len(stages) < _MOST_STAGES and (stage := _next_stage(ground, points, stages[-1])):
        weights = special.softmax(_log_weights(ground, points, stages[-1], stage))
        starts = points.pick(ground.rng.choice(points.n, side, p=weights))
        stages.append(stage)
        if stage == (1, -1):
            return Ladder(stages, strides, starts)
        strides.append(strides[-1].copy())
        points = joined(list(moves.chain(starts, stage, strides[-1], side, adapts=True)))
    return None


def lay(ground: Ground) -> Ladder | None:
    """A ladder to the event, from the least noise that leads there."""
    is_seen = lambda: ground.beyond(np.array([ground.lowest, ground.highest])).any()
    ladders = (_laid_from(ground, x) for x in _SCALES if x == 1 or (ground.size and is_seen()))
    return next(filter(None, ladders), None)


def _stage_of_runs(
    ground: Ground, states: Iterator[Points], old: Stage, new: Stage, n_runs: int
) -> tuple[Points, np.ndarray, int]:
    """Each run's starts for the new stage, the log of its total weight, and the states that count.

    The starts are drawn by weight from the states as they pass, so that none need be held.
    """
    starts, log_totals, count = None, np.full(n_runs, -np.inf), 0
    for x in states:
        logs = _log_weights(ground, x, old, new).reshape(n_runs, -1)
        ends, count = np.logaddexp.accumulate(logs, 1), count + int(np.isfinite(logs).sum())
        log_totals = np.logaddexp(log_totals, ends[:, -1])
        # Evenly spread, in a random order. One beyond the last end keeps the start that it had.
        side = logs.shape[1]
        places = ground.rng.permuted(np.broadcast_to(np.arange(side), logs.shape), axis=1)
        places = np.log((places + 1 - ground.rng.random((n_runs, 1))) / side) + log_totals[:, None]
        rows = np.stack([np.searchsorted(*pair) for pair in zip(ends, places, strict=True)])
        own = (rows + side * np.arange(n_runs)[:, None]).ravel()
        chosen = np.where(rows.ravel() < side, own, x.n + np.arange(x.n))
        starts = joined([x, starts or x]).pick(chosen)
    assert starts is not None
    return starts, log_totals, count


def climb(ground: Ground, ladder: Ladder, side: int, n_runs: int) -> Climbs:
    """Runs in step with each other, each with `side` chains of `side` states at every stage."""
    moves, stages, log_values, log_failed = _Moves(ground), ladder.stages, np.zeros(n_runs), -np.inf
    states: Iterator[Points] = (moves.fresh(n_runs * side, stages[0].scale) for _ in range(side))
    for old, new, strides in zip(stages, stages[1:], [*ladder.strides[1:], None], strict=False):
        starts, log_totals, n_hits = _stage_of_runs(ground, states, old, new, n_runs)
        if moves.n_failed and old.scale == 1:
            log_share = math.log(moves.n_failed / (n_runs * side) ** 2 * n_runs)
            log_failed = max(log_failed, special.logsumexp(log_values, b=1 / n_runs) + log_share)
        log_values, moves.n_failed = log_values + log_totals - 2 * math.log(side), 0
        if strides is not None:
            states = moves.chain(starts, new, strides, side)
    return Climbs(log_values, starts.scores.reshape(n_runs, -1).mean(1), n_hits, log_failed)
