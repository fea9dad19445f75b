"""A scout that starts from what served for a task like its own, and never takes that on trust."""

import contextlib

import numpy as np
from scipy import special

from jaxips.methods.event import Event, Evidence
from jaxips.methods.steering.check import covers
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import BudgetSpentError, joined
from jaxips.methods.steering.lead import Round
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.policy import Policy
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.scout import Scout
from jaxips.methods.steering.ways import Search
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan, draws_of, feedback_of, plain_laws, windows_of
from jaxips.potentials.tuned import TunedPotential

_FEWEST_PROBES = 32  # Hits that led to no centre, to test a plan on.
_LEAST_LOG_COVER = -3  # A law that is 2.5 from the centre of a way samples it this much less.
_GUARDING_PATHS = 8192  # To refine a plan that is only expected to guard selection.


class GuidedScout(Scout):
    """The search for ways and the check of the plan are made in full. Only the fitting is saved."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        start, self._plan = task.start, None
        if isinstance(start, SteeringPlan) and draws_of(start) == self.draws:
            serves = np.isfinite(start.variance) and windows_of(start) is None
            self._plan = start if serves and plain_laws(start).any() else None
        self._expects_selection = isinstance(start, TunedPotential)
        self._is_brief = False

    def run(self, rel_error: float, budget: float, patient: bool) -> None:
        self._is_brief = self._expects_selection and not patient
        super().run(rel_error, budget, patient)
        self.gave_up = self.gave_up or (self._is_brief and self.findings.unexplained)

    def _learn(self, search: Search, rel_error: float) -> None:
        plan, self._plan = self._plan, None
        if not (plan and self._carries_over(plan, search, rel_error)):
            super()._learn(search, rel_error)

    def _lead(self, search: Search, rel_error: float, start: Policy | None = None) -> bool:
        return not self._is_brief and super()._lead(search, rel_error, start)

    def _start(self, search: Search) -> Mixture | None:
        mixture = super()._start(search)
        if self._is_brief:
            self.ground.budget = min(self.ground.budget, self.ground.paths.count + _GUARDING_PATHS)
        return mixture

    def _carries_over(self, plan: SteeringPlan, search: Search, rel_error: float) -> bool:
        if feedback := feedback_of(plan):
            fits = np.shape(feedback.centres)[-1] == self.ground.paths.n_inputs
            return fits and self._lead(search, rel_error, Policy.thawed(self.draws, feedback))
        before = self.law, self.evidence, self.findings
        self._refine_and_check(Mixture.thawed(plan), rel_error)
        checked, was_sound, self.findings = self.findings, self.is_sound, before[2]
        if was_sound and self._covers_centres(search) and self._covers_rough_hits(search):
            self.findings = checked
            return True
        self.law, self.evidence, self.findings = before
        return False

    def _covers_centres(self, search: Search) -> bool:
        """Whether the plan samples each way about as often as a law of its own would."""
        if search.is_continuum or not len(search.centres):
            return True
        centres, log_masses = search.centres[search.matter], search.log_masses[search.matter]
        log_densities = -self._mixture.log_weights(centres) - lengths(centres) ** 2 / 2
        return bool(np.all(log_densities - special.log_softmax(log_masses) > _LEAST_LOG_COVER))

    def _covers_rough_hits(self, search: Search) -> bool:
        """Whether the hits that no centre explains are light."""
        rough = joined(search.rough)
        if len(search.centres) and not search.is_continuum:
            rough = rough.pick(search.depths(rough.z) < 0)
        elif (
            rough := joined([rough, search.more(2 * _FEWEST_PROBES - rough.n)])
        ).n < _FEWEST_PROBES:
            return False  # Only a fresh climb could tell.
        return covers(self.ground, self.law, self.evidence, rough)

    def move_to(self, event: Event, budget: float) -> None:
        """Measure and check the plan for an event a little inside the one that it was made for."""
        ground, before, was_sound = self.ground, self.evidence, self.is_sound
        ground.event, ground.budget = event, budget // self.draws.n_steps
        self.evidence, self.refiner = Evidence(), Refiner(ground)
        if self.is_common or not before.families:
            return
        self.findings = self.findings._replace(unexplained=self.findings.unexplained or was_sound)
        with contextlib.suppress(BudgetSpentError):
            if isinstance(self.law, Policy):
                pilot = Round(ground, self.law).pilot
            else:
                pilot = self.refiner.pilot(self.law, before.n_particles)
            self.evidence = pilot.evidence
            if was_sound and pilot.evidence.families:
                self._check(pilot)
