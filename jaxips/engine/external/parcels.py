"""How the model goes to another process, and how a failure comes back."""

import functools
import pickle
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

import cloudpickle

from jaxips.engine.external import packing
from jaxips.engine.external.work import Task

_WHAT = "The model, the potential or the record"


def pack(task: Task, by_name: bool = False) -> bytes:
    """Pickle a task. What `__main__` defines goes whole, with the present values of its globals.

    A worker may have no `__main__`, or one that ran only down to the script's guard.
    """
    if by_name:
        return packing.freeze(_WHAT, task)
    try:
        return packing.freeze(_WHAT, task, cloudpickle)
    except TypeError:  # A global such as an open file, which a worker that imports it makes anew.
        return packing.freeze(_WHAT, task)


@functools.lru_cache(maxsize=1)
def unpack(packed: bytes) -> Any:
    """The task, loaded once for all the pieces of a run."""
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"A worker cannot load the model, the potential or the record: {error}. Install their "
            "modules on every worker. A function of a notebook or a script must use no global "
            "that cannot be pickled, such as an open file or a lock."
        ) from error


class WorkerTraceback(Exception):
    """Where a worker raised an error."""


class Failure:
    """An error as a result. It holds no frame, and so no population."""

    def __init__(self, error: Exception) -> None:
        self._text = "".join(traceback.format_exception(error))
        error.__traceback__ = error.__cause__ = error.__context__ = None
        self._pickled = packing.freeze("The error", error, cloudpickle)

    def throw(self) -> NoReturn:
        """Raise the error here."""
        raise pickle.loads(self._pickled) from WorkerTraceback("\n" + self._text)


def attempt(function: Callable[..., Any], task: Task | bytes, *args: Any) -> Any:
    """`function(task, *args)`, or its `Failure`."""
    try:
        return function(unpack(task) if isinstance(task, bytes) else task, *args)
    except Exception as error:
        return Failure(error)


class Sealed:
    """Arrives as the value itself, but travels by cloudpickle, whatever the executor uses."""

    def __init__(self, value: Any) -> None:
        self._pickled = packing.freeze("The state or the record", value, cloudpickle)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickled,)
