"""The little that steering needs to know of JAX's traced programs."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal

_CALLS = ("jit", "pjit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_MAKES_KEYS = ("random_split", "random_fold_in", "random_wrap", "random_unwrap", "random_seed")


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


def is_draw(eqn: Any) -> bool:
    """Whether `eqn` itself turns a key into random numbers."""
    name = eqn.primitive.name
    return name.startswith("random_") and name not in (*_MAKES_KEYS, "random_clone")


def bind(eqn: Any, values: list[Any]) -> list[Any]:
    """Apply an equation as it stands."""
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = eqn.primitive.bind(*functions, *values, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(program: Any, values: list[Any], apply: Any) -> list[Any]:
    """Run a program, with `apply(index, eqn, inputs)` for each of its equations."""
    jaxpr, consts = opened(program)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *values), strict=True))
    read = lambda v: v.val if isinstance(v, Literal) else known[v]
    for index, eqn in enumerate(jaxpr.eqns):
        results = apply(index, eqn, [read(v) for v in eqn.invars])
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]
