"""Choosing cells: a grid over a few coordinates of where the pilots went, or else a star."""

import math

import numpy as np
import scipy

from jaxips.engine.branching.course import RUNNING
from jaxips.engine.branching.forest import Legs
from jaxips.results.cells import Grid, Star, Table, along

_MOST_AXES = 3
# For one, two and three axes: the cells for each factor e of rarity along one, and their limits.
_CELLS_OF_AN_AXIS = {1: (3.0, 16, 1000), 2: (1.25, 12, 64), 3: (0.5, 8, 20)}
_MOST_SAMPLED = 50_000  # Places, to choose coordinates and edges from.
_FAR_KICK = 0.1  # A share. Where such a leg ends matters only if later legs begin there.
_NEGLIGIBLE = 1e-4  # A share of a coordinate's spread that is only rounding.


def filled(grid: Grid, values: np.ndarray, known: np.ndarray) -> Table:
    """The table in which a cell that is not `known` has the value of the nearest that is."""
    if not known.any():
        return Table(grid, np.zeros(len(values)))
    options = {"return_distances": False, "return_indices": True, "sampling": grid.spacing}
    nearest = scipy.ndimage.distance_transform_edt(~known.reshape(grid.shape), **options)
    return Table(grid, values.reshape(grid.shape)[tuple(nearest)].reshape(-1))


def _sample(runs: list[Legs]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places at both ends of some of the legs that went on, and their weights."""
    parts, share = [], _MOST_SAMPLED / sum(len(legs.fates) for legs in runs)
    for legs in runs:
        rows = np.flatnonzero((legs.fates == RUNNING) & (legs.shares > _FAR_KICK))
        rows = rows[:: math.ceil(1 / share)]
        sources = np.where(legs.sources[rows] < 0, rows, legs.sources[rows])
        parts.append((legs.places[sources], legs.places[rows], legs.weights[rows]))
    before, after, weights = map(np.concatenate, zip(*parts, strict=True))
    return before.astype(float), after.astype(float), weights


def height_axis(runs: list[Legs]) -> np.ndarray:
    """The coordinates that are the height alone."""
    return np.eye(runs[0].places.shape[1], 1)


def _free_columns(before: np.ndarray, after: np.ndarray) -> list[int]:
    """Those of the places that vary, and do not follow from the others."""
    if len(after) < 2:
        return []
    finite = np.isfinite(before).all(0) & np.isfinite(after).all(0)
    with np.errstate(invalid="ignore"):
        spread, change = after.std(0), after - before
    # A number that rises whenever anything changes, and never falls, is a clock.
    is_clock = (change >= 0).all(0) & ((change > 0).sum(0) > 0.9 * change.any(1).sum())
    chosen: list[int] = []
    # The height follows from the state, so it is needed only when part of that is left out.
    for column in [*np.flatnonzero(~is_clock[1:]) + 1, *[0] * int(is_clock[1:].any())]:
        varies = finite[column] and spread[column] > 0
        if varies and not _is_implied(after[:, column], after[:, chosen]):
            chosen.append(column)
    return chosen


def every_axis(runs: list[Legs], axes: np.ndarray) -> np.ndarray:
    """These axes, and with them the state's own numbers if those were too many for a grid."""
    chosen = _free_columns(*_sample(runs)[:2])
    return np.hstack([axes, np.eye(len(axes))[:, chosen]]) if len(chosen) > _MOST_AXES else axes


def state_axes(runs: list[Legs]) -> np.ndarray | None:
    """Coordinates that show more of the state than the height does; None if there is no more.

    They are the state's own numbers if these are few. Otherwise they are the height and its
    expected change, which is where a hidden velocity shows.
    """
    before, after, _ = _sample(runs)
    if not (chosen := _free_columns(before, after)):
        return None
    finite, identity = np.isfinite(before + after).all(0), np.eye(after.shape[1])
    with np.errstate(invalid="ignore"):
        spread, change = after.std(0), after - before
    if len(chosen) > _MOST_AXES and finite[0] and spread[0]:
        scaled = (before[:, chosen] - before[:, chosen].mean(0)) / spread[chosen]
        drift = np.linalg.lstsq(scaled, change[:, 0] - change[:, 0].mean(), rcond=None)[0]
        axis = identity[:, chosen] @ (drift / spread[chosen])
        # Only the part that the height does not give, or the cells would lie along a diagonal.
        slope = np.cov(along(after, axis), after[:, 0])[0, 1] / spread[0] ** 2
        return np.column_stack([identity[0], axis - slope * identity[0]]) if axis.any() else None
    if len(chosen) == 1 and finite[0] and _is_implied(after[:, chosen[0]], after[:, :1]):
        return None
    return identity[:, chosen[:_MOST_AXES]] if chosen else None


def _is_implied(column: np.ndarray, others: np.ndarray) -> bool:
    """Whether `column` is a linear function of the `others`."""
    centred, column = others - others.mean(0), column - column.mean()
    centred = centred / np.maximum(centred.std(0), 1e-300)
    rest = column - centred @ np.linalg.lstsq(centred, column, rcond=None)[0]
    return bool(rest.std() < _NEGLIGIBLE * column.std())


def make_grid(runs: list[Legs], axes: np.ndarray) -> Grid:
    """A grid over all that the runs saw, which is finer where they grow rare faster."""
    _, places, weights = _sample(runs)
    rule = _CELLS_OF_AN_AXIS.get(axes.shape[1], _CELLS_OF_AN_AXIS[2])
    edges = [_edges(along(places, axis), weights, *rule) for axis in axes.T]
    if axes.shape[1] <= _MOST_AXES:
        return Grid(axes, edges)
    size = max(map(len, edges)) + 1
    cells = (
        x.searchsorted(along(places, axis), "right") for x, axis in zip(edges, axes.T, strict=True)
    )
    masses = np.stack([np.bincount(own, weights, size) for own in cells])
    tails = np.minimum(masses.cumsum(1), masses[:, ::-1].cumsum(1)[:, ::-1])
    return Star(axes, edges, -np.log(tails + 1e-300))


def _edges(
    coordinate: np.ndarray, weights: np.ndarray, density: float, fewest: int, most: int
) -> np.ndarray:
    finite = np.isfinite(coordinate)
    values, index = np.unique(coordinate[finite], return_inverse=True)
    between = values[:-1] / 2 + values[1:] / 2
    if len(values) <= 2:
        return between
    mass = np.bincount(index, weights[finite]) + 1e-300
    log_odds = np.log(np.cumsum(mass)[:-1]) - np.log(np.cumsum(mass[::-1])[::-1][1:])
    count = int(np.clip(density * np.ptp(log_odds), fewest, most))
    if len(values) <= min(2 * count, most):  # Whole numbers get a cell each.
        return between
    unit = lambda x: (x - x[0]) / max(x[-1] - x[0], 1e-300)
    position = (unit(log_odds) + unit(between)) / 2
    rows = position.searchsorted((np.arange(count) + 0.5) / count)
    return between[np.unique(np.minimum(rows, len(between) - 1))]


def without_height(runs: list[Legs], axes: np.ndarray) -> np.ndarray:
    """Axes that serve as well and read only the state, if there are any."""
    before, after, _ = _sample(runs)
    chosen = [column for column in _free_columns(before, after) if column]
    if not (chosen and axes[0].any() and np.isfinite(after[:, 0]).all()):
        return axes
    if not _is_implied(after[:, 0], after[:, chosen]):
        return np.eye(len(axes))[:, chosen] if len(chosen) <= _MOST_AXES else axes
    centred, height = after - after.mean(0), np.zeros(len(axes))
    height[chosen] = np.linalg.lstsq(centred[:, chosen], centred[:, 0], rcond=None)[0]
    return np.vstack([0 * axes[0], axes[1:]]) + np.outer(height, axes[0])
