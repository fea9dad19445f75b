"""Progress bars, on the host and from inside a compiled loop."""

from typing import Any

import jax
from tqdm.auto import tqdm


def bar(total: float | None, unit: str, show: bool | None, description: str) -> Any:
    """A bar on standard error. With `show=None` it appears only on a terminal."""
    disable = None if show is None else not show
    return tqdm(total=total, unit=unit, desc=description, disable=disable, unit_scale=False)


class Meter:
    """The bar of one public call, which all its parts feed. It appears when work is announced."""

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._bar: Any = None

    def announce(self, stage: str, to_come: float | None = None, unit: str = " steps") -> None:
        """Name the work that begins, and say how much of it there is if that is known."""
        if self._bar is None:
            self._bar = bar(None, unit, self._show, stage)
            self._bar.unit_scale = unit == " steps"
        self._bar.total = None if to_come is None else self._bar.n + to_come
        self._bar.set_description(stage)

    def count(self, done: int) -> None:
        """Add finished work."""
        if self._bar is not None:
            self._bar.update(done)

    def note(self, text: str) -> None:
        """Show `text` after the bar."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()


class StepBar:
    """The bar of a compiled loop. It reopens on each call of the program that holds it."""

    def __init__(self, n_steps: int) -> None:
        self._n_steps = n_steps
        self._bar: Any = None

    def _show(self, t: Any) -> None:
        done = int(t) + 1
        if self._bar is None:
            self._bar = bar(self._n_steps, "step", True, "simulate")
        self._bar.update(done - self._bar.n)
        if done == self._n_steps:
            self._bar.close()
            self._bar = None

    def tick(self, t: jax.Array) -> None:
        """Report that step t is done. `vmap` leaves t unbatched, so a batch has one bar."""
        stride = max(self._n_steps // 100, 1)
        due = (t % stride == 0) | (t == self._n_steps - 1)
        jax.lax.cond(due, lambda: jax.debug.callback(self._show, t), lambda: None)
