"""Fitting a warp, under which each draw of the hits is standard normal when pooled over time."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.potentials.steering import GRID, Draws, warped

_MOST_APART = 16  # Numbers in one draw that each get their own warp. More share one.
_POINTS_OF_A_CELL = 25  # Effective ones. With fewer, the noise of a warp costs more than it gains.
_LEAST_SLOPE = 0.05


class Warp(NamedTuple):
    """The knots for each number of a step."""

    knots: np.ndarray
    draws: Draws

    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z of paths y (m, draws), and the log factors on their weights."""
        first, later = self.draws.split(y)
        z, log_factors = warped(later, self.knots, np)
        return np.concatenate([first, z.reshape(y[:, first.shape[1] :].shape)], 1), log_factors.sum(
            1
        )

    def back(self, z: np.ndarray) -> np.ndarray:
        """The y of paths z."""
        y = z.copy()
        later = self.draws.split(y)[1]
        for i, knots in enumerate(self.knots):
            own = later[..., i]
            later[..., i] = np.interp(own, knots, GRID) + own - np.clip(own, knots[0], knots[-1])
        return y


def fitted_warp(
    z: np.ndarray, weights: np.ndarray, n_effective: float, draws: Draws
) -> Warp | None:
    """The warp for the draws whose law among these hits is plainly not normal, if there are any."""
    later = draws.split(z)[1]
    knots = np.tile(GRID, (later.shape[-1], 1))
    for start, size in {s.start: s.rows * s.size for s in draws.step if s.is_steered}.items():
        columns = np.arange(start, start + size)
        for group in [columns] if size > _MOST_APART else columns[:, None]:
            values = later[..., group].reshape(len(z), -1)
            n_points = n_effective * values.shape[1]
            if n_points < _POINTS_OF_A_CELL * len(GRID):
                continue
            order = np.argsort(values, axis=None)
            below = np.cumsum(weights[order // values.shape[1]], dtype=float)
            found = np.interp(special.ndtr(GRID), below / below[-1], values.ravel()[order])
            # Twice what noise alone would give to the divergence from the nearest normal law.
            cells = np.diff(special.ndtr(GRID))
            mean, square = (weights @ (values**k).mean(1) / weights.sum() for k in (1, 2))
            normal = np.diff(special.ndtr((found - mean) / np.sqrt(square - mean**2)))
            gap = cells @ np.log(cells / np.maximum(normal, 1e-12) * normal.sum() / cells.sum())
            if gap > len(GRID) / n_points:
                steps = np.maximum(np.diff(found), _LEAST_SLOPE * np.diff(GRID))
                knots[group] = found[0] + np.append(0, np.cumsum(steps))
    return Warp(knots.astype(np.float32), draws) if (knots != GRID).any() else None
