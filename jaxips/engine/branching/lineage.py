"""The records along the paths that made it. Those of dead lines are dropped on the way."""

import dataclasses
from typing import Any

import jax
import numpy as np

_FEWEST_TO_PRUNE = 2**20


@dataclasses.dataclass
class Lineage:
    """One entry in each list for each time."""

    records: list[Any] = dataclasses.field(default_factory=list)
    parents: list[np.ndarray] = dataclasses.field(default_factory=list)
    hits: list[np.ndarray] = dataclasses.field(default_factory=list)
    weights: list[np.ndarray] = dataclasses.field(default_factory=list)  # Of the hits.
    room: int = _FEWEST_TO_PRUNE

    def add(self, records: Any, parents: np.ndarray, hit: np.ndarray, weights: np.ndarray) -> None:
        """Take in the particles of the next time."""
        self.records.append(jax.tree.map(np.array, records))
        self.parents.append(parents)
        self.hits.append(np.flatnonzero(hit))
        self.weights.append(weights[hit])
        self.room -= len(parents)
        if self.room < 0:
            self._prune()
            self.room = max(sum(map(len, self.parents)), _FEWEST_TO_PRUNE)

    def _prune(self) -> None:
        for t in reversed(range(len(self.parents) - 1)):
            kept = np.union1d(self.parents[t + 1], self.hits[t])
            self.parents[t + 1] = np.searchsorted(kept, self.parents[t + 1])
            self.hits[t] = np.searchsorted(kept, self.hits[t])
            self.parents[t] = self.parents[t][kept]
            self.records[t] = jax.tree.map(lambda x, rows=kept: x[rows], self.records[t])

    def paths(self, most: int) -> tuple[Any, Any]:
        """Records (times, paths, ...) along paths of equal weight, and the time each one took."""
        total = np.cumsum(np.concatenate(self.weights))
        if not (n := min(most, len(total))):
            return None, None
        chosen = np.searchsorted(total, (np.arange(n) + 0.5) / n * total[-1])
        durations = np.repeat(np.arange(len(self.hits)), list(map(len, self.hits)))[chosen]
        rows, steps = np.concatenate(self.hits)[chosen], []
        for t in reversed(range(durations.max() + 1)):
            on_the_way = durations >= t
            now = np.where(on_the_way, rows, 0)
            steps.append(jax.tree.map(lambda x, now=now: x[now], self.records[t]))
            rows = np.where(on_the_way, self.parents[t][now], rows)
        # A path that has arrived keeps its last record.
        times = np.minimum(np.arange(len(steps))[:, None], durations)
        whole = lambda *parts: np.stack(parts[::-1])[times, np.arange(n)]
        return jax.tree.map(whole, *steps), durations
