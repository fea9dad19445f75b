"""Plots of estimates with their error bands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips import checks
from jaxips.plot import canvas
from jaxips.plot.canvas import Axes, Labels
from jaxips.results.conditional import Conditional
from jaxips.results.curve import Curve
from jaxips.results.density import Density
from jaxips.results.estimate import Estimate
from jaxips.results.rate import RateFunction
from jaxips.results.return_times import ReturnTimes
from jaxips.results.run import Run
from jaxips.results.sweep import Sweep

Known = Callable[[Any], Any] | None


def _bands(ax: Axes, x: Any, estimate: Estimate, label: Labels) -> None:
    for row, name in canvas.rows_of(estimate, label):
        value, reliable = estimate.value[row], estimate.reliable[row]
        color = canvas.points(ax, x, np.where(value > 0, value, np.nan), reliable, name)
        low, high = (np.where(reliable, bound[row], np.nan) for bound in estimate.interval())
        ax.fill_between(x, low, high, color=color, alpha=0.25, linewidth=0)


def _centers(density: Density) -> np.ndarray:
    canvas.require("density", density, Density, "the method density or stitch")
    return np.asarray(density.centers).reshape(-1, density.shape[-1])[0]


def density(
    density: Density, *, label: Labels = None, exact: Known = None, ax: Axes | None = None
) -> Axes:
    """A density on a log axis, with its 95% band. Bins that are not reliable are hollow.

    Args:
        density: From `Run.density`, `Sweep.stitch`, or `Sweep.density` for several curves.
        label: The name of the curve, or one for each, such as `Sweep.labels`.
        exact: A function of an array of scores, to draw for comparison.
        ax: The axes to draw on.
    """
    x, ax = _centers(density), canvas.axes(ax)
    _bands(ax, x, density, label)
    canvas.reference(ax, x, exact)
    return canvas.finish(ax, xlabel="final score", ylabel="density", yscale="log")


def p2_ratio(
    density: Density, *, label: Labels = None, exact: Known = None, ax: Axes | None = None
) -> Axes:
    """The p₂/p of each bin: the lower, the better a run resolves it. Arguments as in `density`."""
    x, ax = _centers(density), canvas.axes(ax)
    for row, name in canvas.rows_of(density, label):
        canvas.points(ax, x, density.p2_ratio[row], density.reliable[row], name)
    canvas.reference(ax, x, exact)
    return canvas.finish(ax, xlabel="final score", ylabel="$p_2 / p$", yscale="log")


def tail(
    result: Run | Sweep,
    thresholds: Any,
    *,
    lower: bool = False,
    label: Labels = None,
    exact: Known = None,
    ax: Axes | None = None,
) -> Axes:
    """P(final score ≥ a) against a, with its 95% band. Points that are not reliable are hollow.

    Args:
        result: A run, or a sweep for one curve per potential.
        thresholds: The values of a.
        lower: Whether to draw P(final score < a) instead.
        label: The name of the curve, or one for each; by default a sweep's own.
        exact: A function of an array of thresholds, to draw for comparison.
        ax: The axes to draw on.
    """
    canvas.require("result", result, Run | Sweep, "jaxips.simulate or jaxips.sweep")
    x = np.sort(checks.reals("thresholds", thresholds, finite=True), axis=None)
    ax = canvas.axes(ax)
    estimate = result.probability(below=x) if lower else result.probability(above=x)
    _bands(ax, x, estimate, getattr(result, "labels", None) if label is None else label)
    canvas.reference(ax, x, exact)
    ylabel = f"P(final score {'<' if lower else '≥'} a)"
    return canvas.finish(ax, xlabel="threshold a", ylabel=ylabel, yscale="log")


def conditional(
    conditional: Conditional,
    *,
    part: Callable[[Any], Any] | None = None,
    n_paths: int = 10,
    label: str = "mean ± spread",
    ax: Axes | None = None,
) -> Axes:
    """The mean path to the event with a band of one standard deviation, and some single paths.

    Args:
        conditional: From `Run.conditional`, for one run.
        part: Picks one number from a larger record, as `lambda x: x[..., 0]` does.
        n_paths: How many paths to draw, in proportion to their weights.
        label: The name of the mean.
        ax: The axes to draw on.
    """
    canvas.require("conditional", conditional, Conditional, "the method conditional of a run")
    if np.ndim(conditional.weights) != 1 or not conditional.probability.n_hits:
        raise ValueError("conditional must be that of one run, in which some particle hit.")
    n_paths, ax = checks.count("n_paths", n_paths, minimum=0), canvas.axes(ax)
    paths = canvas.one_series(conditional.paths, part, 2)
    weights = np.asarray(conditional.weights, float)
    paths, weights = paths[:, weights > 0], weights[weights > 0] / weights.sum()
    times, mean = np.arange(len(paths)), paths @ weights
    spread = np.sqrt((paths - mean[:, None]) ** 2 @ weights)
    label += "" if conditional.reliable else " (not reliable)"
    color = ax.plot(times, mean, linewidth=2, label=label)[0].get_color()
    ax.fill_between(times, mean - spread, mean + spread, color=color, alpha=0.2, linewidth=0)
    if n_paths:
        picks = np.searchsorted(np.cumsum(weights), (np.arange(n_paths) + 0.5) / n_paths)
        ax.plot(times, paths[:, picks], color=color, linewidth=0.5, alpha=0.5)
    return canvas.finish(ax, xlabel="time", ylabel="record, given the event")


def rate_function(
    rate: RateFunction, *, label: str = "estimate", exact: Known = None, ax: Axes | None = None
) -> Axes:
    """Λ*(a) against a where it is resolved, with bars of two standard errors.

    Args:
        rate: From `jaxips.rate_function`.
        label: The name of the points.
        exact: A function of an array of scores, to draw for comparison.
        ax: The axes to draw on.
    """
    canvas.require("rate", rate, RateFunction, "jaxips.rate_function")
    if not rate.resolved.any():
        raise ValueError("No point of rate is resolved. Use more particles, or smaller α.")
    x, y, error = (a[rate.resolved] for a in (rate.levels, rate.rate, rate.std_error))
    ax = canvas.axes(ax)
    ax.errorbar(x, y, 2 * error, fmt="o", markersize=4, label=label)
    canvas.reference(ax, x, exact)
    return canvas.finish(ax, xlabel="final score a", ylabel="rate function Λ*(a)")


def return_times(
    times: ReturnTimes, *, label: str | None = None, exact: Known = None, ax: Axes | None = None
) -> Axes:
    """The mean time between exceedances against their level, with 95% error bars.

    Args:
        times: From `jaxips.return_time`.
        label: The name of the curve.
        exact: A function of an array of levels, to draw for comparison.
        ax: The axes to draw on.
    """
    canvas.require("times", times, ReturnTimes, "jaxips.return_time")
    order, ax = np.argsort(times.levels, axis=None), canvas.axes(ax)
    columns = (times.levels, times.value, *times.interval(), times.reliable)
    x, value, low, high, reliable = (np.ravel(column)[order] for column in columns)
    color = canvas.points(ax, x, np.where(value < np.inf, value, np.nan), reliable, label)
    ax.vlines(x[reliable], low[reliable], high[reliable], color=color)
    canvas.reference(ax, x, exact)
    what = "falls below it" if times.lower else "exceedances"
    return canvas.finish(ax, xlabel="level", ylabel=f"mean time between {what}", yscale="log")


def curve(
    curve: Curve, *, label: Labels = None, exact: Known = None, ax: Axes | None = None
) -> Axes:
    """The probability at each point, with its 95% band. Points that are not reliable are hollow.

    Args:
        curve: From `jaxips.curve`.
        label: The name of the curve.
        exact: A function of an array of points, to draw for comparison.
        ax: The axes to draw on.
    """
    canvas.require("curve", curve, Curve, "jaxips.curve")
    order, ax = np.argsort(curve.points), canvas.axes(ax)
    _bands(ax, curve.points[order], curve[order], label)
    canvas.reference(ax, curve.points, exact)
    return canvas.finish(ax, xlabel=curve.label, ylabel="probability", yscale="log")
