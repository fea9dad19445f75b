"""`estimate`: choose a method, freeze its potential, size the final sample, and then draw it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

from jaxips import checks
from jaxips.engine.options import make_plan
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.choice import METHODS, Choice
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.parameters import Parameters, asked_for
from jaxips.methods.sensitivity.derivatives import Derivatives
from jaxips.methods.sensitivity.of_answer import AnswerProbe
from jaxips.methods.task import Task
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential, check_potential
from jaxips.potentials.steering import SteeringPlan, feedback_of
from jaxips.results.answer import Answer
from jaxips.results.quantile import Quantile


def estimate(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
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
    method: Literal["auto", "selection", "steering", "surrogate"] = "auto",
    start: Answer | Quantile | BasePotential | None = None,
    sensitivity: Any = False,
) -> Answer:
    """Estimate P(above <= final score < below), with no hand tuning.

    A scout looks for the ways to the event, and pilots learn a steering plan or a potential. The
    answer comes from fresh runs alone, whose number is fixed beforehand; more are added only if
    those fall short. Ctrl-C returns what has been finished.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, if any.
        below: The upper bound of the event, if any.
        rel_error: The relative standard error to reach.
        max_model_steps: The budget, in steps of single particles, of which the pilots get at
            most half. By default 2e9 for a `Model` and 4e6 for an `ExternalModel`.
        potential: A potential or a steering plan to use as it is, whatever `method` says. None
            is crude Monte Carlo.
        features: As for `tune`.
        record: `record(state, t)` gives what to keep of each path, in the result's `run`.
        pilot_particles: As for `tune`.
        progress: Whether to show progress; by default, only on a terminal.
        mesh: A `jax.sharding.Mesh` to spread the final runs of a `Model` over.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.
        method: "steering" shifts the model's own random numbers, and "selection" clones the
            promising particles. "surrogate" learns a stand-in from a few hundred calls, and
            corrects it with fresh ones. "auto" steers where that is sound and quick, selects
            otherwise, and takes a surrogate if the budget pays for neither.
        start: The result for a nearby threshold or `args`. The pilots go on from what it learned,
            as far as that still serves. The search for ways and the checks are made afresh.
        sensitivity: True asks for the derivative of log P in every float of `model.args`. A tuple
            of booleans, or any tree prefix of them, picks some. The value then gets at most half
            of `max_model_steps`, whose default is doubled.

    Raises:
        ModelError: If the model gives NaN.
    """
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        return estimate_on(
            runner,
            key,
            above=above,
            below=below,
            rel_error=rel_error,
            max_model_steps=max_model_steps,
            potential=potential,
            method=method,
            features=features,
            record=record,
            pilot_particles=pilot_particles,
            start=start,
            sensitivity=sensitivity,
        )


def estimate_on(
    runner: Runner,
    key: Any,
    *,
    rel_error: float = 0.05,
    potential: Any = "tune",
    method: str = "auto",
    record: Callable[..., Any] | None = None,
    sensitivity: Any = False,
    watch: Callable[..., None] | None = None,
    for_slopes: bool = False,
    **shared: Any,
) -> Answer:
    """`estimate`, for a call that has its runner already. `for_slopes` if derivatives follow."""
    task = Task(runner, key, **shared)
    task.watch = watch or task.watch
    rel_error = checks.number("rel_error", rel_error, 0, 1)
    make_plan(runner.model, 1, record=record)
    checks.choice("method", method, METHODS)
    if not (is_free := isinstance(potential, str) and potential == "tune"):
        check_potential(potential, runner.model.n_steps)
    parameters, budget = asked_for(sensitivity, runner.model.args), task.budget
    task.serves_one_event = not (watch or for_slopes)
    if shared.get("max_model_steps") is None:
        budget *= 2
    elif parameters:
        task.budget = max(budget / 2, task.least_budget)

    task.begin(method="estimate", rel_error=rel_error, how=method)
    choice = Choice(task, record, rel_error, needs_runs=False)
    with surviving_ctrl_c("estimate") as interruption:
        if not (is_free and method == "auto" and choice.tilts()):
            choice.run(method, potential)
    answer = choice.answer(interruption.came)
    if parameters is None:
        return answer
    left, shared = budget - answer.model_steps, shared | {"method": method}
    return differentiated(task, answer, parameters, left, shared.get("start"), shared)


def worth_carrying(answer: Answer) -> Answer | None:
    """The answer as a `start` for a far one. A mixture takes longer to mend than to find anew."""
    plan = answer.potential
    is_mixture = isinstance(plan, SteeringPlan) and feedback_of(plan) is None
    return answer if answer.reliable and not is_mixture else None


def differentiated(
    task: Task,
    answer: Answer,
    parameters: Parameters,
    budget: float,
    start: Any,
    options: Any,
) -> Answer:
    """The answer with its derivatives, in `budget` more steps. `options` would make it again."""
    derivatives = Derivatives(parameters, answer.target_rel_error, start)
    if not (answer.n_hits and answer.repeats) or answer.interrupted:
        return derivatives.added_to(answer)
    probe = AnswerProbe(task, answer, parameters, budget, functools.partial(estimate_on, **options))
    with surviving_ctrl_c("estimate") as interruption:
        derivatives.find(probe)
    return derivatives.added_to(dataclasses.replace(answer, interrupted=interruption.came))
