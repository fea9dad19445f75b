"""Choosing a method: take the cheaper one if it is sound, and fall back on the other if not."""

import functools
import math
from typing import Any

from jaxips.methods import by_branches, by_tilt, sites
from jaxips.methods.attempt import Attempt
from jaxips.methods.by_branches import ByBranches
from jaxips.methods.by_selection import BySelection
from jaxips.methods.by_steering import BySteering
from jaxips.methods.by_subsets import BySubsets
from jaxips.methods.by_surrogate import MOST_DRAWS, BySurrogate
from jaxips.methods.by_tilt import ByTilt
from jaxips.methods.steering.check import MUCH_MORE
from jaxips.methods.steering.scout import TOO_SHORT_TO_SELECT, Scout
from jaxips.methods.task import Task
from jaxips.model import ModelError
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate, doubts_of
from jaxips.results.reliability import MAX_GAP, MAX_UNSEEN, Doubt

METHODS_WITH_RUNS = ("auto", "selection", "steering")
METHODS = (*METHODS_WITH_RUNS, "surrogate")
_FEW_CALLS = 4000  # Paths. With so small a budget, a scout and its final runs may not both fit.
_FOR_LAST_RESORTS = 50_000  # Paths. With fewer, a hedge and subset simulation end with nothing.
_CHEAP_VARIANCE = 1000  # Up to it, steering's final runs cost less than tuning selection does.
_VARIANCE_OF_SUBSETS = 4000  # About what subset simulation costs, where nothing can be selected.
_GUARDING_VARIANCE = 200  # Up to it, they add little to the cost of selection.
_FIRST_SHARE, _GUARD_SHARE = 0.25, 0.1  # Of the budget, for a scout that selection may follow.
# With few effective hits, the scout's error counts as so much larger. One hit must then show 400
# times the value of selection, which by Markov's inequality is chance once in 400 at the most.
_FEW_FAMILIES, _CAUTION = 10, 1.5


def prefers_steering(scout: Scout) -> bool:
    """Whether a scout's plan is sound, and is cheap or takes ways that selection cannot."""
    most = _CHEAP_VARIANCE if scout.draws.n_steps > TOO_SHORT_TO_SELECT else _VARIANCE_OF_SUBSETS
    return scout.is_sound and (scout.evidence.variance <= most or scout.is_needed)


def _below(own: Estimate, other: Attempt) -> float:
    """By how many standard errors an estimate is below what another attempt has found."""

    def gap(log_value: float, families: float) -> float:
        caution = _CAUTION if families < _FEW_FAMILIES else 1
        error = math.hypot(caution / math.sqrt(families), own.rel_error)
        return float(log_value - own.log_value) / error

    if not own.n_hits or doubts_of(own) & Doubt.INTERRUPTED:
        return 0
    if other.final.tallies:
        found = other.estimate()
        return gap(found.log_value, found.effective_families) if found.n_hits else 0
    scout = other.scout if isinstance(other, BySteering) else None
    pilots = [other.evidence, *([scout.refiner.evidence] if scout else [])]
    return max((gap(x.log_value, x.families) for x in pilots if x.families), default=0)


class Choice:
    """The attempts of one call. At any moment, `answer` gives the best that they have."""

    def __init__(self, task: Task, record: Any, rel_error: float, needs_runs: bool) -> None:
        self._task, self._options = task, (task, record, rel_error)
        self._steering = BySteering(*self._options)
        self._selection: BySelection | None = None
        self._tilt: ByTilt | None = None
        self._only_guards = False  # Whether steering may not give the value.
        self._branches: ByBranches | None = None
        self._subsets: BySubsets | None = None
        self._surrogate: BySurrogate | None = None
        self._needs_runs, self._has_hedged = needs_runs, False
        self._may_stand_in = not needs_runs and record is None
        self._is_short = self._may_stand_in and task.budget <= self._steps_of(_FEW_CALLS)

    def _steps_of(self, n_paths: int) -> int:
        return n_paths * self._task.runner.model.n_steps

    @property
    def attempts(self) -> list[Attempt]:
        """Those that have begun."""
        attempts = self._steering, self._tilt, self._selection, self._subsets, self._branches
        return [x for x in (*attempts, self._surrogate) if x]

    @property
    def _left(self) -> float:
        kept = self._branches.reserve if self._branches else 0
        return self._task.budget - kept - sum(attempt.steps for attempt in self.attempts)

    def run(self, method: str, potential: Any) -> None:
        """Do the work. `potential` is "tune", or one to use as it is."""
        steering, budget = self._steering, self._task.budget
        if by_branches.may_miss_one(potential):
            self._branches = self._branches or ByBranches(*self._options)
        if isinstance(potential, SteeringPlan):
            steering.adopt(potential, budget / 2)
            steering.finish(self._left)
        elif not isinstance(potential, str) or self._task.runner.resumes_format_1:
            self._select(potential)
        else:
            self._learn(method)
        self._look_behind_branches()

    def _stands_in(self, is_asked: bool = False) -> bool:
        """Use a surrogate, if the model allows one."""
        task, ground = self._task, self._steering.scouting().ground
        if 0 < ground.size <= MOST_DRAWS and (is_asked or not ground.paths.draws.left_alone):
            self._steering.scout = None
            self._surrogate = BySurrogate(task, self._options[2], ground)
            self._surrogate.run(self._left + self._surrogate.steps + task.check_steps)
        elif is_asked:
            raise ValueError(
                f'method="surrogate" needs from 1 to {MOST_DRAWS} random numbers that can be '
                f'steered in a path, and this model has {ground.size:,}. Use method="auto".'
            )
        return self._surrogate is not None

    def _learn(self, method: str) -> None:
        steering, budget = self._steering, self._task.budget
        is_asked = method == "surrogate"
        if (is_asked or (self._is_short and method == "auto")) and self._stands_in(is_asked):
            return
        if method == "steering":
            steering.explore(budget / 2, patient=True)
            steering.finish(self._left)
            self._hedge()
        elif method == "selection":
            self._only_guards = True
            scout = steering.explore(_GUARD_SHARE * budget / 2, patient=False, guards=True)
            if scout.is_sound and scout.evidence.variance <= _GUARDING_VARIANCE:
                self._try_steering(_GUARD_SHARE * budget / 2)
            self._select()
        elif sites.warn_if_only_seeded(steering.scouting().draws):
            self._select(None)
        else:
            self._choose()
            if not self._surrogate:
                self._hedge()
                if not self._best(False).reliable:
                    self._climb()

    def _hedge(self) -> None:
        is_known = any(x.final.tallies and x.estimate().reliable for x in self.attempts)
        if not (is_known or self._has_hedged):
            self._has_hedged = True
            self._steering.hedge(self._left)

    def _climb(self) -> bool:
        """Try subset simulation, once, and say whether it gives the value."""
        scout, best = self._steering.scout, self._best(False)
        if self._needs_runs or self._subsets or not scout or scout.is_common or scout.is_needed:
            return False
        # It would not see these either.
        blind = Doubt.ROUNDING | Doubt.CUT_TAIL
        blind |= Doubt.LARGE_JUMPS if scout.draws.left_alone else 0
        if not doubts_of(best) & blind and self._can_select:
            # Even a doubted plan gives a value, in case their budget ends before they have one.
            is_spare = bool(scout.evidence.families) and not self._steering.final.tallies
            left, kept = self._left, min(self._left / 4, self._steps_of(_FEW_CALLS)) * is_spare
            self._subsets = BySubsets(self._task, self._options[2])
            self._subsets.run(left - kept, (float(best.lowest_score), float(best.highest_score)))
            if is_spare and not (self._subsets.final.tallies or self._left > left / 2):
                self._try_steering(self._left)
        return self._subsets_lead

    @property
    def _subsets_lead(self) -> bool:
        """Every method fails low, so their value must not be below what another has found."""
        if not (self._subsets and self._subsets.final.tallies):
            return False
        own, others = self._subsets.estimate(), (x for x in self.attempts if x is not self._subsets)
        if not own.n_hits or any(_below(own, x) > MAX_GAP for x in others):
            return False
        return bool(own.reliable) or own.rel_error < self._of_runs(False).rel_error

    def tilts(self) -> bool:
        """Try a constant α, if the model calls for one. If that succeeds, the work is done."""
        task = self._task
        if task.runner.resumes_format_1 or self._is_short or not by_tilt.may_tilt(task):
            return False
        scout, share = self._steering.scouting(), _FIRST_SHARE * task.budget
        if not (found := by_tilt.probes(scout, share)):
            return False
        self._tilt, self._branches = (
            ByTilt(*self._options, scout.ground),
            ByBranches(*self._options),
        )
        if self._tilt.succeeds(found, self._left / 2):
            self._look_behind_branches()
            return True
        self._tilt.final.tallies.clear()
        return False

    def _look_behind_branches(self) -> None:
        branches, scout = self._branches, self._steering.scout
        if branches and branches.reserve:
            budget = self._left + branches.reserve
            branches.settle(scout, self._best(False), budget, may_steer=not self._only_guards)

    def _tune(self, potential: Any = "tune") -> BySelection:
        self._selection = BySelection(*self._options, self._left)
        self._selection.prepare(potential)
        return self._selection

    def _select(self, potential: Any = "tune") -> None:
        self._finish(self._tune(potential))

    def _finish(self, selection: BySelection) -> None:
        """More runs cannot lift the doubt about a regime that is too rare for them."""
        found = selection.evidence.log_value if selection.evidence.families else -math.inf
        in_vain = self._share_beyond(found) > MAX_UNSEEN
        budget = min(self._left, selection.pilot_steps) if in_vain else self._left
        selection.finish(budget, self._steering.evidence)

    def _try_steering(self, budget: float) -> ModelError | None:
        """A failure is returned, since a plan may lead where the model itself never goes."""
        try:
            self._steering.finish(budget)
        except ModelError as error:
            self._steering.final.tallies.clear()
            return error
        return None

    def _choose(self) -> None:
        steering, failure = self._steering, None
        steering.scouting().budget_if_needed = self._task.budget / 2
        is_brief = self._task.runner.model.n_steps <= TOO_SHORT_TO_SELECT
        is_tight = is_brief and self._task.budget < self._steps_of(_FOR_LAST_RESORTS)
        share = 1 / 2 if is_brief else _FIRST_SHARE
        scout = steering.explore(share * self._task.budget, patient=False)
        if scout.is_common or prefers_steering(scout):
            # A draw that is left alone may hide a way of its own, which only selection can see.
            alone = scout.is_common or not scout.draws.left_alone
            failure = self._try_steering(self._left * (1 if alone else _FIRST_SHARE))
            if not failure and alone and (steering.estimate().reliable or not self._can_select):
                return
        elif is_tight and self._may_stand_in and not scout.is_needed and self._stands_in():
            return
        if is_brief and not failure:
            self._hedge()
            if steering.estimate().reliable or (self._climb() and self._best(False).reliable):
                return
            if not self._can_select:
                return
        selection = self._tune()
        if scout.gave_up and selection.forecast > self._left and self._steers_after_all(selection):
            return
        self._finish(selection)
        below, unseen = self._below_scout(), self._beyond_selection
        if selection.estimate(below_scout=below, unseen_regimes=unseen).reliable:
            return
        if failure:
            raise failure
        if scout.gave_up and not steering.final.tallies:
            steering.explore(steering.steps + self._left / 2, patient=True)
        if scout.evidence.families and not steering.final.tallies and scout.draws.size:
            steering.finish(self._left)

    def _steers_after_all(self, selection: BySelection) -> bool:
        """Go on with a scout that gave way to selection, which has turned out too dear."""
        steering = self._steering
        scout = steering.explore(steering.steps + _FIRST_SHARE * self._left, patient=True)
        is_cheaper = 2 * scout.evidence.variance < selection.evidence.variance
        if not (scout.is_sound and is_cheaper) or scout.draws.left_alone:
            return False
        if selection.evidence.exceeds(scout.evidence, MUCH_MORE) or self._try_steering(self._left):
            return False
        return bool(steering.estimate().reliable)

    @property
    def _can_select(self) -> bool:
        return self._left >= self._task.least_budget

    def _share_beyond(self, log_value: float) -> float:
        scout = self._steering.scout
        return scout.regimes.beyond_selection(log_value) if scout and scout.regimes else 0

    @property
    def _beyond_selection(self) -> float:
        selection = self._selection
        return self._share_beyond(float(selection.estimate().log_value)) if selection else 0

    def _below_scout(self) -> float:
        """By how many standard errors selection is below what steering has found."""
        selection = self._selection
        return _below(selection.estimate(), self._steering) if selection else 0

    def answer(self, interrupted: bool) -> Answer:
        """The value that deserves most belief, with whatever speaks against it."""
        branches, scout = self._branches, self._steering.scout
        if branches and branches.final.tallies:
            answer = self._given_by(branches, interrupted)
        else:
            answer = self._best(interrupted)
            answer = branches.doubted(answer) if branches else answer
        reader = scout or self._surrogate
        return sites.listed_in(answer, reader.ground.paths) if reader else answer

    def _given_by(self, leader: Attempt, interrupted: bool, **more: Any) -> Answer:
        scout, others = self._steering.scout, [x for x in self.attempts if x is not leader]
        is_cut = bool(scout and scout.is_cut)
        return leader.answer(others, interrupted, cut_by_rounding=is_cut, **more)

    def _best(self, interrupted: bool) -> Answer:
        if surrogate := self._surrogate:
            others = [x for x in self.attempts if x is not surrogate]
            return surrogate.answer(others, interrupted, cut_by_rounding=surrogate.is_cut)
        if self._subsets and self._subsets_lead:
            return self._given_by(self._subsets, interrupted)
        return self._of_runs(interrupted)

    def _of_runs(self, interrupted: bool) -> Answer:
        steering, selection = self._steering, self._selection
        given_by = functools.partial(self._given_by, interrupted=interrupted)
        if self._tilt and self._tilt.final.tallies:
            return given_by(self._tilt)
        if selection is None and not self._only_guards:
            return given_by(steering)
        selection = selection or BySelection(*self._options, self._task.budget)
        below, unseen = self._below_scout(), self._beyond_selection
        if self._only_guards or not steering.final.tallies:
            return given_by(selection, below_scout=below, unseen_regimes=unseen)
        steered, selected = steering.estimate(), selection.estimate(unseen_regimes=unseen)
        # Both fail low. So a doubted value speaks against the other only if it is the higher.
        counts = selected.reliable and steered.reliable if below > 0 else selected.n_hits
        counts = counts and (below > 0 or steered.reliable)
        gap = abs(below) if counts else 0
        if abs(below) > MAX_GAP:
            by_steering = below > 0
        else:
            merit = lambda x: (bool(x.reliable), -float(x.rel_error))
            by_steering = merit(steered) > merit(selected)
        if by_steering:
            return given_by(steering, gap=gap)
        return given_by(selection, gap=gap, unseen_regimes=unseen)
