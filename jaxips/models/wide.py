"""Running a function of counts as if whole numbers never overflowed.

The counts stay integers, so they can index and be compared exactly. Beside each integer that is
computed from them goes the same arithmetic in floats, which takes over where the integer wrapped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.draws import jaxprs

_GROWING = (
    *("add", "sub", "mul", "neg", "integer_pow", "square", "scatter-add"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general"),
)
_MOVING = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate"),
    *("stack", "unstack", "split", "pad", "copy", "tile", "stop_gradient", "select_n"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
)
# A wrapped integer does not give these even up to a multiple of its range.
_ORDERING = (
    *("lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin", "sort", "div", "rem"),
    *("abs", "max", "min", "clamp", "sign", "reduce_max", "reduce_min", "cummax", "cummin"),
)
_EXACT = {"preferred_element_type": None, "precision": (lax.Precision.HIGHEST,) * 2}
# The operands that are not numbers to work on, but say where to find them.
_INDICES = {
    "select_n": slice(1),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    **dict.fromkeys(("gather", "scatter", "scatter-add"), slice(1, 2)),
}


class _Number(NamedTuple):
    """A value of the program."""

    value: Any  # An integer is right up to a multiple of its range.
    rough: Any = None  # Its float, if it may have wrapped.

    @property
    def fits(self) -> Any:
        return self.rough is None or abs(self.rough) < 0.99 * jnp.iinfo(self.value.dtype).max

    def real(self) -> jax.Array:
        exact = lax.convert_element_type(self.value, jnp.result_type(float))
        return exact if self.rough is None else jnp.where(self.fits, exact, self.rough)


def _is_signed(x: Any) -> bool:
    return jnp.issubdtype(getattr(x, "dtype", type(x)), jnp.signedinteger)


def _paired(numbers: Sequence[_Number]) -> list[_Number]:
    """With a float for every integer, as a loop or a branch needs them all alike."""
    return [_Number(x.value, x.real() if _is_signed(x.value) else None) for x in numbers]


def _in_floats(eqn: Any, inputs: list[_Number]) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    operands, indices = [x.real() for x in inputs], _INDICES.get(name, slice(0))
    operands[indices] = [x.value for x in inputs[indices]]
    if name == "scatter-add":  # It holds a program for its type.
        whole, places, parts = operands
        return [lax.scatter_add(whole, places, parts, params["dimension_numbers"])]
    exact = _EXACT if name == "dot_general" else {}
    floats = jaxprs.bind(eqn.replace(params=params | exact), operands)
    return [jnp.trunc(x) for x in floats] if name == "div" else floats


def _scan(eqn: Any, inputs: list[_Number]) -> list[_Number]:
    params, body = eqn.params, jaxprs.opened(eqn.params["jaxpr"])[0]
    # What is scanned over, or stacked, has one axis more outside than inside.
    n_whole = lambda outer, inner: sum(
        a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
    )
    n_carried, end = n_whole(eqn.outvars, body.outvars), n_whole(eqn.invars, body.invars)
    fixed, first = inputs[: end - n_carried], _paired(inputs[end - n_carried : end])

    def turn(carried: list[_Number], row: list[_Number]) -> tuple[Any, Any]:
        results = _paired(_run(params["jaxpr"], fixed + carried + row))
        return results[:n_carried], results[n_carried:]

    last, stacked = lax.scan(turn, first, inputs[end:], params["length"], params["reverse"])
    return [*last, *stacked]


def _while(eqn: Any, inputs: list[_Number]) -> list[_Number]:
    params = eqn.params
    n, m = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    goes_on = lambda carried: _run(params["cond_jaxpr"], inputs[:n] + carried)[0].value
    turn = lambda carried: _paired(_run(params["body_jaxpr"], inputs[n:m] + carried))
    return list(lax.while_loop(goes_on, turn, _paired(inputs[m:])))


def _cond(eqn: Any, inputs: list[_Number]) -> list[_Number]:
    branch = lambda program, *operands: _paired(_run(program, operands))
    branches = [functools.partial(branch, program) for program in eqn.params["branches"]]
    return list(lax.switch(inputs[0].value, branches, *inputs[1:]))


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def _number(x: Any) -> _Number:
    return x if isinstance(x, _Number) else _Number(x)


def _apply(index: int, eqn: Any, given: list[Any]) -> list[_Number]:
    name, inputs = eqn.primitive.name, list(map(_number, given))
    has_integers = any(_is_signed(v.aval) for v in eqn.invars)
    if has_integers and (callee := jaxprs.callee(eqn)):
        return _run(callee, inputs)
    if has_integers and name in _CONTROL:
        return _CONTROL[name](eqn, inputs)
    values = jaxprs.bind(eqn, [x.value for x in inputs])
    may_have_wrapped = any(x.rough is not None for x in inputs)
    if (name in _GROWING or (may_have_wrapped and name in _MOVING)) and _is_signed(values[0]):
        return list(map(_Number, values, _in_floats(eqn, inputs)))
    if not may_have_wrapped or name not in (*_ORDERING, "convert_element_type"):
        return list(map(_Number, values))
    fit = functools.reduce(jnp.logical_and, [jnp.all(x.fits) for x in inputs])
    floats = _in_floats(eqn, inputs) if name in _ORDERING else [inputs[0].real()]
    return [
        _Number(
            jnp.where(fit, value, rough.astype(value.dtype)),
            rough if _is_signed(value) and not _is_signed(rough) else None,
        )
        for value, rough in zip(values, floats, strict=True)
    ]


def _run(program: Any, inputs: Sequence[_Number]) -> list[_Number]:
    return list(map(_number, jaxprs.evaluate(program, list(inputs), _apply)))


def without_overflow(function: Callable[[jax.Array], jax.Array], counts: jax.Array) -> jax.Array:
    """`function(counts)`, which is one array of floats."""
    try:
        program = jax.make_jaxpr(function)(counts)
    except OverflowError as error:
        raise ValueError(
            "A function of the counts holds a whole number of Python that is too large for JAX. "
            "Write it as a float, as in 70000.0**2."
        ) from error
    result: jax.Array = _run(program, [_Number(counts)])[0].value
    return result
