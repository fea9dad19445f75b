"""Keeping the far tails of a uniform number through the arithmetic that a model does on it.

In float32, 1 − u is never below 1e-7, so −log(1 − u) stops at 16. But steering knows how far u is
from its nearer end to full precision. That gap is carried along for as long as the arithmetic is
linear, and is used where a result would otherwise be mostly rounding.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxips.engine.draws import jaxprs, quantiles
from jaxips.engine.traced.moves import MOVES

_FAR = 3.5  # In z. Nearer the middle, rounding moves 1 − u by under 3 parts in 10,000.
_COMPARISONS = ("lt", "le", "gt", "ge")

Bind = Callable[[Any, list[Any]], list[Any]]


class Fine(NamedTuple):
    """An array that is end + gap, more exactly than `value` can hold it."""

    value: Any
    end: Any
    gap: Any
    is_far: Any  # Where the gap is so small that it matters.
    z: Any = None  # The normal quantile, so long as the array is the uniform number itself.


def uniform(z: jax.Array) -> Fine:
    """Φ(z)."""
    gap = quantiles.uniform(-jnp.abs(z))
    end = (z >= 0).astype(z.dtype)
    return Fine(quantiles.uniform(z), end, jnp.where(z < 0, gap, -gap), jnp.abs(z) > _FAR, z)


def rounded(values: list[Any]) -> list[Any]:
    """Plain arrays."""
    return [x.value if isinstance(x, Fine) else x for x in values]


def _near(x: Fine, end: Any, exact: Callable[..., Any], value: Any) -> Any:
    """`exact` of the size of the gap where x is close to `end`, and otherwise `value`."""
    is_near = x.is_far & (x.end == end)
    return jnp.where(is_near, exact(jnp.where(is_near, x.gap, 0.5)), value)


def _linear(name: str, x: Fine, is_first: bool, value: Any, applied: Callable[..., Any]) -> Fine:
    end, wide = applied(x.end), lambda part: jnp.broadcast_to(part, jnp.shape(value))
    if name in ("add", "sub"):
        gap = wide(-x.gap if name == "sub" and not is_first else x.gap)
        value = jnp.where(x.is_far & (end == 0), gap, value)
    else:
        gap = applied(x.gap)
    return Fine(value, end, gap, wide(x.is_far))


def _with_one(eqn: Any, values: list[Any], at: int, bind: Bind) -> Any:
    """The result of an equation, of whose operands only that `at` is fine."""
    name, x, plain = eqn.primitive.name, values[at], rounded(values)
    applied = lambda part: bind(eqn, [*plain[:at], part, *plain[at + 1 :]])[0]
    value, other = applied(x.value), plain[1 - at] if len(plain) == 2 else None
    is_same = name == "convert_element_type" and value.dtype == x.value.dtype
    if is_same or name in ("copy", "stop_gradient"):
        return x._replace(value=value)
    if name in MOVES and len(values) == 1:
        return Fine(value, *jax.tree.map(applied, x[1:]))
    if name in ("add", "sub", "mul", "neg") or (name == "div" and at == 0):
        return _linear(name, x, at == 0, value, applied)
    if name in _COMPARISONS:
        pair = [x.gap, other - x.end][:: -1 if at else 1]
        return jnp.where(x.is_far, bind(eqn, pair)[0], value)
    if name in ("max", "min"):
        stays = (x.gap >= other - x.end) if name == "max" else (x.gap <= other - x.end)
        return Fine(value, *jnp.broadcast_arrays(x.end, x.gap, x.is_far & stays))
    if name == "select_n":
        return Fine(value, x.end, x.gap, x.is_far & (jnp.asarray(plain[0], jnp.int32) == at - 1))
    if name == "log":
        return _near(x, 1, jnp.log1p, value)
    if name == "log1p":
        return _near(x, -1, jnp.log, value)
    if name == "erf_inv":
        inward = x._replace(end=jnp.abs(x.end), gap=-x.end * x.gap)
        return _near(inward, 1, lambda gap: -x.end * special.ndtri(gap / 2) / math.sqrt(2), value)
    return value


def apply(eqn: Any, values: list[Any], bind: Bind) -> list[Any]:
    """An equation that draws nothing, on operands that may be fine."""
    fine = [i for i, x in enumerate(values) if isinstance(x, Fine)]
    if not fine:
        return bind(eqn, values)
    if inner := jaxprs.callee(eqn):
        if eqn.params.get("name") == "normal_from" and len(values) == 1 and values[0].z is not None:
            return [values[0].z]
        return jaxprs.evaluate(inner, values, lambda _, eqn, xs: apply(eqn, xs, bind))
    if len(fine) == 1 and not eqn.primitive.multiple_results:
        return [_with_one(eqn, values, fine[0], bind)]
    if eqn.primitive.name in MOVES and len(values) == 1:
        parts = [[None] * len(eqn.outvars) if x is None else bind(eqn, [x]) for x in values[0]]
        return [Fine(*row) for row in zip(*parts, strict=True)]
    return bind(eqn, rounded(values))
