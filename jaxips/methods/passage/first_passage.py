"""`first_passage`: learn a guide, size the sample, and only then draw it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.branching.course import LAST_TIME, Course
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.passage.nearby import mean_of, with_sensitivity
from jaxips.methods.passage.sampling import ForestSampler, Job, conclude, tally_of
from jaxips.model import ExternalModel, Model
from jaxips.results.committor import packed
from jaxips.results.estimate import fields_of
from jaxips.results.passage import Passage


def first_passage(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
    stop: Callable[..., Any],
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
) -> Passage:
    """Estimate the probability that above <= score < below holds before `stop` is true.

    Both are checked at every time from 0, and a tie is a hit. Pilots learn where to split
    paths and where to prune them, and measure the variance. They do not enter the answer,
    which is therefore unbiased. Ctrl-C returns what has been finished.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain. Its `n_steps` caps the length of a path: one that gets there
            undecided counts as a miss, and is reported. For a deadline, put `t` in `stop`.
        above: The score to reach, going up.
        below: The score to fall under, going down.
        stop: `stop(state, t)` is true where a path has failed.
        n_particles: If given, make one run from this many starts, whatever its error.
        rel_error: Otherwise, the relative standard error to aim for.
        max_model_steps: The budget in steps of single particles, kept to approximately, of
            which the pilots get half at most. By default it is that of `estimate`. The run of a
            given `n_particles` does not count towards it.
        importance: `importance(state, t)` measures progress, in place of the score and the
            state. Any choice is unbiased, and a good one is faster.
        levels: Increasing levels of the importance, or else of the score. Paths are then split
            and pruned only where they cross one.
        record: `record(state, t)` gives what to keep of the paths that made it.
        max_paths: The most paths to keep.
        progress: Whether to show progress; by default, only on a terminal.
        mesh: A `jax.sharding.Mesh` to spread the final runs of a `Model` over.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.
        sensitivity: As for `estimate`: asks for the derivatives of the log of the value.

    Raises:
        ModelError: If the score or the importance is NaN.
    """
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        event, cap = checks.single_event(above, below), min(model.n_steps, LAST_TIME)
        course = Course(*event, cap, None, stop, importance=importance, record=record)
        max_paths = checks.count("max_paths", max_paths)
        options = (n_particles, rel_error, max_model_steps, levels, sensitivity)
        return _first_passage(
            Job("first_passage", runner, key, course, *options), record, max_paths
        )


def _first_passage(job: Job, record: Any, max_paths: int) -> Passage:
    pilots, sampler, recorded, committor = job.pilots, None, None, None
    with surviving_ctrl_c("first_passage") as interruption:
        trial = pilots.learn(pilots.look(job.course), job.levels)
        tally = lambda forest: tally_of(forest, forest.hits[0], trial.aim is not None)
        sampler = ForestSampler(job, job.course, trial, tally)
        sampler.finish()
        recorded, committor = sampler.recorded(record, max_paths), pilots.committor(trial)
    result, forests = conclude(job, sampler, interruption.came)
    steps = pilots.steps + (sampler.final.steps if sampler else 0)
    paths = durations = None
    if recorded and recorded.lineage:
        (paths, durations), steps = recorded.lineage.paths(max_paths), steps + recorded.steps
    passage = Passage(
        **fields_of(result),
        levels=_levels(job),
        n_particles=forests[0].hits.shape[1],
        repeats=sampler.final.repeats if sampler else 0,
        key_data=np.asarray(jax.random.key_data(job.key)),
        model_steps=steps,
        pilot_steps=pilots.steps,
        n_cut_off=sum(forest.n_cut_off for forest in forests),
        cut_off_share=sampler.undecided_share(forests) if sampler else 0.0,
        paths=paths,
        durations=durations,
        method="crude" if sampler and sampler.trial.aim is None else "splitting",
        interrupted=interruption.came,
        _committor=packed(committor, *job.bounds),
    )
    measure = mean_of(lambda forest: forest.hits[0])
    return with_sensitivity(passage, job, sampler, measure, interruption.came)


def _levels(job: Job) -> np.ndarray:
    """The levels as the user would give them. An interval has one on each side for a height."""
    heights, course = job.pilots.levels() if job.levels is None else job.levels, job.course
    if course.importance is None and math.isfinite(course.above) and math.isfinite(course.below):
        return np.union1d(course.above + heights, course.below - heights)
    return np.sort(course.height(heights))
