"""`Runner`: all that a method sees of a model, of the machines and of the disk."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxips.engine.checkpoints.describe import Call
from jaxips.engine.checkpoints.keeper import Keeper, Runs
from jaxips.engine.checkpoints.slices import MisfitError
from jaxips.engine.comparisons.margins import Margins
from jaxips.engine.draws.paths import Paths
from jaxips.engine.keys import as_key, fold
from jaxips.engine.options import Plan
from jaxips.engine.runners.progress import Meter
from jaxips.model import ModelError
from jaxips.potentials import BasePotential
from jaxips.results.run import Run

Job = tuple[int, int]  # The index of a potential, and of a repeat.
Potentials = list[BasePotential | None]


@dataclasses.dataclass(frozen=True)
class Runner(abc.ABC):
    """Runs populations of one model. A public call opens one, and its parts use children."""

    model: Any
    folder: Path | None  # Of the checkpoint.
    meter: Meter
    held: contextlib.ExitStack  # What the call must release when it ends.
    keeper: Keeper = dataclasses.field(default_factory=Keeper, kw_only=True)  # One for the call.

    costly: ClassVar[bool]  # Whether a step costs more than the arithmetic that chooses it.
    default_budget: ClassVar[float]  # In steps of single particles.

    def child(self, name: str) -> Self:
        """The runner of a part of the work, which has its own place in the checkpoint."""
        return dataclasses.replace(self, folder=self.folder and self.folder / name)

    def of(self, model: Any) -> Self:
        """The runner of another model of the same kind, such as a wrapper of this one."""
        return dataclasses.replace(self, model=model)

    def alone(self) -> Self:
        """The runner for small runs of any size, which would gain nothing from more devices."""
        return self

    @property
    def resumes_format_1(self) -> bool:
        """Whether the checkpoint was begun in format 1, whose only method was selection."""
        return self.folder is not None and self.keeper.is_format_1(self.folder)

    def claim(self, key: jax.Array, call: dict[str, Any]) -> None:
        """Tie the checkpoint, if there is one, to the call that `call` describes.

        Its values are plain data. The folder of a child is then a part of this call: it is used
        as far as it fits, and is otherwise redone.
        """
        self._claim(Call(key, self.model, call))

    def run(self, key: jax.Array, potential: BasePotential | None, plan: Plan) -> Run:
        """One run, from a key or its words. A failure is left in its status."""
        if not self.folder:
            return self._run(key, potential, plan)
        key = as_key(key)
        call = Call(key, self.model, {"method": "simulate"}, plan, [potential])
        self._claim(call, lambda: [("", key, potential)])
        try:
            return self._run(key, potential, plan)
        except MisfitError:
            if not self.keeper.start_again(self.folder, call):
                raise
        return self._run(key, potential, plan)

    def batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, memory: float | None
    ) -> Iterator[tuple[list[Job], Run]]:
        """All the runs within `memory` bytes: each batch, and the jobs of its first rows.

        With None the runner chooses, and compiles as few sizes of batch as it can.
        """

        def runs() -> list[tuple[str, jax.Array, BasePotential | None]]:
            jobs = [(i, r) for i in range(len(potentials)) for r in range(repeats)]
            return [(f"run-{i}-{r}", fold(key, i, r), potentials[i]) for i, r in jobs]

        call = Call(key, self.model, {"method": "sweep", "repeats": repeats}, plan, potentials)
        self._claim(call, runs)
        yielded = False
        try:
            for batch in self._batches(key, potentials, repeats, plan, memory):
                yielded = True
                yield batch
        except MisfitError:
            if yielded or not (self.folder and self.keeper.start_again(self.folder, call)):
                raise
            yield from self._batches(key, potentials, repeats, plan, memory)

    def _claim(self, call: Call, runs: Runs = list) -> None:
        if self.folder:
            self.keeper.claim(self.folder, call, runs, self.held, getattr(self, "mesh", None))

    def failed_case(
        self, key: jax.Array, potential: BasePotential | None, plan: Plan
    ) -> ModelError | None:
        """The error that holds the case of a particle that failed in this run, if one is found."""
        return None

    def smooth_leaves(self, key: jax.Array) -> set[int]:
        """The leaves of `args`, by index, in which a path's score is continuous and has a slope."""
        return set()

    def pullback(
        self, key: jax.Array, potential: Any, plan: Plan, leaves: list[int], factors: Any
    ) -> tuple[list[Any], Run]:
        """Σ factors(scores, log_weights) × d scores / d leaf for these leaves; and the run."""
        raise NotImplementedError

    @abc.abstractmethod
    def paths(self, rng: np.random.Generator) -> Paths:
        """The model as a function of standard normal numbers, for a scout."""

    def margins(self) -> Margins | None:
        """The branches of the model's own code, if it shows that."""
        return None

    @property
    def check_steps(self) -> int:
        """The steps that the call has taken so far to check itself, which no method asked for."""
        return 0

    @property
    def lanes(self) -> int:
        """The runs that it takes to keep every device busy."""
        return 1

    @abc.abstractmethod
    def most_that_fit(self, key: jax.Array, record: Any) -> int:
        """The particles of the largest run that leaves most of the memory free."""

    @abc.abstractmethod
    def _run(self, key: jax.Array, potential: BasePotential | None, plan: Plan) -> Run: ...

    @abc.abstractmethod
    def _batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, budget: float | None
    ) -> Iterator[tuple[list[Job], Run]]: ...
