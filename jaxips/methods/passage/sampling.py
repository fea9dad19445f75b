"""What `first_passage` and `mean_passage_time` share: their arguments, and their final runs."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.branching.course import Course
from jaxips.engine.branching.forest import Forest, Growth, grow
from jaxips.engine.branching.identity import identify
from jaxips.engine.keys import as_key, fold
from jaxips.engine.runners.base import Runner
from jaxips.methods.event import Evidence
from jaxips.methods.finish import FinalRuns, Sizing
from jaxips.methods.parameters import asked_for
from jaxips.methods.passage.pilots import Pilots, Trial
from jaxips.results.estimate import Estimate, fields_of, from_tally
from jaxips.results.reliability import HARMLESS_CUT, Findings
from jaxips.results.tally import Tally, stack, tally_of_families

_COST_MARGIN = 1.15  # A trial gives the cost of a start to about this.
_FEWEST_FAMILIES = 100  # Among the hits, however little the value varies.
_STARTS_OF_A_PATH = 8  # A start leaves about one hit, and the hits of one family are alike.
_FEWEST_PATHS = 1000  # That a recorded run is sized for.
_ROOM = 4  # For a population to exceed its forecast.
_MOST_AT_ONCE = 2**22


class Job:
    """One call, with its arguments checked, its folder claimed and its pilots ready."""

    def __init__(
        self,
        name: str,
        runner: Runner,
        key: Any,
        course: Course,
        n_particles: Any,
        rel_error: Any,
        max_model_steps: Any,
        levels: Any,
        sensitivity: Any,
    ) -> None:
        self.name, self.runner, self.key = name, runner, as_key(key)
        if checks.is_traced(self.key, runner.model, course, jax.numpy.zeros(()) + 1):
            raise TypeError(f"{name} cannot run under jit or vmap. Call it in a Python loop.")
        checks.function(course.stop_name, course.stop, "state, t")
        for option, inputs in (
            ("importance", "state, t"),
            ("record", "state, t"),
            ("clock", "state"),
        ):
            if getattr(course, option) is not None:
                checks.function(option, getattr(course, option), inputs)
        course = dataclasses.replace(course, above=float(course.above), below=float(course.below))
        self.course = dataclasses.replace(course, record=None)
        # Those that turn a score into a height. An importance is one as it is.
        self.bounds = (0.0, math.inf) if course.importance else (course.above, course.below)
        self.rel_error = checks.number("rel_error", rel_error, 0, 1)
        self.parameters = asked_for(sensitivity, runner.model.args)
        self.budget = runner.default_budget
        if max_model_steps is not None:
            self.budget = checks.number("max_model_steps", max_model_steps, 0, math.inf)
            self.budget /= 2 if self.parameters else 1
        self.whole_budget = 2 * self.budget  # Of the value and its derivatives.
        self.n_particles = n_particles
        if n_particles is not None:
            self.n_particles = checks.count("n_particles", n_particles)
        self.levels = None
        if levels is not None:
            self.levels = np.unique(self.course.height(_checked_levels(levels)))

        call = {"method": name, "max_model_steps": self.budget, "rel_error": self.rel_error}
        call |= {"n_particles": self.n_particles, "levels": np.asarray(self.levels).tolist()}
        call |= {"above": repr(self.course.above), "below": repr(self.course.below)}
        runner.claim(self.key, call | identify(runner, self.key, course))
        runner.meter.allow(self.budget)
        runner.meter.announce("exploring")
        self.most_particles = min(runner.most_that_fit(self.key, None), _MOST_AT_ONCE)
        self.n_runs = 0  # Beside the pilots.
        pilot_key = fold(self.key, 0)
        self.pilots = Pilots(runner, pilot_key, self.budget / 2, self.most_particles)


def _checked_levels(levels: Any) -> np.ndarray:
    levels = checks.reals("levels", levels, finite=True)
    if levels.ndim != 1 or (np.diff(levels) <= 0).any():
        raise ValueError(f"levels must be a list that increases strictly, but got {levels}.")
    return levels


def tally_of(forest: Forest, shares: np.ndarray, weighted: bool, errors: Any = None) -> Tally:
    """That of the families of a forest."""
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
    return tally_of_families(logs, forest.n_hits, forest.lowest, forest.highest, weighted, errors)


class ForestSampler:
    """The final runs, under the guide of a trial."""

    def __init__(
        self, job: Job, course: Course, trial: Trial, tally: Callable[[Forest], Tally]
    ) -> None:
        self._job, self._course, self.trial, self.tally = job, course, trial, tally
        self._periods, n_starts = trial.forest.hits.shape
        self.cost = _COST_MARGIN * trial.cost
        crowding = trial.forest.largest / n_starts
        self.most_particles = max(int(job.most_particles / (_ROOM * crowding)), 1)
        self.forests: list[Forest] = []
        self.final = FinalRuns(self, Sizing(independent=True))

    def _run(self, name: str, size: int, record: Any = None) -> Forest:
        job = self._job
        spent = job.pilots.steps - job.pilots.audit_steps + self.final.steps
        left = job.budget - (0 if record else spent)
        most_steps = left if job.n_particles is None else math.inf
        job.n_runs += 1
        runner, key = job.runner.child(f"{name}-{job.n_runs}"), fold(job.key, job.n_runs)
        return self.grown(runner, key, size, most_steps, record)

    def grown(
        self, runner: Runner, key: jax.Array, size: int, most_steps: float, record: Any = None
    ) -> Forest:
        """One run under the guide."""
        aim, leg, _, kicks = self.trial
        growth = Growth(size, leg, most_steps, max(self._job.most_particles, size), self._periods)
        course = dataclasses.replace(self._course, record=record, kicks=kicks)
        return grow(runner, key, course, aim and aim.guide, growth)

    def draw(self, size: int, repeats: int, done: int) -> Iterator[tuple[Tally, int]]:
        self._job.runner.meter.announce("estimating", repeats * size * self.trial.cost)
        for _ in range(repeats):
            forest = self._run("final", size)
            tally = stack([self.tally(forest)])
            self.forests.append(forest)
            yield tally, forest.steps

    def finish(self) -> None:
        """Make as many runs as the call asks for."""
        job, t = self._job, self.tally(self.trial.forest)
        if job.n_particles is not None:
            ((tally, self.final.steps),) = self.draw(job.n_particles, 1, 0)
            self.final.size, self.final.repeats = job.n_particles, 1
            self.final.tallies.append(tally)
        elif t.n_hits:
            n = int(t.n_particles)
            evidence = Evidence(n, 0.0, math.log(t.variance / t.value**2 + 1 / n))
            fewest = math.ceil(_FEWEST_FAMILIES * t.squares / t.mass**2 * n)
            self.final.draw(evidence, job.rel_error, job.budget - job.pilots.steps, 0, fewest)

    def recorded(self, record: Any, max_paths: int) -> Forest | None:
        """One more run, for its paths alone, if there are any to record."""
        if record is None or not any(forest.n_hits for forest in self.forests):
            return None
        size = min(self.final.size, _STARTS_OF_A_PATH * max(max_paths, _FEWEST_PATHS))
        return self._run("paths", size, record)

    def undecided_share(self, forests: list[Forest]) -> float:
        """What the paths that were cut off or given up would have added, over the value."""
        aim, lost = self.trial.aim, 0.0
        for places, weights in (part for forest in forests for part in forest.undecided):
            lost += weights @ np.exp(aim.log_chance(places)) if aim else weights.sum()
        found = sum(forest.hits.sum() for forest in forests)
        return float(lost / found) if found else math.inf if lost else 0.0


def conclude(
    job: Job, sampler: ForestSampler | None, interrupted: bool, memory: float = 0
) -> tuple[Estimate, list[Forest]]:
    """The judged estimate from the final runs, or else from the last pilot; and those runs."""
    pilots = job.pilots
    if pilots.last is None:
        raise KeyboardInterrupt  # Nothing has been finished.
    finals = sampler.forests[: sampler.final.repeats] if sampler else []
    forests = finals or [pilots.last]
    share = sampler.undecided_share(forests) if sampler else 0.0
    # With no hit, any other cause says more than that the pilots failed.
    climbed = not (interrupted or memory or any(forest.n_cut_off for forest in forests))
    findings = Findings(aimed=True, climbed=climbed, cut_off_share=share, memory=memory)
    if sampler and finals:
        failed, found = sum(x.failed for x in finals), sum(x.hits.sum() for x in finals)
        fails = failed > HARMLESS_CUT * job.rel_error * found
        result = sampler.final.estimate(findings._replace(fails_nearby=fails))
    else:
        last = tally_of(pilots.last, pilots.last.hits[len(pilots.last.hits) // 2 :].sum(0), True)
        seldom = not interrupted and not memory and pilots.last.n_hits > 0
        result = from_tally(last, findings=findings._replace(unfinished=interrupted, seldom=seldom))
    short = job.n_particles is None and result.rel_error > job.rel_error
    if short and result.reliable and not interrupted:
        warnings.warn(
            f"The relative error is {result.rel_error:.3g}, above rel_error={job.rel_error:g}. "
            "Raise max_model_steps, or give an importance function.",
            stacklevel=4,
        )
    seen = {
        "lowest_score": np.minimum(result.lowest_score, pilots.lowest),
        "highest_score": np.maximum(result.highest_score, pilots.highest),
    }
    return Estimate(**fields_of(result) | seen), forests
