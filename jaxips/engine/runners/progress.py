"""Progress bars, on the host and from inside a compiled loop."""

from typing import Any

import jax
from tqdm.auto import tqdm

_HOUR, _SECONDS_FOR_A_RATE = 3600, 20


def bar(total: float | None, unit: str, show: bool | None, description: str) -> Any:
    """A bar on standard error. With `show=None` it appears only on a terminal."""
    disable = None if show is None else not show
    return tqdm(total=total, unit=unit, desc=description, disable=disable, unit_scale=False)


class Meter:
    """The bar of one public call, which all its parts feed. It appears when work is announced."""

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._bar: Any = None
        self._stage = ""
        self._budget = 0.0  # In steps: the most that the bar can come to.

    def allow(self, steps: float) -> None:
        """Note the budget of work that begins."""
        self._budget = max(self._budget, steps + (self._bar.n if self._bar is not None else 0))

    def announce(self, stage: str, to_come: float | None = None, unit: str = " steps") -> None:
        """Name the work that begins, and say how much of it there is if that is known."""
        if self._bar is None:
            self._bar = bar(None, unit, self._show, stage)
            self._bar.unit_scale = unit == " steps"
        self._bar.total = None if to_come is None else self._bar.n + to_come
        self._stage = stage
        self._bar.set_description(stage + self._outlook())

    def _outlook(self) -> str:
        """A stage of unknown length may take all of the budget, which a user should see coming."""
        done, seconds = self._bar.n, self._bar.format_dict["elapsed"]
        if self._bar.total is not None or not done or seconds < _SECONDS_FOR_A_RATE:
            return ""
        hours = (self._budget - done) * seconds / done / _HOUR
        return f" (the rest of the budget would take {hours:,.1f} h)" if hours > 1 else ""

    def count(self, done: int) -> None:
        """Add finished work."""
        if self._bar is not None and self._bar.update(done):
            self._bar.set_description(self._stage + self._outlook())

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
