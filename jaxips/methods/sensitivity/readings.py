"""What the same runs say at several parameters, and how far their differences can be trusted."""

import math
from typing import NamedTuple

import numpy as np

# The weight of the hits that a step gains, over that of a typical hit. Across a flat edge it is 4.
_MOST_STRAIN = 12


class Reading(NamedTuple):
    """What some runs say of the value. Readings of the same runs pair up by index."""

    log_value: float
    shares: np.ndarray  # Of each family in the hits. They sum to 1.
    parts: np.ndarray  # Of each independent unit in the relative error, up to a constant.
    is_sound: bool


class Stencil(NamedTuple):
    """The log value at −h, 0 and h; and the noise of its rise and of its bend."""

    logs: tuple[float, float, float]
    noise: float
    bend_noise: float

    @property
    def rise(self) -> float:
        """From one end to the other."""
        return self.logs[2] - self.logs[0]

    @property
    def bend(self) -> float:
        """The size of the second difference."""
        return abs(self.logs[0] - 2 * self.logs[1] + self.logs[2])

    @property
    def change(self) -> float:
        """From the centre to the farther end."""
        return max(abs(x - self.logs[1]) for x in self.logs)

    def bias(self, n_errors: float) -> float:
        """What the bend, less so many of its errors, may add to the rise.

        The slope lies between those of the two sides, which bounds the bias by the bend. The
        smaller figure for a slight bend is the exact one for a power law.
        """
        bend = math.sqrt(max(self.bend**2 - (n_errors * self.bend_noise) ** 2, 0))
        return bend and bend * min(2 / 3 * bend / self.change, 1)


def paired(low: Reading, centre: Reading, high: Reading) -> Stencil:
    """Of three readings of the same runs, whose errors largely cancel."""
    n = len(centre.parts)
    spread = lambda parts: float(np.std(parts) * n / math.sqrt(max(n - 1, 1)))
    bends = low.parts - 2 * centre.parts + high.parts
    logs = low.log_value, centre.log_value, high.log_value
    return Stencil(logs, spread(high.parts - low.parts), spread(bends))


def _rescaled(reading: Reading, unit: Reading) -> np.ndarray:
    return reading.shares * math.exp(min(reading.log_value - unit.log_value, 50))


def n_changed(side: Reading, centre: Reading) -> int:
    """The families whose part of the value differs between two readings."""
    if not math.isfinite(side.log_value - centre.log_value):
        return len(side.shares)
    return int(np.sum(~np.isclose(_rescaled(side, centre), centre.shares, rtol=1e-4, atol=0)))


def is_strained(side: Reading, centre: Reading) -> bool:
    """Whether what a step gains rests on families far heavier than the value's own."""
    gains = np.maximum(_rescaled(side, centre) - centre.shares, 0)
    return bool(gains @ gains > _MOST_STRAIN * gains.sum() * (centre.shares @ centre.shares))
