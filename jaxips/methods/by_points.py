"""What the methods share whose final sample is made of the scout's points, and not of runs."""

from typing import Any

from jaxips.methods.attempt import Attempt, PotentialSampler
from jaxips.methods.finish import Sizing
from jaxips.methods.steering.ground import Ground
from jaxips.methods.task import Task


class ByPoints(Attempt):
    """It has no potential, and keeps no paths. The steps on its `ground` are its own."""

    def __init__(
        self,
        task: Task,
        rel_error: float,
        sampler: PotentialSampler,
        sizing: Sizing,
        ground: Ground,
    ) -> None:
        super().__init__(task, rel_error, sampler, sizing)
        self.ground, self._n_steps = ground, task.runner.model.n_steps

    @property
    def pilot_steps(self) -> int:
        return self.ground.paths.count * self._n_steps - self.final.steps

    @property
    def scores_seen(self) -> tuple[float, float]:
        return self.ground.lowest, self.ground.highest

    @property
    def potential(self) -> Any:
        return None
