"""Plots of what selection did to the population of one run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips import checks
from jaxips.plot import canvas
from jaxips.plot.canvas import Axes
from jaxips.results.conditional import ancestors
from jaxips.results.run import Run, history_of


def _require_one_run(run: Run) -> None:
    canvas.require("run", run, Run, "jaxips.simulate, or from indexing a sweep")
    if np.ndim(run.status):
        raise ValueError("run is a batch of runs. Pick one, as in sweep[i, repeat].")


def _branches(values: np.ndarray, parents: np.ndarray, children: np.ndarray) -> tuple[Any, Any]:
    """One broken line that joins the `children` (times, k) of each time to their parents."""
    pieces = []
    for t in range(1, len(values)):
        child = np.unique(children[t])
        x = np.tile([t - 1, t, np.nan], len(child))
        y = np.stack([values[t - 1, parents[t, child]], values[t, child], np.nan * child], 1)
        pieces.append((x, y.ravel()))
    xs, ys = zip(*pieces, strict=True)
    return np.concatenate(xs), np.concatenate(ys)


def genealogy(
    run: Run,
    *,
    part: Callable[[Any], Any] | None = None,
    max_particles: int = 50,
    ax: Axes | None = None,
) -> Axes:
    """The genealogical tree: the ancestors of the final particles, over all the other moves.

    Args:
        run: One run, made with `record=`.
        part: Picks one number from a larger record, as `lambda x: x[..., 0]` does.
        max_particles: The most particles to draw at each time, evenly spread over the run's.
        ax: The axes to draw on.
    """
    _require_one_run(run)
    history = history_of(run)
    n = run.settings.n_particles
    shown = np.linspace(0, n - 1, min(checks.count("max_particles", max_particles), n)).astype(int)
    values = canvas.one_series(history.records, part, 2)
    parents, ax = np.asarray(history.parents), canvas.axes(ax)
    moves = _branches(values, parents, np.tile(shown, (len(values), 1)))
    ax.plot(*moves, color="0.75", linewidth=0.5, label="other moves")
    lines = _branches(values, parents, np.asarray(ancestors(parents))[:, shown])
    ax.plot(*lines, linewidth=0.8, label="ancestors of the final particles")
    return canvas.finish(ax, xlabel="time", ylabel="record")


def diagnostics(run: Run, *, ax: Axes | None = None) -> Axes:
    """The effective sample size before each selection, and the families alive after it."""
    _require_one_run(run)
    ax = canvas.axes(ax)
    ax.axhline(run.settings.n_particles, color="0.6", linestyle=":", label="particles")
    ax.plot(np.asarray(run.ess), ".-", label="effective sample size")
    ax.plot(np.asarray(run.n_families), ".-", label="families alive")
    return canvas.finish(ax, xlabel="time", ylabel="count", yscale="log")
