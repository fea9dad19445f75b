"""How work in progress learns that nobody waits for it any more."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator

SECONDS_BETWEEN_LOOKS = 0.05


class Abandoned(BaseException):
    """The run has ended. Like an interrupt, this must pass the model's `except Exception`."""


class Leash:
    """Ends the work once `is_abandoned()`."""

    def __init__(self, is_abandoned: Callable[[], bool]) -> None:
        self._is_abandoned, self._due = is_abandoned, 0.0

    def look(self) -> None:
        """Raise `Abandoned` if the run has ended."""
        if self._is_abandoned():
            raise Abandoned

    def glance(self) -> None:
        """The same, but only now and then, for loops that are quick."""
        if (now := time.monotonic()) > self._due:
            self._due = now + SECONDS_BETWEEN_LOOKS
            self.look()


_leash: contextvars.ContextVar[Leash] = contextvars.ContextVar("leash")
_SLACK = Leash(lambda: False)


def current() -> Leash:
    """The leash of the work that this thread is doing."""
    return _leash.get(_SLACK)


@contextlib.contextmanager
def until(is_abandoned: Callable[[], bool]) -> Iterator[None]:
    """Put the work in this block on a leash."""
    before = _leash.set(Leash(is_abandoned))
    try:
        yield
    finally:
        _leash.reset(before)
