"""The work of a curve: anchor its ends, and then more points until the rest need none."""

import math
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips import checks
from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.methods.anchors import Anchor, pooled
from jaxips.methods.estimate import estimate_on, worth_carrying
from jaxips.methods.lending import Lender, can_lend, side_of
from jaxips.methods.task import Task
from jaxips.results.estimate import Estimate, fields_of

# Between the probabilities of two anchors. A scout keeps ways that are so many times slighter than
# the likeliest, so the plan of the one still holds those that matter at the other.
_WIDEST_GAP = math.log(3000)


class Points:
    """`found` holds the estimates that have been finished."""

    def __init__(
        self, runner: Runner, key: Any, models: list[Any], events: list[Any], options: Any
    ) -> None:
        self._runners = [runner.child(f"point-{i}").of(model) for i, model in enumerate(models)]
        self._events, self._options, n = events, dict(options), len(models)
        task = Task(runner, key, **events[0], pilot_particles=options.get("pilot_particles"))
        self.key, self._least, self._event = task.key, task.least_budget, task.event
        self._start, self._budget = (
            self._options.pop(x, None) for x in ("start", "max_model_steps")
        )
        given, least = self._budget, n * self._least
        if given is not None and checks.number("max_model_steps", given, 0, math.inf) < least:
            raise ValueError(
                f"max_model_steps={given!r} is too small for {n} points. It counts the steps of "
                f"single particles, and must be at least {least:,} here."
            )
        self.rel_error = checks.number("rel_error", options.get("rel_error", 0.05), 0, 1)
        self.found: list[Estimate | None] = [None] * n
        self._lender = Lender(self._runners, task.event, jax.random.key_data(task.key).tolist())
        self._anchors: dict[int, Anchor] = {}
        self._steps, self._over_levels, self._places = 0, True, np.zeros(n)

    @property
    def steps(self) -> int:
        """The model steps taken."""
        return self._steps + self._lender.steps

    def run(self, places: np.ndarray, over_levels: bool) -> None:
        """Do the work. `places` put the points in order."""
        self._over_levels, self._places = over_levels, places
        order, start = np.argsort(places, kind="stable").tolist(), self._start
        if any(jax.tree.leaves(self._options.get("sensitivity"))):
            for i in order:
                start = self._anchor(i, start, self.found.count(None))
            return
        for i in dict.fromkeys([order[0], order[-1]]):
            start = self._anchor(i, start, min(self.found.count(None), 4))
        self._fill(order)

    def _spare(self) -> float:
        """The steps that are left, beyond the least for each point to come."""
        return (self._budget or math.inf) - self.steps - self._least * self.found.count(None)

    def _anchor(self, i: int, start: Any, n_to_come: int) -> Any:
        """Give a point its own estimate, and return what a neighbour may start from."""
        anchor = self._anchors[i] = Anchor()
        anchor.answer = self.found[i] = estimate_on(
            self._runners[i],
            fold(self.key, i),
            **self._events[i],
            **self._options,
            max_model_steps=self._budget and self._least + max(self._spare(), 0) / n_to_come,
            start=start,
            watch=anchor.keep,
        )
        self._steps += anchor.answer.model_steps
        if anchor.answer.interrupted:
            raise KeyboardInterrupt
        return worth_carrying(anchor.answer)

    def _fill(self, order: list[int]) -> None:
        """The points of `order` but its ends, which are anchors."""
        if not (inner := order[1:-1]):
            return
        first, last = (self._anchors[i].answer for i in (order[0], order[-1]))
        if self._over_levels and not (first.n_hits or last.n_hits):  # Nor would one between.
            for i in inner:
                self.found[i] = Estimate(**fields_of(first))
            return
        with np.errstate(invalid="ignore"):
            places = (self._places[inner] - self._places[order[0]]) / np.ptp(self._places[order])
            n_gaps = abs(first.log_value - last.log_value) / _WIDEST_GAP
        places, aim = np.nan_to_num(places, nan=0.5), 0.5
        can_share = all(x.reliable and x.run is not None for x in (first, last))
        if n_gaps <= 1 and can_share and self._shares(order, places):
            return
        if 1 < n_gaps < math.inf:  # For a normal score, the quantile is linear in the level.
            logs = np.linspace(first.log_value, last.log_value, math.ceil(n_gaps) + 1)
            aim = self._place_of(logs[1], order)
        k = 1 + int(np.argmin(abs(places - aim)))
        n_to_come = self.found.count(None) if n_gaps <= 1 else min(self.found.count(None), 3)
        self._anchor(order[k], worth_carrying(first), n_to_come)
        self._fill(order[: k + 1])
        self._fill(order[k:])

    def _place_of(self, log_value: float, order: list[int]) -> float:
        """Where the curve is expected to take this value, from 0 to 1 between the ends."""
        ends = [self._anchors[i].answer.log_value for i in (order[0], order[-1])]
        own, first, last = special.ndtri_exp(np.minimum([log_value, *ends], -1e-3))
        return float((own - first) / (last - first))

    def _shares(self, order: list[int], places: np.ndarray) -> bool:
        """Estimate the inner points from the runs of the ends, if that is sound for them all."""
        inner, ends, lender = order[1:-1], (order[0], order[-1]), self._lender
        anchors, found = [self._anchors[i] for i in ends], []
        if not self._over_levels:
            rare, likely = sorted(ends, key=lambda i: self._anchors[i].answer.log_value)
            # Lending takes fewer steps than an estimate, which is all that is known of its cost.
            is_paid = self._spare() > len(inner) * min(x.answer.model_steps for x in anchors)
            if not (is_paid and side_of(self._event) and all(map(can_lend, anchors))):
                return False
            if not lender.are_nested(likely, inner, rare, self._anchors[rare]):
                return False
        for i, place in zip(inner, places, strict=True):
            if self._over_levels:
                a, b = (x.at(*checks.single_event(**self._events[i])) for x in anchors)
                found.append(pooled(a, b, place, self.rel_error))
            else:
                lent = [lender.estimate(x, i, self.rel_error) for x in anchors]
                found.append(pooled(lent[0], lent[1], place, self.rel_error))
            if found[-1] is None:
                return False
        for i, estimate in zip(inner, found, strict=True):
            self.found[i] = estimate
        return True
