"""The plot of a passage's committor."""

import numpy as np

from jaxips.plot import canvas
from jaxips.plot.canvas import Axes
from jaxips.results.cells import Star
from jaxips.results.committor import table_of
from jaxips.results.mean_time import MeanTime
from jaxips.results.passage import Passage

_DECADES_BELOW = 2  # Of the start's chance, as far as the plot goes.


def _name(axis: np.ndarray) -> str:
    (used,) = np.nonzero(abs(axis) > 1e-6 * abs(axis).max())
    if len(used) > 1 or not np.isclose(axis[used[0]], 1):
        return "a mix of the state's numbers"
    return f"number {used[0] - 1} of the state" if used[0] else "progress of the score"


def _closed(edges: np.ndarray) -> np.ndarray:
    """With ends for the outer cells."""
    return np.pad(edges, 1, "reflect", reflect_type="odd")


def committor(result: Passage | MeanTime, *, ax: Axes | None = None) -> Axes:
    """The chance of reaching the level first, over the cells that the pilots used.

    Two coordinates give a map. Otherwise each gets a line, with the mean log chance along it.

    Args:
        result: From `jaxips.first_passage` or `jaxips.mean_passage_time`.
        ax: The axes to draw on.
    """
    canvas.require("result", result, Passage | MeanTime, "first_passage or mean_passage_time")
    table, label = table_of(result._committor), "chance of reaching the level first"
    grid, ax = table.grid, canvas.axes(ax)
    names, logs = list(map(_name, grid.axes.T)), table.values.reshape(grid.shape) / np.log(10)
    logs = np.maximum(logs, -abs(result.log_value) / np.log(10) - _DECADES_BELOW)
    if len(names) == 2 and min(map(len, grid.edges)) > 1:
        ax.figure.colorbar(ax.pcolormesh(*map(_closed, grid.edges), logs.T), label=f"log₁₀ {label}")
        return canvas.finish(ax, xlabel=names[0], ylabel=names[1])
    for i, (name, edges) in enumerate(zip(names, grid.edges, strict=True)):
        others = tuple(k for k in range(logs.ndim) if k != i)
        own = logs[i, : len(edges) + 1] if isinstance(grid, Star) else logs.mean(others)
        if len(edges) > 1:
            ax.stairs(10**own, _closed(edges), baseline=None, label=name * (len(names) > 1))
    xlabel = names[0] if len(names) == 1 else "coordinate"
    return canvas.finish(ax, xlabel=xlabel, ylabel=label, yscale="log")
