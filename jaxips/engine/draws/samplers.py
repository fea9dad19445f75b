"""Recognising JAX's samplers in a traced program, each with its law as a function of z.

They are known by JAX's private names. `tests/steering/test_samplers.py` fails if one changes;
until it is mended, that draw is left alone, which costs time and no bias. A call that is not
recognised whole is searched for those that are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxips.engine.draws import gamma, jaxprs, quantiles, tables, tails
from jaxips.engine.draws.precision import Precision

_BY_NAME: dict[str, Callable[..., Any]] = {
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
    "_bernoulli": quantiles.coin,
    "_uniforms_of_a_step": tails.uniform,
}
_MOST_WHOLE_NUMBERS = (
    2**16
)  # Beyond, JAX's own are not evenly likely, nor are those of a float32 z.
_CHANGES_NOTHING = ("convert_element_type", "broadcast_in_dim")


class Sampler(NamedTuple):
    """One call of a sampler. Its first input is its key, and the others are its parameters."""

    law: str
    shape: tuple[int, ...]  # Of z.
    apply: Callable[..., Any]  # Of a `Precision`, z and the parameters.
    # Samplers of one manner make the same z of one key, given the same parameters if they reject.
    manner: tuple[Any, ...] = ()
    # The random words behind z, which rises with them. None if it rejects, or splits its key.
    bits: Callable[[Any], Any] | None = None
    mass: Callable[..., Any] | None = None  # The share of a float's range that those words fill.
    holds: Callable[..., Any] | None = None  # For which parameters `apply` is its law, if not all.
    # A quicker `apply` for parameters that are these constants, or None.
    tabulated: Callable[..., Any] | None = None


def _is_wide(dtype: Any) -> bool:
    """The narrow floats have so few values that their law is not the ideal one."""
    return dtype in (np.float32, np.float64)


def _axes(parameter: Any, key: Any, out: Any) -> tuple[int, ...] | None:
    """The axis of the result that each long axis of a parameter goes with, if that is certain.

    `vmap` puts its axes anywhere, so under it only their lengths can tell.
    """
    long = [(axis, n) for axis, n in enumerate(parameter.shape) if n != 1]
    if not key.shape:
        axes = tuple(axis + out.ndim - parameter.ndim for axis, _ in long)
        fits = all(i >= 0 and out.shape[i] == n for i, (_, n) in zip(axes, long, strict=True))
        return axes if fits else None
    if any(out.shape.count(n) != 1 or parameter.shape.count(n) != 1 for _, n in long):
        return None
    return tuple(out.shape.index(n) for _, n in long)


def _spread(parameter: Any, axes: Any, shape: tuple[int, ...]) -> jax.Array:
    in_order = jnp.squeeze(parameter).transpose(*np.argsort(axes).tolist())
    return jax.lax.broadcast_in_dim(in_order, shape, sorted(axes))


def _elementwise(
    law: str,
    function: Callable[..., Any],
    inputs: list[Any],
    out: Any,
    alike: bool = False,
    table_for: Callable[..., Any] | None = None,
) -> Sampler | None:
    """The sampler, if each draw's key and parameters are known. `alike` ones have its shape."""
    key, *parameters = (v.aval for v in inputs)
    axes = [_axes(p, p.update(shape=()) if alike else key, out) for p in parameters]
    is_real = jnp.issubdtype(out.dtype, jnp.inexact)
    if None in axes or out.shape[: key.ndim] != key.shape or (is_real and not _is_wide(out.dtype)):
        return None

    def spread(values: Any) -> list[jax.Array]:
        return [_spread(x, own, out.shape) for x, own in zip(values, axes, strict=True)]

    def apply(precision: Precision, z: jax.Array, *values: Any, table: Any = None) -> Any:
        dtype = precision.dtype_for(out.dtype)
        z = z.astype(dtype) if is_real else z
        if table:
            return table(z).astype(dtype)
        drawn = function(
            z, *(x.astype(dtype if law == "randint" else z.dtype) for x in spread(values))
        )
        return drawn if isinstance(drawn, tails.Fine) else drawn.astype(dtype)

    def tabulated(*values: float) -> Callable[..., Any] | None:
        table = table_for and table_for(*values)
        return table and functools.partial(apply, table=table)

    sampler = Sampler(law, out.shape, apply, tabulated=tabulated)
    if law == "truncated_normal":
        return sampler._replace(
            mass=lambda *ends: jnp.diff(special.ndtr(jnp.stack(spread(ends))), axis=0)[0]
        )
    if law == "randint":
        return sampler._replace(holds=lambda *ends: _are_few(spread(ends), out.dtype))
    return sampler


def _are_few(ends: list[Any], dtype: Any) -> Any:
    """Whether the bounds of a `randint` fit its type, and are near each other."""
    low, high = (x.astype(dtype) for x in ends)
    rough = lambda x: x.astype(np.float32)
    fit = (rough(low) == rough(ends[0])) & (rough(high) == rough(ends[1]))
    is_near = rough(high) - rough(low) <= 2 * _MOST_WHOLE_NUMBERS  # Or the difference may wrap.
    return fit & is_near & (rough(high - low) <= _MOST_WHOLE_NUMBERS)


def _rejecting(sampler: Sampler, eqn: Any) -> Sampler:
    """A sampler that makes keys of its own."""
    inside = (inner for inner in jaxprs.inner_equations(eqn) if jaxprs.is_draw(inner))
    settings = {(jaxprs.is_partitionable(x), x.outvars[0].aval.dtype) for x in inside}
    return sampler._replace(manner=(sampler.law, sampler.shape, frozenset(settings)))


def _from_bits(sampler: Sampler | None, draw: Any, falls: bool = False) -> Sampler | None:
    """A sampler that is a monotone function of the words that `draw` makes, or of their first row.

    JAX's mode "high" draws a second row, to fill in what rounding leaves out.
    """
    key, words = draw.invars[0].aval, draw.outvars[0].aval
    if sampler is None or words.dtype.itemsize < 4:
        return None
    is_double = words.shape == (*key.shape, 2, *sampler.shape[key.ndim :])
    if not (is_double or words.shape == sampler.shape):
        return None

    def bits(key: jax.Array) -> jax.Array:
        drawn = jaxprs.bind(draw, [key])[0]
        drawn = jax.lax.index_in_dim(drawn, 0, key.ndim, False) if is_double else drawn
        return ~drawn if falls else drawn

    # Unless the generator is partitionable, a word depends on how many are drawn.
    is_prefix = jaxprs.is_partitionable(draw) and not is_double
    manner = words.dtype, falls, jaxprs.is_partitionable(draw), is_prefix or draw.params["shape"]
    return sampler._replace(manner=manner, bits=bits)


def _uniform(eqn: Any) -> Sampler | None:
    """Put Φ(z) in place of the number in [0, 1), and let JAX scale and broadcast it."""
    program = jaxprs.callee(eqn)
    eqns = jaxprs.opened(program)[0].eqns
    names = [e.primitive.name for e in eqns]
    at = names.index("bitcast_convert_type") + 1 if "bitcast_convert_type" in names else 0
    unit = eqns[at].outvars[0].aval
    if names[at] != "sub" or not _is_wide(unit.dtype):
        return None

    def apply(precision: Precision, z: jax.Array, *bounds: Any) -> Any:
        def each(index: int, inner: Any, xs: list[Any]) -> list[Any]:
            if index == at:
                return [tails.uniform(z.astype(precision.dtype_for(unit.dtype)))]
            # What comes before it only makes bits or converts the bounds.
            is_keyed = jaxprs.is_draw(inner) or any(x is None for x in xs)
            return [None] if is_keyed else tails.apply(inner, xs, precision.bind)

        return jaxprs.evaluate(program, [None, *bounds], each)[0]

    return Sampler("uniform", unit.shape, apply)


def _is_a_seed(eqn: Any) -> bool:
    """Whether the bounds of a `randint` are written out, and too far apart to steer."""
    low, high = (getattr(v, "val", None) for v in eqn.invars[1:])
    if low is None or high is None:
        return False
    return not _are_few([np.ravel(low), np.ravel(high)], eqn.outvars[0].aval.dtype).all()


def recognise(eqn: Any) -> Sampler | None:
    """The sampler that `eqn` is, if it is one that can be steered."""
    if eqn.primitive.name == "random_gamma":
        scale = (lambda y: y) if eqn.params["log_space"] else jnp.exp
        quantile = lambda z, a: scale(gamma.log_quantile(z, a))
        table = lambda a: (logs := tables.log_gamma(a)) and (lambda z: scale(logs(z)))
        sampler = _elementwise("gamma", quantile, eqn.invars, eqn.outvars[0].aval, True, table)
        return sampler and _rejecting(sampler, eqn)
    name = eqn.params.get("name") if jaxprs.callee(eqn) else None
    if name not in (*_BY_NAME, "_uniform") or len(eqn.outvars) != 1 or not eqn.invars:
        return None
    key, out = eqn.invars[0].aval, eqn.outvars[0].aval
    inside = [e for e in jaxprs.inner_equations(eqn) if jaxprs.is_draw(e)]
    # Under `vmap` over its parameters alone, a sampler reuses its bits for each of them.
    if not inside or not is_jaxs(eqn) or any(e.invars[0].aval.shape != key.shape for e in inside):
        return None
    if name == "_uniform":
        return _from_bits(_uniform(eqn), inside[0])
    law = "uniform" if name == "_uniforms_of_a_step" else name[1:]
    table_for = tables.poisson if name == "_poisson" else None
    sampler = _elementwise(law, _BY_NAME[name], eqn.invars, out, table_for=table_for)
    if name in ("_poisson", "_randint"):
        is_seed = name == "_randint" and _is_a_seed(eqn)
        fits = all(e.outvars[0].aval.shape == out.shape for e in inside)
        return _rejecting(sampler, eqn) if sampler and fits and not is_seed else None
    is_double = inside[0].outvars[0].aval.size > out.size
    if len(inside) > 1 or (name == "_bernoulli" and not is_double):
        return None
    return _from_bits(sampler, inside[0], name == "_laplace" or (name == "_gumbel" and is_double))


def sort_keys(eqn: Any, eqns: list[Any]) -> Sampler | None:
    """The sampler of random words that are only sorted by, which is how JAX shuffles.

    Any other words may seed a generator, and a near value would not give a near path.
    """
    if eqn.primitive.name != "random_bits" or (out := eqn.outvars[0]).aval.dtype != np.uint32:
        return None
    readers = [other for other in eqns if any(v is out for v in other.invars)]
    if not readers or any(x.primitive.name != "sort" or x.invars[0] is not out for x in readers):
        return None
    return _from_bits(Sampler("permutation", out.aval.shape, lambda _, z: quantiles.word(z)), eqn)


def is_jaxs(eqn: Any) -> bool:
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
        if sampler := _elementwise(
            "binomial", quantiles.binomial, inputs, out, table_for=tables.binomial
        ):
            found.append(Binomial(loops, indices[-1], inputs, _rejecting(sampler, eqns[loops[0]])))
    return found
