"""`MeanTime`: the result of `mean_passage_time`."""

from typing import Any

import numpy as np

from jaxips import checks
from jaxips.pytree import pytree
from jaxips.results.committor import HasCommittor
from jaxips.results.estimate import Estimate, fields_of
from jaxips.results.sensitivity import Sensitivity, lines_of


@pytree
class MeanTime(Estimate, HasCommittor):
    """The mean time until the score first passes a level: an `Estimate`, and more.

    With no hit the value is infinite, and nothing bounds it.

    `committor(states)` gives the chance of reaching the level first from a batch of states.

    Attributes:
        method: "splitting", or "direct" if the passage was common enough to be timed.
        model_steps: The steps of single particles that were made, pilots included.
        pilot_steps: Those of them that do not enter the value.
        paths: What `record` gave along passages, from their last time at home, with leaves
            (times, paths, ...). They have equal weights, and each keeps its last value once it
            has arrived. None without `record`, or without a hit.
        durations: The steps that each of those paths took.
        sensitivity: The `Sensitivity` that was asked for, or None.
        interrupted: Whether Ctrl-C cut the work short.
    """

    method: Any
    model_steps: Any
    pilot_steps: Any
    paths: Any = None
    durations: Any = None
    sensitivity: Sensitivity | None = None
    interrupted: Any = False
    _committor: Any = None

    @property
    def rate(self) -> Any:
        """The passages in a unit of time: the inverse of the value, with its relative error."""
        return 1 / self.value

    @property
    def rel_error(self) -> Any:
        """The standard error over the value; infinite with no hit."""
        return self.std_error / self.value if self.n_hits else np.float64(np.inf)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval (low, high), symmetric on the log scale."""
        return Estimate.interval(self, level) if self.n_hits else (0.0, np.inf)

    def _line(self) -> str:
        return Estimate._line(self) if self.n_hits else "no passage was seen"

    def __repr__(self) -> str:
        lines = [Estimate.__repr__(self)]
        if not checks.is_traced(self) and not self.shape:
            how = "timed directly" if self.method == "direct" else "by splitting"
            lines.append(
                f"  rate {self.rate:.4g}, {how}; {self.model_steps:,} model steps, "
                f"{self.pilot_steps:,} of them in pilots"
            )
            lines += lines_of(self.sensitivity)
        return "\n".join(lines)


def mean_time(hits: Estimate, value: float, rel_error: float, **rest: Any) -> MeanTime:
    """A time that is as reliable as the estimate of the `hits` that it rests on."""
    own = {
        "_log_unit": 0.0,
        "_value": value,
        "_error": value * rel_error,
        "_log_resolution": np.inf,
    }
    numbers: dict[str, Any] = {name: np.float64(x) for name, x in own.items()}
    numbers["_kind"] = "time"
    return MeanTime(**fields_of(hits) | numbers, **rest)
