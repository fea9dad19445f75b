"""`Probe`: runs under what one estimate has learned, with the same keys, at other parameters."""

import abc
import dataclasses
from typing import Any

import numpy as np

from jaxips.engine.runners.base import Runner
from jaxips.methods.parameters import Parameters
from jaxips.methods.sensitivity.readings import Reading
from jaxips.results.estimate import Estimate

_FAMILIES_FOR_OWN_BAR = 10  # In one run. With fewer, whole runs are the independent units.


class OutOfStepsError(Exception):
    """The budget does not pay for the next runs."""


class Probe(abc.ABC):
    """A run is known by its size and its number, which fix its key whatever the parameters are."""

    log_value: float  # Of the estimate itself.
    log_chance: float  # Of its event. A common one leaves the value less room to change.
    value_steps: float  # That it took.
    variance: float  # N × its relative variance.
    cost: float  # The model steps of one particle.
    most_particles: int  # In one run.
    most_runs = 64  # On one side. Beyond so many they are made larger, which may compile anew.

    def __init__(self, runner: Runner, parameters: Parameters, budget: float) -> None:
        self.runner, self.parameters, self.budget = runner, parameters, budget
        self.steps = self._n_parts = 0
        self._made: dict[bytes, dict[tuple[int, int], Any]] = {}

    @abc.abstractmethod
    def _runs(self, runner: Runner, size: int, numbers: list[int]) -> list[Any]:
        """Make these runs, and count their steps."""

    @abc.abstractmethod
    def _reading(self, runs: list[Any]) -> Reading:
        """Pool and judge them, with a part for each family."""

    def part(self, vector: np.ndarray) -> Runner:
        """The runner at these parameters, with a place of its own."""
        self._n_parts += 1
        model = dataclasses.replace(self.runner.model, args=self.parameters.args(vector))
        return self.runner.child(f"nearby-{self._n_parts}").of(model)

    def afford(self, steps: float) -> None:
        """Raise an error unless so many more steps are within the budget."""
        if self.steps + steps > self.budget:
            raise OutOfStepsError

    def count(self, steps: int) -> None:
        """Note steps that were taken."""
        self.steps += steps
        self.runner.meter.count(steps)

    def is_small(self, size: int) -> bool:
        """Whether a run of this size has too few families to measure its own error."""
        return size < _FAMILIES_FOR_OWN_BAR * self.variance

    def read(self, vector: np.ndarray, size: int, numbers: range) -> Reading:
        """The reading of these runs. Those that were made before are not made again."""
        made = self._made.setdefault(vector.tobytes(), {})
        if new := [n for n in numbers if (size, n) not in made]:
            self.afford(len(new) * size * self.cost)
            runs = self._runs(self.part(vector), size, new)
            made.update(((size, n), run) for n, run in zip(new, runs, strict=True))
        reading = self._reading([made[size, n] for n in numbers])
        if len(numbers) > 1 and self.is_small(size):
            return reading._replace(parts=reading.parts.reshape(len(numbers), -1).sum(1))
        return reading

    def afresh(self, vector: np.ndarray, rel_error: float) -> Estimate | None:
        """An independent estimate, with its own search and checks, if the method has one."""
        return None

    def forget(self) -> None:
        """Drop the runs, but for those at the model's own parameters, which all slopes use."""
        own = self.parameters.vector.tobytes()
        self._made = {own: self._made.get(own, {})}
