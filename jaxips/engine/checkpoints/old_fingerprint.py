"""How format 1 knew a function: by its bytecode. Its folders hold these digests, so never edit."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxips.pytree import Fixed

_DEEPEST = 12
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)


def fingerprint(value: Any) -> str:
    """A digest of data by its values, and of a function by its code and what it captures."""
    digest = hashlib.sha256()
    for part in _parts(value, (), captured=False):
        digest.update(part if isinstance(part, bytes) else part.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def has_bytecode(value: Any) -> bool:
    """Whether the digest of `value` depends on the version of Python."""
    return any(isinstance(part, _Bytecode) for part in _parts(value, (), captured=False))


class _Bytecode(str):
    """Marks the part of a digest that is code."""


def _is_library(owner: Any) -> bool:
    """Whether a function or class is installed code, which its name is enough to identify."""
    name = getattr(owner, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    return package == "jaxips" or package in sys.stdlib_module_names or "-packages" in file


def _parts(value: Any, outer: tuple[int, ...], captured: bool) -> Iterator[str | bytes]:
    """What identifies `value`. `outer` holds the identities of the objects that contain it."""
    if type(value) in _PLAIN:
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif isinstance(value, _Bytecode):
        yield value
    elif isinstance(value, os.PathLike):
        yield os.fspath(value)
    elif id(value) not in outer and len(outer) < _DEEPEST:
        is_function = isinstance(value, types.FunctionType)
        for member in _members(value, captured):
            yield from _parts(member, (*outer, id(value)), captured or is_function)


def _members(value: Any, captured: bool) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return _function_members(value)
    if isinstance(value, types.CodeType):
        return [_Bytecode(repr(value.co_code)), value.co_names, value.co_consts]
    if isinstance(value, Fixed):
        return [value.value]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if isinstance(value, frozenset | set):
        return [] if captured and isinstance(value, set) else sorted(map(fingerprint, value))
    if isinstance(value, tuple) or (isinstance(value, list | np.ndarray) and not captured):
        return [len(value), *value]
    if isinstance(value, dict):
        return _entries(value, captured)
    kind = type(value)
    own_code = None if _is_library(kind) else getattr(value, "__call__", None)  # noqa: B004
    members = [kind.__name__, getattr(own_code, "__func__", None)]
    if dataclasses.is_dataclass(value):
        return members + [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [*members, value.__wrapped__]
    if captured and _is_library(kind):
        return members
    return members + _entries(getattr(value, "__dict__", {}), captured or callable(value))


def _entries(mapping: dict[Any, Any], captured: bool) -> list[Any]:
    """A captured dictionary's integers and lists may be counters and logs, and so are left out."""
    if captured:
        kept = lambda k, v: isinstance(k, str) and type(v) not in (int, list)
        mapping = {k: v for k, v in mapping.items() if kept(k, v)}
    return [part for name in sorted(mapping, key=fingerprint) for part in (name, mapping[name])]


def _function_members(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    captures = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            captures[name] = cell.cell_contents
    if _is_library(function):
        return [function.__qualname__, *captures.values()]
    operations = list(_operations(code))
    for kind, name in operations:
        if kind == "LOAD_GLOBAL" and name in function.__globals__:
            captures[name] = function.__globals__[name]
    changed = {name for kind, name in operations if kind in ("STORE_GLOBAL", "STORE_DEREF")}
    steady = [value for name, value in captures.items() if name not in changed]
    keywords = tuple(sorted((function.__kwdefaults__ or {}).items()))
    return [code, function.__defaults__, keywords, *steady]


def _operations(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    for instruction in dis.get_instructions(code):
        yield instruction.opname, instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _operations(constant)
