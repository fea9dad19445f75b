"""`tune`: learn a potential for an event from pilot runs."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips.engine.runners.opening import open_runner
from jaxips.methods.event import Evidence
from jaxips.methods.task import Task
from jaxips.methods.tuning.climb import Tuning
from jaxips.methods.tuning.pilots import Pilots
from jaxips.model import ExternalModel, Model
from jaxips.potentials.tuned import TunedPotential

_FAMILIES, _COSTLY_FAMILIES = 150, 50  # Behind the final fit, as in `estimate` at 5%.


def tune(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
    features: Callable[..., Any] | None = None,
    max_model_steps: float | None = None,
    pilot_particles: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> TunedPotential:
    """Learn a potential for the event above <= final score < below.

    Pilots climb to the event. A constant α, a schedule, and linear and curved functions of the
    score and the state are fitted to them, and the best is chosen on fresh pilots. No
    derivative of the model is needed. Ctrl-C returns the best potential so far.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, if any.
        below: The upper bound of the event, if any.
        features: `features(state, t)` gives the numbers that the potential may depend on,
            besides the score. By default they are those of the state, if it has at most 64.
        max_model_steps: The budget, in steps of single particles. By default 2e9 for a `Model`
            and 4e6 for an `ExternalModel`; most tunings need far less.
        pilot_particles: The size of each pilot. By default it follows from the budget.
        progress: Whether to show progress; by default, only on a terminal.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.
    """
    with open_runner(model, None, None, executor, checkpoint, progress) as runner:
        task = Task(runner, key, above, below, features, max_model_steps, pilot_particles)
        task.begin(method="tune")
        pilots = Pilots(task, task.budget)
        families = _COSTLY_FAMILIES if runner.costly else _FAMILIES
        tuning = Tuning(pilots, task.event, pilots.first(), families)
        trouble = "the pilots did not reach the event; their scores ran from {:.6g} to {:.6g}"
        try:
            tuning.run()
        except KeyboardInterrupt:
            if tuning.potential is None:
                raise
            tuning.evidence, trouble = Evidence(), "it was interrupted"
    potential = tuning.result()
    assert potential is not None  # The least budget pays for one fit.
    if np.isnan(potential.variance):
        why = trouble.format(pilots.lowest, pilots.highest)
        warnings.warn(f"tune returns the best potential so far: {why}.", stacklevel=2)
    return potential
