"""Fitting warps, under which each draw of the hits is standard normal when pooled over time."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.steering.shrink import effective
from jaxips.potentials.steering import Draws, width
from jaxips.potentials.warps import GRID, warped

_MOST_APART = 16  # Numbers in one draw that each get their own warp. More share one.
_POINTS_OF_A_CELL = 25  # Effective ones. With fewer, the noise of a warp costs more than it gains.
_LEAST_SLOPE = 0.05


def straight(draws: Draws) -> np.ndarray:
    """The knots of the warp that changes nothing."""
    return np.tile(GRID, (width(draws.step), 1)).astype(np.float32)


def bent(knots: np.ndarray) -> np.ndarray:
    """Which numbers a warp changes."""
    return (knots != GRID).any(-1)


class Warps(NamedTuple):
    """Those of a mixture. There are several only where the chain changes its regime."""

    knots: np.ndarray  # (warps, numbers of a step, knots)
    choices: np.ndarray  # (laws, steps): the warp of each law at each time.
    draws: Draws

    @classmethod
    def single(cls, knots: np.ndarray, n_laws: int, draws: Draws) -> "Warps":
        """One for every law, all the time."""
        return cls(knots[None], np.zeros((n_laws, draws.n_steps), np.int32), draws)

    def pick(self, laws: np.ndarray | list[int]) -> "Warps":
        """Those of some laws."""
        return self._replace(choices=self.choices[laws])

    def join(self, other: "Warps") -> "Warps":
        """Those of the laws of both."""
        both = np.concatenate([self.knots, other.knots])
        knots, places = np.unique(both, axis=0, return_inverse=True)
        choices = np.concatenate([self.choices, other.choices + len(self.knots)])
        return Warps(knots, places.ravel()[choices].astype(np.int32), self.draws)

    @property
    def of_draws(self) -> np.ndarray:
        """The choices as (laws, draws). The start is not warped, so any will do for it."""
        later = self.choices.repeat(width(self.draws.step), 1)
        return np.pad(later, ((0, 0), (width(self.draws.init), 0)))

    def forward(self, y: np.ndarray, laws: np.ndarray) -> np.ndarray:
        """The z of paths y (m, draws) that these laws drew."""
        first, later = self.draws.split(y)
        z = later.copy()
        for i, knots in enumerate(self.knots):
            own = self.choices[laws] == i
            z[own] = warped(later[own], knots, np)[0]
        return np.concatenate([first, z.reshape(y[:, first.shape[1] :].shape)], 1)

    def back(self, z: np.ndarray) -> np.ndarray:
        """The y of paths z under each warp, (warps, m, draws)."""
        seen = np.stack([z] * len(self.knots))
        for later, table in zip(self.draws.split(seen)[1], self.knots, strict=True):
            for i in np.flatnonzero(bent(table)):
                own, knots = later[..., i], table[i]
                later[..., i] = np.interp(own, knots, GRID) + own - np.clip(own, *knots[[0, -1]])
        return seen

    def log_factors(self, seen: np.ndarray) -> np.ndarray:
        """What the warps of each law put on the weight of each path, (m, laws)."""
        parts = enumerate(zip(self.draws.split(seen)[1], self.knots, strict=True))
        return np.sum(
            [warped(y, knots, np)[1] @ (self.choices == i).T for i, (y, knots) in parts], 0
        )

    def refitted(self, z: np.ndarray, parts: np.ndarray) -> "Warps":
        """Each fitted to the hits that it served, given their weight under each law (m, laws)."""
        knots = self.knots.copy()
        for i, old in enumerate(self.knots):
            new = fitted_knots(z, parts @ (self.choices == i), self.draws)
            # One of several keeps to its numbers, which leave out the triggers.
            taken = bent(new) & bent(old) if len(knots) > 1 else bent(new).any()
            knots[i, taken] = new[taken]
        return self._replace(knots=knots)


def fitted_knots(z: np.ndarray, weights: np.ndarray, draws: Draws) -> np.ndarray:
    """A warp for the draws whose law is plainly not normal, by `weights` for (hits, steps)."""
    later, knots = draws.split(z)[1], straight(draws)
    weights = np.broadcast_to(weights, later.shape[:2]).ravel()
    for start, size in {s.start: s.rows * s.size for s in draws.step if s.is_steered}.items():
        columns = np.arange(start, start + size)
        for group in [columns] if size > _MOST_APART else columns[:, None]:
            values = later[..., group].reshape(-1, len(group))
            n_points = effective(weights) * len(group)
            if n_points < _POINTS_OF_A_CELL * len(GRID):
                continue
            order = np.argsort(values, axis=None)
            below = np.cumsum(weights[order // len(group)], dtype=float)
            found = np.interp(special.ndtr(GRID), below / below[-1], values.ravel()[order])
            # Twice what noise alone would give to the divergence from the nearest normal law.
            cells = np.diff(special.ndtr(GRID))
            mean, square = (weights @ (values**k).mean(1) / weights.sum() for k in (1, 2))
            normal = np.diff(special.ndtr((found - mean) / np.sqrt(square - mean**2)))
            gap = cells @ np.log(cells / np.maximum(normal, 1e-12) * normal.sum() / cells.sum())
            if gap > len(GRID) / n_points:
                steps = np.maximum(np.diff(found), _LEAST_SLOPE * np.diff(GRID))
                knots[group] = found[0] + np.append(0, np.cumsum(steps))
    return knots
