"""`Sensitivity`: the derivatives of the logarithm of an estimate in the model's `args`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips import checks
from jaxips.pytree import pytree

_MOST_SHOWN = 8


@pytree
class Sensitivity:
    """d log(value) / d `model.args`. Each attribute is a tree like `args`.

    A leaf that was not asked for, or that is not a float, is None. The `reliable` and the
    `reasons` of the result that holds it cover these derivatives too.

    Attributes:
        value: The derivatives; NaN where none could be found.
        std_error: Their standard errors, which include the bias that a step may leave.
        step: How far each parameter was moved either way; 0 where the model was differentiated.
    """

    value: Any
    std_error: Any
    step: Any
    _doubts: Any

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return "Sensitivity(traced)"
        return "\n".join(["Sensitivity:", *lines_of(self)])


class Entry(NamedTuple):
    """The derivative in one number."""

    name: str
    value: float
    std_error: float
    step: float
    doubts: int


def entries_of(sensitivity: Sensitivity) -> Iterator[Entry]:
    """One for each number that was asked for."""
    rest = map(jax.tree.leaves, (sensitivity.std_error, sensitivity.step, sensitivity._doubts))
    for (path, value), *others in zip(
        jax.tree.leaves_with_path(sensitivity.value), *rest, strict=True
    ):
        for index in np.ndindex(np.shape(value)):
            name = f"args{jax.tree_util.keystr(path)}{list(index) or ''}"
            yield Entry(name, *(np.asarray(x)[index].item() for x in (value, *others)))


def lines_of(sensitivity: Sensitivity | None) -> list[str]:
    """A line for each derivative; or of many, for the doubted ones and then the largest."""
    entries = list(entries_of(sensitivity)) if sensitivity else []
    if n_hidden := max(len(entries) - _MOST_SHOWN, 0):
        entries = sorted(entries, key=lambda x: (not x.doubts, -abs(x.value)))[:_MOST_SHOWN]
    lines = []
    for name, value, error, step, doubts in entries:
        note = f"; a change of {step:.2g} moved no path in or out" * bool(step and value == 0)
        note = "; NOT reliable" if doubts else note
        lines.append(f"  d log / d {name} = {value:.4g} ± {error:.2g}{note}")
    return lines + [f"  {n_hidden:,} more in .sensitivity"] * bool(n_hidden)
