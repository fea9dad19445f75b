"""Rewrite a function of small arrays as the same arithmetic on scalars.

Under `vmap` a length-3 vector becomes an (N, 3) array, whose short last axis defeats a CPU's
vector units. Three (N,) arrays do not. This interpreter holds each small array as a NumPy
array of traced scalars. An operation with no rule here is applied whole, as it was written.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxips.engine.cpu import threefry, trig
from jaxips.engine.cpu.erf_inv import erf_inv
from jaxips.engine.cpu.fence import halves_apart, pairs_apart, words_apart
from jaxips.engine.cpu.lazy_key import Key
from jaxips.engine.traced.moves import MOVES
from jaxips.engine.traced.template import is_key

SMALL = 9  # The most elements of an array that is taken apart: a 3 × 3 matrix.
_MOST_OPERATIONS = 2000  # Longer programs would gain less than they cost to compile.


class _Parts:
    """A small array, as a NumPy array of scalars."""

    def __init__(self, items: np.ndarray) -> None:
        self.items = items


def _grid(shape: Sequence[int], items: Any) -> np.ndarray:
    grid = np.empty(math.prod(shape), object)
    for i, item in enumerate(items):
        grid[i] = item
    return grid.reshape(shape)


def _is_small(aval: Any) -> bool:
    if not hasattr(aval, "dtype") or not 0 < aval.size <= SMALL or aval.dtype == jax.dtypes.float0:
        return False
    return threefry.is_threefry(aval.dtype) or not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def _parts_of(value: Any, aval: Any) -> np.ndarray:
    if isinstance(value, _Parts):
        return value.items
    if is_key(aval):
        return _grid(aval.shape, (Key.known(*w) for w in jax.random.key_data(value).reshape(-1, 2)))
    if not aval.shape:
        return _grid((), [value])
    flat = value.reshape(-1) if isinstance(value, jax.Array) else np.asarray(value).reshape(-1)
    return _grid(aval.shape, (flat[i] for i in range(aval.size)))


def _whole(value: Any, aval: Any) -> Any:
    if not isinstance(value, _Parts):
        return value
    if is_key(aval):
        words = jnp.stack([word for key in value.items.flat for word in key.words()])
        impl = threefry.STOCK if str(aval.dtype) == "key<fry>" else threefry.UNROLLED
        return jax.random.wrap_key_data(words.reshape(*aval.shape, 2), impl=impl)
    if not aval.shape:
        return value.items[()]
    return jnp.stack([jnp.asarray(x, aval.dtype) for x in value.items.flat]).reshape(aval.shape)


def _elementwise(eqn: Any, *operands: np.ndarray) -> np.ndarray:
    shape = eqn.outvars[0].aval.shape
    columns = (np.broadcast_to(x, shape).flat for x in operands)
    return _grid(
        shape, (eqn.primitive.bind(*xs, **eqn.params) for xs in zip(*columns, strict=True))
    )


def _is_narrow(aval: Any) -> bool:
    """Whether XLA would keep the partial results of a sum in a wider float."""
    return jnp.issubdtype(aval.dtype, jnp.floating) and aval.dtype.itemsize < 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extreme(combine: Callable[..., Any], row: list[Any]) -> Any:
    return functools.reduce(combine, row)


@_extreme.defjvp
def _shared_among_ties(combine: Callable[..., Any], rows: Any, tangents: Any) -> tuple[Any, Any]:
    best = _extreme(combine, rows[0])
    ties = [jnp.asarray(x == best, best.dtype) for x in rows[0]]
    return best, sum(tie * dx for tie, dx in zip(ties, tangents[0], strict=True)) / sum(ties)


def _reduce(combine: Callable[..., Any], eqn: Any, x: np.ndarray) -> np.ndarray | None:
    aval, axes = eqn.outvars[0].aval, eqn.params["axes"]
    if _is_narrow(aval):
        return None
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(aval.size, -1)
    has_ties = combine in (lax.max, lax.min) and jnp.issubdtype(aval.dtype, jnp.inexact)
    fold: Any = _extreme if has_ties else functools.reduce
    return _grid(aval.shape, (fold(combine, list(row)) for row in rows))


def _dot(eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    (a_axes, b_axes), (batch, _) = eqn.params["dimension_numbers"]
    aval = eqn.outvars[0].aval
    if batch or aval.dtype == bool or any(v.aval.dtype != aval.dtype for v in eqn.invars):
        return None
    if _is_narrow(aval) or not isinstance(eqn.params["precision"], tuple | None):
        return None
    inner = math.prod(a.shape[axis] for axis in a_axes)
    rows = np.moveaxis(a, a_axes, range(-len(a_axes), 0)).reshape(-1, inner)
    columns = np.moveaxis(b, b_axes, range(-len(b_axes), 0)).reshape(-1, inner)
    pairs = itertools.product(rows, columns)
    return _grid(aval.shape, (functools.reduce(lax.add, map(lax.mul, *pair)) for pair in pairs))


def _counters(eqn: Any) -> np.ndarray:
    return np.arange(math.prod(eqn.params["shape"]), dtype=np.uint32)


def _random_bits(eqn: Any, keys: np.ndarray) -> np.ndarray | None:
    if not threefry.is_partitionable():
        return None
    width, counters = eqn.params["bit_width"], _counters(eqn)
    sources = [key if len(counters) <= 2 else key.settled() for key in keys.flat]

    def encrypted() -> list[tuple[jax.Array, jax.Array]]:
        parents = [key.words() for key in sources]
        return [threefry.encrypt(*words, i) for words in parents for i in counters]

    if width == 64:  # Beside a 64-bit result, the 32-bit rounds would run at half width.
        bits = [threefry.to_bits(words, width) for words in pairs_apart(encrypted)]
    else:
        draw = lambda: [threefry.to_bits(words, 32) for words in encrypted()]
        fence = halves_apart if all(key.is_counted for key in sources) else words_apart
        bits = [word.astype(f"uint{width}") for word in fence(draw)]
    return _grid(eqn.outvars[0].aval.shape, bits)


def _random_split(eqn: Any, keys: np.ndarray) -> np.ndarray | None:
    if not threefry.is_partitionable():
        return None
    parents = [key.settled() for key in keys.flat]
    children = (key.child(i) for key in parents for i in _counters(eqn))
    return _grid(eqn.outvars[0].aval.shape, children)


def _random_fold_in(eqn: Any, keys: np.ndarray, data: np.ndarray) -> np.ndarray | None:
    if keys.shape or data.shape:
        return None
    return _grid((), [keys.item().child(jnp.asarray(data[()], jnp.uint32))])


def _random_wrap(eqn: Any, words: np.ndarray) -> np.ndarray:
    return _grid(words.shape[:-1], (Key.known(*pair) for pair in words.reshape(-1, 2)))


def _random_unwrap(eqn: Any, keys: np.ndarray) -> np.ndarray:
    return _grid((*keys.shape, 2), (word for key in keys.flat for word in key.words()))


def _same_width(eqn: Any, x: np.ndarray) -> np.ndarray | None:
    return _elementwise(eqn, x) if x.shape == eqn.outvars[0].aval.shape else None


def _by_polynomial(function: Callable[..., Any], eqn: Any, x: np.ndarray) -> np.ndarray:
    dtype = eqn.outvars[0].aval.dtype
    if dtype not in (np.float32, np.float64) or eqn.params.get("accuracy"):
        return _elementwise(eqn, x)
    return _grid(x.shape, (function(jnp.asarray(item, dtype)) for item in x.flat))


_ELEMENTWISE = """
    abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type cosh div eq
    erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg nextafter not or pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sinh sqrt square sub tan tanh xor
"""

# These only move elements about, so they apply to arrays of keys too.
_MOVES: dict[str, Callable[..., Any]] = {
    **MOVES,
    "random_bits": _random_bits,
    "random_fold_in": _random_fold_in,
    "random_split": _random_split,
    "random_unwrap": _random_unwrap,
    "random_wrap": _random_wrap,
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    "bitcast_convert_type": _same_width,
    "cos": functools.partial(_by_polynomial, trig.cos),
    "sin": functools.partial(_by_polynomial, trig.sin),
    "erf_inv": functools.partial(_by_polynomial, erf_inv),
    "dot_general": _dot,
    "reduce_and": functools.partial(_reduce, lax.bitwise_and),
    "reduce_max": functools.partial(_reduce, lax.max),
    "reduce_min": functools.partial(_reduce, lax.min),
    "reduce_or": functools.partial(_reduce, lax.bitwise_or),
    "reduce_prod": functools.partial(_reduce, lax.mul),
    "reduce_sum": functools.partial(_reduce, lax.add),
}


def _callee(eqn: Any) -> Any:
    """The function that `eqn` merely calls. One with a derivative of its own must stay whole."""
    return eqn.params["jaxpr"] if eqn.primitive.name in ("jit", "pjit") else None


def _n_operations(closed: Any) -> int:
    def of(eqn: Any) -> int:
        if callee := _callee(eqn):
            return _n_operations(callee)
        size = max((v.aval.size for v in eqn.outvars if _is_small(v.aval)), default=1)
        return size * {"random_bits": 40, "random_split": 40}.get(eqn.primitive.name, 1)

    return sum(map(of, closed.jaxpr.eqns))


def _apply(eqn: Any, values: list[Any]) -> list[Any]:
    if callee := _callee(eqn):
        return _evaluate(callee, values)
    avals = [v.aval for v in (*eqn.invars, *eqn.outvars)]
    if all(map(_is_small, avals)):
        rule = _MOVES.get(eqn.primitive.name)
        if not any(map(is_key, avals)):
            rule = rule or _ARITHMETIC.get(eqn.primitive.name)
        parts = rule(eqn, *map(_parts_of, values, avals)) if rule else None
        if parts is not None:
            return [_Parts(x) for x in (parts if isinstance(parts, list) else [parts])]
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = eqn.primitive.bind(*functions, *map(_whole, values, avals), **params)
    return results if eqn.primitive.multiple_results else [results]


def _evaluate(closed: Any, values: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *values), strict=True))
    read = lambda v: v.val if isinstance(v, Literal) else known[v]
    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:  # The settings of JAX that it was written under.
            results = _apply(eqn, [read(v) for v in eqn.invars])
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


def scalarize(function: Callable[..., Any], first: Key | None = None) -> Callable[..., Any]:
    """Return `function`, computed on scalars where its arrays are small.

    If its first argument is a key, then `first` may say how to make that again.
    """

    def rewritten(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        if closed.effects or _n_operations(closed) > _MOST_OPERATIONS:
            return function(*args)
        values = jax.tree.leaves(args)
        values[:1] = [_Parts(_grid((), [first]))] if first else values[:1]
        results = map(_whole, _evaluate(closed, values), closed.out_avals)
        return jax.tree.unflatten(jax.tree.structure(shapes), list(results))

    return rewritten
