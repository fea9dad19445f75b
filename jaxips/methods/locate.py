"""Finding a level near a quantile, cheaply. It is only where an estimate is aimed first."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.methods.goal import Goal, Span
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import BudgetSpentError, Ground, Points
from jaxips.methods.steering.mixture import Mixture, fitted
from jaxips.methods.steering.shrink import effective
from jaxips.methods.steering.wander import Wanderers
from jaxips.methods.task import Task
from jaxips.methods.tuning.climb import Tuning
from jaxips.methods.tuning.pilots import Pilots
from jaxips.results.run import Run
from jaxips.results.tail import Tail

_ASCENTS, _SAME_CENTRE = 6, 0.5  # Steps over the sphere; and the distance, in z, that ends them.
_PILOT, _ELITE, _MOST_PILOTS = 256, 48, 8  # Paths; those that the next law is fitted to; pilots.
_FAMILIES = 12  # Effective hits. They give a probability to 30%.
_CLIMBERS, _KEPT, _MOVES, _MOST_STALLS = 128, 0.25, 4, 3
_FAMILIES_OF_A_CLIMB, _COSTLY_FAMILIES = 150, 50  # As in a tuning.
_MOST_ROUNDS = 60
_TIE = 64  # Particles at the top. More than clones make, so the score may go no higher.


class Locator:
    """`aim` is the best level so far, and `potential` one that selection reached it with."""

    def __init__(self, task: Task, goal: Goal, budget: float) -> None:
        self._task, self._goal, self._budget = task, goal, budget
        self.aim: Span | None = None
        self.potential: Any = None
        self.steers_all = False  # Whether a scout reaches every draw of the model.
        self._ground: Ground | None = None
        self._pilots: Pilots | None = None

    @property
    def steps(self) -> int:
        """The model steps taken."""
        paths = self._ground.paths.count if self._ground else 0
        return paths * self._goal.n_steps + (self._pilots.steps if self._pilots else 0)

    def run(self, potential: Any) -> None:
        """Look for the level. `potential` is "tune", or the one that the estimate must use."""
        runner, goal = self._task.runner, self._goal
        runner.meter.announce("locating")
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(self._task.key)).tolist(), 2])
        paths = runner.child("paths").paths(rng)
        self._ground = ground = Ground(paths, goal.event(0), rng, runner.meter, runner.costly)
        ground.budget = self._budget // goal.n_steps
        self.steers_all = bool(paths.draws.size) and not paths.draws.left_alone
        if paths.draws.size:
            with contextlib.suppress(BudgetSpentError):
                if self._by_mixtures(ground) or (self.steers_all and self._by_subsets(ground)):
                    return
            if self.steers_all and self.aim:
                return
        self._by_selection(potential)

    def _heights(self, points: Points) -> np.ndarray:
        return np.where(np.isnan(points.scores), -np.inf, self._goal.sign * points.scores)

    def _by_mixtures(self, ground: Ground) -> bool:
        """Cross-entropy rounds, until the weighted tail of one shows the level."""
        goal, mixture = self._goal, self._first_mixture(ground)
        n = min(_PILOT, ground.most_at_once)
        for _ in range(_MOST_PILOTS):
            points = ground.run(mixture.draw(ground.rng, ground.normals(n)))
            heights, log_weights = self._heights(points), mixture.log_weights(points.z)
            tail = Tail(heights, log_weights - math.log(n))
            level, self.aim = tail.level(goal.log_aim), goal.aim(tail)
            hits = heights >= max(level, tail.heights[-1])
            sure = effective(special.softmax(log_weights[hits])) >= _FAMILIES
            if sure and level > -math.inf:
                return True
            hits |= heights >= tail.heights[min(_ELITE, n // 4)]
            if hits.all() and level == -math.inf:  # It overshot.
                mixture = Mixture.around(0.8 * mixture.centres, np.log(mixture.masses))
                continue
            for _ in range(2):
                mixture = fitted(mixture, points.pick(hits), log_weights[hits], ground.paths.draws)
        return False

    def _first_mixture(self, ground: Ground) -> Mixture:
        """Laws at the highest points of the sphere on which a flat edge has the probability."""
        radius = max(-special.ndtri_exp(self._goal.log_aim), 0)
        onto = lambda z: radius * z / np.maximum(lengths(z), 1e-30)[:, None]
        if radius < 1:
            return Mixture.unshifted(ground.paths.draws)
        points, strides = ground.run(onto(ground.normals(FEW))), np.ones((FEW, 1))
        for step in range(_ASCENTS):
            slopes = ground.slopes(points)
            if not (step or slopes.any()):
                return Mixture.unshifted(ground.paths.draws)
            z = onto((1 - strides) * points.z + strides * onto(slopes))
            if lengths(z - points.z).max() < _SAME_CENTRE:
                break
            tried = ground.run(z, points.seeds)
            higher = self._heights(tried) > self._heights(points)
            points.z[higher], points.scores[higher] = tried.z[higher], tried.scores[higher]
            strides[~higher] /= 2
        heights = self._heights(points)
        best = points.z[heights >= np.median(heights)]
        return Mixture.around(best, np.zeros(len(best)))

    def _by_subsets(self, ground: Ground) -> bool:
        """Subset simulation, which is rough, and needs only an order of the scores."""
        goal, n = self._goal, min(_CLIMBERS, ground.most_at_once)
        climbers = Wanderers(ground, ground.run(ground.normals(n)))
        log_chance, level, stalls = 0.0, -math.inf, 0
        while stalls < _MOST_STALLS:
            heights = self._heights(climbers.points)
            tail = Tail(heights, np.full(n, log_chance - math.log(n)))
            self.aim = goal.aim(tail)
            higher = tail.heights[tail.heights > max(level, tail.heights[-1])]
            stalls = 0 if len(higher) else stalls + 1
            if len(higher):
                level = higher[min(int(_KEPT * n), len(higher)) - 1]
                log_chance = tail.log_chance(level)
                if log_chance < goal.log_aim:
                    return True
                climbers.keep(np.flatnonzero(heights >= level))
            climbers.move(_MOVES, functools.partial(_reach, goal.sign, level))
        return False

    def _by_selection(self, potential: Any) -> None:
        """The climb of a tuning, which then need not be made again."""
        goal = self._goal
        self._pilots = pilots = Pilots(self._task, max(self._budget - self.steps, 0))
        tunes = isinstance(potential, str)
        run = pilots.first() if tunes else pilots.trial(potential)
        self.aim = goal.aim(goal.tail_of(run))
        if tunes:
            climb = _Climb(pilots, goal, run)
            for aim in climb.aims(self._task.start):
                self.aim, self.potential = aim, climb.result()


class _Climb(Tuning):
    """The climb of a tuning, to an event that recedes until it has the goal's probability."""

    def __init__(self, pilots: Pilots, goal: Goal, crude: Run) -> None:
        self._goal = goal
        families = _COSTLY_FAMILIES if pilots.costly else _FAMILIES_OF_A_CLIMB
        super().__init__(pilots, goal.event(self._ahead(goal.tail_of(crude))), crude, families)

    def _ahead(self, tail: Tail) -> float:
        """The goal's height if the pilot shows it, and otherwise one beyond all that it saw."""
        top = tail.heights[0]
        if tail.level(self._goal.log_aim) < top or tail.count(top) > _TIE or top == math.inf:
            return self._goal.aim(tail).start
        return top + (top - np.median(tail.heights))

    def aims(self, start: Any) -> Iterator[Span]:
        """Climb, and give the best height after each pilot."""
        goal, reached, stalls = self._goal, -math.inf, 0
        self.resume(start)
        for _ in range(_MOST_ROUNDS):
            tail = goal.tail_of(self._run)
            yield goal.aim(tail)
            ahead = self._ahead(tail)
            self.event = goal.event(ahead)
            working = self._next_event(max(ahead - reached, 0))
            if working.slack is None or stalls == _MOST_STALLS or not self.pilots.affordable():
                return
            stalls = 0 if ahead - working.slack > reached else stalls + 1
            reached = max(reached, ahead - working.slack)
            self._rise_to(working)


def _reach(sign: int, level: float, scores: np.ndarray) -> np.ndarray:
    return sign * scores >= level
