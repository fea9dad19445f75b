"""Finding triggers: draws whose far tail switches the chain to another regime.

Inflated noise sets a trigger off, but can hide what it is worth, since it makes every coin look
fair. So the draws are tried one at a time, on paths that are otherwise typical.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.methods.steering.ground import Ground, Points

_NEAR, _FAR = 3.0, 8.0  # In z. A pilot meets the first by chance.
_MOST_TRIED = 16  # Numbers that the start and one step draw.
_FEWEST_STEPS = 4  # With fewer, a regime has no time to tell.
_WORTH = 0.5  # In standard deviations of the final score: the least that a trigger adds.
_SCANS, _SUDDEN = 2, 0.8  # Each zooms in on the interval that holds this much of the change.
_BEYOND = 0.3  # How far a normal number usually is past a far edge, if it is.
_ON_THE_EDGE = (
    0.9  # Of the way there. A descent ends on it, and the scans place it a little beyond.
)


class Trigger(NamedTuple):
    """A number that the start draws, or each step, and the nearest value that sets it off."""

    places: np.ndarray  # In z, in the order of time.
    edge: float

    @property
    def value(self) -> float:
        """A usual one for when it goes off."""
        return self.edge + math.copysign(_BEYOND, self.edge)

    @property
    def log_rate(self) -> float:
        """The chance that it goes off on a path."""
        return min(special.log_ndtr(-abs(self.edge)) + math.log(len(self.places)), 0)

    def turns(self, z: np.ndarray) -> np.ndarray:
        """For each path, at which of the places it comes nearest to going off."""
        return (self.edge * z[:, self.places]).argmax(1)

    def is_off(self, z: np.ndarray) -> np.ndarray:
        """For each path, whether it has gone off, or is on the edge of that."""
        return (z[:, self.places] / self.edge).max(1) > _ON_THE_EDGE

    def set_off(self, z: np.ndarray) -> np.ndarray:
        """The same paths, but that it goes off there."""
        return put(z, self.places[self.turns(z)], self.value)


def put(z: np.ndarray, places: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """The paths z, each with a new value at one place."""
    z = z.copy()
    z[np.arange(len(z)), places] = values
    return z


def _tried(ground: Ground, typical: Points, places: np.ndarray, sign: int) -> Trigger | None:
    at = places[(np.linspace(0, 0.85, FEW) ** 2 * len(places)).astype(int)]  # Mostly early.
    usual = typical.scores[np.isfinite(typical.scores)]

    def heights(rows: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
        z = put(typical.z[rows], at[rows], sign * levels)
        return ground.heights(ground.run(z, typical.seeds[rows]).scores)

    with np.errstate(invalid="ignore"):
        near, far = (heights(np.arange(FEW), level) for level in (_NEAR, _FAR))
        gains = np.where(np.isfinite(far - near), far - near, 0)
        if not (len(usual) and gains.max() > _WORTH * usual.std()):
            return None
        if np.count_nonzero(gains) < FEW / 2:  # Its edge moves with the other draws.
            return None
        low, high = _NEAR, _FAR
        for _ in range(_SCANS):
            levels = np.linspace(low, high, FEW)
            rises = np.abs(np.diff(heights(np.full(FEW, gains.argmax()), levels)))
            if not rises.max() > _SUDDEN * rises.sum():
                return None
            low, high = levels[rises.argmax() :][:2]
    return Trigger(places, sign * high)


def find(ground: Ground, typical: Points) -> list[Trigger]:
    """Those that can raise the score of a typical path."""
    draws = ground.paths.draws
    first, later = draws.split(np.arange(draws.size))
    numbers = [*first[:, None], *later.T]
    if len(numbers) > _MOST_TRIED or draws.n_steps < _FEWEST_STEPS:
        return []
    tried = (_tried(ground, typical, places, sign) for places in numbers for sign in (-1, 1))
    return [trigger for trigger in tried if trigger]
