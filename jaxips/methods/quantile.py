"""`quantile`: aim an estimate near the level, and invert the weighted tail of its final runs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxips import checks
from jaxips.engine.keys import fold
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.choice import METHODS_WITH_RUNS
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.goal import Goal, Span
from jaxips.methods.inversion import Inversion
from jaxips.methods.locate import Locator
from jaxips.methods.task import Task
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential, check_potential
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate, doubts_of, with_doubts
from jaxips.results.quantile import Quantile, ends_of, no_ends, quantile_of
from jaxips.results.reliability import MAX_GAP, Doubt
from jaxips.results.tail import Tail

_LOCATING_SHARE = 1 / 3  # Of the budget.
_MOST_ROUNDS, _MOST_MISSES = 24, 3  # Estimates; and those that were made in full and came out low.
_MOST_TOP_UP = 8  # Times the steps so far. The variance at the level is near that at the aim.
_LOOSER = 1.5  # How much the error beyond an atom may exceed the one that was asked for.


def quantile(
    key: Any,
    model: Model | ExternalModel,
    probability: float,
    *,
    lower: bool = False,
    rel_error: float = 0.05,
    max_model_steps: float | None = None,
    potential: BasePotential | Literal["tune"] | None = "tune",
    features: Callable[..., Any] | None = None,
    record: Callable[..., Any] | None = None,
    pilot_particles: int | None = None,
    progress: bool | None = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    method: Literal["auto", "selection", "steering"] = "auto",
    start: Answer | Quantile | BasePotential | None = None,
) -> Quantile:
    """Estimate the least level that the final score exceeds with at most this probability.

    Small pilots find a level near it, and `estimate`'s work is done there. The value and the
    interval come from the weighted tail of the final runs, which are judged at the level found.
    Ctrl-C returns what has been finished.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        probability: That of exceeding the level, strictly.
        lower: Find instead the greatest level that is undershot with at most this probability.
        rel_error: The relative standard error to reach in the probability at the level; for a
            probability over a half, in its complement.
        max_model_steps: The budget of the whole call, by default that of `estimate`.
        potential: As for `estimate`.
        features: As for `estimate`.
        record: As for `estimate`. The paths are in the result's `answer`.
        pilot_particles: As for `estimate`.
        progress: As for `estimate`.
        mesh: As for `estimate`.
        executor: As for `estimate`.
        checkpoint: As for `estimate`.
        method: As for `estimate`.
        start: As for `estimate`.

    Raises:
        ModelError: If the model gives NaN.
    """
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        task = Task(runner, key, 0, None, features, max_model_steps, pilot_particles, start)
        probability = checks.number("probability", probability, 0, 1)
        if not isinstance(lower, bool | np.bool_):
            raise TypeError(f"lower must be True or False, but got {lower!r}.")
        rel_error = checks.number("rel_error", rel_error, 0, 1)
        make_plan(model, 1, record=record)
        checks.choice("method", method, METHODS_WITH_RUNS)
        if not (isinstance(potential, str) and potential == "tune"):
            check_potential(potential, model.n_steps)
        if task.budget < 2 * task.least_budget:
            raise ValueError(
                f"max_model_steps={task.budget:g} is too small for a quantile. It counts the steps "
                f"of single particles, and must be at least {2 * task.least_budget:,} here."
            )
        call = {"probability": probability, "lower": bool(lower), "rel_error": rel_error}
        task.begin(method="quantile", how=method, **call)

        # The level is the same from either side, and only the rarer side needs help.
        sign = -1 if bool(lower) != (probability > 0.5) else 1
        goal = Goal(min(probability, 1 - probability), sign, model.n_steps)
        search = _Search(task, goal, record, rel_error)
        with surviving_ctrl_c("quantile") as interruption:
            search.run(method, potential)
        height, ends, answer = search.result(interruption.came)
        return quantile_of(height, ends, sign, probability, bool(lower), answer)


class _Found(NamedTuple):
    """A level that an estimate was aimed well for."""

    inversion: Inversion
    height: float
    span: Span
    ends: np.ndarray
    doubts: Doubt  # Of what lies beyond it.


class _Search:
    """The estimates of one call. At any moment, `result` gives the best that they have."""

    def __init__(self, task: Task, goal: Goal, record: Any, rel_error: float) -> None:
        self._task, self._goal, self._record, self._rel_error = task, goal, record, rel_error
        self._locator = Locator(self._part("locating", 0, 0, task.start), goal, self._share)
        self._rounds: list[Inversion] = []
        self._found: _Found | None = None

    @property
    def _share(self) -> float:
        return _LOCATING_SHARE * self._task.budget

    @property
    def _steps(self) -> int:
        return self._locator.steps + sum(inversion.steps for inversion in self._rounds)

    def _part(self, name: str, number: int, height: float, start: Any, spent: int = 0) -> Task:
        task, event = self._task, self._goal.event(height)
        return Task(
            task.runner.child(name),
            fold(task.key, number),
            None if event.above == -math.inf < event.below < math.inf else event.above,
            None if event.below == math.inf else event.below,
            task.features,
            max(task.budget - spent, task.least_budget),
            task.pilot_particles,
            start,
        )

    def _begin(self, aim: Span, start: Any) -> Inversion:
        number = len(self._rounds) + 1
        task = self._part(f"round-{number}", number, aim.start, start, self._steps)
        self._rounds.append(Inversion(task, self._goal, aim, self._record, self._rel_error))
        return self._rounds[-1]

    def run(self, method: str, potential: Any) -> None:
        """Do the work. `potential` is "tune", or one to use as it is."""
        goal, locator, misses = self._goal, self._locator, 0
        locator.run(potential)
        aim, start = locator.aim, locator.potential or self._task.start
        for _ in range(_MOST_ROUNDS):
            if aim is None or self._task.budget - self._steps < self._task.least_budget:
                return
            # If a scout reaches every draw and finds nothing higher, selection will not either.
            probes = self._found is not None and locator.steers_all
            inversion = self._begin(aim, start)
            inversion.run(method, potential, may_stop=not misses, only_if_reached=probes)
            inversion.top_up(_MOST_TOP_UP * inversion.steps)
            tail, start = inversion.tail(), inversion.leader.potential
            if self._found and not (tail and tail.level(goal.log_probability) >= aim.start):
                self._confirm(self._found, inversion)
                return
            self._found = None
            if tail is None or not len(tail.heights):
                return
            if inversion.is_near(tail):
                self._found = found = self._invert(inversion, tail)
                if Doubt.LEVEL_NOT_FOUND not in found.doubts:
                    return
                aim = Span(found.span.end, found.span.end)
            elif tail.level(goal.log_probability) < aim.start:
                aim, misses = goal.aim(tail), misses + 1
                if misses == _MOST_MISSES:
                    return
            else:
                aim = max(goal.aim(tail), goal.span(tail, tail.heights[tail.count(aim.end) - 1]))

    def _invert(self, inversion: Inversion, tail: Tail) -> _Found:
        """The level, which is in doubt if it is an atom and little was seen beyond it."""
        goal = self._goal
        height = float(tail.level(goal.log_probability))
        span = goal.span(tail, height)
        beyond, at = inversion.judged(span.end), inversion.judged(span.start)
        is_atom = 2 * beyond.n_hits < at.n_hits
        unsure = is_atom and at.reliable and height < math.inf and not self._is_sure(beyond)
        errors = float(at.rel_error), float(beyond.rel_error) if height < math.inf else 0
        ends = ends_of(tail, goal.log_probability, errors)
        doubts = Doubt.LEVEL_NOT_FOUND if unsure else Doubt(0)
        self._found = _Found(inversion, height, span, ends, Doubt.LEVEL_NOT_FOUND)
        inversion.move_to(span.start, self._task.budget - self._steps)
        return self._found._replace(doubts=doubts)

    def _is_sure(self, beyond: Estimate) -> bool:
        """Whether the probability beyond a level is precise, or plainly under the goal's."""
        if not beyond.reliable:
            return False
        share = math.exp(beyond.log_value - self._goal.log_probability)
        error = share * beyond.rel_error
        return error <= max(_LOOSER * self._rel_error, (1 - share) / MAX_GAP)

    def _confirm(self, found: _Found, probe: Inversion) -> None:
        """Settle an atom, by an estimate which shows that what lies beyond is rare enough."""
        beyond, tail, ends = probe.answer(False), probe.tail(), found.ends.copy()
        doubts = doubts_of(beyond)
        if tail and beyond.n_hits:
            errors = 0, float(beyond.rel_error)
            ends[1] = np.maximum(ends_of(tail, self._goal.log_probability, errors)[1], found.height)
        elif probe.found_nothing:  # It is the top of the score.
            ends[1], doubts = found.height, Doubt(0)
        else:
            doubts = Doubt.LEVEL_NOT_FOUND
        self._found = found._replace(ends=ends, doubts=doubts)

    def result(self, interrupted: bool) -> tuple[float, np.ndarray, Answer]:
        """The height, its intervals, and the answer there."""
        if self._found:
            inversion, height, _, ends, doubts = self._found
        else:
            inversion, height, ends, doubts = self._last_resort()
        answer = with_doubts(inversion.answer(interrupted), doubts)
        steps = self._steps + self._task.check_steps
        return height, ends, dataclasses.replace(answer, model_steps=steps)

    def _last_resort(self) -> tuple[Inversion, float, np.ndarray, Doubt]:
        goal, aim = self._goal, self._locator.aim
        inversion = self._rounds[-1] if self._rounds else self._begin(aim or Span(0, 0), None)
        tail, ends = inversion.tail(), no_ends()
        if not (tail and len(tail.heights)):
            return inversion, inversion.aim.start if aim else math.nan, ends, Doubt.LEVEL_NOT_FOUND
        height = tail.level_in_sight(goal.log_probability, 1)
        start = goal.span(tail, height).start
        if inversion.is_near(tail):
            error = float(inversion.judged(start).rel_error)
            ends = ends_of(tail, goal.log_probability, (error, error))
        inversion.move_to(start, None)
        return inversion, height, ends, Doubt.LEVEL_NOT_FOUND
