"""A quick look at all the Python data that a function could read, to tell whether any changed."""

import functools
import gc
import sys
import types
import zlib
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_FIXED = (jax.Array, types.CodeType, np.ufunc, types.EllipsisType)  # They cannot change.
_HOLDERS = (dict, list, tuple, set, frozenset, functools.partial, types.MethodType, types.CellType)
_HOLDERS += (property, staticmethod, classmethod, types.SimpleNamespace, slice)  # type: ignore[assignment]
# Packages whose own settings no model depends on, unless JAX already keeps track of them.
_TRUSTED = frozenset(["jax", "jaxlib", "jaxips", "numpy", "scipy", "ml_dtypes", "builtins", "math"])
_TRUSTED |= {"abc", "collections", "dataclasses", "functools", "itertools", "operator", "typing"}
# Code with one of these names may read what no walk through memory can find.
_INDIRECT = frozenset(["eval", "getattr", "globals", "vars", "open", "load", "loadtxt", "fromfile"])
_MOST_OBJECTS = 20_000
_MADE_IN_PYTHON = 1 << 9  # Of a type's flags.


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """Those of the globals and the attributes that some code, or code inside it, mentions."""
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


@functools.lru_cache(maxsize=4096)
def _shows_its_data(kind: Any) -> bool:
    """Whether the collector can see all that an object of this type holds."""
    is_python = lambda base: base.__flags__ & _MADE_IN_PYTHON and "__module__" in vars(base)
    return all(base in (object, *_HOLDERS) or is_python(base) for base in kind.__mro__)


class Snapshot:
    """What can be reached from an object: through closures, globals, attributes and containers.

    Attributes:
        marks: Equal for two snapshots if nothing that they saw has changed.
        is_whole: False if there may be more, such as a file or the inside of an extension's type.
        arrays: NumPy's, of numbers.
    """

    def __init__(self, root: Any) -> None:
        self.marks: list[Any] = []
        self.is_whole = True
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, Any] = {}  # Each is kept, so that its id stays its own.
        self._names: dict[str, None] = {"__call__": None, "__getattr__": None, "__getitem__": None}
        self._spaces: list[Any] = []  # Modules and classes, of which only named members are read.
        waiting, looked = [root], (0, 0)
        while waiting and len(self.marks) < _MOST_OBJECTS:
            waiting += self._visit(waiting.pop())
            if not waiting and looked != (looked := (len(self._names), len(self._spaces))):
                waiting = [x[name] for x in self._spaces for name in self._names if name in x]
        self.is_whole &= not waiting and _INDIRECT.isdisjoint(self._names)

    def _visit(self, x: Any) -> list[Any]:
        """Mark an object, and return what it holds."""
        if isinstance(x, _PLAIN):
            self.marks.append((type(x), x if isinstance(x, str | bytes | int) else repr(x)))
            return []
        if id(x) in self._seen:
            self.marks.append(self._seen[id(x)][0])
            return []
        self._seen[id(x)] = len(self._seen), x
        if isinstance(x, (*_FIXED, type)) or not (
            isinstance(x, np.ndarray) or _shows_its_data(x.__class__)
        ):
            self.marks.append((id(x),))
        held = self._contents(x)
        self.marks.append((type(x), len(held)))
        return held

    def _contents(self, x: Any) -> list[Any]:
        if isinstance(x, _FIXED):
            return []
        if isinstance(x, np.ndarray):
            if x.dtype.hasobject:
                return x.ravel().tolist()
            self.arrays += [x] if type(x) is np.ndarray and x.dtype.kind in "iufc" else []
            self.marks.append((x.shape, x.dtype, zlib.crc32(x.ravel().view(np.uint8).data)))
            return [vars(x)] if hasattr(x, "__dict__") else []
        if isinstance(x, types.FunctionType):
            return self._of_function(x)
        if isinstance(x, types.ModuleType | type):
            package = _package(x.__module__ if isinstance(x, type) else x.__name__)
            if package in _TRUSTED:
                return []
            if package in sys.stdlib_module_names:  # Such as `os` or `time`.
                self.is_whole &= isinstance(x, type)
                return []
            self._spaces.append(vars(x))
            return list(x.__bases__) if isinstance(x, type) else []
        if isinstance(x, types.BuiltinFunctionType):
            return [x.__self__]
        if isinstance(x, dict):
            return [type(x), *x, *x.values()]
        if _package(type(x).__module__) in ("jax", "jaxlib") and hasattr(x, "__wrapped__"):
            return [x.__wrapped__]
        self.is_whole &= _shows_its_data(x.__class__)
        return gc.get_referents(x)

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        held: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
        held += function.__closure__ or ()
        space = function.__globals__
        if _package(space.get("__name__")) in _TRUSTED:
            return held
        names = _names(function.__code__)
        self._names.update(dict.fromkeys(names))
        # A module may be imported inside the function.
        imported = (sys.modules.get(name) for name in names if name not in sys.stdlib_module_names)
        return [*held, vars(function), *map(space.get, names), *filter(None, imported)]
