"""`return_time`: the mean time between exceedances of a level."""

import math
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.keys import as_key
from jaxips.engine.runners.opening import open_runner, pop_placement
from jaxips.methods.estimate import estimate_on
from jaxips.model import ExternalModel, Model, check_model
from jaxips.path_scores import running_max
from jaxips.results.estimate import Estimate, fields_of
from jaxips.results.return_times import ReturnTimes
from jaxips.results.tally import stack


def return_time(
    key: Any,
    model: Model | ExternalModel,
    levels: Any,
    *,
    dt: float = 1.0,
    burn_in: int | None = None,
    **options: Any,
) -> ReturnTimes:
    """Estimate the mean time between the exceedances of each level, for a stationary chain.

    It is −T / log(1 − q), where q is the probability that the score reaches the level in the
    window T that follows the burn-in. The result is too short by about the length of one
    exceedance over T, so give the model many correlation times.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain. Its `n_steps` is the burn-in and the window together.
        levels: One level of the score, or a list of them.
        dt: The time that one step spans.
        burn_in: The steps before the window, by default a third. They must be enough to forget
            the start and to climb to the level, so even a stationary start needs them.
        **options: Those of `estimate`, such as `rel_error`. They apply to each level.
    """
    check_model(model)
    key, levels = as_key(key), checks.reals("levels", levels, finite=True)
    if levels.ndim > 1 or not levels.size:
        raise ValueError(
            f"levels must be a number or a list of them, but has shape {levels.shape}."
        )
    dt = checks.number("dt", dt, 0, math.inf)
    burn_in = model.n_steps // 3 if burn_in is None else checks.count("burn_in", burn_in, minimum=0)
    if burn_in >= model.n_steps:
        raise ValueError(
            f"burn_in={burn_in} leaves no window in a model of {model.n_steps} steps. Lower it, "
            "or lengthen the model."
        )
    estimates, steps = [], 0
    with open_runner(running_max(model, since=burn_in + 1), **pop_placement(options)) as runner:
        for i, level in enumerate(levels.flat):
            own_key = jax.random.fold_in(key, i)
            answer = estimate_on(runner.child(f"level-{i}"), own_key, above=level, **options)
            estimates.append(Estimate(**fields_of(answer)))
            steps += answer.model_steps
            if answer.interrupted:
                break
    if levels.ndim:
        levels, estimates = levels[: len(estimates)], [stack(estimates)]
    return ReturnTimes(levels[()], np.float64((model.n_steps - burn_in) * dt), estimates[0], steps)
