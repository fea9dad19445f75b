"""Learning a guide: look, climb by the height, explore the state, aim, and audit with kicks."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxips.engine.branching.course import HIT, STOPPED, Course
from jaxips.engine.branching.forest import Forest, Growth, Legs, grow
from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.methods.passage.cells import (
    every_axis,
    height_axis,
    make_grid,
    state_axes,
    without_height,
)
from jaxips.methods.passage.chart import Aim, Chart, heavy_share
from jaxips.potentials.steering import Draws, width
from jaxips.results.cells import Grid, Table

_STARTS = 512
_LEGS_OF_A_FOLD, _LEGS_OF_A_CELL = 800, 80  # For each factor e in height, or each cell, in a run.
_COSTLY_EFFORT = 0.25  # The share of those three where steps are costly.
_CRUDE_VARIANCE = 16  # Below this, a guide would not repay its pilots.
_HITS_TO_ARRIVE = 20
_LEAST_PROGRESS = 0.5  # In factors of e. A round that gains less has stalled.
_MOST_STALLS, _MOST_ROUNDS = 3, 300
_MORE_AFTER_A_STALL = 4
_FAMILIES_FOR_A_VARIANCE, _MOST_TRIALS, _MOST_GROWTH = 50, 12, 4
_CLEARLY_BETTER = 1.5  # In families at one cost. Less is within the noise of a trial.
_NOTHING_MISSED = 0.6  # A simpler guide that finds less than this of the value has missed a way.
_MOST_LEGS_KEPT, _RUNS_TO_EXPLORE_BY = 1_500_000, 3
_OVERRUN = 10  # A run that costs this many forecasts has found something, and is redrawn for it.
_MOST_AT_ONCE = 2**18  # Particles in a pilot.
_STEPS_TO_READ = 8
_LEGS_OF_A_DRAW = 2000  # Of typical paths. About ten kicks then land just beyond a chance of 1e-12.
_TOO_HEAVY = 1000  # Times the value of a start. Under a good guide a leg is worth a few.
_TOO_MANY_VARIANCES = 30  # Of a start. One leg that is worth so much moves the answer by its error.
_FAR_BETTER, _FEW_FAMILIES = 4, 10  # In families at one cost, for a trial with only so many.
_REAL_PART = 0.01  # Of the event.


class Trial(NamedTuple):
    """A guide, which is None for plain simulation, and the last run made under it."""

    aim: Aim | None
    leg: int | None
    forest: Forest
    kicks: Draws | None = None

    @property
    def families(self) -> float:
        """The effective number of families among the hits, in the later half of the periods."""
        return effective(self.forest.hits[len(self.forest.hits) // 2 :].sum(0))

    @property
    def cost(self) -> float:
        """The steps of one start."""
        return max(self.forest.steps / self.forest.hits.shape[1], 1)

    def may_outrun(self, other: "Trial") -> bool:
        """Whether it would have far more families for its steps, given two more."""
        gain = (self.families + 2) / max(other.families, 1) * other.forest.steps
        return gain > _FAR_BETTER * self.forest.steps


def effective(shares: np.ndarray) -> float:
    """The number of equal families that would give the same error as these."""
    return 1 / float(((shares / shares.sum()) ** 2).sum()) if shares.any() else 0.0


class Pilots:
    """The runs that do not enter the answer."""

    def __init__(self, runner: Runner, key: jax.Array, budget: float, most_particles: int) -> None:
        self._runner, self._key, self._budget = runner.alone(), key, budget
        self._most = min(most_particles, _MOST_AT_ONCE)
        self._effort = _COSTLY_EFFORT if runner.costly else 1
        self._n = min(int(_STARTS * self._effort), self._most)
        self.steps = self.audit_steps = 0  # The second are among the first, and changed nothing.
        # Audits have numbers of their own, so that the other pilots are the same with or without.
        self._counts, self._kind = {"pilot": 0, "audit": 0}, "pilot"
        self.lowest, self.highest = math.inf, -math.inf
        self._runs: list[Legs] = []
        self._hits, self._chance = 0, 0.0  # Of the run with the most hits.
        self.last: Forest | None = None
        self._audit: Trial | None = None  # The last trial of kicks.

    def look(self, course: Course, periods: int = 1, most_steps: float = math.inf) -> Trial:
        """Begin on a question, with plain simulation."""
        self._course, self._periods = course, periods
        self._runs, self._hits, self._chance, self._kind = [], 0, 0.0, "pilot"
        self._audit = None
        forest = self._run(None, self._n, None, most_steps)
        if (self._runs[0].fates[: self._n] == STOPPED).all():
            raise ValueError(
                "stop is true at time 0 for every path. To ask about a return to the start, let "
                "it hold only later, as in stop=lambda x, t: (x <= 0) & (t > 0)."
            )
        return Trial(None, None, forest)

    def learn(self, crude: Trial, levels: np.ndarray | None) -> Trial:
        """The best guide that the budget finds. If no run hit, its trial has no hit either."""
        if crude.families * _CRUDE_VARIANCE > self._n or not crude.forest.steps:
            return crude
        height = height_axis(self._runs)
        self._explore(height, levels)
        by_hand = levels is not None or self._course.importance is not None
        state = None if by_hand else state_axes(self._runs)
        if state is not None:
            self._explore(state, None)
        axes = height if state is None else state
        every = axes if by_hand else every_axis(self._runs, axes)
        narrow = None
        if self._hits >= _HITS_TO_ARRIVE:
            narrow = self._chart(self._runs, axes, levels).aim()
        # A first guide is rough, so kicks alone must show that it misses most of the event.
        explores = every is not axes or narrow is None
        is_missed = lambda wide: self._heavy(narrow, wide, 0) > (_REAL_PART if explores else 1)
        if self._widens(every, levels, explores, is_missed):
            return self._refine(every, levels, crude)
        if not explores and self._are_kicks_faster(axes, levels):
            return self._refine(axes, levels, crude)
        trial = self._best_of(height, state, levels, crude) if self._hits else crude
        if explores or not (trial.aim and trial.families):
            return trial
        variance, axes = trial.forest.hits.shape[1] / trial.families, trial.aim.guide.grid.axes

        is_missed = lambda wide: self._heavy(trial.aim, wide, variance) > _REAL_PART
        is_kicked = self._widens(axes, levels, False, is_missed, trial)
        return self._refine(axes, levels, crude) if is_kicked else trial

    def _are_kicks_faster(self, axes: np.ndarray, levels: np.ndarray | None) -> bool:
        """They are where the event is made of a few long steps, and plain pilots then cost most."""
        if not (self._audit and self.can_pay()):
            return False
        plain = self._try(axes, levels, self._n, self._left / 4)
        return self._audit.may_outrun(plain) and self._widens(axes, levels, False, None, plain)

    def _heavy(self, narrow: Aim | None, wide: Aim, variance: float) -> float:
        limit = max(_TOO_HEAVY, _TOO_MANY_VARIANCES * variance)
        return heavy_share(self._runs[-1], narrow, wide, limit) if narrow else math.inf

    def _best_of(
        self, height: np.ndarray, state: np.ndarray | None, levels: np.ndarray | None, crude: Trial
    ) -> Trial:
        if state is None:
            return self._refine(height, levels, crude)
        rich = self._refine(state, None, crude)
        if not self.can_pay(rich.forest.steps):
            return rich
        # Numbers of the state that do not matter make the cells coarse, and the height better.
        simple = self._try(height, None, math.inf, rich.forest.steps)
        gain = simple.families / simple.forest.steps * rich.forest.steps
        whole = simple.forest.hits.sum() > _NOTHING_MISSED * rich.forest.hits.sum()
        better = whole and gain > _CLEARLY_BETTER * rich.families
        return self._refine(height, None, simple) if better else rich

    def _widens(
        self,
        axes: np.ndarray,
        levels: np.ndarray | None,
        explores: bool,
        is_missed: Callable[[Aim], bool] | None,
        rival: Trial | None = None,
    ) -> bool:
        """Try kicks, and these axes. Keep to them if they show what was missed, or are faster."""
        before, draws = (self._course, self._runs.copy(), self._hits, self._chance), self._draws
        if not (draws.size or explores):
            return False
        self._course = dataclasses.replace(self._course, kicks=draws if draws.size else None)
        self._kind, steps = "audit", self.steps
        if explores:
            self._explore(axes, levels)
        if self._hits and self.can_pay():
            chart = self._chart(self._runs, axes, levels)
            legs = _LEGS_OF_A_DRAW * self._effort
            starts = chart.leg_for(chart.aim().guide) / max(chart.occupancy.sum(), 1)
            n = legs * max(starts * max(width(draws.step), 1), width(draws.init))
            trial = self._audit = self._try(axes, levels, n, self._left / 4)
            if is_missed and is_missed(self._chart(self._runs, axes, levels).aim()):
                return True
            while rival and trial.may_outrun(rival) and self.can_pay():
                if trial.families > _FEW_FAMILIES:
                    return True
                n = _MOST_GROWTH * trial.forest.hits.shape[1]
                trial = self._try(axes, levels, n, self._left / 4)
        self._course, self._runs, self._hits, self._chance = before
        self._kind, self.audit_steps = "pilot", self.audit_steps + self.steps - steps
        return False

    @functools.cached_property
    def _draws(self) -> Draws:
        """Those of the model, as read and proved on a short path."""
        model = self._runner.model
        runner = self._runner.of(dataclasses.replace(model, n_steps=_STEPS_TO_READ))
        words = np.asarray(jax.random.key_data(self._key)).tolist()
        paths = runner.child("draws").paths(np.random.default_rng(words))
        self.steps += paths.count * _STEPS_TO_READ
        self.audit_steps += paths.count * _STEPS_TO_READ
        return paths.draws

    @property
    def _left(self) -> float:
        return self._budget - self.steps

    def levels(self) -> np.ndarray:
        """Heights at which the chance of the event has grown fourfold since the last."""
        if not self._hits or not self._runs[-1].steps.any():
            return np.zeros(0)
        grid = make_grid(self._runs[-1:], height_axis(self._runs))
        chance = np.maximum.accumulate(Chart(self._runs[-1:], grid).aim().log_chance.values)
        return grid.edges[0][np.diff(np.floor(chance / math.log(4))) > 0]

    def committor(self, trial: Trial) -> Table | None:
        """The chance of the event before the next stop, or the next entry into home."""
        if not (self._hits and self._runs[-1].steps.any()):
            return None
        runs, course = self._runs[-_RUNS_TO_EXPLORE_BY:], self._course
        if self._periods > 1:  # Their legs go on through home.
            self._course, self._periods = dataclasses.replace(course, entries=1), 1
            n = min(course.entries * trial.forest.hits.shape[1], self._most)
            last = self.last
            self._run(trial.aim and trial.aim.guide, n, trial.leg, trial.forest.steps)
            runs, self.last = self._runs[-1:], last
        axes = trial.aim.guide.grid.axes if trial.aim else height_axis(runs)
        if not any((legs.fates == HIT).any() for legs in runs):
            return None
        return self._chart(runs, without_height(runs, axes), None).aim().log_chance

    def can_pay(self, steps: float = 1) -> bool:
        """Whether the budget allows so many more steps."""
        return self.steps + steps <= self._budget and sum(self._counts.values()) < _MOST_ROUNDS

    def _run(
        self, guide: Table | None, n: int, leg: int | None, most_steps: float = math.inf
    ) -> Forest:
        most_steps = min(most_steps, self._left)
        growth = Growth(n, leg, most_steps, self._most, self._periods, keep_legs=True)
        kind, count = self._kind, self._counts[self._kind]
        key = fold(self._key, count if kind == "pilot" else 2**30 + count)
        forest = grow(self._runner.child(f"{kind}-{count}"), key, self._course, guide, growth)
        self._counts[kind], self.last = count + 1, forest
        self.steps += forest.steps
        self.lowest = min(self.lowest, forest.lowest)
        self.highest = max(self.highest, forest.highest)
        if forest.n_hits > self._hits:
            self._hits, self._chance = forest.n_hits, float(forest.hits.sum())
        self._runs.append(Legs.joined(forest.legs))
        forest.legs = []
        # The small runs are those that explored, and no later one goes to all their cells.
        while sum(sizes := [len(legs.fates) for legs in self._runs[:-1]]) > _MOST_LEGS_KEPT:
            del self._runs[int(np.argmax(sizes))]
        return forest

    def _chart(self, runs: list[Legs], axes: np.ndarray, levels: np.ndarray | None) -> Chart:
        return Chart(runs, make_grid(runs, axes) if levels is None else Grid(axes, [levels]))

    def _explore(self, axes: np.ndarray, levels: np.ndarray | None) -> None:
        """Push into ever rarer cells, until none that is left could matter."""
        upwards = axes.shape[1] == 1 and axes[0, 0] == 1
        deepest, thinnest, stalls, leg = -math.inf, math.inf, 0, 1
        while self.can_pay():
            chart = self._chart(self._runs[-_RUNS_TO_EXPLORE_BY:], axes, levels)
            arrived = self._hits >= _HITS_TO_ARRIVE
            # Until a run has sought out every cell, the frontier that is seen is not the whole.
            enclosed = deepest > -math.inf and chart.frontier < self._chance * leg
            if arrived and (upwards or enclosed):
                return
            # The depth stops at that of the event, while a second way may still be opening.
            closing = arrived and chart.frontier < thinnest * math.exp(-_LEAST_PROGRESS)
            stalls = 0 if closing or chart.depth > deepest + _LEAST_PROGRESS else stalls + 1
            deepest, thinnest = max(deepest, chart.depth), min(thinnest, chart.frontier)
            blind = stalls and upwards and len(chart.visits) == 1  # The state may say more.
            if blind or stalls > (_MOST_STALLS - 1 if arrived else _MOST_STALLS):
                return
            if stalls > 1 and not (arrived or self._course.kicks) and self._draws.size:
                return  # Kicks are likelier to help than more particles.
            spread = chart.upwards if upwards else chart.everywhere
            share = (_LEGS_OF_A_FOLD if upwards else _LEGS_OF_A_CELL) * self._effort / self._n
            leg = chart.leg_for(spread(share * leg, self._chance))
            n = min(self._n * (1 if arrived else _MORE_AFTER_A_STALL**stalls), self._most)
            guide = spread(share * leg, self._chance)
            self._run(guide, n, leg, _OVERRUN * n * self._cost(chart, guide))

    def _cost(self, chart: Chart, guide: Table) -> float:
        return chart.cost(guide) * (1 + self._course.has_twins(1))

    def _try(self, axes: np.ndarray, levels: np.ndarray | None, n: float, steps: float) -> Trial:
        """A run of at most `n` starts and about as many `steps`, under a guide from all so far."""
        chart = self._chart(self._runs, axes, levels)
        aim = chart.aim()
        cost = self._cost(chart, aim.guide)
        n, leg = int(np.clip(min(n, steps / cost), 16, self._most)), chart.leg_for(aim.guide)
        return Trial(
            aim, leg, self._run(aim.guide, n, leg, _OVERRUN * n * cost), self._course.kicks
        )

    def _refine(self, axes: np.ndarray, levels: np.ndarray | None, trial: Trial) -> Trial:
        """Each trial improves the guide of the next, until one measures its own variance."""
        n: float = self._n
        for _ in range(_MOST_TRIALS):
            # A smaller trial than the last would only know less.
            if not self.can_pay(2 * trial.forest.steps if trial.aim else 1):
                break
            latest = self._try(axes, levels, n, self._left / 2)
            trial = trial if latest.forest.n_given_up and trial.aim else latest
            if latest.forest.n_given_up:
                continue
            if trial.families >= _FAMILIES_FOR_A_VARIANCE:
                break
            n *= min(1.5 * _FAMILIES_FOR_A_VARIANCE / max(trial.families, 1), _MOST_GROWTH)
        return trial
