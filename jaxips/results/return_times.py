"""`ReturnTimes`: the mean time between exceedances, for each of several levels."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxips import checks
from jaxips.pytree import pytree
from jaxips.results.estimate import Estimate, doubts_of, fields_of
from jaxips.results.reliability import Doubt


@pytree
class ReturnTimes:
    """The result of `return_time`. The arrays have the shape of `levels`.

    Attributes:
        levels: The levels of the score.
        window: The length of time that `probability` refers to.
        probability: The `Estimate` q that a new exceedance begins within the window.
        model_steps: The steps of single particles taken, the pilots' included.
        lower: Whether the score passes the levels going down.
        interrupted: Whether Ctrl-C cut the work short. The later levels are then left out.
    """

    levels: Any
    window: Any
    probability: Estimate
    model_steps: Any
    lower: Any = False
    interrupted: Any = False

    def _time(self, q: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self.window / np.abs(np.log1p(-np.minimum(q, 1)))

    @property
    def value(self) -> Any:
        """The mean time between exceedances, −window / log(1 − q); infinite with no hit."""
        return self._time(self.probability.value)

    @property
    def rel_error(self) -> Any:
        """The standard error over the value."""
        q = self.probability
        with np.errstate(divide="ignore", invalid="ignore"):
            stretch = q.value / (1 - q.value) * self.value / self.window
        return q.rel_error * np.where(q.value > 0, stretch, 1)

    @property
    def std_error(self) -> Any:
        """The standard error of the value."""
        return self.value * self.rel_error

    @property
    def reliable(self) -> Any:
        """Whether each time passed every check. If not, `reasons` says why."""
        return self.probability.reliable

    @property
    def reasons(self) -> list[str]:
        """Why some times are not reliable, each reason with its remedy."""
        return self.probability.reasons

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval (low, high) of each time."""
        low, high = self.probability.interval(level)
        return self._time(high), self._time(low)

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return "ReturnTimes(traced)"
        columns = map(np.atleast_1d, (self.levels, self.value, *self.interval(), self.reliable))
        rows = [
            f"  level {level:g}: {time:.4g}, 95% interval [{low:.4g}, {high:.4g}]"
            + ("" if reliable else "; NOT reliable")
            for level, time, low, high, reliable in zip(*columns, strict=True)
        ]
        head = f"Mean time between {'falls below a level' if self.lower else 'exceedances'}:"
        return "\n".join([head, *rows, *self.reasons])


class Hazard(NamedTuple):
    """−log of the chance that a window holds no exceedance, and the estimate that gave it."""

    value: float
    std_error: float
    source: Estimate


def hazard_of(estimate: Estimate, of_miss: bool) -> Hazard:
    """From the chance of an exceedance, or with `of_miss` from the chance of none."""
    if of_miss or estimate.value >= 1:
        return Hazard(-float(estimate.log_value), float(estimate.rel_error), estimate)
    return Hazard(-math.log1p(-estimate.value), estimate.std_error / (1 - estimate.value), estimate)


def new_exceedance(hazards: list[Hazard], share: float) -> Estimate:
    """The chance that an exceedance begins in a long window less a short one, its `share`.

    A window's hazard is the rate times its length, plus a part for the exceedances that are
    under way as it opens. Without the short window that part stays, and is a doubt.
    """
    long, *rest = hazards
    short = rest[0] if rest else Hazard(share * long.value, 0.0, long.source)
    hazard, error = long.value - short.value, math.hypot(long.std_error, short.std_error)
    doubts = doubts_of(long.source) | doubts_of(short.source)
    # If that part is most of the short window's hazard, an exceedance outlasts that window.
    excess = short.value - 2 * share / (1 + share) * long.value
    outlasts = excess > 2 * math.hypot(short.std_error, share * long.std_error)
    if long.source.n_hits and (outlasts or not share or not hazard > 0):
        doubts |= Doubt.REMEMBERS
    elif long.source.n_hits and not rest:
        doubts |= Doubt.INTERRUPTED
    if not hazard > 0:
        hazard = long.value
    numbers = {
        "_log_unit": 0.0,
        "_value": -math.expm1(-hazard),
        "_error": error * math.exp(-hazard) if hazard < math.inf else 0.0,
        "_log_resolution": math.inf,
    }
    fields: dict[str, Any] = {name: np.float64(x) for name, x in numbers.items()}
    fields["_doubts"] = np.int32(doubts)
    return Estimate(**fields_of(long.source) | fields)
