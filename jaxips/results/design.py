"""`Design`: the cheapest safe `args` that `jaxips.design` found, and how it came to them."""

import textwrap
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.pytree import pytree
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate

# Saved files hold these names.
_ADVICE = {
    "unmet": "The target cannot be met near these args and within the bounds, so they are only "
    "the safest that were found. Widen the bounds, raise the target, or start elsewhere.",
    "unfinished": "The search ended before it had settled, so cheaper or safer args may exist. "
    "Raise max_model_steps, or call again from these args.",
    "blind": "The search rests on an estimate or a derivative that is not reliable, so cheaper or "
    "safer args may exist. Call jaxips.estimate at these args with sensitivity=True to see why.",
    "exceeds": "A fresh estimate at these args is above its target by more than its error. Call "
    "again from these args.",
}


@pytree
class Iterate:
    """One point that the search of `jaxips.design` tried.

    Attributes:
        args: Its `args`.
        cost: Its cost.
        probability: An `Estimate` with an entry for each constraint. Early ones are rough.
    """

    args: Any
    cost: Any
    probability: Estimate


@pytree
class Design:
    """The result of `jaxips.design`.

    Attributes:
        args: The cheapest `args` found whose events have at most their target probabilities.
        cost: Their cost.
        answers: For each model, an `Answer` at `args` that owes nothing to the search's runs.
        probability: The target of each model.
        history: The `Iterate`s of the search, in order.
        model_steps: The steps of single particles taken, by the search and by `answers`.
        interrupted: Whether Ctrl-C cut the work short.
    """

    args: Any
    cost: Any
    answers: tuple[Answer, ...]
    probability: Any
    history: tuple[Iterate, ...]
    model_steps: Any
    _troubles: tuple[str, ...]
    interrupted: Any = False

    @property
    def reliable(self) -> bool:
        """Whether the search settled, and `answers` are reliable and meet their targets."""
        return not self.reasons

    @property
    def reasons(self) -> list[str]:
        """Why the design is not reliable, each reason with its remedy."""
        of_answers = [
            f"Constraint {i}: {reason}" for i, x in enumerate(self.answers) for reason in x.reasons
        ]
        return [_ADVICE[trouble] for trouble in self._troubles] + of_answers

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return "Design(traced)"
        lines = [
            f"Design: cost {self.cost:.6g}; {'reliable' if self.reliable else 'NOT reliable:'}"
        ]
        lines += [textwrap.fill(f"  - {x}", 96, subsequent_indent="    ") for x in self.reasons]
        with np.printoptions(precision=5, threshold=12):
            for path, leaf in jax.tree.leaves_with_path(self.args):
                text = f"{leaf:.6g}" if isinstance(leaf, float) else str(leaf)
                lines.append(f"  args{jax.tree_util.keystr(path)} = {text}")
        for i, (answer, target) in enumerate(zip(self.answers, self.probability, strict=False)):
            lines.append(f"  constraint {i}, at most {target:.4g}: {answer._line()}")
        lines.append(f"  {len(self.history)} iterates; {float(self.model_steps):.3g} model steps")
        return "\n".join(lines)
