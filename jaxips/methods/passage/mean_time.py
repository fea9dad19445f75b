"""`mean_passage_time`: time a common passage directly, and a rare one by its steady rate."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.branching.course import LAST_TIME, Course
from jaxips.engine.branching.forest import Forest
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.passage import cycles
from jaxips.methods.passage.nearby import mean_of, with_sensitivity
from jaxips.methods.passage.pilots import Trial
from jaxips.methods.passage.sampling import ForestSampler, Job, conclude, tally_of
from jaxips.model import ExternalModel, Model
from jaxips.pytree import Fixed
from jaxips.results.committor import packed
from jaxips.results.mean_time import MeanTime, mean_time
from jaxips.results.reliability import MAX_MEMORY
from jaxips.results.tally import Tally

_FEWEST_CYCLES, _MORE_CYCLES, _MOST_CYCLES = 8, 4, 512  # In a quarter.
_COMMON = 0.1  # If this share of plain paths passes, timing them all costs no more than splitting.
_LONGEST_LOOK = 1 / 16  # Of the budget.
_STAY = 16  # Steps at home that count as a cycle, for a chain that hardly ever leaves.


def mean_passage_time(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
    home: Callable[..., Any],
    dt: float = 1.0,
    clock: Callable[..., Any] | None = None,
    n_particles: int | None = None,
    rel_error: float = 0.05,
    max_model_steps: float | None = None,
    importance: Callable[..., Any] | None = None,
    levels: Any = None,
    record: Callable[..., Any] | None = None,
    max_paths: int = 1000,
    progress: bool | None = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    sensitivity: Any = False,
) -> MeanTime:
    """Estimate the mean time from the start until above <= score < below first holds.

    The chain must keep coming back to `home`, and forget its start well before a rare passage.
    That is checked. Its law must not change with `t`. The options that are not listed here are
    those of `first_passage`.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain. Its `n_steps` is not used.
        above: The score to reach, going up.
        below: The score to fall under, going down.
        home: `home(state, t)` is true in a set that the chain often enters.
        dt: The time that one step spans.
        clock: `clock(state)` reads the time from the state, for steps of varying length.

    Raises:
        ModelError: If the score or the importance is NaN, or the clock goes back.
    """
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        dt, max_paths = checks.number("dt", dt, 0, math.inf), checks.count("max_paths", max_paths)
        if clock is not None and dt != 1:
            raise ValueError(f"Both dt={dt:g} and clock say how long a step lasts. Give one.")
        if record is not None:
            checks.function("record", record, "state, t")
            record = _WithHome(Fixed(record), Fixed(home))
        functions: Any = {"importance": importance, "clock": clock, "record": record}
        event = checks.single_event(above, below)
        course = Course(*event, LAST_TIME, _FEWEST_CYCLES, home, stop_name="home", **functions)
        options = (n_particles, rel_error, max_model_steps, levels, sensitivity)
        job = Job("mean_passage_time", runner, key, course, *options)
        return _Attempts(job).result(dt, record, max_paths)


@dataclasses.dataclass(frozen=True)
class _WithHome:
    record: Fixed
    home: Fixed

    def __call__(self, state: Any, t: Any) -> tuple[Any, Any]:
        return self.record.value(state, t), self.home.value(state, t)


def _tally_of_times(forest: Forest) -> Tally:
    return tally_of(forest, forest.times[0] * (forest.n_hits > 0), False)


def _tally_of_cycles(forest: Forest) -> Tally:
    """Of the rate. Its errors are those of a ratio, so repeats must be compared by that too."""
    late, lasted = (x[cycles.QUARTERS // 2 :].sum(0) for x in (forest.hits, forest.times))
    return tally_of(forest, late / (lasted.sum() or 1), True, cycles.timing([forest]).errors)


def _of_cycles(forests: list[Forest]) -> tuple[float, np.ndarray, np.ndarray]:
    late = np.concatenate([forest.hits[cycles.QUARTERS // 2 :].sum(0) for forest in forests])
    value, errors = cycles.timing(forests)
    return value, late, errors


class _Attempts:
    """Lengthens the paths until the chain is seen to forget its start within them."""

    def __init__(self, job: Job) -> None:
        self._job, self._course = job, job.course
        self._sampler: ForestSampler | None = None
        self._direct, self._memory = False, 0.0

    def _look(self) -> Trial:
        job = self._job
        look = job.pilots.look(self._course, cycles.QUARTERS, _LONGEST_LOOK * job.budget)
        if not look.forest.steps:
            raise ValueError(
                "Every start is already past the level, so the time is 0. Check the direction: "
                "above= is for a score that rises to the level, and below= for one that falls."
            )
        if (
            self._is_stuck(look)
            and self._course.entries == _FEWEST_CYCLES
            and not self._course.stay
        ):
            self._course = dataclasses.replace(self._course, stay=_STAY)
            return self._look()
        return look

    def _is_stuck(self, look: Trial) -> bool:
        """Whether most plain paths neither passed nor made their cycles."""
        return 2 * look.forest.n_given_up > look.forest.hits.shape[1]

    def _lengthen(self, cost: float) -> bool:
        """Make the quarters longer, if the budget allows that much more than `cost`."""
        entries = self._course.entries * _MORE_CYCLES
        if entries > _MOST_CYCLES or not self._job.pilots.can_pay(_MORE_CYCLES * cost):
            return False
        self._course = dataclasses.replace(self._course, entries=entries)
        return True

    def _run(self) -> None:
        job, pilots = self._job, self._job.pilots
        while True:
            self._sampler, look = None, self._look()
            if look.forest.hits.sum() > _COMMON:
                self._direct, self._memory = True, 0.0
                endless = dataclasses.replace(self._course, entries=LAST_TIME)
                self._sampler = ForestSampler(job, endless, pilots.look(endless), _tally_of_times)
                return self._sampler.finish()
            remembers = self._is_stuck(look) or cycles.remembers_height(look.forest)
            self._memory = math.inf if remembers else 0.0
            if self._is_stuck(look):
                return None
            if remembers and self._lengthen(look.forest.steps):
                continue
            trial = pilots.learn(look, job.levels)
            if cycles.is_slow_to_rise([trial.forest]) and self._lengthen(trial.forest.steps):
                continue
            self._sampler = ForestSampler(job, self._course, trial, _tally_of_cycles)
            self._sampler.finish()
            if remembers or not (forests := self._sampler.forests):
                return None
            self._memory = cycles.memory(forests) / cycles.timing(forests).rel_error
            doubtful = self._memory > MAX_MEMORY or cycles.is_slow_to_rise(forests)
            steps = sum(forest.steps for forest in forests)
            if not (doubtful and self._lengthen(steps)):
                return None
            pilots.steps += steps

    def result(self, dt: float, record: Any, max_paths: int) -> MeanTime:
        """Run, and sum up what was finished."""
        recorded = committor = None
        with surviving_ctrl_c("mean_passage_time") as interruption:
            self._run()
            recorded = self._sampler.recorded(record, max_paths) if self._sampler else None
            if self._sampler and not self._direct:
                committor = self._job.pilots.committor(self._sampler.trial)
        pilots = self._job.pilots
        hits, forests = conclude(self._job, self._sampler, interruption.came, self._memory)
        value, rel_error = cycles.timing(forests).value, cycles.timing(forests).rel_error
        if self._direct and hits.n_hits:
            value = float(np.mean([forest.times.sum() for forest in forests]))
            rel_error = hits.rel_error
        paths, durations = _passages(recorded, max_paths)
        finals = [*(self._sampler.forests if self._sampler else []), *filter(None, [recorded])]
        time = mean_time(
            hits,
            dt * value,
            rel_error,
            method="direct" if self._direct else "splitting",
            model_steps=pilots.steps + sum(forest.steps for forest in finals),
            pilot_steps=pilots.steps,
            paths=paths,
            durations=durations,
            interrupted=interruption.came,
            _committor=packed(committor, *self._job.bounds),
        )
        measure = mean_of(lambda forest: forest.times.sum(0)) if self._direct else _of_cycles
        return with_sensitivity(time, self._job, self._sampler, measure, interruption.came)


def _passages(recorded: Forest | None, max_paths: int) -> tuple[Any, Any]:
    """The recorded paths from their last time at home, and their lengths."""
    if recorded is None or recorded.lineage is None or not recorded.n_hits:
        return None, None
    (paths, at_home), ends = recorded.lineage.paths(max_paths)
    times = np.arange(len(at_home))[:, None]
    begins = np.where(at_home.reshape(len(times), -1) & (times < ends), times, 0).max(0)
    rows = np.minimum(begins + times[: (ends - begins).max() + 1], ends)
    return jax.tree.map(lambda x: x[rows, np.arange(len(ends))], paths), ends - begins
