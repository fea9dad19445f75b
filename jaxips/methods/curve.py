"""`curve`: estimates at many levels, which share their runs, or at many `args`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine.runners.opening import open_runner, pop_placement
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.points import Points
from jaxips.model import ExternalModel, Model
from jaxips.results.answer import Answer
from jaxips.results.curve import Curve
from jaxips.results.estimate import Estimate, fields_of, not_begun
from jaxips.results.tally import stack


def curve(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: Any = None,
    below: Any = None,
    args: Sequence[tuple[Any, ...]] | None = None,
    **options: Any,
) -> Curve:
    """Estimate P(above <= final score < below) at many points. One of the three is a sequence.

    A few points get an estimate of their own, and those between two of them pool the runs of both,
    wherever checks show that this is sound. Ctrl-C returns what has been finished.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, or a sequence of them in any order.
        below: The upper bound of the event, or a sequence of them in any order.
        args: A sequence of tuples, each to stand in place of `model.args`.
        **options: Those of `estimate`. `rel_error` holds for each point, and a given
            `max_model_steps` for all together. With `sensitivity`, every point has its own
            estimate, and the derivatives are in the result's `answers`.

    Raises:
        ModelError: If the model gives NaN.
    """
    with open_runner(model, None, **pop_placement(options)) as runner:
        low, high = checks.event(above, below)
        if low.ndim + high.ndim + (args is not None) != 1:
            raise ValueError(
                "Exactly one of above, below and args must be a sequence, such as above=[12, 16] "
                "or args=[(0.5,), (0.6,)]. For one point, call jaxips.estimate."
            )
        if args is None:
            label, points = ("above", low) if low.ndim else ("below", high)
            events = [{"above": above, "below": below, label: x} for x in points.tolist()]
            models = [model] * len(points)
        else:
            models = [dataclasses.replace(model, args=_one_tuple(own)) for own in args]
            events = [{"above": above, "below": below}] * len(models)
            label, points = _what_varies([own.args for own in models])
        if not models:
            raise ValueError("The sequence of points is empty. Give at least one.")
        work = Points(runner, key, models, events, options)
        call: dict[str, Any] = {"points": repr(points.tolist()), "above": repr(low.tolist())}
        call |= {"below": repr(high.tolist()), "rel_error": work.rel_error}
        runner.claim(work.key, {"method": "curve"} | call)
        with surviving_ctrl_c("curve") as interruption:
            work.run(points, over_levels=args is None)
        estimates = [Estimate(**fields_of(x)) if x is not None else not_begun() for x in work.found]
        return Curve(
            **fields_of(stack(estimates)),
            points=points,
            label=label,
            answers=tuple(x if isinstance(x, Answer) else None for x in work.found),
            model_steps=work.steps,
            interrupted=interruption.came,
        )


def _one_tuple(own: Any) -> Any:
    if type(own) not in (tuple, list):
        raise TypeError(
            f"args must be a sequence of tuples, one for each point, but holds {own!r}. For a "
            "model of one argument, write args=[(x,) for x in values]."
        )
    return own


def _what_varies(all_args: list[tuple[Any, ...]]) -> tuple[str, np.ndarray]:
    """The name and the values of the one number that differs between the points, if one does."""
    columns = zip(*map(jax.tree.leaves_with_path, all_args), strict=False)
    varying = [c for c in columns if not all(np.array_equal(x, c[0][1]) for _, x in c)]
    if len(varying) == 1 and all(np.ndim(x) == 0 for _, x in varying[0]):
        values = np.array([x for _, x in varying[0]])
        if values.dtype.kind in "iuf":
            return f"args{jax.tree_util.keystr(varying[0][0][0])}", values.astype(float)
    return "point", np.arange(len(all_args), dtype=float)
