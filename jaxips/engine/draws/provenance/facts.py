"""What is known of a key or a whole number before the program runs, in every turn of its loops."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.checks import is_traced
from jaxips.engine.draws import jaxprs
from jaxips.engine.traced.moves import MOVES

KEYS, WORDS, WHOLE = "keys", "words", "whole"

# Of these operands the result holds elements. The others say which.
_MOVED = {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "select_n": slice(1, None),
    **dict.fromkeys(("copy", "pad", "tile", *MOVES), slice(None)),
}
_LARGEST = 2**20  # Of a constant that is worth following. A larger one is data.
_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


class Fact(NamedTuple):
    """An array of int64, (channels, *turns, *shape). An axis of turns has length 1 if all agree.

    Keys have one channel, their names, which are even. The two words of a key are its name and
    the next number. A whole number is offset + scale × an unknown, and its channels are the offset,
    the scale, the unknown's name, and the name that a loop's counter keeps from turn to turn.
    """

    kind: str
    data: np.ndarray

    @property
    def is_exact(self) -> bool:
        """Whether it is a whole number with no unknown in it."""
        return self.kind == WHOLE and not self.data[1].any()


def mix(*parts: Any) -> np.ndarray:
    """An even hash of integers, element by element."""
    hashed = np.ones(1, np.uint64)
    for part in parts:
        hashed = hashed * _MULTIPLIERS[0] + np.asarray(part, np.int64).astype(np.uint64)
        for multiplier in _MULTIPLIERS[1:]:
            hashed = (hashed ^ (hashed >> np.uint64(30))) * multiplier
    return (hashed ^ (hashed >> np.uint64(31))).view(np.int64) & ~1


def counting(shape: tuple[int, ...]) -> np.ndarray:
    """The flat index of each element."""
    return np.arange(math.prod(shape)).reshape(shape)


def whole(offset: Any, scale: Any = 0, unknown: Any = 0, counter: Any = 0) -> Fact:
    """A whole number from its channels."""
    channels = np.broadcast_arrays(offset, scale, unknown, counter)
    return Fact(WHOLE, np.stack(channels).astype(np.int64))


def is_whole(atom: Any) -> bool:
    """Whether a variable holds integers or booleans."""
    return jaxprs.has_dtype(atom, jnp.integer) or jaxprs.has_dtype(atom, jnp.bool_)


def constant(atom: Any, value: Any, depth: int) -> Fact | None:
    """A constant of the program, within `depth` loops."""
    if not is_whole(atom) or is_traced(value) or atom.aval.size > _LARGEST:
        return None
    return whole(np.asarray(value).reshape((1,) * depth + atom.aval.shape))


def moved_operands(eqn: Any) -> range:
    """The operands whose elements `eqn` merely moves about, if that is all it does."""
    return range(len(eqn.invars))[_MOVED.get(eqn.primitive.name, slice(0))]


def _computed(eqn: Any, operands: list[np.ndarray], depth: int) -> list[np.ndarray]:
    """What JAX makes of these arrays, in each turn."""
    turns = np.broadcast_shapes(*(x.shape[:depth] for x in operands), (1,) * depth)
    axes = [0 if math.prod(x.shape[:depth]) > 1 else None for x in operands]
    rows = [
        x[(0,) * depth]
        if axis is None
        else np.broadcast_to(x, turns + x.shape[depth:]).reshape(-1, *x.shape[depth:])
        for x, axis in zip(operands, axes, strict=True)
    ]
    with jax.core.eval_context():
        apply = jax.vmap(lambda xs: jaxprs.bind(eqn, xs), (axes,), axis_size=math.prod(turns))
        return [np.asarray(x).reshape(turns + x.shape[1:]) for x in apply(rows)]


def moved(eqn: Any, facts: list[Any], depth: int) -> list[Fact] | None:
    """The results of an equation that moves elements, if it is known which go where."""
    sources = [facts[i] for i in moved_operands(eqn)]
    indices = [i for i in range(len(facts)) if i not in moved_operands(eqn)]
    if len({fact.kind for fact in sources}) > 1 or not all(facts[i].is_exact for i in indices):
        return None
    places, first = [], 0
    for i, (fact, v) in enumerate(zip(facts, eqn.invars, strict=True)):
        if i in indices:
            places.append(fact.data[0].astype(v.aval.dtype))
        else:
            places.append(first + counting((1,) * depth + v.aval.shape).astype(np.int32))
            first += v.aval.size
    if rule := MOVES.get(eqn.primitive.name):
        found = rule(eqn, *(x[(0,) * depth + (...,)] for x in places))
        found = [x[(None,) * depth] for x in (found if isinstance(found, list) else [found])]
    else:
        beyond = {"fill_value": -1} if "fill_value" in eqn.params else {}
        found = _computed(eqn.replace(params=eqn.params | beyond), places, depth)
    if not first or any((x < 0).any() for x in found):
        return None
    flat = lambda x: x.reshape(*x.shape[: 1 + depth], -1)
    lead = np.broadcast_shapes(*(fact.data.shape[: 1 + depth] for fact in sources))
    rows = [flat(fact.data) for fact in sources]
    pool = np.concatenate([np.broadcast_to(x, lead + x.shape[-1:]) for x in rows], -1)
    taken = [np.take_along_axis(pool, flat(x[None]), -1) for x in found]
    shapes = (v.aval.shape for v in eqn.outvars)
    return [
        Fact(sources[0].kind, x.reshape(x.shape[:-1] + shape))
        for x, shape in zip(taken, shapes, strict=True)
    ]


def aligned(fact: Fact, depth: int, shape: tuple[int, ...]) -> np.ndarray:
    """The data of an operand, broadcast to the shape of an elementwise result."""
    lead, own = fact.data.shape[: 1 + depth], fact.data.shape[1 + depth :]
    data = fact.data.reshape(lead + (1,) * (len(shape) - len(own)) + own)
    return np.broadcast_to(data, lead + shape)


def _linear(eqn: Any, operands: list[np.ndarray]) -> Fact | None:
    """A sum or a product with at most one unknown."""
    name, (a, b) = eqn.primitive.name, (operands[0], operands[-1])
    if name == "convert_element_type":
        return Fact(WHOLE, a)
    if name not in ("add", "sub", "mul") or (a[1].any() and b[1].any()):
        return None
    sign = -1 if name == "sub" else 1
    if name == "mul":
        offset, scale = a[0] * b[0], a[1] * b[0] + b[1] * a[0]
    else:
        offset, scale = a[0] + sign * b[0], a[1] + sign * b[1]
    return whole(offset, scale, *((a[2:] + b[2:]) * (scale != 0)))


def arithmetic(eqn: Any, facts: list[Fact], depth: int) -> list[Fact] | None:
    """The results of an equation from whole numbers to whole numbers, if they can be told."""
    out = eqn.outvars[0].aval
    if eqn.primitive.name in ("add", "sub", "mul", "convert_element_type"):
        result = _linear(eqn, [aligned(fact, depth, out.shape) for fact in facts])
        if result and result.is_exact:
            return [whole(result.data[0].astype(out.dtype))]
        return [result] if result and out.dtype.itemsize >= 4 else None  # Or it could soon wrap.
    if eqn.effects or not all(fact.is_exact for fact in facts):
        return None
    operands = [x.data[0].astype(v.aval.dtype) for x, v in zip(facts, eqn.invars, strict=True)]
    return [whole(x) for x in _computed(eqn, operands, depth)]
