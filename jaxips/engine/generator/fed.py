"""`FedGenerator`: a `numpy.random.Generator` whose samplers read a tape.

Each sampler first runs as NumPy wrote it. That checks the arguments, settles the shape and the
type of the result, and gives the result itself if the draw is left alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxips.engine.generator.proof import has_numpys_law
from jaxips.engine.generator.quantiles import QUANTILES, n_integers
from jaxips.engine.generator.tape import Tape

_MOST_INTEGERS = 2**10  # A choice among more is likely a seed, of which no value is near another.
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
        self, a: Any, size: Any = None, replace: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """With replacement, NumPy's own goes through `integers` or `random`."""
        if replace:
            return super().choice(a, size, replace, *args, **kwargs)
        self.tape.leave(f"{self.name}.choice")
        return Generator(_OWN_BITS.__get__(self)).choice(a, size, replace, *args, **kwargs)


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
    is_integers = name == "integers"

    @functools.wraps(native)
    def sampler(self: FedGenerator, *args: Any, **kwargs: Any) -> Any:
        value, law = native(self, *args, **kwargs), f"{self.name}.{name}"
        if may_warn and not is_integers:
            args = tuple(map(_number, args))
            kwargs = {k: v if k in _NOT_NUMBERS else _number(v) for k, v in kwargs.items()}
        is_a_seed = is_integers and np.any(n_integers(*args, **kwargs) > _MOST_INTEGERS)
        if is_a_seed or not has_numpys_law(name, args, kwargs):
            self.tape.leave(law)
            return value
        is_array = isinstance(value, np.ndarray)
        z = self.tape.take(law, value.shape if is_array else (), self)
        if z is None:
            return value
        if name == "random" and np.dtype(args[1] if args[1:] else kwargs.get("dtype")) == "f4":
            self.tape.is_short = True
            if self.tape.widens:
                return QUANTILES[name](z)
        if may_warn:
            with np.errstate(all="ignore"):  # As in NumPy's own, whatever the user has set.
                steered = QUANTILES[name](z, *args, **kwargs)
        else:
            steered = QUANTILES[name](z, *args, **kwargs)
        if not is_array:
            return type(value)(steered)
        value[...] = steered
        return value

    return sampler


def _left_alone(name: str) -> Callable[..., Any]:
    native = getattr(Generator, name)

    @functools.wraps(native)
    def sampler(self: FedGenerator, *args: Any, **kwargs: Any) -> Any:
        self.tape.leave(f"{self.name}.{name}")
        return native(Generator(_OWN_BITS.__get__(self)), *args, **kwargs)

    return sampler


# NumPy's multivariate_normal goes through standard_normal. A sampler of a later NumPy is noted.
for _name in dir(Generator):
    if _name in QUANTILES:
        setattr(FedGenerator, _name, _steered(_name))
    elif _name[0] != "_" and _name not in (*vars(FedGenerator), "multivariate_normal"):
        setattr(FedGenerator, _name, _left_alone(_name))
