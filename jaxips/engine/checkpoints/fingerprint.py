"""Short stand-ins for data: a digest, which is exact, and a sketch, which forgives rounding."""

import contextlib
import copyreg
import dataclasses
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.traced.devices import to_host
from jaxips.pytree import Fixed

Sketch = list[list[float]]  # Sums of the numbers, each with how far rounding could move it.

_DEEPEST = 100  # Objects within objects. Python's own stack allows few more.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_NAMED = (type, types.ModuleType, types.BuiltinFunctionType, np.ufunc)
# A SciPy law holds NumPy's global generator, whose state differs in every process.
_GENERATORS = (np.random.RandomState, np.random.Generator)
_MOST_SUMS = 32
_GOLDEN = 0.6180339887498949  # Its multiples weigh the numbers, so that their order counts.


def digest(*parts: str | bytes) -> str:
    """Sixteen hexadecimal digits."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        hashed.update(b"\0")
    return hashed.hexdigest()[:16]


def fingerprint(value: Any, captures: bool = True) -> str:
    """A digest of all the data in `value`, the same in every process. No code enters it.

    With `captures`, the data of a function are its defaults and what it closes over.
    """
    known: dict[int, tuple[str, Any]] = {}  # Each object is kept, so that its id stays its own.

    def visit(value: Any, depth: int) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            array, mask = to_host(value), np.ma.getmask(value)
            return digest(f"{array.dtype}{array.shape}", array.tobytes(), mask.tobytes())
        if id(value) not in known:
            known[id(value)] = "itself", value
            kind, members = _members(value, captures) if depth < _DEEPEST else ("deep", [])
            parts = [visit(member, depth + 1) for member in members]
            unordered = isinstance(value, set | frozenset | dict)
            known[id(value)] = digest(kind, *(sorted(parts) if unordered else parts)), value
        return known[id(value)][0]

    return digest(visit(value, 0))


def _members(value: Any, captures: bool) -> tuple[str, Any]:
    """The kind of an object, with no module, since modules move; and what it holds."""
    kind = type(value).__name__
    if isinstance(value, Fixed):
        return kind, [value.value]
    if callable(value) and not captures:
        return "function", []
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    if isinstance(value, _NAMED):
        owner = getattr(value, "__self__", None)  # Of a method such as `table.get`.
        return "name", [value.__name__, None if isinstance(owner, types.ModuleType) else owner]
    if isinstance(value, types.MappingProxyType):
        return kind, [dict(value)]
    if isinstance(value, _GENERATORS):
        return kind, []
    if isinstance(value, types.FunctionType):
        held = [value.__defaults__, value.__kwdefaults__]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                held.append(cell.cell_contents)
        return kind, held
    if type(value) in (tuple, list, set, frozenset, dict):
        return kind, value.items() if isinstance(value, dict) else value
    if isinstance(value, np.ndarray):
        return kind, [value.shape, *value.flat]
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        return kind, [getattr(value, name, None) for name in fields]
    return kind, _as_pickled(value)


def _as_pickled(value: Any) -> list[Any]:
    """What pickle would keep of an object, which knows of slots and of types written in C."""
    reduced: Any
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # An open file or a lock is known by what attributes it has.
        reduced = None, (), getattr(value, "__dict__", None)
    if isinstance(reduced, str):
        return [reduced]
    arguments, state, items, entries = [*reduced, None, None, None][1:5]
    if isinstance(state, dict):
        lazy = lambda name: isinstance(getattr(type(value), name, None), functools.cached_property)
        state = {name: item for name, item in state.items() if not lazy(str(name))}
    return [arguments, state, list(items or ()), list(entries or ())]


def sketch(value: Any) -> Sketch:
    """A few sums over the numbers in a tree, and in the attributes of its objects."""
    sums: Sketch = []
    for i, array in enumerate(_numbers(value, 0)):
        is_rounded = jnp.issubdtype(array.dtype, jnp.inexact)
        precision = float(jnp.finfo(array.dtype if is_rounded else np.float64).eps)
        parts = np.stack([array.real, array.imag]) if array.dtype.kind == "c" else array
        x = np.nan_to_num(parts.astype(float).ravel(), nan=0.5, posinf=0.75, neginf=-0.75)
        x = np.clip(x, -1e290, 1e290) * (1 + (i + np.arange(x.size)) * _GOLDEN % 1)
        if i < _MOST_SUMS:
            sums.append([0.0, 0.0])
        sums[i % _MOST_SUMS][0] += float(x.sum())
        # The last third of the digits may differ between machines and between libraries.
        sums[i % _MOST_SUMS][1] += float(np.abs(x).sum()) * precision ** (2 / 3)
    return sums


def alike(first: Sketch, second: Sketch) -> bool:
    """Whether two sketches are of the same numbers, up to rounding."""
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(abs(a[0] - b[0]) <= max(a[1], b[1]) for a, b in pairs)


def _numbers(value: Any, depth: int) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, numbers.Number | np.ndarray | np.generic | jax.Array):
            array = to_host(leaf)
            if jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool:
                yield array
        elif depth < 4 and not callable(leaf) and not isinstance(leaf, types.ModuleType):
            yield from _numbers(dict(getattr(leaf, "__dict__", {})), depth + 1)
