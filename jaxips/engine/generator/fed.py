"""`FedGenerator`: a `numpy.random.Generator` whose samplers read a tape.

Each sampler first runs as NumPy wrote it. That checks the arguments, settles the shape and the
type of the result, and gives the result itself if the draw is left alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxips.engine.generator import joint
from jaxips.engine.generator.proof import has_numpys_law
from jaxips.engine.generator.quantiles import QUANTILES, n_integers
from jaxips.engine.generator.rarer import N_NUMBERS, RARER, sampler_of
from jaxips.engine.generator.tape import WIDE, Tape

# A choice among more than the first may be a seed, and one among more than the second surely is.
_FEW_INTEGERS, _MOST_INTEGERS = 2**10, 2**29
_OWN_BITS: Any = Generator.__dict__["bit_generator"]
_PLAIN = frozenset([float, int, bool, str, type, type(None)])
_NO_WARNINGS = frozenset(["standard_normal", "random"])  # Their arithmetic cannot overflow.
_NOT_NUMBERS = ("size", "dtype", "out", "method")


class FedGenerator(Generator):
    """What a steered simulator is given as its `rng`."""

    def __init__(self, bits: Any, tape: Tape | None = None, name: str = "rng") -> None:
        super().__init__(bits)
        self.tape, self.name, self._n_spawned = tape or Tape({}, None, None), name, 0

    @property
    def bit_generator(self) -> Any:
        """Whoever holds it can rewind it or seed it, so nothing more is steered in this call."""
        self.tape.cut()
        return _OWN_BITS.__get__(self)

    def __reduce__(self) -> Any:
        """A copy is a plain generator, and draws what this one draws from now on."""
        return Generator(self.bit_generator).__reduce__()

    def __setstate__(self, state: Any) -> None:
        Generator(self.bit_generator).__setstate__(state)

    def __repr__(self) -> str:
        return "Generator(steered by jaxips)"

    __str__ = __repr__

    def spawn(self, n_children: int) -> list[Generator]:
        """Each child has places of its own, so children may draw in any order."""
        first, children = self._n_spawned, _OWN_BITS.__get__(self).spawn(n_children)
        self._n_spawned += n_children
        return [
            FedGenerator(bits, self.tape, f"{self.name}.spawn[{first + i}]")
            for i, bits in enumerate(children)
        ]

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        """With replacement, NumPy's own goes through `integers` or `random`."""
        if replace:
            return super().choice(a, size, replace, p, axis, shuffle)
        value, draw = self._plain().choice(a, size, False, p, axis, shuffle), _Draw(self, "choice")
        items, shape = np.asarray(a), np.empty(() if size is None else size, []).shape
        chosen: Any = None
        if shuffle or p is not None:  # Otherwise the order is that of NumPy's algorithm.
            n = items.shape[axis] if items.ndim else int(items)
            chosen = joint.without_replacement(draw.numbers, items, n, int(np.prod(shape)), p)
        if draw.is_left(chosen):
            return value
        index = int(chosen[0]) if size is None else chosen.reshape(shape)
        picked = np.take(items, index, axis) if items.ndim else index
        return np.asarray(picked, value.dtype) if isinstance(value, np.ndarray) else picked

    def shuffle(self, x: Any, axis: int = 0) -> None:
        """Of a list or an array. Any other sequence is left alone."""
        draw = _Draw(self, "shuffle")
        if draw.is_left(joint.shuffled(draw.numbers, x, axis) or None):
            self._plain().shuffle(x, axis)

    def permuted(self, x: Any, *, axis: int | None = None, out: Any = None) -> Any:
        """`out` may be x itself."""
        items, draw = np.array(x), _Draw(self, "permuted")
        value = self._plain().permuted(x, axis=axis, out=out)
        ordered: Any = joint.permuted(draw.numbers, items, axis) if items.ndim else None
        if not draw.is_left(ordered):
            value[...] = ordered.reshape(value.shape)
        return value

    def _plain(self) -> Generator:
        return Generator(_OWN_BITS.__get__(self))


class _Draw:
    """One call of a sampler of a vector or an order."""

    def __init__(self, rng: FedGenerator, name: str) -> None:
        self._rng, self._law, self._is_noted = rng, f"{rng.name}.{name}", False

    def numbers(self, shape: tuple[int, ...], has_rows: bool) -> Any:
        self._is_noted = True
        return self._rng.tape.take(self._law, shape, self._rng, has_rows)

    def is_left(self, result: Any) -> bool:
        if not self._is_noted:
            self._rng.tape.leave(self._law)
        return result is None


def _number(value: Any) -> Any:
    """A parameter as NumPy reads it: a list is an array, and a short type does not round."""
    if type(value) in _PLAIN:
        return value
    array = np.asarray(value)
    if array.dtype == np.int64 and array.size and array.max() > 2**53:  # A float would round it.
        return array[()]
    return array.astype(float, copy=False)[()] if array.dtype.kind in "biuf" else value


def _steered(name: str) -> Callable[..., Any]:
    native, may_warn = getattr(Generator, name), name not in _NO_WARNINGS
    is_integers, several = name == "integers", (N_NUMBERS[name],) if name in N_NUMBERS else ()

    @functools.wraps(native)
    def sampler(self: FedGenerator, *args: Any, **kwargs: Any) -> Any:
        value, law = native(self, *args, **kwargs), f"{self.name}.{name}"
        if may_warn and not is_integers:
            args = tuple(map(_number, args))
            kwargs = {k: v if k in _NOT_NUMBERS else _number(v) for k, v in kwargs.items()}
        count = np.max(1.0 * n_integers(*args, **kwargs), initial=0) if is_integers else 0
        if count > _MOST_INTEGERS or not has_numpys_law(name, args, kwargs):
            self.tape.leave(law)
            return value
        is_array = isinstance(value, np.ndarray)
        shape = (*value.shape, *several) if is_array else several
        z = self.tape.take(law + WIDE if count > _FEW_INTEGERS else law, shape, self, is_array)
        if z is None:
            return value
        if name == "random" and np.dtype(args[1] if args[1:] else kwargs.get("dtype")) == "f4":
            self.tape.is_short = True
            if self.tape.widens:
                return sampler_of(name)(z)
        if may_warn:
            with np.errstate(all="ignore"):  # As in NumPy's own, whatever the user has set.
                steered = sampler_of(name)(z, *args, **kwargs)
        else:
            steered = sampler_of(name)(z, *args, **kwargs)
        if not is_array:
            return type(value)(steered)
        value[...] = steered
        return value

    return sampler


def _joint(name: str) -> Callable[..., Any]:
    native = getattr(Generator, name)

    @functools.wraps(native)
    def sampler(self: FedGenerator, *args: Any, **kwargs: Any) -> Any:
        value, draw = native(self._plain(), *args, **kwargs), _Draw(self, name)
        with np.errstate(all="ignore"):
            steered = joint.JOINT[name](draw.numbers, value, *args, **kwargs)
        return value if draw.is_left(steered) else steered

    return sampler


def _left_alone(name: str) -> Callable[..., Any]:
    native = getattr(Generator, name)

    @functools.wraps(native)
    def sampler(self: FedGenerator, *args: Any, **kwargs: Any) -> Any:
        self.tape.leave(f"{self.name}.{name}")
        return native(self._plain(), *args, **kwargs)

    return sampler


# NumPy's multivariate_normal goes through standard_normal. A sampler of a later NumPy is noted.
for _name in dir(Generator):
    if _name in QUANTILES or _name in RARER:
        setattr(FedGenerator, _name, _steered(_name))
    elif _name in joint.JOINT:
        setattr(FedGenerator, _name, _joint(_name))
    elif _name[0] != "_" and _name not in (*vars(FedGenerator), "multivariate_normal"):
        setattr(FedGenerator, _name, _left_alone(_name))
