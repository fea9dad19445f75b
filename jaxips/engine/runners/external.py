"""The runner of an `ExternalModel`: in this process, on an executor or on Dask."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from jaxips.engine import memory
from jaxips.engine.external.cases import Case
from jaxips.engine.external.loop import run_external
from jaxips.engine.external.workers import Serial
from jaxips.engine.options import Plan
from jaxips.engine.runners.base import Job, Potentials, Runner, keys_of
from jaxips.model import ExternalModel, ModelError
from jaxips.potentials import BasePotential
from jaxips.results.run import Run, Status


@dataclasses.dataclass(frozen=True)
class ExternalRunner(Runner):
    """Each run is a batch of its own, since its particles keep the workers busy."""

    model: ExternalModel
    workers: Serial
    # Holds the case of the last run of the call that failed, whichever runner made it.
    failures: list[Case] = dataclasses.field(default_factory=list)

    costly: ClassVar[bool] = True
    default_budget: ClassVar[float] = 4e6

    def most_that_fit(self, key: jax.Array, record: Any) -> int:
        return memory.MOST_PARTICLES  # The states have no known size.

    def failed_case(
        self, key: jax.Array, potential: BasePotential | None, plan: Plan
    ) -> ModelError | None:
        """The error of the last run that failed, which holds the case of its first failure."""
        for case in self.failures:
            return case.error(f"The first is {'among ' * bool(case.n_batched)}{case.place}.")
        return None

    def _run(
        self, key: jax.Array, potential: BasePotential | None, plan: Plan, rewind: bool = False
    ) -> Run:
        run, case = run_external(
            key, self.model, potential, plan, self.workers, self.folder, rewind
        )
        if np.asarray(run.status) == Status.FAILED:
            self.failures[:] = [case] if case else []
        return run

    def _batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, budget: float
    ) -> Iterator[tuple[list[Job], Run]]:
        for i, r in itertools.product(range(len(potentials)), range(repeats)):
            own_key = keys_of(key, np.array([(i, r)], np.uint32))[0]
            run = self.child(f"run-{i}-{r}")._run(own_key, potentials[i], plan, rewind=True)
            yield [(i, r)], jax.tree.map(lambda x: np.asarray(x)[None], run)
