"""The runner of an `ExternalModel`: in this process, on an executor or on Dask."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from jaxips.engine import memory
from jaxips.engine.external.loop import run_external
from jaxips.engine.options import Plan
from jaxips.engine.runners.base import Job, Potentials, Runner, keys_of
from jaxips.model import ExternalModel
from jaxips.potentials import BasePotential
from jaxips.results.run import Run


@dataclasses.dataclass(frozen=True)
class ExternalRunner(Runner):
    """Each run is a batch of its own, since its particles keep the workers busy."""

    model: ExternalModel
    executor: Any

    costly: ClassVar[bool] = True
    default_budget: ClassVar[float] = 4e6

    def most_that_fit(self, key: jax.Array, record: Any) -> int:
        return memory.MOST_PARTICLES  # The states have no known size.

    def _run(self, key: jax.Array, potential: BasePotential | None, plan: Plan) -> Run:
        return run_external(key, self.model, potential, plan, self.executor, self.folder)

    def _batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, budget: float
    ) -> Iterator[tuple[list[Job], Run]]:
        for i, r in itertools.product(range(len(potentials)), range(repeats)):
            own_key = keys_of(key, np.array([(i, r)], np.uint32))[0]
            run = self.child(f"run-{i}-{r}")._run(own_key, potentials[i], plan)
            yield [(i, r)], jax.tree.map(lambda x: np.asarray(x)[None], run)
