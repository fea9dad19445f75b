"""Pilot runs: what they record, and what they cost."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxips.engine.keys import fold
from jaxips.engine.options import Plan, make_plan
from jaxips.engine.runners.base import Runner
from jaxips.methods.failure import raise_failed_case
from jaxips.methods.task import Task, power_of_two
from jaxips.path_scores import RunningMax, Watched, extend, watch
from jaxips.potentials import BasePotential
from jaxips.potentials.tuned import readings
from jaxips.pytree import Fixed
from jaxips.results.run import Run, history_of

LONG_CHAIN = 128  # Beyond this many steps, U is fitted at some times and selection is sparse.
_SPARSE_BELOW = 0.9  # The share of effective particles at which a long chain selects.
_MOST_PARTICLES = 2**15  # It holds a few dozen families at the variances that selection has.
_FIRST_PARTICLES = 2**13  # Enough to show a common event, and the tail of the steps.
_PILOTS_OF_A_BUDGET = 30  # A climb to 1e-12 and its trials take about this many.
_MOST_RECORDED = 2**26  # Numbers in one pilot's history.


@dataclasses.dataclass(frozen=True)
class _Observer:
    features: Fixed

    def __call__(self, watched: Watched, t: Any, *batch: int) -> dict[str, Any]:
        numbers = readings(watched.state, t, self.features.value, *batch)
        seen = {"score": watched.score, "readings": numbers}
        if isinstance(watched.state, RunningMax):
            seen["absorbing"] = np.zeros((*batch, 0))
        return seen

    def of_batch(self, watched: Watched, t: int, n: int) -> Any:
        return NotImplemented if self.features.value else self(watched, t, n)


def knots(n_steps: int) -> np.ndarray:
    """The times at which U is fitted. They crowd towards the end, where it changes fastest."""
    if n_steps <= LONG_CHAIN:
        return np.arange(n_steps)
    even = np.linspace(0, n_steps - 1, 20)
    crowded = n_steps - np.geomspace(1, n_steps / 2, 24)
    return np.unique(np.concatenate([even, crowded]).round().astype(int))


class Pilots:
    """Runs pilots of one model within a budget of single-particle steps."""

    def __init__(self, task: Task, budget: float) -> None:
        # No other method folds in this number, so pilots share no draws with later runs.
        self.key = fold(task.key, 2**31 - 1)
        self.features, self.budget, self._runner = task.features, budget, task.runner.alone()
        self.model, self.costly = task.runner.model, task.runner.costly
        self._watched = self._runner.of(extend(self.model, watch))
        self.knots = knots(self.model.n_steps)
        self.times = np.union1d(self.knots, self.knots + 1)
        fitting = self._runner.most_that_fit(self.key, None)
        self.n_particles = task.pilot_particles or power_of_two(
            min(budget / (_PILOTS_OF_A_BUDGET * self.model.n_steps), fitting), _MOST_PARTICLES
        )
        self._size_is_free = task.pilot_particles is None
        self.steps, self.count = 0, 0
        self.lowest, self.highest = math.inf, -math.inf

    def affordable(self) -> int:
        """How many more pilots the budget allows."""
        return int((self.budget - self.steps) // (self.n_particles * self.model.n_steps))

    def first(self) -> Run:
        """A small crude run, whose record also shows how large later ones can be."""
        size = min(self.n_particles, _FIRST_PARTICLES)
        if self._size_is_free:  # The record of a large state may not fit.
            fitting = self._watched.most_that_fit(self.key, _Observer(Fixed(self.features)))
            size = power_of_two(fitting * (self.model.n_steps + 1) / len(self.times), size)
        run = self.run(None, size)
        if self._size_is_free:
            width = history_of(run).records["readings"].shape[-1] + 3
            fitting = power_of_two(_MOST_RECORDED / (width * len(self.times)), _MOST_PARTICLES)
            self.n_particles = min(self.n_particles, fitting)
        return run

    def run(self, potential: BasePotential | None, n_particles: int | None = None) -> Run:
        """One more pilot, which records the scores and readings at and after each knot."""
        plan = make_plan(
            self.model,
            n_particles or self.n_particles,
            ess_threshold=_SPARSE_BELOW if self.model.n_steps > LONG_CHAIN else None,
            record=_Observer(Fixed(self.features)),
        )
        plan = dataclasses.replace(plan, record_times=tuple(self.times.tolist()))
        return self._run(self._watched, potential, plan)

    def trial(self, potential: BasePotential | None) -> Run:
        """One more pilot, of the model as it is and with no record."""
        return self._run(self._runner, potential, make_plan(self.model, self.n_particles))

    def _run(self, runner: Runner, potential: BasePotential | None, plan: Plan) -> Run:
        key = fold(self.key, self.count)
        run = runner.child(f"pilot-{self.count}").run(key, potential, plan)
        raise_failed_case(runner, run, potential, plan)
        scores = np.asarray(run.scores)
        self.lowest = min(self.lowest, float(scores.min()))
        self.highest = max(self.highest, float(scores.max()))
        self.steps += len(scores) * self.model.n_steps
        self.count += 1
        runner.meter.count(len(scores) * self.model.n_steps)
        return run
