"""`first_passage`: choose the levels, size the sample, and only then draw it."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.engine.keys import as_key
from jaxips.methods.passage import legs
from jaxips.methods.passage.legs import Course
from jaxips.methods.passage.paths import paths_of_hits
from jaxips.methods.passage.pilot import PILOT_PARTICLES, Climb, climb
from jaxips.methods.passage.splitting import Batch, cut_off_share, split
from jaxips.model import Model, check_model
from jaxips.results.estimate import doubts_of, fields_of, from_tally
from jaxips.results.passage import Passage
from jaxips.results.reliability import Doubt
from jaxips.results.tally import Sample, tally_event

_TRIAL_RUNS = 2
_FEWEST_RUNS, _MOST_RUNS = 24, 256
_MARGIN = 2  # On the variance: both its forecast and its final estimate are noisy.
_FEWEST_FAMILIES = 10  # In one run. With fewer, the law of its estimate is badly skewed.
_MOST_PARTICLES = 2**19
_HARMLESS_CUT = 0.2  # In standard errors.


def first_passage(
    key: Any,
    model: Model,
    *,
    above: float,
    stop: Callable[..., Any],
    n_particles: int | None = None,
    rel_error: float = 0.05,
    max_model_steps: float = 1e9,
    importance: Callable[..., Any] | None = None,
    levels: Any = None,
    record: Callable[..., Any] | None = None,
    max_paths: int = 1000,
) -> Passage:
    """Estimate the probability that the score reaches `above` before `stop` is true.

    Both are checked at every time from 0, and a tie is a hit. A pilot chooses levels on the
    way, and trial runs choose the size of the sample. Neither enters the answer, which is
    therefore unbiased.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain. Its `n_steps` caps the length of a path: one that gets there
            undecided counts as a miss, and is reported. For a deadline, put `t` in `stop`.
        above: The score to reach.
        stop: `stop(state, t)` is true where a path has failed.
        n_particles: If given, make one run of this size, whatever its error.
        rel_error: Otherwise, the relative standard error to aim for.
        max_model_steps: The budget in steps of single particles, kept to approximately. The
            run of a given `n_particles` does not count towards it.
        importance: `importance(state, t)` measures progress, and the levels are levels of it.
            By default it is the score. Any choice is unbiased, and a good one is faster.
        levels: Increasing levels to use, in place of the pilot's.
        record: `record(state, t)` gives what to keep of the paths that made it.
        max_paths: The most paths to keep.

    Raises:
        ModelError: If the score or the importance is NaN.
    """
    key, course = as_key(key), _course(key, model, above, stop, importance)
    rel_error = checks.number("rel_error", rel_error, 0, 1)
    budget = checks.number("max_model_steps", max_model_steps, 0, math.inf)
    max_paths = checks.count("max_paths", max_paths)
    if n_particles is not None:
        n_particles = checks.count("n_particles", n_particles)
    if record is not None:
        checks.function("record", record, "state, t")
    pilot_key, trial_key, final_key = jax.random.split(key, 3)

    spent = 0
    if levels is None:
        pilot = climb(pilot_key, course, budget / 2)
        if not pilot.arrived:
            return _not_reached(key, pilot, course)
        levels, spent = pilot.levels, pilot.steps
    levels = _checked_levels(levels)

    run = lambda key, size, repeats: split(key, course, levels, size, repeats, record is not None)
    repeats = 1
    if n_particles is None:
        n_particles, repeats, trial_steps = _size(trial_key, run, rel_error, budget - spent)
        spent += trial_steps
    batch = run(final_key, n_particles, repeats)

    result = _passage(key, batch, levels, spent)
    if batch.history is not None:
        paths, durations = paths_of_hits(key, course, record, batch.history, max_paths)
        steps = result.model_steps + int(durations.sum())
        result = dataclasses.replace(result, paths=paths, durations=durations, model_steps=steps)
    if repeats > 1 and result.reliable and result.rel_error > rel_error:
        warnings.warn(
            f"The relative error is {result.rel_error:.3g}, above rel_error={rel_error:g}. Ask "
            "for a smaller one, raise max_model_steps, or give an importance function.",
            stacklevel=2,
        )
    return result


def _course(key: Any, model: Model, above: Any, stop: Any, importance: Any) -> Course:
    check_model(model)
    if not isinstance(model, Model):
        raise TypeError(
            "first_passage needs a jaxips.Model. For an ExternalModel, let its step keep a "
            "stopped path where it is, and use jaxips.estimate on jaxips.running_max(model)."
        )
    if checks.is_traced(key, model, above):
        raise TypeError("first_passage cannot run under jit or vmap. Call it in a Python loop.")
    checks.function("stop", stop, "state, t")
    if importance is not None:
        checks.function("importance", importance, "state, t")
    capped = dataclasses.replace(model, n_steps=min(model.n_steps, 2**31 - 2))  # Times are int32.
    above = checks.number("above", above, -math.inf, math.inf, closed=True)
    return Course(capped, above, stop, importance)


def _checked_levels(levels: Any) -> np.ndarray:
    levels = checks.reals("levels", levels, finite=True)
    if levels.ndim != 1 or (np.diff(levels) <= 0).any():
        raise ValueError(f"levels must be a list that increases strictly, but got {levels}.")
    return levels


def _size(
    key: jax.Array, run: Callable[..., Batch], rel_error: float, budget: float
) -> tuple[int, int, int]:
    """The size and the number of the final runs, and the steps that the trials took."""
    size, spent = PILOT_PARTICLES, 0
    while True:
        trial = run(jax.random.fold_in(key, size), size, _TRIAL_RUNS)
        spent += trial.steps
        affordable = (budget - spent) / max(trial.steps / _TRIAL_RUNS, 1)
        # Few runs measure their own spread badly, so go by their families.
        families = float(from_tally(trial.tally).effective_families) / _TRIAL_RUNS
        variance = max(1 / families - 1 / size, 0) if families else math.inf
        can_grow = 4 * size <= _MOST_PARTICLES and affordable >= 4 * (_TRIAL_RUNS + _FEWEST_RUNS)
        if families >= _FEWEST_FAMILIES or not can_grow:
            break
        size *= 4
    # With no hit in the trials, there is no telling that a larger sample would have any.
    repeats = min(_MARGIN * variance / rel_error**2 if families else 0, affordable)
    if 4 * repeats <= _FEWEST_RUNS and families >= 4 * _FEWEST_FAMILIES:
        size, repeats, affordable = size // 4, 4 * repeats, 4 * affordable
    while repeats > _MOST_RUNS and 4 * size <= _MOST_PARTICLES:
        size, repeats, affordable = 4 * size, repeats / 4, affordable / 4
    return size, math.ceil(max(repeats, min(_FEWEST_RUNS, affordable), 2)), spent


def _passage(key: jax.Array, batch: Batch, levels: np.ndarray, pilot_steps: int) -> Passage:
    """The estimate with its accounts, and with its doubts in the terms of this method."""
    estimate = from_tally(batch.tally)
    # Every particle may rightly hit in the last leg, and none can overshoot.
    doubts = doubts_of(estimate) & ~Doubt.OVERSHOT
    if not estimate.n_hits:
        cause = Doubt.EXTINCT if batch.repeats else Doubt.NOT_REACHED
        doubts = Doubt.PATHS_CUT_OFF if batch.n_cut_off else cause
    elif batch.cut_off_share > _HARMLESS_CUT * estimate.rel_error:
        doubts |= Doubt.PATHS_CUT_OFF
    fields = fields_of(estimate)
    fields["_doubts"] = np.int32(doubts)
    return Passage(
        **fields,
        levels=levels,
        n_particles=batch.n_particles,
        repeats=batch.repeats,
        key_data=np.asarray(jax.random.key_data(key)),
        model_steps=pilot_steps + batch.steps,
        pilot_steps=pilot_steps,
        n_cut_off=batch.n_cut_off,
        cut_off_share=batch.cut_off_share,
    )


def _not_reached(key: jax.Array, pilot: Climb, course: Course) -> Passage:
    """Zero, with no bound on the error, and the scores that the pilot got to."""
    n = PILOT_PARTICLES
    nobody = Sample(pilot.last.best_score, jnp.full(n, -jnp.inf), jnp.arange(n))
    tally = tally_event(nobody, course.above, np.inf)
    n_cut_off = int(np.sum(pilot.last.progress.fate == legs.CUT_OFF))
    batch = Batch(tally, n, 0, 0, n_cut_off, cut_off_share(n_cut_off, 0), None)
    return _passage(key, batch, pilot.levels, pilot.steps)
