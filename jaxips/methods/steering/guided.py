"""A scout that starts from what served for a task like its own, and never takes that on trust."""

import contextlib
import math

import numpy as np
from scipy import special

from jaxips.methods.event import Event, Evidence
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import BudgetSpentError, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.scout import Scout
from jaxips.methods.steering.wander import Wanderers
from jaxips.methods.steering.ways import Search
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan, draws_of
from jaxips.potentials.tuned import TunedPotential

_PROBES, _FEWEST_PROBES, _PROBE_MOVES = 64, 32, 40  # Hits that led to no centre, and their moves.
_TOO_HEAVY = 100  # Times the variance, as in the check of wandering hits.
_LEAST_LOG_COVER = -3  # A law that is 2.5 from the centre of a way samples it this much less.
_GUARDING_PATHS = 8192  # To refine a plan that is only expected to guard selection.


class GuidedScout(Scout):
    """The search for ways and the check of the plan are made in full. Only the fitting is saved."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        start, self._plan = task.start, None
        if isinstance(start, SteeringPlan) and draws_of(start) == self.draws:
            self._plan = start if np.isfinite(start.variance) else None
        self._expects_selection = isinstance(start, TunedPotential)
        self._rel_error, self._is_brief = math.nan, False

    def run(self, rel_error: float, budget: float, patient: bool) -> None:
        self._rel_error, self._is_brief = rel_error, self._expects_selection and not patient
        super().run(rel_error, budget, patient)
        self.gave_up = self.gave_up or (self._is_brief and self.findings.unexplained)

    def _start(self, search: Search) -> bool:
        """As for any scout, unless the plan carries over, which leaves nothing to do."""
        if self._carries_over(search):
            return False
        reached = super()._start(search)
        if self._is_brief:
            self.ground.budget = min(self.ground.budget, self.ground.paths.count + _GUARDING_PATHS)
        return reached

    def _carries_over(self, search: Search) -> bool:
        plan, self._plan = self._plan, None
        if plan is None:
            return False
        before = self.mixture, self.evidence, self.findings
        self.mixture = Mixture.thawed(plan)
        self._refine_and_check(self._rel_error)
        checked, was_sound, self.findings = self.findings, self.is_sound, before[2]
        if was_sound and self._covers_centres(search) and self._covers_rough_hits(search):
            self.findings = checked
            return True
        self.mixture, self.evidence, self.findings = before
        return False

    def _covers_centres(self, search: Search) -> bool:
        """Whether the plan samples each way about as often as a law of its own would."""
        if search.is_continuum or not len(search.centres):
            return True
        centres, log_masses = search.centres[search.matter], search.log_masses[search.matter]
        log_densities = -self.mixture.log_weights(centres) - lengths(centres) ** 2 / 2
        return bool(np.all(log_densities - special.log_softmax(log_masses) > _LEAST_LOG_COVER))

    def _covers_rough_hits(self, search: Search) -> bool:
        """Whether the hits that no centre explains are light, once they are typical ones."""
        ground, rough = self.ground, joined(search.rough)
        if len(search.centres) and not search.is_continuum:
            rough = rough.pick(search.depths(rough.z) < 0)
            if not rough.n:
                return True
        else:
            rough = joined([rough, search.more(_PROBES - rough.n)])
            if rough.n < _FEWEST_PROBES:  # Only a fresh climb could tell.
                return False
        probes = Wanderers(ground, rough).move(_PROBE_MOVES, ground.beyond)
        probes = probes.pick(ground.event.hits(probes.scores))
        heaviest = self.mixture.log_weights(probes.z).max() if probes.n else math.inf
        limit = self.evidence.log_value + math.log(_TOO_HEAVY * (self.evidence.variance + 1))
        return bool(heaviest < limit)

    def move_to(self, event: Event, budget: float) -> None:
        """Measure and check the plan for an event a little inside the one that it was made for."""
        ground, before, was_sound = self.ground, self.evidence, self.is_sound
        ground.event, ground.budget = event, budget // self.draws.n_steps
        self.evidence = Evidence()
        if self.is_common or not before.families:
            return
        self.findings = self.findings._replace(unexplained=self.findings.unexplained or was_sound)
        with contextlib.suppress(BudgetSpentError):
            pilot = self._pilot(self.mixture, before.n_particles)
            self.evidence = pilot.evidence
            if was_sound and pilot.evidence.families:
                self._check(pilot)
