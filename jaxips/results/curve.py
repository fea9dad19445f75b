"""`Curve`: the estimates that `jaxips.curve` returns."""

from typing import Any

import numpy as np

from jaxips import checks
from jaxips.pytree import pytree, static
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate


@pytree
class Curve(Estimate):
    """An `Estimate` with one entry for each point, in the order in which they were given.

    The errors of neighbouring levels are correlated, since they share runs.

    Attributes:
        points: The levels. Over `args`, the one number that varies, or else 0, 1, 2 and so on.
        label: What `points` holds: "above", "below", a name such as "args[1]", or "point".
        answers: The `Answer` of each point that had an estimate of its own, and None for the rest.
        model_steps: The steps of single particles taken for the whole curve.
        interrupted: Whether Ctrl-C cut the work short.
    """

    points: Any
    label: str = static()
    answers: tuple[Answer | None, ...]
    model_steps: Any
    interrupted: Any = False

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.points) != 1:
            return "Curve(traced or batched)"
        head = (
            f"Curve: {len(self)} points, {np.sum(self.reliable)} reliable; "
            f"{float(self.model_steps):.3g} model steps"
        )
        rows = [
            f"  {self.label} = {x:.6g}: {self[i]._line()}"
            + "; NOT reliable" * (not self.reliable[i])
            for i, x in enumerate(self.points)
        ]
        return "\n".join([head, *rows, *(f"  - {reason}" for reason in self.reasons)])
