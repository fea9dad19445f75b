"""Recognising JAX's samplers in a traced program, each with its law as a function of z.

They are known by JAX's private names. `tests/steering/test_samplers.py` fails if one changes;
until it is mended, that draw is left alone, which costs time and no bias.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.draws import jaxprs, quantiles

# Each is a function of the same bits, so two that share a key can share their z.
SAME_BITS = ("normal", "exponential", "uniform")
_BY_NAME: dict[str, Callable[..., jax.Array]] = {
    "_normal": lambda z: z,
    "_exponential": quantiles.exponential,
    "_gumbel": quantiles.gumbel,
    "_logistic": quantiles.logistic,
    "_laplace": quantiles.laplace,
    "_cauchy": quantiles.cauchy,
    "_weibull_min": quantiles.weibull,
    "_truncated_normal": quantiles.truncated_normal,
    "_poisson": quantiles.poisson,
    "_randint": quantiles.whole_number,
    "_uniforms_of_a_step": quantiles.uniform,
}
_MOST_WHOLE_NUMBERS = 2**16  # Beyond, a float32 z cannot tell them apart evenly.
_CHANGES_NOTHING = ("convert_element_type", "broadcast_in_dim")


class Sampler(NamedTuple):
    """One call of a sampler. Its first input is its key."""

    law: str
    shape: tuple[int, ...]  # Of z.
    apply: Callable[..., jax.Array]  # Of z and of the other inputs.
    splits: bool = False  # Whether it draws from the children of its key.


def _is_wide(dtype: Any) -> bool:
    """The narrow floats have so few values that their law is not the ideal one."""
    return dtype in (np.float32, np.float64)


def _elementwise(law: str, function: Callable[..., Any], inputs: list[Any], out: Any) -> Any:
    """The sampler, unless `vmap` has left it unclear which parameter goes with which draw."""
    key, *parameters = (v.aval for v in inputs)
    if key.shape and out.shape != key.shape and any(p.shape for p in parameters):
        return None
    is_real = jnp.issubdtype(out.dtype, jnp.floating)
    if is_real and not _is_wide(out.dtype):
        return None

    def apply(z: jax.Array, *values: Any) -> jax.Array:
        z = z.astype(out.dtype) if is_real else z
        dtype = out.dtype if law == "randint" else z.dtype
        whole = (jnp.broadcast_to(jnp.asarray(x).astype(dtype), z.shape) for x in values)
        return function(z, *whole).astype(out.dtype)

    return Sampler(law, out.shape, apply, law in ("gamma", "poisson", "binomial", "randint"))


def _uniform(eqn: Any) -> Sampler | None:
    """Put Φ(z) in place of the number in [0, 1), and let JAX scale and broadcast it."""
    program = jaxprs.callee(eqn)
    eqns = jaxprs.opened(program)[0].eqns
    names = [e.primitive.name for e in eqns]
    at = names.index("bitcast_convert_type") + 1 if "bitcast_convert_type" in names else 0
    unit = eqns[at].outvars[0].aval
    if names[at] != "sub" or not _is_wide(unit.dtype):
        return None

    def apply(z: jax.Array, *bounds: Any) -> jax.Array:
        u = quantiles.uniform(z.astype(unit.dtype))
        # What comes before it only makes bits or converts the bounds.
        keyed = lambda e, xs: jaxprs.is_draw(e) or any(x is None for x in xs)
        each = lambda i, e, xs: [u] if i == at else [None] if keyed(e, xs) else jaxprs.bind(e, xs)
        return jaxprs.evaluate(program, [None, *bounds], each)[0]

    return Sampler("uniform", unit.shape, apply)


def _has_few_values(eqn: Any) -> bool:
    """Whether a `randint` is not a seed for other code, as far as its bounds are written out."""
    low, high = (getattr(v, "val", None) for v in eqn.invars[1:])
    if high is None:
        return eqn.outvars[0].aval.dtype.itemsize >= 4
    span = float(high) - float(0 if low is None else low)
    return span <= _MOST_WHOLE_NUMBERS and float(high) <= jnp.iinfo(eqn.outvars[0].aval.dtype).max


def recognise(eqn: Any) -> Sampler | None:
    """The sampler that `eqn` is, if it is one that can be steered."""
    if eqn.primitive.name == "random_gamma":
        scale = (lambda y: y) if eqn.params["log_space"] else jnp.exp
        gamma = lambda z, a: scale(quantiles.log_gamma(z, a))
        return _elementwise("gamma", gamma, eqn.invars, eqn.outvars[0].aval)
    name = eqn.params.get("name") if jaxprs.callee(eqn) else None
    if name not in (*_BY_NAME, "_uniform") or len(eqn.outvars) != 1 or not eqn.invars:
        return None
    key, out = eqn.invars[0].aval, eqn.outvars[0].aval
    inside = [e for e in jaxprs.inner_equations(eqn) if jaxprs.is_draw(e)]
    if not inside or not _is_jaxs(eqn):
        return None
    if name == "_uniform":
        return _uniform(eqn)
    # Under `vmap` over its parameters alone, a sampler reuses its bits for each of them.
    if any(
        e.invars[0].aval.shape != key.shape or e.outvars[0].aval.size < out.size for e in inside
    ):
        return None
    if name == "_randint" and not _has_few_values(eqn):
        return None
    law = "uniform" if name == "_uniforms_of_a_step" else name[1:]
    return _elementwise(law, _BY_NAME[name], eqn.invars, out)


def _is_jaxs(eqn: Any) -> bool:
    """A user's own compiled function may be called `_normal` too."""
    source = jaxprs.opened(jaxprs.callee(eqn))[0].debug_info.func_src_info.replace("\\", "/")
    return "/jax/_src/" in source or "/jaxips/model.py" in source


class Binomial(NamedTuple):
    """A call of `jax.random.binomial`, whose equations JAX writes into its caller's."""

    loops: list[int]  # The indices of its two loops.
    last: int
    inputs: list[Any]  # The variables of its key, its count and its probability.
    sampler: Sampler


def _outline(eqns: list[Any]) -> list[tuple[int, str]]:
    names = enumerate(eqn.primitive.name for eqn in eqns)
    return [(index, name) for index, name in names if name not in _CHANGES_NOTHING]


@functools.cache
def _binomial_pattern() -> tuple[list[str], int, int]:
    """The primitives of this JAX's binomial, and the first to read its count and probability."""
    number = jax.ShapeDtypeStruct((), np.float32)
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    jaxpr = jax.make_jaxpr(jax.random.binomial)(key, number, number).jaxpr
    outline = _outline(jaxpr.eqns)
    first = lambda v: next(k for k, (i, _) in enumerate(outline) if jaxpr.eqns[i].invars[0] is v)
    return [name for _, name in outline], first(jaxpr.invars[1]), first(jaxpr.invars[2])


def binomials(eqns: list[Any]) -> list[Binomial]:
    """The stretches of `eqns` that do just what `jax.random.binomial` does."""
    outline, found = _outline(eqns), []
    names = [name for _, name in outline]
    if names.count("while") < 2:
        return []
    pattern, count, probability = _binomial_pattern()
    for start in range(len(names)):
        if names[start : start + len(pattern)] != pattern:
            continue
        indices = [index for index, _ in outline[start : start + len(pattern)]]
        loops = [index for index in indices if eqns[index].primitive.name == "while"]
        is_key = lambda v: jnp.issubdtype(v.aval.dtype, jax.dtypes.prng_key)
        inputs = [next(filter(is_key, eqns[loops[0]].invars))]
        inputs += [eqns[indices[k]].invars[0] for k in (count, probability)]
        out = eqns[indices[-1]].outvars[0].aval
        if sampler := _elementwise("binomial", quantiles.binomial, inputs, out):
            found.append(Binomial(loops, indices[-1], inputs, sampler))
    return found
