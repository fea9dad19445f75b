"""The runner of a `Model`: compiled runs, alone or in batches, on one device or on a mesh."""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxips import checks
from jaxips.engine import memory
from jaxips.engine.checkpoints.slices import run_in_slices
from jaxips.engine.comparisons.margins import Margins
from jaxips.engine.draws.paths import Paths, TracedPaths
from jaxips.engine.draws.proof import prove_plan
from jaxips.engine.keys import as_words, fold
from jaxips.engine.options import Plan, make_plan
from jaxips.engine.runners.base import Job, Potentials, Runner
from jaxips.engine.traced import devices
from jaxips.engine.traced.batch import batch_size, bytes_of_a_particle, bytes_per_run
from jaxips.engine.traced.currency import Currency
from jaxips.engine.traced.failure import find_case
from jaxips.engine.traced.phases import Layout, run_phase, whole
from jaxips.engine.traced.pullback import pullback, smooth_leaves
from jaxips.model import Model, ModelError
from jaxips.potentials import BasePotential
from jaxips.potentials.steering import Draws, SteeringPlan, draws_of
from jaxips.results.run import Run
from jaxips.results.tally import stack

_SHARE_OF_MEMORY, _MOST_BYTES = 1 / 8, 2e9  # Of one run whose size the user did not choose.


def _one_ahead(batches: Iterator[tuple[list[Job], Run]]) -> Iterator[tuple[list[Job], Run]]:
    """Begin each run before the last is handed over, so that it and the caller have a core each."""
    last = next(batches)
    for batch in batches:
        yield last
        last = batch
    yield last


@dataclasses.dataclass(frozen=True)
class TracedRunner(Runner):
    """Runs under potentials of one kind share a `vmap`."""

    model: Model
    mesh: Mesh | None
    currency: Currency
    # The sites that have failed a proof in this call, which all its runners then leave alone.
    refuted: dict[int, str] = dataclasses.field(default_factory=dict)
    proved: set[Draws] = dataclasses.field(default_factory=set)

    costly: ClassVar[bool] = False
    default_budget: ClassVar[float] = 2e9

    def alone(self) -> Self:
        return dataclasses.replace(self, mesh=None)

    @property
    def lanes(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def paths(self, rng: np.random.Generator) -> Paths:
        paths = TracedPaths(self.model, rng, self.refuted)
        self.proved.add(paths.draws)
        return paths

    def margins(self) -> Margins:
        return Margins(self.model)

    def smooth_leaves(self, key: jax.Array) -> set[int]:
        return smooth_leaves(self.model, key)

    def pullback(
        self, key: jax.Array, potential: Any, plan: Plan, leaves: list[int], factors: Any
    ) -> tuple[list[Any], Run]:
        return pullback(key, self.model, potential, plan, leaves, factors)

    def most_that_fit(self, key: jax.Array, record: Any) -> int:
        each = bytes_of_a_particle(key, self.model, make_plan(self.model, 1, record=record))
        return max(int(min(memory.device_memory() * _SHARE_OF_MEMORY, _MOST_BYTES) / each), 1)

    def failed_case(
        self, key: jax.Array, potential: BasePotential | None, plan: Plan
    ) -> ModelError | None:
        try:
            return find_case(key, self.model, potential, plan)
        except memory.TooLargeError:  # The run was spread over a mesh, and the search is not.
            return None

    def _admit(self, potentials: Potentials, plan: Plan) -> None:
        """Make sure that the runs will be those of the user's functions, as they are now."""
        self.currency.check(self.model, plan.record.value, *potentials)
        is_traced = checks.is_tracing() or checks.is_traced(self.model, potentials)
        if is_traced or plan.settings.sampling != "random":  # The run refuses a plan with that.
            return
        for steering in (x for x in potentials if isinstance(x, SteeringPlan)):
            if draws_of(steering) not in self.proved:
                prove_plan(self.model, steering)
                self.proved.add(draws_of(steering))

    def _run(self, key: jax.Array, potential: BasePotential | None, plan: Plan) -> Run:
        self._admit([potential], plan)
        layout = Layout(batched=False, mesh=devices.line_up(self.mesh))
        if self.folder:
            file = self.folder / "progress.npz"
            return run_in_slices(layout, plan, key, self.model, potential, file)
        return run_phase(whole, layout, plan, as_words(key), self.model, potential)

    def _batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, budget: float | None
    ) -> Iterator[tuple[list[Job], Run]]:
        self._admit(potentials, plan)
        singly = budget is None  # A batch saves less time than each of its sizes takes to compile.
        batches = self._started(key, potentials, repeats, plan, budget, singly)
        return _one_ahead(batches) if singly and not (self.mesh or self.folder) else batches

    def _started(
        self,
        key: jax.Array,
        potentials: Potentials,
        repeats: int,
        plan: Plan,
        budget: float | None,
        singly: bool,
    ) -> Iterator[tuple[list[Job], Run]]:
        model, mesh, folder = self.model, self.mesh, self.folder
        kinds: dict[Any, list[Job]] = collections.defaultdict(list)
        for i, potential in enumerate(potentials):
            leaves, structure = jax.tree.flatten(potential)
            kinds[structure, *map(np.shape, leaves)] += [(i, r) for r in range(repeats)]
        layout = Layout(batched=True, mesh=devices.line_up(mesh))
        n_devices = 1 if mesh is None else mesh.size
        if not singly:
            budget = devices.least(budget or memory.device_memory() / 2, layout.mesh)
            room = bytes_per_run(key, model, plan), plan.settings.n_particles, budget
        # A batch that was begun keeps its size, whatever the memory and the devices are now.
        begun = [file.stem.split("-")[1:] for file in folder.glob("batch-*.npz")] if folder else []
        sizes = {(int(i), int(r)): int(size) for i, r, size in begun}
        for jobs in kinds.values():
            per_device = 1 if singly else batch_size(math.ceil(len(jobs) / n_devices), *room)
            start = 0
            while start < len(jobs):
                size = sizes.get(jobs[start], n_devices * per_device)
                batch, start = jobs[start : start + size], start + size
                n_rows = size + -size % n_devices
                # One shape, so one compilation.
                padded = batch + batch[-1:] * (n_rows - len(batch))
                keys = fold(key, *np.transpose(padded))
                stacked = stack([potentials[i] for i, _ in padded])
                if folder:
                    file = folder / "batch-{}-{}-{}.npz".format(*batch[0], size)
                    runs = run_in_slices(layout, plan, keys, model, stacked, file)
                else:
                    runs = run_phase(whole, layout, plan, keys, model, stacked)
                yield batch, runs if mesh is None else devices.to_host(runs)
