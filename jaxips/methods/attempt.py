"""One method's try at an event: its final runs, and the `Answer` that they make."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxips.engine.keys import fold
from jaxips.engine.options import make_plan
from jaxips.engine.runners.base import Job, Runner
from jaxips.engine.traced.devices import to_host
from jaxips.methods.event import Evidence
from jaxips.methods.failure import raise_failed_case
from jaxips.methods.finish import FinalRuns, Sizing
from jaxips.methods.task import Task
from jaxips.results.answer import POINTWISE, Answer
from jaxips.results.drivers import Driver
from jaxips.results.estimate import (
    Estimate,
    fields_of,
    from_tally,
    mean_given,
    scientific,
    with_doubts,
)
from jaxips.results.given import MeanScore, ways_of
from jaxips.results.reliability import Doubt, Findings
from jaxips.results.run import Run, merged, part_of, tally_of_event
from jaxips.results.tally import Tally, empty_tally, on_host

_MOST_KEPT = 2**17  # Particles of independent runs that are joined into the answer's run.


def checked_batches(
    runner: Runner, key: jax.Array, potential: Any, size: int, repeats: int, record: Any
) -> Iterator[tuple[list[Job], Run]]:
    """The batches of so many runs under one potential. A failure is raised."""
    plan = make_plan(runner.model, size, record=record)
    for jobs, runs in runner.batches(key, [potential], repeats, plan, None):
        raise_failed_case(runner, runs, potential, plan)
        yield jobs, runs


class PotentialSampler:
    """Runs of a task's model under one potential. The first are kept whole."""

    stream = "final", 1  # The name of its runs in a checkpoint, and where their keys begin.
    independent = False  # Whether no particle is cloned, so that runs can be joined.

    def __init__(self, task: Task, record: Any) -> None:
        self._task, self.record = task, record
        self.cost: float = task.runner.model.n_steps
        self.most_particles = task.runner.most_that_fit(task.key, record)
        self.potential: Any = None
        self.mean_score = MeanScore()
        self.kept: list[Run] = []
        self._log_sum, self._n_runs = -math.inf, 0

    @property
    def run(self) -> Run | None:
        """The runs that were kept, as one."""
        return merged(self.kept) if len(self.kept) > 1 else next(iter(self.kept), None)

    def draw(self, size: int, repeats: int, done: int) -> Iterator[tuple[Tally, int]]:
        runner = self._task.runner
        runner.meter.announce("estimating", repeats * size * runner.model.n_steps)
        # Batches of one shape, however many runs are wanted, share one compiled program.
        at_once = runner.lanes if self.independent else repeats
        for start in range(done, done + repeats, at_once):
            yield from self._batches(size, at_once, start)

    def runs(
        self, runner: Runner, key: jax.Array, size: int, repeats: int
    ) -> Iterator[tuple[list[Job], Run]]:
        """Each batch, and the jobs of its first rows."""
        return checked_batches(runner, key, self.potential, size, repeats, self.record)

    def _batches(self, size: int, repeats: int, done: int) -> Iterator[tuple[Tally, int]]:
        name, first = self.stream
        runner, event = self._task.runner.child(f"{name}-{done}"), self._task.event
        steps = size * int(self.cost)
        for jobs, runs in self.runs(runner, fold(self._task.key, first + done), size, repeats):
            runs = to_host(runs)
            tallies = on_host(tally_of_event(runs, event.above, event.below))
            tallies = Tally._make(x[: len(jobs)] for x in tallies)
            self._task.watch(self, runs, len(jobs))
            for i in range(len(jobs)):
                self._take_in(part_of(runs, i), size)
            with np.errstate(divide="ignore"):
                logs = tallies.log_unit + np.log(tallies.value)
            self._log_sum = np.logaddexp.reduce(logs, initial=self._log_sum)
            runner.meter.note(
                f"about {scientific(self._log_sum - math.log(self._n_runs), digits=3)}"
            )
            runner.meter.count(len(jobs) * steps)
            yield tallies, len(jobs) * steps

    def _take_in(self, run: Run, size: int) -> None:
        self._n_runs += 1
        self.mean_score.add(run, self._task.event.above, self._task.event.below)
        most = min(_MOST_KEPT, self.most_particles // 2) if self.independent else 0
        if not self.kept or (len(self.kept) + 1) * size <= most:
            self.kept.append(run)


class Attempt(abc.ABC):
    """Pilots choose a potential and measure it; only the fresh runs of `final` enter the value."""

    method = "selection"

    def __init__(
        self, task: Task, rel_error: float, sampler: PotentialSampler, sizing: Sizing
    ) -> None:
        self.task, self.rel_error, self.sampler = task, rel_error, sampler
        self.final = FinalRuns(self.sampler, sizing)
        self.evidence = Evidence()

    @property
    @abc.abstractmethod
    def pilot_steps(self) -> int:
        """The model steps that chose the potential."""

    @property
    @abc.abstractmethod
    def scores_seen(self) -> tuple[float, float]:
        """The lowest and the highest final score of the pilots."""

    @property
    @abc.abstractmethod
    def potential(self) -> Any:
        """That of the final runs, or the best so far."""

    @abc.abstractmethod
    def findings(self) -> Findings:
        """What the judge should know, beyond the sums of the final runs."""

    def drivers(self) -> tuple[Driver, ...]:
        """The draws that carry the event, if the final runs show them."""
        return ()

    @property
    def steps(self) -> int:
        """All the model steps of this attempt."""
        return self.pilot_steps + self.final.steps

    def estimate(self, **more: Any) -> Estimate:
        """The judged estimate, given `more` findings from comparing it with another."""
        if self.final.tallies:
            return self.final.estimate(self.findings()._replace(**more))
        return from_tally(self._last_resort(), findings=Findings(unfinished=True))

    def _last_resort(self) -> Tally:
        """The sums to report if no final run was made."""
        return empty_tally()

    def answer(self, others: list["Attempt"], interrupted: bool, **more: Any) -> Answer:
        """The result, which also accounts for the work of the `others`."""
        result, run, event = on_host(self.estimate(**more)), self.sampler.run, self.task.event
        if not (interrupted or self.final.tallies):  # The pilots took all that they were given.
            result = with_doubts(result, Doubt.NOT_REACHED, instead_of=Doubt.INTERRUPTED)
        lows, highs = zip(*(attempt.scores_seen for attempt in (self, *others)), strict=True)
        seen = {
            "lowest_score": np.minimum(result.lowest_score, min(lows)),
            "highest_score": np.maximum(result.highest_score, max(highs)),
        }
        is_crude = self.potential is None and self.method not in POINTWISE
        return Answer(
            **fields_of(result) | seen,
            potential=self.potential,
            run=run,
            repeats=self.final.repeats,
            model_steps=sum(attempt.steps for attempt in (self, *others)) + self.task.check_steps,
            target_rel_error=self.rel_error,
            interrupted=interrupted,
            method="crude" if is_crude else self.method,
            ways=ways_of(run, event.above, event.below) if run else (),
            shortfall=mean_given(result, *self.sampler.mean_score.value_and_error()),
            drivers=self.drivers(),
            _event=(event.above, event.below),
            _run_size=self.final.size,
        )
