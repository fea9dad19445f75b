"""Cells of the places of a passage. A place is a height, and then the numbers of the state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

_MARKS = 4096


def heights(scores: np.ndarray, above: float, below: float) -> np.ndarray:
    """The scores, turned so that higher is nearer to the event."""
    if below == np.inf:
        return scores
    return -scores if above == -np.inf else np.minimum(scores - above, below - scores)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Cells with these `edges` along the coordinates `places @ axes`. The outer ones are open."""

    axes: np.ndarray
    edges: list[np.ndarray]

    @functools.cached_property
    def _finders(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        exact: list[Any] = [
            functools.partial(edges.searchsorted, side="right") for edges in self.edges
        ]
        if len(exact) == 1:
            return exact
        return [_ruler(edges) or find for edges, find in zip(self.edges, exact, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along each axis."""
        return tuple(len(edges) + 1 for edges in self.edges)

    @property
    def spacing(self) -> tuple[float, ...]:
        """How far apart neighbours are along each axis. Those at 1 are alike."""
        return (1,) * len(self.edges)

    def cells(self, places: np.ndarray) -> np.ndarray:
        """The flat index of each place's cell."""
        index = np.zeros(len(places), int)
        for axis, size, find in zip(self.axes.T, self.shape, self._finders, strict=True):
            index = index * size + find(along(places, axis))
        return index


@dataclasses.dataclass(frozen=True)
class Star(Grid):
    """A row of cells for each coordinate. A place lies in that of the one in which it is rarest.

    It serves any number of coordinates, but sees only one at a time.
    """

    rarities: np.ndarray  # (coordinates, cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rarities.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.shape[1], 1

    def cells(self, places: np.ndarray) -> np.ndarray:
        pairs = zip(self.axes.T, self._finders, strict=True)
        cells = np.stack([find(along(places, axis)) for axis, find in pairs], 1)
        cells += self.shape[1] * np.arange(self.shape[0])
        return np.take_along_axis(cells, self.rarities.ravel()[cells].argmax(1)[:, None], 1)[:, 0]


def _ruler(edges: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """A look-up by fine even marks, which is much faster than a search, if the edges allow one."""
    if len(edges) < 2 or np.diff(edges).min() < 4 * (gap := np.ptp(edges) / _MARKS):
        return None
    low = float(edges[0] - gap)
    cells = edges.searchsorted(low + gap * (np.arange(_MARKS + 2) + 0.5))
    return lambda x: cells[np.fmin(np.fmax((x - low) / gap, 0), _MARKS + 1).astype(int)]


@dataclasses.dataclass(frozen=True)
class Table:
    """A function of places that is constant on each cell."""

    grid: Grid
    values: np.ndarray

    def __call__(self, places: np.ndarray) -> np.ndarray:
        return self.values[self.grid.cells(places)]


def along(places: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """One coordinate. Columns that it does not use may hold anything, NaN included."""
    first, *others = np.flatnonzero(axis)
    if not others and axis[first] == 1:
        return places[:, first]
    return sum((axis[i] * places[:, i] for i in others), axis[first] * places[:, first])
