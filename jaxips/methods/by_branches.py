"""After an estimate: look behind the branches that it may have missed, and steer into them."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import LED
from jaxips.methods.branches.behind import Behind, Part
from jaxips.methods.branches.narrow import together
from jaxips.methods.branches.openings import ShapelessError
from jaxips.methods.branches.probe import Probe
from jaxips.methods.branches.survey import suspects
from jaxips.methods.by_steering import BySteering
from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import log_too_heavy, log_weights
from jaxips.methods.steering.ground import BudgetSpentError, Points, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.policy import Policy
from jaxips.methods.steering.scout import Scout
from jaxips.methods.steering.wander import climb
from jaxips.methods.task import Task
from jaxips.model import ModelError
from jaxips.potentials.steering import SteeringPlan, narrows_of
from jaxips.results.answer import Answer
from jaxips.results.estimate import with_doubts
from jaxips.results.reliability import HARMLESS_CUT, Doubt

_RESERVE, _LEAST_RESERVE = 0.05, 160  # Of the budget; and in paths, which a survey takes.
_LOG_UNREACHED = math.log(1e-30)  # What stands for a value of 0.
_LOG_MET = math.log(3e-3)  # A branch that is so likely is taken by many particles of each run.
_CLIMBERS = 128
_MOST_PATHS = 2**19  # Of a search. They run eight at a time, and so many take about a minute.
_MOST_NUMBERS = 2**25  # In the axes of a plan.
_PILOTS = 1000  # The paths that the variance of the parts counts as measured on.


def may_miss_one(potential: Any) -> bool:
    """Crude runs take each branch as often as is due, and a narrow plan was made for them."""
    return potential is not None and not (
        isinstance(potential, SteeringPlan) and narrows_of(potential)
    )


class ByBranches(BySteering):
    """It makes final runs only if a branch matters, and then under a plan for the whole event."""

    def __init__(self, task: Task, record: Any, rel_error: float) -> None:
        super().__init__(task, record, rel_error)
        self.sampler.stream = "narrowed", 2**30 + 2**28
        self._margins = margins = task.runner.margins()
        # Each branch is in doubt until it has been looked at.
        self._open = set(range(len(margins.branches) if margins else 0))
        least = min(_LEAST_RESERVE * task.runner.model.n_steps, task.budget / 4)
        self.reserve = max(_RESERVE * task.budget, least) if self._open else 0
        self._own_scout: Scout | None = None
        self._has_surveyed = False

    @property
    def pilot_steps(self) -> int:
        paths = self._margins.count if self._margins else 0
        scouting = self._own_scout.steps if self._own_scout else 0
        return paths * self.task.runner.model.n_steps + scouting

    def doubted(self, answer: Answer) -> Answer:
        """Another attempt's answer, with the branches that speak against it."""
        # Branches that were never tried add nothing to the reasons that an answer has already.
        if not (self._margins and self._open and (self._has_surveyed or answer.reliable)):
            return answer
        lines = dict.fromkeys(self._margins.branches[i].where for i in sorted(self._open))
        return dataclasses.replace(with_doubts(answer, Doubt.HIDDEN_BRANCH), branches=tuple(lines))

    def settle(self, scout: Scout | None, answer: Answer, budget: float, may_steer: bool) -> None:
        """Find what `answer` leaves out, within `budget` steps. It rests on `scout`, if any."""
        self.reserve = 0
        if (scout and scout.is_common) or not self._margins:
            self._open.clear()
            return
        self.task.runner.meter.announce("trying branches")
        if scout is None:
            scout = self._own_scout = Scout(self.task)
            may_steer = False
        before = scout.steps
        scout.ground.budget = scout.ground.paths.count + budget / 8 // scout.draws.n_steps
        most = min(7 / 8 * budget, _MOST_PATHS * scout.draws.n_steps)
        probe = Probe(self._margins, scout.ground, self.task.runner.meter, most)
        log_known = float(answer.log_value) if answer.n_hits else _LOG_UNREACHED
        behind = Behind(self.task, probe, log_known, math.log(HARMLESS_CUT * self.rel_error))
        missed: dict[int, list[Part]] = {}
        try:
            found = suspects(probe, lambda: _hits(scout, probe, answer))
            self._open, self._has_surveyed = {suspect.branch for suspect in found}, True
            for suspect in found:
                try:
                    parts = behind.parts(suspect)
                except ShapelessError:
                    continue
                if _log_unseen(parts, scout, answer) < behind.log_negligible:
                    self._open.remove(suspect.branch)
                else:
                    missed[suspect.branch] = parts
        except BudgetSpentError:
            return
        parts = [part for some in missed.values() for part in some]
        lost = _log_sum([part.log_value for part in parts if not part.laws])
        if may_steer and missed and self._open == set(missed) and lost < behind.log_negligible:
            left = budget - (scout.steps - before)
            self._steer([part for part in parts if part.laws], scout, answer, left)

    def _steer(self, parts: list[Part], scout: Scout, answer: Answer, budget: float) -> None:
        logs = [part.log_value for part in parts]
        narrow = [part.laws for part in parts if part.laws]
        axes = [len(opening.axes) for laws in narrow for opening in laws.openings]
        if not parts or len(axes) * max(axes) * scout.draws.size > _MOST_NUMBERS:
            return
        is_plain = lambda scout: scout.is_sound and isinstance(scout.law, Mixture)
        log_harmless = _log_sum(logs) + math.log(HARMLESS_CUT * self.rel_error)
        is_slight = (answer.reliable or not answer.n_hits) and answer.log_value < log_harmless
        if not (is_plain(scout) or is_slight):
            scout = self._own_scout = Scout(self.task)
            scout.may_lead = False
            most = min((budget - self.steps) / 2, _MOST_PATHS * scout.draws.n_steps)
            scout.run(self.rel_error, most, patient=True)
            if not is_plain(scout):
                return
        plain, log_rest, variance = Mixture.unshifted(scout.draws), -math.inf, 0.0
        if isinstance(scout.law, Mixture) and scout.is_sound:
            plain, log_rest, variance = scout.law, scout.evidence.log_value, scout.evidence.variance
        # Each gets paths in proportion to its standard deviation, as in Neyman's allocation.
        values = special.softmax([log_rest, *logs])
        spreads = values * np.sqrt(1 + np.array([variance, *(x.variance for x in parts)]))
        variance = spreads.sum() ** 2
        log_sum = _log_sum([log_rest, *logs]) + math.log(_PILOTS)
        self.evidence = Evidence(_PILOTS, log_sum, 2 * log_sum + math.log(variance / _PILOTS))
        laws = together(plain, narrow, spreads / spreads.sum())
        self.sampler.potential = laws.law.frozen(scout.draws, variance, self.steps)
        try:
            self.finish(budget - self.steps)
        except ModelError:  # A plan may lead where the model itself never goes.
            self.final.tallies.clear()


def _log_sum(logs: list[float]) -> float:
    return float(np.logaddexp.reduce(logs, initial=-np.inf))


def _hits(scout: Scout, probe: Probe, answer: Answer) -> list[Points]:
    """Samples of hits that were found by following the score."""
    ground, found = scout.ground, scout.hits
    if isinstance(scout.law, Policy):
        led = ground.lead(scout.law.feedback, ground.normals(LED), ground.seeds(LED))[0]
        found = [x for x in [led.pick(ground.beyond(led.scores)), *found] if x.n]
    if found or not answer.n_hits:
        return found
    ground = probe.ground_of(lambda z, seeds: probe.sight(z, seeds).scores)
    summit = climb(ground, ground.run(ground.normals(_CLIMBERS)))
    return [summit.hits] if summit else []


def _log_unseen(parts: list[Part], scout: Scout, answer: Answer) -> float:
    """How much of these parts the runs behind an answer cannot be relied on to have met."""
    log_value = _log_sum([part.log_value for part in parts])
    may_hold = answer.reliable and answer.method == "selection" and log_value < answer.log_value + 1
    if may_hold and _log_sum([part.log_chance for part in parts]) > _LOG_MET:
        return -math.inf
    sampled = [part for part in parts if part.hits]
    if not (scout.is_sound and sampled):
        return log_value
    hits = [part.hits for part in sampled if part.hits]
    law, evidence = scout.sharp or (scout.law, scout.evidence)
    is_heavy = log_weights(scout.ground, law, joined(hits)) > log_too_heavy(evidence)
    shares = [x.mean() for x in np.split(is_heavy, np.cumsum([x.n for x in hits])[:-1])]
    logs = [x.log_value + math.log(s) for x, s in zip(sampled, shares, strict=True) if s]
    return _log_sum(logs + [part.log_value for part in parts if not part.hits])
