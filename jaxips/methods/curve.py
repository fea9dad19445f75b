"""`curve`: estimates at many levels, which share their runs, or at many `args`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips import checks
from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.opening import open_runner, pop_placement
from jaxips.methods.anchors import Anchor, between
from jaxips.methods.estimate import estimate_on
from jaxips.methods.task import Task
from jaxips.model import ExternalModel, Model
from jaxips.results.answer import Answer
from jaxips.results.curve import Curve
from jaxips.results.estimate import Estimate, fields_of, not_begun
from jaxips.results.tally import stack

# Between the probabilities of two anchors. A scout keeps ways far slighter than the likeliest, so
# the plan of the one still holds those that matter at the other.
_WIDEST_GAP = math.log(2000)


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

    Over levels, a few points get an estimate of their own, and those between two of them pool the
    runs of both. Over `args`, each point starts from what the one before it learned, and searches
    for the ways afresh. Ctrl-C returns what has been finished.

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
        work = _Points(runner, key, models, events, options)
        call = {"points": repr(points.tolist()), "above": repr(low.tolist())}
        call |= {"below": repr(high.tolist()), "rel_error": work.rel_error}
        runner.claim(work.key, {"method": "curve"} | call)
        if args is None and not options.get("sensitivity"):
            work.by_level(points if label == "above" else -points)
        else:
            work.in_turn()
        estimates = [Estimate(**fields_of(x)) if x is not None else not_begun() for x in work.found]
        return Curve(
            **fields_of(stack(estimates)),
            points=points,
            label=label,
            answers=tuple(x if isinstance(x, Answer) else None for x in work.found),
            model_steps=work.steps,
        )


def _one_tuple(own: Any) -> Any:
    if type(own) not in (tuple, list):
        raise TypeError(
            f"args must be a sequence of tuples, one for each point, but holds {own!r}. For a "
            "model of one argument, write args=[(x,) for x in values]."
        )
    return own


def _what_varies(all_args: list[tuple[Any, ...]]) -> tuple[str, np.ndarray]:
    """The name and the values of the one number that differs between the points, if there is one."""
    columns = zip(*map(jax.tree.leaves_with_path, all_args), strict=False)
    varying = [c for c in columns if not all(np.array_equal(x, c[0][1]) for _, x in c)]
    if len(varying) == 1 and all(np.ndim(x) == 0 for _, x in varying[0]):
        values = np.array([x for _, x in varying[0]])
        if values.dtype.kind in "iuf":
            return f"args{jax.tree_util.keystr(varying[0][0][0])}", values.astype(float)
    return "point", np.arange(len(all_args), dtype=float)


class _Points:
    """The work of one call. `found` holds what has been finished."""

    def __init__(
        self,
        runner: Runner,
        key: Any,
        models: list[Any],
        events: list[Any],
        options: dict[str, Any],
    ) -> None:
        self._runner, self._models, self._events, self._options = runner, models, events, options
        budget = options.pop("max_model_steps", None)
        task = Task(runner, key, **events[0], pilot_particles=options.get("pilot_particles"))
        self.key, self._least = task.key, task.least_budget
        self._budget = budget and checks.number("max_model_steps", budget, 0, math.inf)
        if budget is not None and self._budget < len(models) * self._least:
            raise ValueError(
                f"max_model_steps={budget!r} is too small for {len(models)} points. It counts the "
                f"steps of single particles, and must be at least {len(models) * self._least:,}."
            )
        self.rel_error = checks.number("rel_error", options.get("rel_error", 0.05), 0, 1)
        self._start = options.pop("start", None)
        self.found: list[Estimate | None] = [None] * len(models)
        self.steps, self._stopped = 0, False

    def _anchor(self, i: int, start: Any, n_to_come: int) -> Anchor:
        """The point's own estimate, with its part of what is left of the budget."""
        budget, anchor = None, Anchor()
        if self._budget:
            spare = self._budget - self.steps - self._least * self.found.count(None)
            budget = self._least + max(spare, 0) / n_to_come
        anchor.answer = self.found[i] = estimate_on(
            self._runner.child(f"point-{i}").of(self._models[i]),
            fold(self.key, i),
            **self._events[i],
            **self._options,
            max_model_steps=budget,
            start=start,
            watch=anchor.keep,
        )
        self.steps += anchor.answer.model_steps
        self._stopped = anchor.answer.interrupted
        return anchor

    def in_turn(self) -> None:
        """Give each point an estimate of its own."""
        start = self._start
        for i in range(len(self.found)):
            answer = self._anchor(i, start, len(self.found) - i).answer
            start = answer if answer.reliable else start
            if self._stopped:
                return

    def by_level(self, heights: np.ndarray) -> None:
        """Anchor the two ends, and then more points until those between anchors need none."""
        order = np.argsort(heights, kind="stable").tolist()
        first = self._anchor(order[0], self._start, min(len(order), 4))
        if len(order) > 1 and not self._stopped:
            last = self._anchor(order[-1], first.answer, min(len(order) - 1, 3))
            self._fill(order, heights, first, last)

    def _fill(self, order: list[int], heights: np.ndarray, likely: Anchor, rare: Anchor) -> None:
        """The points of `order` but its ends, which are those of the two anchors."""
        inner, logs = order[1:-1], np.array([x.answer.log_value for x in (likely, rare)])
        if self._stopped or not inner:
            return
        with np.errstate(invalid="ignore"):
            places = (heights[inner] - heights[order[0]]) / np.ptp(heights[order])
            n_gaps = (logs[0] - logs[1]) / _WIDEST_GAP
        places, aim = np.nan_to_num(places, nan=0.5), 0.5
        if not (likely.answer.n_hits or rare.answer.n_hits):  # Nor would one between have any.
            for i in inner:
                self.found[i] = Estimate(**fields_of(likely.answer))
            return
        if n_gaps <= 1:
            pooled = [
                between(likely, rare, place, self._events[i], self.rel_error)
                for i, place in zip(inner, places, strict=True)
            ]
            if None not in pooled:
                for i, estimate in zip(inner, pooled, strict=True):
                    self.found[i] = estimate
                return
        elif n_gaps < math.inf:  # For a normal score, the quantile is linear in the level.
            logs = np.append(logs, logs[0] + (logs[1] - logs[0]) / math.ceil(n_gaps))
            a, b, c = special.ndtri_exp(np.minimum(logs, -1e-3))
            aim = (c - a) / (b - a)
        k = 1 + int(np.argmin(abs(places - aim)))
        middle = self._anchor(order[k], likely.answer, min(self.found.count(None), 3))
        self._fill(order[: k + 1], heights, likely, middle)
        self._fill(order[k:], heights, middle, rare)
