"""Paths that show their margins, within a budget, and the grounds that are made of them."""

from collections.abc import Callable

import numpy as np

from jaxips.engine.comparisons.margins import COST_OF_A_SLOPE, Margins, Sight, Spot
from jaxips.engine.draws.paths import FEW, Paths
from jaxips.engine.runners.progress import Meter
from jaxips.methods.event import Event
from jaxips.methods.steering.ground import BudgetSpentError, Ground

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of the z and the seeds of some paths.


class Probe:
    """`ground` is that of the scout. It has the model's draws and the side of the event."""

    def __init__(self, margins: Margins, ground: Ground, meter: Meter, budget: float) -> None:
        self.margins, self.ground, self.draws = margins, ground, ground.paths.draws
        self._meter, self._budget = meter, budget // self.draws.n_steps

    def _spend(self, n: int, cost: int) -> None:
        paths = cost * (n + -n % FEW)
        if self.margins.count + paths > self._budget:
            raise BudgetSpentError
        self._meter.count(paths * self.draws.n_steps)

    def sight(
        self,
        z: np.ndarray,
        seeds: np.ndarray,
        spots: Spot | list[Spot] | None = None,
        forces: bool = False,
    ) -> Sight:
        """Run paths, all with one spot or each with its own."""
        self._spend(len(z), 1)
        spots = spots if isinstance(spots, list) else [spots or Spot(0, 0, 0)] * len(z)
        return self.margins.sight(self.draws, z, seeds, spots, forces)

    def slopes(
        self, z: np.ndarray, seeds: np.ndarray, spot: Spot, forces: bool | None = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """As `Margins.slopes`."""
        self._spend(len(z), COST_OF_A_SLOPE)
        return self.margins.slopes(self.draws, z, seeds, [spot] * len(z), forces)

    def ground_of(
        self,
        scores: Function,
        slopes: Callable[[np.ndarray, np.ndarray], np.ndarray | None] = lambda z, seeds: None,
        event: Event | None = None,
    ) -> Ground:
        """One for a scout or a climb, whose scores come from this probe's paths."""
        paths = _View(self, scores, slopes)
        ground = Ground(paths, event or self.ground.event, self.ground.rng, Meter(False), False)
        if not event:
            ground.face(np.array([-self.ground.direction * np.inf]))
        return ground


class _View(Paths):
    def __init__(self, probe: Probe, scores: Function, slopes: Callable) -> None:
        self.draws, self._scores, self._slopes = probe.draws, scores, slopes

    def scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        self.count += len(z)
        return self._scores(z, seeds)

    def slopes(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        self.count += COST_OF_A_SLOPE * len(z)
        return self._slopes(z, seeds)
