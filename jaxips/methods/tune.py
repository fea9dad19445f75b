"""`tune`: learn a potential for an event from pilot runs."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jaxips import checks
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.choice import METHODS_WITH_RUNS, prefers_steering
from jaxips.methods.event import Evidence
from jaxips.methods.steering.guided import GuidedScout
from jaxips.methods.task import Task
from jaxips.methods.tuning.climb import Tuning
from jaxips.methods.tuning.pilots import Pilots
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential
from jaxips.potentials.steering import SteeringPlan
from jaxips.potentials.tuned import TunedPotential
from jaxips.results.answer import Answer
from jaxips.results.quantile import Quantile

_FAMILIES, _COSTLY_FAMILIES = 150, 50  # Behind the final fit, as in `estimate` at 5%.
_REL_ERROR = 0.02  # A plan is refined as for an answer this precise, since it is meant for reuse.
_NOT_REACHED = "the pilots did not reach the event; their scores ran from {:.6g} to {:.6g}"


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
    method: Literal["auto", "selection", "steering"] = "auto",
    start: Answer | Quantile | BasePotential | None = None,
) -> TunedPotential | SteeringPlan:
    """Learn a potential for the event above <= final score < below.

    As in `estimate`, a scout first looks for a steering plan. If that is not sound and cheap,
    pilots climb to the event, and a potential for selection is fitted to them. Ctrl-C returns the
    best so far.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, if any.
        below: The upper bound of the event, if any.
        features: `features(state, t)` gives the numbers that selection may depend on, besides
            the score. By default they are those of the state, if it has at most 64.
        max_model_steps: The budget, in steps of single particles. By default 2e9 for a `Model`
            and 4e6 for an `ExternalModel`; most tunings need far less.
        pilot_particles: The size of each pilot. By default it follows from the budget.
        progress: Whether to show progress; by default, only on a terminal.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.
        method: "steering" always gives a `SteeringPlan`, and "selection" a `TunedPotential`.
        start: As for `estimate`: a result or a potential for a nearby event, to learn on from.
    """
    with open_runner(model, None, None, executor, checkpoint, progress) as runner:
        task = Task(runner, key, above, below, features, max_model_steps, pilot_particles, start)
        task.begin(method="tune", how=checks.choice("method", method, METHODS_WITH_RUNS))
        potential, spent = None, 0
        if method != "selection":
            potential, spent, trouble = _steer(task, insists=method == "steering")
        if potential is None:
            potential, trouble = _select(task, task.budget - spent)
    if np.isnan(potential.variance):
        warnings.warn(f"tune returns the best potential so far: {trouble}.", stacklevel=2)
    return potential


def _steer(task: Task, insists: bool) -> tuple[Any, int, str]:
    """The plan unless selection should be tried, its steps, and what is wrong if anything is."""
    task.runner.meter.announce("scouting")
    scout = GuidedScout(task)
    try:
        scout.run(_REL_ERROR, task.budget if insists else task.budget / 4, patient=insists)
    except KeyboardInterrupt:
        return scout.plan(), scout.steps, "it was interrupted"
    trouble = _NOT_REACHED.format(scout.ground.lowest, scout.ground.highest)
    if scout.evidence.families:
        trouble = 'the steering plan failed its checks, so try method="selection"'
    elif not scout.draws.size:
        trouble = 'the model makes no draw that can be steered, so try method="selection"'
    return scout.plan() if insists or prefers_steering(scout) else None, scout.steps, trouble


def _select(task: Task, budget: float) -> tuple[TunedPotential, str]:
    task.runner.meter.announce("tuning")
    pilots = Pilots(task, budget)
    tuning = Tuning(
        pilots, task.event, pilots.first(), _COSTLY_FAMILIES if pilots.costly else _FAMILIES
    )
    try:
        tuning.resume(task.start)
        tuning.run()
        trouble = _NOT_REACHED.format(pilots.lowest, pilots.highest)
    except KeyboardInterrupt:
        if tuning.potential is None:
            raise
        tuning.evidence, trouble = Evidence(), "it was interrupted"
    potential = tuning.result()
    assert potential is not None  # The least budget pays for one fit.
    return potential, trouble
