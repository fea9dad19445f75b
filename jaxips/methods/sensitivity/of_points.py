"""The slopes of an answer that has no runs to repeat.

A surrogate knows the event's edge, and the probability that lies along it. A few calls then tell
how fast each parameter moves that edge. Where the score is not smooth there, and after subset
simulation, each side of a difference is estimated by itself.
"""

import math

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.methods.sensitivity.differences import Line, Slope, aim_of, between
from jaxips.methods.sensitivity.of_answer import AnswerProbe
from jaxips.methods.steering.ground import Ground, Points, ground_of
from jaxips.methods.surrogate.learn import Learner, depths_of, whole
from jaxips.methods.task import Task
from jaxips.results.reliability import Doubt

_POOL, _SLAB = 2**15, 0.2  # Free points; and how near the edge those count, in z.
_ACROSS = 0.1  # In z, to each side of the edge.
_BENT = 0.25  # Of the change across it. A jump has 1, and a kink that matters about this.
_SHORTER = 4  # Than a difference of probabilities. A score has no noise to rise above.
_FEWEST, _MOST = 32, 256  # Points on the edge, for an error of 5%; and for any.
_MOST_TRIES, _FASTEST = 5, 8


class Edge:
    """Points on the edge of a surrogate's event, each as likely as the probability there."""

    def __init__(self, probe: AnswerProbe, rel_error: float) -> None:
        self._probe, self._rel_error = probe, rel_error
        self._ground = self._ground_at(probe.parameters.vector)
        learner = Learner.of(self._ground, *probe.answer._calls)
        stand_in, pool = learner.stand_in, learner.proposal.pool(learner.stand_in, _POOL)
        is_near = np.isfinite(pool.log_weights) & (pool.log_weights > pool.log_value - 8)
        start = z = pool.z[is_near]
        for _ in range(3):  # Newton's method.
            slopes, mean = stand_in.slopes(z), stand_in(z).mean
            steps = mean / ((slopes**2).sum(1) + 1e-30)
            z = z - steps[:, None] * slopes
            is_near[is_near] = kept = np.linalg.norm(z - start, axis=1) < 2 * _SLAB
            start, z, slopes = start[kept], z[kept], slopes[kept]
        logs = pool.log_weights[is_near] + (start**2 - z**2).sum(1) / 2 - pool.log_value
        weights = np.exp(logs) * (np.linalg.norm(z - start, axis=1) < _SLAB) / (2 * _SLAB * _POOL)
        self._flux = weights.sum()  # The slope of log P, were all of the edge to move out.
        hits = special.softmax(pool.log_weights[pool.inside]) if pool.inside.any() else np.ones(1)
        shares = weights / (self._flux or 1)
        self._error = math.sqrt(shares @ shares + hits @ hits + probe.answer.rel_error**2)
        rows = self._ground.rng.choice(len(z), _MOST, p=shares) if self._flux else np.zeros(0, int)
        self._z, self._seeds = z[rows], self._ground.seeds(len(rows))
        self._normals = slopes[rows] / np.linalg.norm(slopes[rows], axis=1, keepdims=True)
        self._depths = self._rises = np.zeros(0)
        self._is_smooth = bool(self._flux)

    def _ground_at(self, vector: np.ndarray) -> Ground:
        probe, event = self._probe, self._probe.task.event
        probe.afford(2 * FEW * probe.cost)
        ground = ground_of(Task(probe.part(vector), probe.key, event.above, event.below), "edge", 3)
        probe.steps += ground.paths.count * int(probe.cost)
        return ground

    def _run(self, ground: Ground, rows: slice, across: float = 0) -> np.ndarray:
        z, before = self._z[rows] + across * self._normals[rows], ground.paths.count
        self._probe.afford(len(z) * self._probe.cost)
        points: Points = ground.run(z, self._seeds[rows])
        self._probe.steps += (ground.paths.count - before) * int(self._probe.cost)
        return depths_of(ground.event, points.scores)

    def _reach(self, n: int) -> bool:
        """Measure the score across the first n points, and say whether it is smooth at all."""
        if self._is_smooth and n > len(self._depths):
            rows = slice(len(self._depths), n)
            low, own, high = (self._run(self._ground, rows, x) for x in (-_ACROSS, 0, _ACROSS))
            is_straight = abs(low + high - 2 * own) < _BENT * (high - low)
            self._is_smooth = bool((is_straight & (abs(own) < 2 * (high - low))).all())
            self._depths = np.append(self._depths, own)
            self._rises = np.append(self._rises, (high - low) / (2 * _ACROSS))
        return self._is_smooth

    def slope(self, line: Line, share: float) -> Slope | None:
        """Within a `share` of the budget. None where the edge cannot be followed."""
        probe, step = self._probe, max(line.guess / _SHORTER, line.least)
        paid = whole(share * (probe.budget - probe.steps) / probe.cost / 4 - FEW)
        n = max(min(whole(_FEWEST * 0.05 / self._rel_error), paid, _MOST), FEW)
        if not self._reach(n):
            return None
        ground = self._ground_at(probe.parameters.vector + step * line.direction)
        speeds = np.zeros(0)
        while n > len(speeds):
            if ground.paths.draws != self._ground.paths.draws or not self._reach(n):
                return None
            rows = slice(len(speeds), n)
            moved = (self._run(ground, rows) - self._depths[rows]) / self._rises[rows]
            speeds = np.append(speeds, moved / step)
            wanted = speeds.var(ddof=1) / (self._rel_error**2 * (speeds**2).mean() + 1e-300)
            n = min(whole(np.nan_to_num(wanted)), paid, _MOST)
        if not np.isfinite(speeds).all():
            return Slope(math.nan, math.nan, step, Doubt.FAILS_NEARBY)
        # A part of the edge that no point fell on may move too.
        variance = (speeds.var(ddof=1) + (speeds**2).mean() / len(speeds)) / len(speeds)
        error = self._flux * math.hypot(math.sqrt(variance), self._error * speeds.mean())
        return Slope(self._flux * speeds.mean(), error, step * _SHORTER, Doubt(0))


def afresh(probe: AnswerProbe, line: Line, rel_error: float) -> Slope:
    """By independent estimates, over a step that rough ones choose."""
    aim, step = aim_of(probe.log_chance, rel_error), max(line.guess, line.least)
    for _ in range(_MOST_TRIES):
        found = probe.afresh(probe.parameters.vector + step * line.direction, min(aim / 6, 0.5))
        change = abs(found.log_value - probe.log_value)
        last, step = step, step * np.clip(aim / (change + 1e-9), 1 / _FASTEST, _FASTEST)
        step = float(np.clip(step, line.least, min(line.near, line.most)))
        if last / 3 < step < 2 * last:
            break
    return between(probe, line, step, rel_error)
