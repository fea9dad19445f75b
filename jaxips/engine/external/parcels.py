"""How the model goes to another process, and how a failure comes back."""

import contextlib
import functools
import pickle
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import jax
import numpy as np

from jaxips.engine.external import packing, surroundings
from jaxips.engine.external.work import Task

_WHAT = "The model, the potential or the record"

# Those of JAX's settings that change what a function returns. Each has a context of this name.
_JAX_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
)


class Settings(NamedTuple):
    """JAX's settings and NumPy's treatment of errors. Neither reaches even another thread."""

    of_jax: tuple[Any, ...]
    of_numpy: tuple[tuple[str, Any], ...]

    @classmethod
    def here(cls) -> "Settings":
        """Those of this thread."""
        of_jax = tuple(getattr(jax.config, f"jax_{name}") for name in _JAX_SETTINGS)
        # A callback for errors does not travel.
        modes = {kind: mode for kind, mode in np.geterr().items() if mode not in ("call", "log")}
        return cls(of_jax, tuple(modes.items()))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Make them this thread's for a while."""
        with np.errstate(**dict(self.of_numpy)), contextlib.ExitStack() as stack:
            for name, value in zip(_JAX_SETTINGS, self.of_jax, strict=True):
                if value != getattr(jax.config, f"jax_{name}"):
                    stack.enter_context(getattr(jax, name)(value))
            yield


class _Parcel(NamedTuple):
    call: str  # Tells it from an equal one of an earlier call, which a worker may have kept.
    settings: Settings
    expected: surroundings.Values  # What the task's functions must find on a worker.
    task: bytes


def pack(task: Task, call: str, expected: surroundings.Values, by_name: bool = False) -> bytes:
    """A task as it travels, with all that makes it the driver's."""
    return pickle.dumps(_Parcel(call, Settings.here(), expected, _pickled(task, by_name)))


def _pickled(task: Task, by_name: bool) -> bytes:
    """What `__main__` defines goes whole, with the present values of its globals.

    A worker may have no `__main__`, or one that ran only down to the script's guard.
    """
    if by_name:
        return packing.freeze(_WHAT, task)
    try:
        return packing.freeze(_WHAT, task, cloudpickle)
    except TypeError:  # A global such as an open file, which a worker that imports it makes anew.
        return packing.freeze(_WHAT, task)


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes) -> tuple[Task, Settings]:
    """The task, loaded and checked once for all the pieces of a run."""
    parcel = pickle.loads(packed)
    with parcel.settings.applied():
        task = _load(parcel.task)
        if parcel.expected:
            surroundings.require(parcel.expected, surroundings.of(task.functions))
    return task, parcel.settings


def _load(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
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


def attempt(function: Callable[..., Any], packed: bytes, *args: Any) -> Any:
    """`function(task, *args)`, or its `Failure`."""
    try:
        task, settings = _unpack(packed)
        with settings.applied():
            return function(task, *args)
    except Exception as error:
        return Failure(error)


class Sealed:
    """Arrives as the value itself, but travels by cloudpickle, whatever the executor uses."""

    def __init__(self, value: Any) -> None:
        self._pickled = packing.freeze("The state or the record", value, cloudpickle)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickled,)
