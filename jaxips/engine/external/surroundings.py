"""The globals that a model's functions read, which pickle leaves behind.

A function of a module travels by its name, and finds the worker's globals and not the driver's.
One that matters only far in the tail shows in no trial step, so they are compared as well.
"""

import collections
import enum
import functools
import numbers
import os
import sys
import sysconfig
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.checkpoints.fingerprint import alike, sketch
from jaxips.engine.external import bytecode
from jaxips.model import ModelError
from jaxips.pytree import Fixed

_MOST_OBJECTS, _MOST_MEMBERS, _MOST_NAMED = 4096, 256, 4
_MOST_NUMBERS = 2**20  # Of an array. A larger one is thinned.
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_NEVER_THE_MODEL = frozenset(["jaxips", "jax", "numpy", "scipy", *sys.stdlib_module_names])


class Value(NamedTuple):
    """A number, a word, an array or a function, found under a global."""

    owner: str  # That global.
    text: str
    content: Any  # A sketch if it is of numbers, and else the text.
    binds: bool  # False if it may rightly differ, as a counter or a library's own state does.


Values = dict[str, Value]  # By the expression that gives each.


def _module_name(name: Any) -> str:
    return "__main__" if name == "__mp_main__" else str(name)  # A spawned worker's script.


def _plain(value: Any) -> tuple[str, Any] | None:
    """The text and the content of a value that has no members to visit."""
    if isinstance(value, list | tuple) and len(value) > _MOST_MEMBERS:
        is_numbers = all(isinstance(x, int | float) for x in value)
        value = np.array(value, float) if is_numbers else value
    if isinstance(value, int) and abs(value) < 2**30:  # It is the same as its float.
        return repr(value), sketch(float(value))
    if value is None or isinstance(value, str | int | enum.Enum | os.PathLike | np.dtype):
        text = hex(value) if type(value) is int and abs(value) > 2**64 else repr(value)
        return text, text
    if isinstance(value, numbers.Number | np.generic):
        return str(value), sketch(value) or str(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.name != "object":
        text = str(value) if value.size <= _MOST_NAMED else f"an array of shape {value.shape}"
        if isinstance(value, np.ndarray) and value.size > _MOST_NUMBERS:
            return text, sketch(value.flat[:: value.size // _MOST_NUMBERS])
        return text, sketch(value)
    if isinstance(value, np.ufunc | types.BuiltinFunctionType):
        return value.__name__, value.__name__
    return None


class _Search:
    """Goes breadth first and in a fixed order, so that every process names a value alike."""

    def __init__(self, roots: tuple[Any, ...]) -> None:
        self._found: list[tuple[tuple[str, ...], str, Any, bool]] = []
        self._written: set[str] = set()
        self._own: set[str] = set()  # Installed packages that the model's functions come from.
        self._names = {"__call__"}  # All those in the code that was found.
        self._unread = collections.defaultdict[str, list[Any]](list)  # Attributes, by name.
        self._seen: dict[Any, Any] = {}
        # Each with its path from a global, if it has one, the names in the code that led to it,
        # and whether it is the user's own data.
        self._queue: collections.deque[Any] = collections.deque(
            (root, (), frozenset(), True) for root in roots
        )
        while self._queue and len(self._seen) < _MOST_OBJECTS:
            self._visit(*self._queue.popleft())

    def values(self) -> Values:
        """All that was found under a global."""
        values = {}
        for path, text, content, is_own in self._found:
            is_written = any(part.strip(".[]") in self._written for part in path[1:])
            # Paths and hosts differ between machines, and None is what a worker's set-up replaces.
            binds = is_own and not is_written and text != "None" and os.sep not in text
            values["".join(path)] = Value("".join(path[:2]), text, content, binds)
        return values

    def _is_users(self, module: Any) -> bool:
        package = str(module).partition(".")[0]
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        is_installed = file.startswith(_LIBRARIES) or "-packages" in file
        return package not in _NEVER_THE_MODEL and (package in self._own or not is_installed)

    def _visit(self, value: Any, path: tuple[str, ...], names: Any, is_own: bool) -> None:
        if isinstance(value, types.FunctionType):
            plain: Any = (f"the function {value.__qualname__}",) * 2
        else:
            plain = _plain(value) if path else None
        if plain and path:
            self._found.append((path, plain[0], plain[1], is_own))
        if plain and not isinstance(value, types.FunctionType):
            return
        key = (id(value), names if isinstance(value, types.ModuleType) else bool(path))
        if key in self._seen or isinstance(value, int | float | str | np.ndarray | None):
            return
        self._seen[key] = value
        if isinstance(value, types.FunctionType):
            self._visit_function(value, path, is_own)
        elif isinstance(value, types.ModuleType):
            if value.__name__.partition(".")[0] not in _NEVER_THE_MODEL:
                self._visit_globals(vars(value), names, names, self._is_users(value.__name__))
        elif isinstance(value, type):
            self._visit_class(value, names, is_called=bool(path))
        else:
            self._visit_object(value, path, names, is_own)

    def _add(self, members: Any, path: tuple[str, ...], names: Any, is_own: bool) -> None:
        for part, member in list(members)[:_MOST_MEMBERS]:
            self._queue.append((member, path and (*path, part), names, is_own))

    def _add_attribute(self, name: str, *entry: Any) -> None:
        """It waits until some code is found that may read it."""
        (self._queue if name in self._names else self._unread[name]).append(entry)

    def _visit_globals(self, space: Any, wanted: Any, names: Any, is_own: bool) -> None:
        members = ((f".{name}", space[name]) for name in sorted(wanted) if name in space)
        shown = [(part, x) for part, x in members if not part.startswith(".__")]
        self._add(shown, (_module_name(space.get("__name__")),), names, is_own)

    def _visit_function(self, function: Any, path: tuple[str, ...], is_own: bool) -> None:
        module, code = function.__globals__.get("__name__"), function.__code__
        if not path:
            self._own.add(str(module).partition(".")[0])
        held = [(".__wrapped__", getattr(function, "__wrapped__", None))]
        if not self._is_users(module):
            self._add(held, (), frozenset(), is_own)
            return
        reading = bytecode.read(code)
        if not function.__name__.endswith("init__"):  # That writes only to a new object.
            self._written |= reading.written
        self._names |= reading.names
        for name in sorted(reading.names & self._unread.keys()):
            self._queue += self._unread.pop(name)
        self._visit_globals(function.__globals__, reading.loaded, reading.names, True)
        imported = [("", sys.modules[name]) for name in sorted(reading.names & sys.modules.keys())]
        self._add(imported, (), reading.names, True)
        if "<" not in function.__qualname__:  # It travels by name, so even its code may be old.
            path = (_module_name(module), f".{function.__qualname__}")
            held.append((" (the numbers in its code)", np.array(reading.floats)))
        held += [(".__defaults__", function.__defaults__ or ())]
        held += [(".__kwdefaults__", function.__kwdefaults__ or {}), ("", vars(function))]
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        held += [(f".{name}", x.cell_contents) for name, x in cells if _is_filled(x)]
        self._add(held, path, reading.names, is_own)

    def _visit_class(self, kind: type, names: Any, is_called: bool) -> None:
        for base in filter(lambda base: self._is_users(base.__module__), kind.__mro__):
            for name, member in sorted(vars(base).items()):
                path = (_module_name(base.__module__), f".{base.__qualname__}", f".{name}")
                entry = (member.fget if isinstance(member, property) else member, path, names, True)
                if is_called and name.endswith("init__"):
                    self._queue.append(entry)
                elif name == "__call__" or not name.startswith("__"):
                    self._add_attribute(name, *entry)

    def _visit_object(self, value: Any, path: tuple[str, ...], names: Any, is_own: bool) -> None:
        kind = type(value)
        if isinstance(value, dict):
            plain = [key for key in list(value) if isinstance(key, str | int | float | tuple)]
            members = [(f"[{key!r}]", value[key]) for key in sorted(plain, key=repr)]
        elif isinstance(value, list | tuple):
            members = [(f"[{i}]", member) for i, member in enumerate(value[:_MOST_MEMBERS])]
        elif isinstance(value, functools.partial):
            members = [(f".{name}", getattr(value, name)) for name in ("func", "args", "keywords")]
        elif isinstance(value, types.MethodType):
            members = [(".__self__", value.__self__), (".__func__", value.__func__)]
        elif isinstance(value, staticmethod | classmethod):
            members = [(".__func__", value.__func__)]
        elif isinstance(value, Fixed):
            members = [(".value", value.value)]
        else:
            if not path and callable(value):
                self._own.add(kind.__module__.partition(".")[0])
            is_bare = kind is types.SimpleNamespace or kind.__module__ == "argparse"
            is_own = is_own and (not path or is_bare or self._is_users(kind.__module__))
            members = [(f".{name}", member) for name, member in _attributes(value)]
            if path and is_own:
                for part, member in members:
                    self._add_attribute(part[1:], member, (*path, part), names, is_own)
                members = []
        self._add(members, path, names, is_own)
        self._queue.append((kind, (), names, is_own))


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _attributes(value: Any) -> list[tuple[str, Any]]:
    try:
        state: Any = object.__getstate__(value)
    except TypeError:  # Its type is written in C.
        state = getattr(value, "__dict__", None)
    parts = state if isinstance(state, tuple) else (state,)
    return sorted({str(k): x for part in parts for k, x in dict(part or {}).items()}.items())


def of(functions: tuple[Any, ...]) -> Values:
    """What these functions, and those that they call, would find in this process."""
    return _Search(functions).values()


def binding(values: Values, scratch: set[str]) -> Values:
    """Those that must be the same on a worker. The globals in `scratch` need not be."""
    return {name: x for name, x in values.items() if x.binds and x.owner not in scratch}


def _differ(one: Value, other: Value) -> bool:
    if isinstance(one.content, list) and isinstance(other.content, list):
        return not alike(one.content, other.content)
    return bool(one.content != other.content)


def changed(before: Values, after: Values) -> set[str]:
    """The globals under which anything has changed."""
    added = {(before | after)[name].owner for name in before.keys() ^ after.keys()}
    shared = before.keys() & after.keys()
    return added | {before[name].owner for name in shared if _differ(before[name], after[name])}


def differences(ours: Values, theirs: Values, scratch: set[str]) -> list[str]:
    """A phrase for each value of the driver that a worker has otherwise, the likeliest first."""
    names = [name for name in ours if name in theirs and _differ(ours[name], theirs[name])]
    names.sort(key=lambda name: (ours[name].owner in scratch, not ours[name].binds))
    phrase = lambda name, here, there: (
        f"{name} is {here} here and {there} there" if here != there else f"{name} differs"
    )
    return [phrase(name, ours[name].text, theirs[name].text) for name in names[:_MOST_NAMED]]


def require(expected: Values, found: Values) -> None:
    """Refuse to work in this process, unless it has the driver's values."""
    if phrases := differences(expected, found, set()):
        raise refusal(phrases)


def refusal(phrases: list[str], call: str = "") -> ModelError:
    """The error for workers whose globals differ so, or on which this call gave another result."""
    result = f"the {call} gives another result there from the same seed" * bool(call)
    evidence = "; ".join([*phrases, result] if call else phrases)
    unknown = (
        " No global that it reads was seen to differ, so look at environment variables, files, "
        "the versions of packages, and code that was edited after the workers started."
    )
    return ModelError(
        f"The workers see another model than this process: {evidence}."
        f"{unknown * (not phrases)} A worker imports modules for itself, and misses what is "
        "changed here afterwards. Put such values in the model's args, or set them on the workers "
        "too, by a pool's initializer or Dask's client.run. What is meant to differ, such as a "
        "worker's number, should be looked up inside the function and not kept in a global."
    )
