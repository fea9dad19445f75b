"""Checks of users' arguments. Each error names the argument and the remedy."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _AT_TOP_LEVEL = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside a JAX transformation, where even a constant may be traced."""
    return bool(get_opaque_trace_state() != _AT_TOP_LEVEL)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, because a JAX transformation is tracing it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number such as 20000, 2e4 or a NumPy integer as an `int`."""
    if type(value) is int and value >= minimum:
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of arrays, so it cannot be traced. Make it static.")
    number = value.item() if getattr(value, "shape", None) == () else value
    message = f"{name} must be a whole number of at least {minimum}, but got {value!r}."
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(message)
    if not math.isfinite(number) or number != math.floor(number) or number < minimum:
        raise ValueError(message)
    return int(math.floor(number))  # noqa: RUF046 (a NumPy float floors to a float)


def reals(name: str, value: Any, *, finite: bool = False) -> Any:
    """Return real numbers as an array. NaN is refused, and with `finite` infinity too."""
    if type(value) is float and not math.isnan(value) and not (finite and math.isinf(value)):
        return np.array(value)
    if is_traced(value):
        return jax.numpy.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, but got {value!r}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} must not be NaN, but got {value!r}. Pass a number.")
    if finite and np.isinf(array).any():
        raise ValueError(f"{name} must be finite, but got {value!r}.")
    return array.astype(float)


def number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Return one number between `low` and `high`, which are allowed only if `closed`."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced. Pass a Python number.")
    array = reals(name, value)
    if array.ndim or not (low <= array <= high if closed else low < array < high):
        span = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{name} must be one number in {span}, but got {value!r}.")
    return float(array)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")
    return value


def function(name: str, value: Any, signature: str, n_args: int = 0) -> None:
    """Refuse a `value` that cannot be called so. `n_args` is the length of `*args`, if known."""
    wanted = f"{name} must be a function {name}({signature})"
    if not callable(value):
        raise TypeError(f"{wanted}, but got {value!r}.")
    has_args = signature.endswith("*args")
    if has_args and not n_args:
        return
    with contextlib.suppress(ValueError):  # A built-in function may not show its parameters.
        given = inspect.signature(value, follow_wrapped=False)
        try:
            given.bind(*range(signature.count(",") + (n_args if has_args else 1)))
        except TypeError:
            note = f"It is given all {n_args} of the" if has_args else "It is not given the model's"
            raise TypeError(f"{wanted}, but takes {given}. {note} args.") from None


def argument_tuple(value: Any) -> tuple[Any, ...]:
    """Return the `args` of a model or a potential as a tuple."""
    if type(value) not in (tuple, list):
        raise TypeError(f"args must be a tuple, but got {value!r}. For one, write args=(value,).")
    return tuple(value)


def event(above: Any, below: Any) -> tuple[Any, Any]:
    """Return the bounds of the event above <= score < below, with infinity for one left out."""
    if above is None and below is None:
        raise ValueError("An event needs above=, below= or both; it means above <= score < below.")
    low = reals("above", -np.inf if above is None else above)
    high = reals("below", np.inf if below is None else below)
    if above is None or below is None:
        return low, high
    try:
        np.broadcast_shapes(low.shape, high.shape)
    except ValueError:
        raise ValueError(
            f"above has shape {low.shape} and below has shape {high.shape}. Give them one shape."
        ) from None
    if not is_traced(low, high) and (low >= high).any():
        raise ValueError(
            f"above must be less than below, but got above={above!r} and below={below!r}. "
            "The event is above <= score < below; for two tails, add two estimates."
        )
    return low, high


def single_event(above: Any, below: Any) -> tuple[Any, Any]:
    """As `event`, where arrays of thresholds make no sense."""
    low, high = event(above, below)
    if low.ndim or high.ndim:
        raise ValueError(
            f"above and below must be single numbers here, but have shapes {low.shape} and "
            f"{high.shape}. Make one call for each event."
        )
    return low, high


def edges(value: Any) -> Any:
    """Return the edges of bins: two or more finite numbers that increase."""
    array = reals("edges", value, finite=True)
    if array.ndim != 1 or array.size < 2:
        raise ValueError(
            f"edges must list at least two bin edges, but has shape {array.shape}. "
            "Try numpy.linspace(low, high, n_bins + 1)."
        )
    if not is_traced(array) and (np.diff(array) <= 0).any():
        raise ValueError("edges must increase strictly. Sort them and drop the repeats.")
    return array


def positive(name: str, value: Any) -> Any:
    """Return one positive finite number, which may be traced."""
    return value if is_traced(value) else number(name, value, 0, math.inf)
