"""`design`: the cheapest `args` whose events are rare enough."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.keys import fold
from jaxips.engine.runners.opening import open_runner, pop_placement
from jaxips.methods.design.constraint import Constraint
from jaxips.methods.design.search import Search
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.parameters import Parameters, is_float, spread_over
from jaxips.methods.task import Task
from jaxips.model import ExternalModel, Model, check_model
from jaxips.results.answer import Answer
from jaxips.results.design import Design

_FINAL_SHARE = 0.15  # Of the budget.
_LEAST_ESTIMATES = 8  # That the budget must pay for, at their very smallest.
_MOST_EXCESS = 3.5  # Of a fresh estimate over its target, in the errors of it and of the search.


def design(
    key: Any,
    model: Model | ExternalModel | Sequence[Model | ExternalModel],
    cost: Callable[..., Any],
    *,
    above: Any = None,
    below: Any = None,
    probability: Any,
    bounds: tuple[Any, Any],
    **options: Any,
) -> Design:
    """Find the `args` of least cost for which P(above <= final score < below) <= probability.

    The search is local, and starts from `model.args`. Each iterate estimates the probability and
    its derivatives, from what the last one learned and with a new search for the ways. The result
    is then checked by fresh estimates. Ctrl-C returns the latest `args`, with no answers.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain; or a list of them, of one kind and with the same `args`, one for
            each constraint.
        cost: `cost(*args)` is the number to minimise. It should be smooth, and cheap to call.
        above: The lower bound of the event, or a list with one for each model.
        below: The upper bound of the event, or a list with one for each model.
        probability: The most that the event may have, or a list with one for each model.
        bounds: A pair (low, high) of trees like `args`, in which one number may stand for a whole
            array or tree. Equal ends fix a number, and None leaves it as it is.
        **options: Those of `estimate`. `rel_error` is that of the final answers, and the design
            meets its targets to about half of it. `max_model_steps` is for the whole call, and by
            default ten times that of `estimate` for each model.

    Raises:
        ModelError: If the model gives NaN.
    """
    models = list(model) if isinstance(model, list | tuple) and model else [model]
    for each in models:
        check_model(each)
    first: Any = models[0]
    with open_runner(first, None, **pop_placement(options)) as runner:
        _check_alike(models)
        checks.function("cost", cost, "*args", len(first.args))
        named = {"above": above, "below": below, "probability": probability}
        aboves, belows, targets = (_for_each(*item, len(models)) for item in named.items())
        targets = [checks.number("probability", target, 0, 1) for target in targets]
        events = [{"above": a, "below": b} for a, b in zip(aboves, belows, strict=True)]
        parameters, ends = _box(bounds, first.args)
        rel_error = checks.number("rel_error", options.get("rel_error", 0.05), 0, 1)
        runners = [runner.child(f"constraint-{i}").of(each) for i, each in enumerate(models)]
        pilots = {"pilot_particles": options.get("pilot_particles")}
        tasks = [Task(own, key, **x, **pilots) for own, x in zip(runners, events, strict=True)]
        key, least = tasks[0].key, max(task.least_budget for task in tasks)
        budget = _budget(options.pop("max_model_steps", None), tasks, least)
        call = {name: repr(np.asarray(x).tolist()) for name, x in named.items()}
        runner.claim(key, {"method": "design", "rel_error": rel_error} | call)

        # The search aims under each target by its own last error.
        constraints = [
            Constraint(own, fold(key, i), events[i], targets[i] / (1 + rel_error / 2), options)
            for i, own in enumerate(runners)
        ]
        search, answers = Search(constraints, parameters, ends, cost), list[Answer]()
        search.cost_of(search.args)
        with surviving_ctrl_c("design") as interruption:
            search.run(rel_error, (1 - _FINAL_SHARE) * budget, least)
        for i, constraint in enumerate([] if interruption.came else constraints):
            share = min((budget - search.steps) / (len(models) - i), tasks[i].budget)
            answers.append(constraint.estimate(search.args, max(share, least)))
        excess = lambda x, target: (
            (x.log_value - math.log(target)) / math.hypot(x.rel_error, rel_error / 2)
        )
        exceeds = any(
            x.n_hits and excess(x, p) > _MOST_EXCESS for x, p in zip(answers, targets, strict=False)
        )
        return Design(
            args=search.args,
            cost=search.cost_of(search.args),
            answers=tuple(answers),
            probability=np.array(targets),
            history=tuple(search.history),
            model_steps=search.steps,
            _troubles=tuple(search.troubles or ["exceeds"] * exceeds),
            interrupted=interruption.came or any(x.interrupted for x in answers),
        )


def _check_alike(models: list[Any]) -> None:
    outline = lambda x: (
        type(x),
        jax.tree.structure(x.args),
        *map(np.shape, jax.tree.leaves(x.args)),
    )
    if any(outline(each) != outline(models[0]) for each in models):
        raise ValueError(
            "The models of a design must be of one kind, and have args of one structure. Give each "
            "of them all the args, even those that it does not use."
        )


def _for_each(name: str, value: Any, n: int) -> list[Any]:
    values = list(value) if np.ndim(value) else [value] * n
    if len(values) != n:
        raise ValueError(
            f"{name} has {len(values)} entries, for {n} models. Give one, or one each."
        )
    return values


def _budget(given: Any, tasks: list[Task], least: float) -> float:
    if given is None:
        return 10 * sum(task.budget for task in tasks)
    fewest = _LEAST_ESTIMATES * least * len(tasks)
    if (budget := checks.number("max_model_steps", given, 0, math.inf)) < fewest:
        raise ValueError(
            f"max_model_steps={given!r} is too small for a design. It counts the steps of single "
            f"particles, and must be at least {fewest:,} here."
        )
    return budget


def _box(bounds: Any, args: tuple[Any, ...]) -> tuple[Parameters, tuple[np.ndarray, np.ndarray]]:
    """The leaves that have bounds, and those."""
    if type(bounds) not in (tuple, list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (low, high), each like the model's args, such as "
            f"((1.0, 0.0), (5.0, 2.0)) for two of them, but got {bounds!r}."
        )
    (lows, highs), leaves = (spread_over("bounds", x, args) for x in bounds), jax.tree.leaves(args)
    chosen = []
    for i, (leaf, low, high) in enumerate(zip(leaves, lows, highs, strict=True)):
        if (low is None) != (high is None):
            raise ValueError("bounds has None at one end only. For no bound, give math.inf.")
        is_kept = low is None or (np.array_equal(low, leaf) and np.array_equal(high, leaf))
        if not (is_kept or is_float(leaf)):
            raise TypeError(
                f"bounds would move the argument {leaf!r}, which is not a float. Write 1.0 in "
                "place of 1, or give it the bounds None."
            )
        chosen += [i] * (not is_kept)
    if chosen:
        parameters = Parameters(args, chosen)
        low, high = parameters.vector_of(lows), parameters.vector_of(highs)
        if not np.all(low <= high):
            raise ValueError(
                f"bounds must be (low, high) with low <= high, but got {bounds!r}. Give all the "
                "lows and then all the highs, and not a pair for each argument as SciPy takes."
            )
        if np.any(low < high):
            return parameters, (low, high)
    raise ValueError("bounds leave nothing free. Give some float of model.args two different ends.")
