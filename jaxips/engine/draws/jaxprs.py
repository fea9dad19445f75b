"""The little that steering needs to know of JAX's traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from jaxips.engine.cpu import threefry

Path = tuple[Any, ...]  # Of an equation: its function, then its index in each program around it.

_CALLS = ("jit", "pjit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_MAKES_KEYS = ("random_split", "random_fold_in", "random_wrap", "random_unwrap", "random_seed")
_CIPHERS = ("threefry2x32", "rng_bit_generator")


def opened(program: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not it is closed."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def callee(eqn: Any) -> Any:
    """The program that `eqn` merely calls, if it does."""
    if eqn.primitive.name not in _CALLS:
        return None
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))


def inner_equations(eqn: Any) -> Iterator[Any]:
    """`eqn`, and every equation inside it."""
    yield eqn
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            for inner in getattr(opened(item)[0], "eqns", ()):
                yield from inner_equations(inner)


def has_dtype(atom: Any, kind: Any) -> bool:
    """Whether a variable is an array of this kind, such as `jnp.integer`."""
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


def is_draw(eqn: Any) -> bool:
    """Whether `eqn` itself turns a key into random numbers."""
    name = eqn.primitive.name
    is_stock = name.startswith("random_") and name not in (*_MAKES_KEYS, "random_clone")
    return is_stock or name in _CIPHERS


def is_partitionable(eqn: Any) -> bool:
    """Whether the generator was so where `eqn` was written. It decides how draws are numbered."""
    with eqn.ctx.manager:
        return threefry.is_partitionable()


def scan_parts(eqn: Any) -> tuple[int, int]:
    """How many inputs of a scan are the same in every turn, and how many are carried."""
    body = opened(eqn.params["jaxpr"])[0]
    # What is scanned over has one axis more outside than inside.
    whole = lambda outer, inner: sum(
        a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
    )
    n_carried = whole(eqn.outvars, body.outvars)
    return whole(eqn.invars, body.invars) - n_carried, n_carried


def bind(eqn: Any, values: list[Any]) -> list[Any]:
    """Apply an equation as it stands, under the settings of JAX that it was written under."""
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*functions, *values, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(program: Any, values: list[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Run a program, with `apply(index, eqn, inputs)` for each of its equations."""
    jaxpr, consts = opened(program)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *values), strict=True))
    read = lambda v: v.val if isinstance(v, Literal) else known[v]
    for index, eqn in enumerate(jaxpr.eqns):
        results = apply(index, eqn, [read(v) for v in eqn.invars])
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]
