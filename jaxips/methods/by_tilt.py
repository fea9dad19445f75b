"""An estimate by selection under one constant α, where the noise is bounded.

No shift of the draws then carries a path far, so steering needs feedback, which is slow to learn.
But no step is a large jump either, and that is where selection is at its best. A few small pilots
find α, and one program serves them and the final runs.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Job, Runner
from jaxips.methods.attempt import Attempt, PotentialSampler, checked_batches
from jaxips.methods.event import Evidence
from jaxips.methods.finish import Sizing
from jaxips.methods.steering.check import turn_light
from jaxips.methods.steering.cloud import Cloud, inputs_of_particle
from jaxips.methods.steering.ground import BudgetSpentError, Ground, Points, joined
from jaxips.methods.steering.scout import Scout
from jaxips.methods.task import Task
from jaxips.model import ModelError
from jaxips.path_scores import extend, watch
from jaxips.potentials import Increment
from jaxips.potentials.tuned import constant, constant_of
from jaxips.results.reliability import Findings
from jaxips.results.run import Run, part_of, without_history

_SIZE = 8192  # Of every run. A larger one would fall out of the cache, with all that it records.
_LARGEST_VARIANCE = 400  # Beyond it, one run has too few families for an error bar of its own.
_FEWEST_RUNS = 64  # That the budget must pay for, so that a tilt that fails wastes little of it.
_MOST_AIMS, _MOST_TRIALS, _FAMILIES = 5, 3, 100  # So many families give the variance to 20%.
# In standard deviations of the final scores. With their mean this far short of the event, give or
# take as much, a ninth to a half of the particles hit, and the variance is near its least.
_SHORT_BY = 0.6
_LEAST_HEADWAY = 0.1  # In the same unit. No α pushes the last step, which may be what is missing.
_EAGERNESS = 1.5  # On Newton's step, which falls short, since the scores crowd towards their bound.
_FEWEST_STEPS = 4  # With fewer, selection has too few chances to choose.
_MEMORY = 0.2  # A correlation. That of a walk is 0.7, and 64 paths measure it to 0.1.
_SECOND_LOOK = 256  # Paths, lest that error cost the time of learning feedback.
_PROBES = 32  # A way that a tenth of the scout's hits take is then seen.
_SIZING = Sizing(margin=1.2, top_up_margin=1.2, least_top_up=1.2, most_growth=4, sizes=(_SIZE,))


def may_tilt(task: Task) -> bool:
    """Whether the call leaves room for a tilt, and nothing in it points elsewhere."""
    is_guided = task.features or task.pilot_particles
    is_guided = is_guided or (task.start is not None and constant_of(task.start) is None)
    return not is_guided and task.budget >= _FEWEST_RUNS * _SIZE * task.runner.model.n_steps


def probes(scout: Scout, budget: float) -> Points | None:
    """If the model calls for a tilt, some hits to check it on, which owe nothing to selection."""
    ground, draws = scout.ground, scout.draws
    if not (ground.paths.has_courses and draws.size and draws.n_steps >= _FEWEST_STEPS):
        return None
    ground.budget = budget // draws.n_steps
    try:
        search = None if draws.left_alone else scout.begin_search()
        if not (search and search.meets_a_bound() and _builds_up(ground, search.typical)):
            return None
        scout.regimes.weigh()
        if scout.regimes or len(search.of_plane):
            return None
        if search.hits_often:  # Saturated draws have no gradient, so descents would be wasted.
            return joined([search.hits, search.more(_PROBES - search.hits.n)])
        if (scout.search() and search.is_explained) or not search.climb_on():
            return None
        return joined(search.rough)
    except BudgetSpentError:
        return None


def _builds_up(ground: Ground, typical: Points) -> bool:
    """Whether the score halfway says anything of the final one. If not, α must vary in time."""

    def remembers(paths: Points) -> bool:
        scores = ground.courses(paths)[..., -1]
        with np.errstate(all="ignore"):
            return bool(np.corrcoef(scores[:, scores.shape[1] // 2], scores[:, -1])[0, 1] > _MEMORY)

    return remembers(typical) or remembers(ground.run(ground.normals(_SECOND_LOOK)))


def _observed(
    runner: Runner, key: jax.Array, potential: Increment, repeats: int
) -> Iterator[tuple[list[Job], Run]]:
    runner = runner.of(extend(runner.model, watch))
    return checked_batches(runner, key, potential, _SIZE, repeats, inputs_of_particle)


class _Sampler(PotentialSampler):
    """Unless the user wants a record, its runs are the pilots', less what those recorded."""

    stream = "tilted", 2**29

    def runs(
        self, runner: Runner, key: jax.Array, size: int, repeats: int
    ) -> Iterator[tuple[list[Job], Run]]:
        if self.record or size != _SIZE:
            yield from super().runs(runner, key, size, repeats)
            return
        for jobs, runs in _observed(runner, key, self.potential, repeats):
            yield jobs, dataclasses.replace(without_history(runs), states=runs.states.state)


class ByTilt(Attempt):
    """`ground` is the scout's, which counts the paths of the check among its own."""

    def __init__(self, task: Task, record: Any, rel_error: float, ground: Ground) -> None:
        super().__init__(task, rel_error, _Sampler(task, record), _SIZING)
        self._ground, self._n_pilots, self._alpha = ground, 0, 0.0
        self._lowest, self._highest = math.inf, -math.inf

    @property
    def pilot_steps(self) -> int:
        return self._n_pilots * _SIZE * self.task.runner.model.n_steps

    @property
    def scores_seen(self) -> tuple[float, float]:
        return self._lowest, self._highest

    @property
    def potential(self) -> Any:
        edge, n_steps = self._ground.edge, self.task.runner.model.n_steps
        return constant(self._alpha, edge, n_steps, self.evidence.variance, self.pilot_steps)

    def findings(self) -> Findings:
        return Findings(aimed=True, climbed=True)

    def succeeds(self, probes: Points, budget: float) -> bool:
        """Try it, within `budget` steps. The particles must take the ways of all the `probes`."""
        self.task.runner.meter.announce("tuning")
        try:
            crude = self._pilot()
            if not ((pilot := self._aimed(crude.scores)) and self._is_cheap(pilot, budget)):
                return False
            cloud = Cloud(pilot, self._alpha, self.evidence)
            is_heavy = lambda points: cloud.excludes(self._ground.courses(points))
            if cloud.is_outpaced_by(crude):
                return False
            if not turn_light(self._ground, is_heavy, self.evidence, probes):
                return False
            self.sampler.potential = Increment(self._alpha)
            self.final.draw(self.evidence, self.rel_error, budget - self.steps, _SIZE, _SIZE)
        except (BudgetSpentError, ModelError):  # Another method may never go where this failed.
            return False
        result = self.estimate()
        return bool(result.reliable and result.rel_error <= self.rel_error)

    def _pilot(self) -> Run:
        runner = self.task.runner.alone().child(f"tilt-{self._n_pilots}")
        key = fold(self.task.key, 2**29 - 1 - self._n_pilots)
        self._n_pilots += 1
        ((_, runs),) = _observed(runner, key, Increment(self._alpha), 1)
        run = part_of(jax.tree.map(np.asarray, runs), 0)
        self._lowest = min(self._lowest, float(run.scores.min()))
        self._highest = max(self._highest, float(run.scores.max()))
        runner.meter.count(_SIZE * runner.model.n_steps)
        return run

    def _miss(self, scores: np.ndarray) -> tuple[float, float]:
        """By how many standard deviations these scores should rise; and the α that would do it."""
        heights = self._ground.heights(scores.astype(float))
        with np.errstate(all="ignore"):
            miss = -heights.mean() / heights.std() - _SHORT_BY
            return miss, self._ground.direction * miss / heights.std()

    def _aimed(self, typical: np.ndarray) -> Run | None:
        """A pilot whose α is about right, by Newton's method on the mean of the final scores."""
        self._alpha = self._miss(typical)[1]
        if (neighbours := constant_of(self.task.start) or 0) * self._ground.direction > 0:
            self._alpha = neighbours
        if not 0 < self._alpha * self._ground.direction < math.inf:
            return None
        pilot, before = self._pilot(), math.inf
        for _ in range(_MOST_AIMS):
            miss, more = self._miss(pilot.scores)
            if not _SHORT_BY < abs(miss) < before - _LEAST_HEADWAY:
                break
            self._alpha *= float(np.clip(1 + _EAGERNESS * more / self._alpha, 0.5, 2))
            pilot, before = self._pilot(), abs(miss)
        return pilot

    def _is_cheap(self, pilot: Run, budget: float) -> bool:
        evidence = self.evidence = Evidence().add(pilot, self.task.event)
        for _ in range(_MOST_TRIALS - 1):
            if evidence.families < _FAMILIES and evidence.variance < 2 * _LARGEST_VARIANCE:
                evidence.add(self._pilot(), self.task.event)
        forecast = _SIZING.margin * evidence.variance / self.rel_error**2 * self.sampler.cost
        return evidence.variance <= _LARGEST_VARIANCE and self.steps + forecast <= budget
