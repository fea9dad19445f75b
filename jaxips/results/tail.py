"""The weighted tail of a sample, and its inverse. All of it on the host."""

import math
from typing import Any

import numpy as np


class Tail:
    """P(height > h) as weighted particles estimate it. A height is a score, or its negative."""

    def __init__(self, heights: Any, log_weights: Any) -> None:
        """Σ exp(log_weights) f(heights) estimates E f."""
        heights, log_weights = np.ravel(heights), np.ravel(log_weights).astype(float)
        alive = np.flatnonzero((log_weights > -np.inf) & ~np.isnan(heights))
        order = alive[np.argsort(-heights[alive])]
        self.heights = heights[order].astype(float)  # Highest first.
        self._log_sums = np.logaddexp.accumulate(log_weights[order])

    def level(self, log_probability: Any) -> Any:
        """The least height that is exceeded with at most this probability; −inf if any is."""
        rank = np.searchsorted(self._log_sums, log_probability, side="right")
        return np.append(self.heights, -np.inf)[rank]

    def count(self, height: float) -> int:
        """The particles that are at least so high."""
        return int(np.searchsorted(-self.heights, -height, side="right"))

    def log_chance(self, height: float) -> float:
        """The log probability of being at least so high."""
        n = self.count(height)
        return float(self._log_sums[n - 1]) if n else -math.inf

    def level_in_sight(self, log_probability: float, fewest: int) -> float:
        """The same as `level`, but among the heights that at least `fewest` particles reach."""
        if not len(self.heights):
            return math.nan
        highest = self.heights[min(fewest, len(self.heights)) - 1]
        return float(np.clip(self.level(log_probability), self.heights[-1], highest))
