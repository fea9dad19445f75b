"""`return_time`: the mean time between exceedances of a level."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.keys import as_key
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.estimate import estimate_on
from jaxips.model import ExternalModel, Model, check_model
from jaxips.path_scores import mirrored, running_max
from jaxips.results.answer import Answer
from jaxips.results.return_times import Hazard, ReturnTimes, hazard_of, new_exceedance
from jaxips.results.tally import stack

_SHORT_WINDOW_ONE_IN = 4  # A longer one would add noise, and a shorter hold less of a cluster.
# Of the two windows, over the error asked for. Their difference then has 0.8 of that error, which
# leaves room for the exceedances that it cancels.
_ERRORS = (0.53, 1.06)
_MOSTLY = 0.5


def return_time(
    key: Any,
    model: Model | ExternalModel,
    levels: Any = None,
    *,
    below: Any = None,
    dt: float = 1.0,
    burn_in: int | None = None,
    rel_error: float = 0.05,
    max_model_steps: float | None = None,
    method: Literal["auto", "selection", "steering", "surrogate"] = "auto",
    features: Callable[..., Any] | None = None,
    progress: bool | None = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> ReturnTimes:
    """Estimate the mean time between the exceedances of each level, for a stationary chain.

    The chance of no exceedance is estimated for the window that follows the burn-in, and for its
    last quarter. Their ratio cancels the exceedances that were under way as a window opened. A
    quarter of the window must outlast an exceedance, so give the model many correlation times.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain. Its `n_steps` is the burn-in and the window together.
        levels: One level of the score, or a list of them.
        below: In place of `levels`, one or a list that the score falls below.
        dt: The time that one step spans.
        burn_in: The steps before the window, by default a third. They must be enough to forget
            the start and to climb to the level, so even a stationary start needs them.
        rel_error: The relative standard error to reach, for each level.
        max_model_steps: The budget of each estimate, of which a level takes from two to four.
        method: As for `estimate`.
        features: As for `tune`. They are given the state of `running_max(model)`.
        progress: Whether to show progress; by default, only on a terminal.
        mesh: A `jax.sharding.Mesh` to spread the final runs of a `Model` over.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.
        **options: The other options of `estimate`.
    """
    check_model(model)
    if (lower := below is not None) == (levels is not None):
        raise ValueError("Give either levels, which the score rises to, or below.")
    name, levels, model = ("below", below, mirrored(model)) if lower else ("levels", levels, model)
    key, levels = as_key(key), checks.reals(name, levels, finite=True)
    if levels.ndim > 1 or not levels.size:
        raise ValueError(
            f"{name} must be a number or a list of them, but has shape {levels.shape}."
        )
    dt = checks.number("dt", dt, 0, math.inf)
    burn_in = model.n_steps // 3 if burn_in is None else checks.count("burn_in", burn_in, minimum=0)
    if burn_in >= model.n_steps:
        raise ValueError(
            f"burn_in={burn_in} leaves no window in a model of {model.n_steps} steps. Lower it, "
            "or lengthen the model."
        )
    window = model.n_steps - burn_in
    short = window // _SHORT_WINDOW_ONE_IN
    rel_error = checks.number("rel_error", rel_error, 0, 1)
    options |= {"max_model_steps": max_model_steps, "method": method, "features": features}
    estimates, steps, watched = [], 0, running_max(model, since=burn_in + 1)
    with open_runner(watched, None, mesh, executor, checkpoint, progress) as runner:
        ending = runner.of(running_max(model, since=model.n_steps - short + 1))
        windows = [(runner, ""), (ending, "-short")] if short else [(runner, "")]
        for i, level in enumerate((-levels if lower else levels).flat):
            parts = [(whole, f"level-{i}{suffix}") for whole, suffix in windows]
            hazards, answers = _hazards(
                parts, jax.random.fold_in(key, i), level, rel_error, options
            )
            estimates.append(new_exceedance(hazards, short / window))
            steps += sum(answer.model_steps for answer in answers)
            if answers[-1].interrupted:
                break
    if levels.ndim:
        levels, estimates = levels[: len(estimates)], [stack(estimates)]
    span, interrupted = np.float64((window - short) * dt), answers[-1].interrupted
    return ReturnTimes(levels[()], span, estimates[0], steps, lower, interrupted)


def _hazards(
    parts: list[tuple[Runner, str]], key: jax.Array, level: float, rel_error: float, options: Any
) -> tuple[list[Hazard], list[Answer]]:
    """The hazard of each window, as far as they were reached; and all the answers behind them."""
    hazards: list[Hazard] = []
    answers: list[Answer] = []
    for (runner, name), error in zip(parts, _ERRORS, strict=False):
        # A checkpoint of format 1 holds the long window alone, at the error that was asked for.
        error = rel_error if runner.child(name).resumes_format_1 else min(error * rel_error, 0.5)
        asked = options | {"rel_error": error}
        answers.append(estimate_on(runner.child(name), key, above=level, **asked))
        key, miss_key = jax.random.split(jax.random.fold_in(key, 2**31))
        # When most windows hold an exceedance, it is the others that must be counted well.
        of_miss = bool(answers[-1].value > _MOSTLY and not answers[-1].interrupted)
        if of_miss:
            answers.append(
                estimate_on(runner.child(f"{name}-misses"), miss_key, below=level, **asked)
            )
        hazards.append(hazard_of(answers[-1], of_miss))
        if answers[-1].interrupted or not answers[-1].n_hits:
            break
    return hazards, answers
