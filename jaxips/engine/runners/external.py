"""The runner of an `ExternalModel`: in this process, on an executor or on Dask."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from jaxips.engine import memory
from jaxips.engine.checkpoints import compare, replay
from jaxips.engine.checkpoints.describe import FUNCTIONS, Call
from jaxips.engine.checkpoints.fingerprint import fingerprint
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.checkpoints.manifest import ANY, Differences, read_manifest, refusal
from jaxips.engine.draws.paths import Paths
from jaxips.engine.external.cases import Case
from jaxips.engine.external.loop import run_external
from jaxips.engine.external.scouting.logbook import Logbook
from jaxips.engine.external.scouting.paths import ExternalPaths, check_plan
from jaxips.engine.external.scouting.rounds import Rounds
from jaxips.engine.external.workers import Serial
from jaxips.engine.generator.steered import Steering, steerable
from jaxips.engine.keys import as_key, fold
from jaxips.engine.options import Plan
from jaxips.engine.runners.base import Job, Potentials, Runner
from jaxips.model import ExternalModel, ModelError
from jaxips.potentials import BasePotential
from jaxips.potentials.steering import Draws, SteeringPlan, draws_of, feedback_of, width
from jaxips.results.run import Run, Status


@dataclasses.dataclass
class _Steered:
    """What the runners of one call know of its steering."""

    scouts: list[ExternalPaths] = dataclasses.field(default_factory=list)
    fitting: set[Draws] = dataclasses.field(default_factory=set)  # Known to be the model's.
    replays: compare.Replays = dataclasses.field(default_factory=compare.Replays)

    @property
    def known(self) -> tuple[bool, bool]:
        """Whether a batch's rows were seen to swap their numbers; and the step to draw any."""
        is_tangled = any(paths.is_tangled for paths in self.scouts)
        return is_tangled, any(width(draws.step) for draws in self.fitting)


@dataclasses.dataclass(frozen=True)
class ExternalRunner(Runner):
    """Each run is a batch of its own, since its particles keep the workers busy."""

    model: ExternalModel
    workers: Serial
    # Holds the case of the last run of the call that failed, whichever runner made it.
    failures: list[Case] = dataclasses.field(default_factory=list)
    root: Path | None = None  # The checkpoint of the whole call.
    steered: _Steered = dataclasses.field(default_factory=_Steered)

    costly: ClassVar[bool] = True
    default_budget: ClassVar[float] = 4e6

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", self.root or self.folder)
        self.workers.serve(self.model)

    @property
    def check_steps(self) -> int:
        return self.workers.check_steps

    def most_that_fit(self, key: jax.Array, record: Any) -> int:
        return memory.MOST_PARTICLES  # The states have no known size.

    def paths(self, rng: np.random.Generator) -> Paths:
        paths = ExternalPaths(
            self._rounds(self.folder and self.folder / "trips"), rng, self._ticker
        )
        self.steered.scouts.append(paths)
        self.steered.fitting.add(paths.draws)
        return paths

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
        key, model, folder = as_key(key), self.model, self.folder
        if isinstance(potential, SteeringPlan):
            model, folder = steerable(model), self._admit(key, potential, plan)
        with self._ticker() as tick:
            run, case = run_external(
                key, model, potential, plan, self.workers, folder, rewind, tick, *self.steered.known
            )
        if np.asarray(run.status) == Status.FAILED:
            self.failures[:] = [case] if case else []
        return run

    def _batches(
        self, key: jax.Array, potentials: Potentials, repeats: int, plan: Plan, budget: float | None
    ) -> Iterator[tuple[list[Job], Run]]:
        for i, r in itertools.product(range(len(potentials)), range(repeats)):
            own_key = fold(key, i, r)
            run = self.child(f"run-{i}-{r}")._run(own_key, potentials[i], plan, rewind=True)
            yield [(i, r)], jax.tree.map(lambda x: np.asarray(x)[None], run)

    def _rounds(self, folder: Path | None) -> Rounds:
        return Rounds(steerable(self.model), self.workers, Logbook(folder), self._refuse)

    @contextlib.contextmanager
    def _ticker(self) -> Iterator[Callable[[int], None]]:
        """Show steps as they end, and take them back when the method is about to count them all."""
        counts = [0]

        def tick(steps: int) -> None:
            if self.steered.scouts:  # Another call's bar may count runs.
                counts[0] += steps
                self.meter.count(steps)

        yield tick
        tick(-counts[0])

    def _admit(self, key: jax.Array, steering: SteeringPlan, plan: Plan) -> Path | None:
        """Check that a plan fits the model, and that its stored steps do. Return their folder.

        They have a folder of their own, since they come out the same only under that very plan.
        """
        if feedback_of(steering):
            raise ValueError(
                "This potential steers by feedback from the state, which only a jaxips.Model can "
                "follow. Tune one for this ExternalModel."
            )
        self.steered.fitting |= {paths.draws for paths in self.steered.scouts}
        if (draws := draws_of(steering)) not in self.steered.fitting:
            check_plan(draws, self._rounds(None))
            self.steered.fitting.add(draws)
        if self.folder is None:
            return None
        self.folder.mkdir(exist_ok=True)
        folder = self.folder / f"plan-{fingerprint(jax.tree.leaves(steering))}"
        if steps := Journal(folder).stored_steps():
            self._refuse(compare.of_observers(steps, Call(key, self.model, {}, plan), None))
            if not (self.steered.replays.count or self.steered.scouts):  # A scout has its own.
                entropy = replay.seeds(key, self.model.n_steps)
                model = Steering(steering, entropy).replaying(self.model)
                self._refuse(self.steered.replays.of_model(steps, key, model))
        return folder

    def _refuse(self, differences: Differences) -> None:
        """Refuse the checkpoint for these differences, unless the user has waived them."""
        root = self.root
        assert root is not None
        manifest = read_manifest(root)
        waived = (
            {name for name, value in manifest.call.items() if value == ANY} if manifest else set()
        )
        if any(name.startswith("model.") for name in waived):
            waived |= set(FUNCTIONS)
        if left := {name: how for name, how in differences.items() if name not in waived}:
            raise refusal(root, left)
