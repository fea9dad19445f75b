"""The course of a steering: search for the ways, refine a mixture on them, and check it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxips.methods.event import FAMILIES_TO_JUDGE, Evidence
from jaxips.methods.steering import cuts, hedge, lead, shortcuts, triggers
from jaxips.methods.steering.check import MUCH_MORE, Law, Pilot, Verdict, check, covers
from jaxips.methods.steering.edge import sharpened
from jaxips.methods.steering.ground import BudgetSpentError, Ground, Points, ground_of, joined
from jaxips.methods.steering.mixture import Mixture, settled
from jaxips.methods.steering.oblique import Oblique
from jaxips.methods.steering.policy import Policy
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.regimes import Regimes
from jaxips.methods.steering.wander import Wanderers, climb
from jaxips.methods.steering.warp import Warps, bent, fitted_knots
from jaxips.methods.steering.ways import HEDGE, Search
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.reliability import MAX_UNSEEN, Findings, misses_part

_TYPICAL = 64  # Paths of the model as it is.
_COMMON = 12  # Hits among them. Steering would then save less than its scout costs.
_RELAXERS, _COSTLY_RELAXERS, _RELAXING_MOVES = 256, 64, 60
_IMPATIENT_PATHS = 50_000  # After the search. Tuning selection takes about four times as many.
TOO_SHORT_TO_SELECT = 2  # Steps.
_HITS_FOR_A_WARP, _MOVES_FOR_A_WARP = 128, 48
_MOST_REPAIRS, _BEYOND_REPAIR = 2, 3e4  # A variance. A repair cuts one tenfold at best.
_MOST_STEPS_FOR_CUBICS = 32  # Unless patient. On longer chains their noise outweighs their gain.
_MOST_OF_THE_EVENT = 10  # A factor. Mixtures that find so much more than feedback know a way.
_WORST_FEEDBACK = 40  # A variance. Above it the weights of feedback have too long a tail.
_WORTH_A_WARP = 60  # A variance. Below it, the final runs cost less than the fit of a warp.


class Scout:
    """One scouting. What it has found so far is kept, so an interruption loses little."""

    def __init__(self, task: Task, ground: Ground | None = None) -> None:
        self.ground = ground or ground_of(task, "scout", 1)
        self.draws = self.ground.paths.draws
        self.law: Law = Mixture.unshifted(self.draws)
        self.evidence = Evidence()  # About `law`, from paths that it was not fitted to.
        self.sharp: tuple[Oblique, Evidence] | None = None  # If the final runs follow that instead.
        self.refiner = Refiner(self.ground)
        self.findings = Findings(aimed=True, steered=True, climbed=True, unexplained=True)
        self.is_common = self.gave_up = self.is_cut = self._patient = False
        self._search: Search | None = None
        self._may_slide = self.ground.paths.can_slide
        self.regimes = Regimes(self.ground, [])
        self._relaxed: Points | None = None  # The rough hits after wandering, if they are all.
        self._saw_another_way = False  # One that feedback, and so perhaps selection, does not take.
        self.may_lead, self._trusting = lead.suits(self.ground), True
        self._spare: Pilot | None = None  # Feedback that was not sound, if nothing is better.
        self._checked: Pilot | None = None  # The last.
        self.budget_if_needed = 0.0  # In steps. It may take so many, where selection cannot serve.
        self._budget = 0.0  # In paths. An impatient scout gives its ground less.

    @property
    def steps(self) -> int:
        """The model steps taken."""
        return self.ground.paths.count * self.draws.n_steps

    @property
    def is_sound(self) -> bool:
        """Whether the plan reached the event and passed its checks."""
        failed = misses_part(self.findings) or self.findings.stale_keys
        return self.evidence.families >= FAMILIES_TO_JUDGE / 2 and not failed

    @property
    def is_needed(self) -> bool:
        """Whether part of the event may lie in regimes that are too rare for selection to meet."""
        return self.regimes.beyond_selection(-math.inf) > MAX_UNSEEN

    @property
    def hits(self) -> list[Points]:
        """Some that it met by following the score, from each stage that had any."""
        found = [self._search.hits, *self._search.rough] if self._search else []
        stages = [self._relaxed, self.refiner.last_hits, joined(found) if found else None]
        return [hits for hits in stages if hits and hits.n]

    @property
    def feedback_pilot(self) -> Pilot | None:
        """The pilot of the law, if that is feedback."""
        return self._spare if self._spare and self._spare.law is self.law else None

    def plan(self) -> SteeringPlan:
        """The best plan so far, with its accounts."""
        variance = self.evidence.variance if self.is_sound else math.nan
        return self.law.frozen(self.draws, variance, self.steps)

    def sharpened(self) -> tuple[Oblique, Evidence] | None:
        """A law that takes fewer paths for this very event, and its forecast, if there is one."""
        pilot = self._checked
        if not (self.is_sound and pilot and pilot.law is self.law) or self.regimes:
            return None
        return sharpened(self.ground, pilot, self.evidence)

    def run(self, rel_error: float, budget: float, patient: bool) -> None:
        """Scout, or go on, within `budget` steps in all.

        Unless `patient`, give up where selection is likely to be the cheaper.
        """
        ground = self.ground
        self.gave_up = False
        self._budget = ground.budget = budget // self.draws.n_steps
        self._patient = patient or self.draws.n_steps <= TOO_SHORT_TO_SELECT
        if not self.draws.size:
            self.findings = self.findings._replace(unexplained=False)
            return
        try:
            if (search := self.search()) and search.windows and not self._slides(search):
                self._search, self._may_slide = None, False
            if (search := self.search()) and not search.windows:
                self._weigh_regimes(search)
                self._learn(search, rel_error)
        except BudgetSpentError:
            self.gave_up = True
        if not self.is_common:
            self._look_for_a_cut()

    def hedges(self, budget: float) -> bool:
        """Try a plan of last resort, within `budget` steps in all, and take it if it is sound."""
        self._budget = self.ground.budget = budget // self.draws.n_steps
        with contextlib.suppress(BudgetSpentError):
            if hedge.suits(self.ground) and (pilot := hedge.hedged(self.ground, self.refiner)):
                self._trusting = False
                if self._takes(pilot):
                    self._look_for_a_cut()
                    return True
        return False

    def _takes(self, pilot: Pilot | None, *others: Points) -> bool:
        """Take a pilot's law if it is sound, and covers these hits that other means have found."""
        if not (pilot and pilot.evidence.families):
            return False
        before, is_taken = (self.law, self.evidence, self.findings), False
        self.law, self.evidence = pilot.law, pilot.evidence
        try:
            self._check(pilot)
            is_covered = functools.partial(covers, self.ground, self.law, self.evidence)
            is_taken = self.is_sound and all(map(is_covered, others))
        finally:
            if not is_taken:
                self.law, self.evidence, self.findings = before
        return is_taken

    def _look_for_a_cut(self) -> None:
        ground, evidence = self.ground, self.evidence
        ground.budget = self._budget
        log_chance = evidence.log_value if evidence.families else -math.inf
        with contextlib.suppress(BudgetSpentError):
            self.is_cut = cuts.is_cut(ground, self.refiner.last_hits, log_chance)

    def begin_search(self) -> Search | None:
        """The search, which may not have been run yet; None if the event is common."""
        ground = self.ground
        if self._search is None and not self.is_common:
            typical = ground.run(ground.normals(_TYPICAL))
            ground.face(typical.scores)
            hits = ground.event.hits(typical.scores).sum()
            self.evidence = Evidence().add_paths(np.zeros(hits), _TYPICAL)
            self.is_common = hits >= _COMMON
            if self.is_common:
                self.findings = self.findings._replace(unexplained=False)
            else:
                if not self.regimes.triggers:
                    self.regimes = Regimes(ground, triggers.find(ground, typical))
                self._search = Search(ground, typical, self._may_slide and not self.regimes)
        return self._search

    def search(self) -> Search | None:
        """The finished search. One that runs out of budget is begun again by the next call."""
        if (search := self.begin_search()) and not search.is_finished:
            self._search = None
            search.run()
            self._search = search
        return search

    def _slides(self, search: Search) -> bool:
        """Take the plan that sets the search's windows down at any time, if it is sound."""
        pilot = self.refiner.slide(search.sliding()) if search.is_explained else None
        rough = joined(search.rough)
        return self._takes(pilot, rough.pick(search.depths(rough.z) < 0))

    def _weigh_regimes(self, search: Search) -> None:
        if self.regimes and search.weighs(self.regimes.triggers):
            self.regimes.dismiss()
        most = max(self._budget, self.budget_if_needed // self.draws.n_steps)
        self.ground.budget = most if self.is_needed else self._budget
        self.regimes.weigh()
        self.ground.budget = self._budget = most if self.is_needed else self._budget

    def _learn(self, search: Search, rel_error: float) -> None:
        """Try a mixture and feedback, the likelier first."""
        ground, budget = self.ground, self._budget
        if self.regimes:  # Feedback would not take those ways, nor would selection be likely to.
            self._patient, self.may_lead = True, False
        if (
            self._cuts_short(search, rel_error, shortcuts.along_a_plane, shortcuts.over_a_sphere)
            or (not search.is_explained and self._lead(search, rel_error))
            or self._cuts_short(search, rel_error, shortcuts.of_like_draws, shortcuts.of_each_turn)
        ):
            return
        if not self._patient:
            ground.budget = min(budget, 1.5 * ground.paths.count + _IMPATIENT_PATHS)
        self._follow(lambda: self._start(search), rel_error)
        relaxed = self._relaxed or self.refiner.last_hits
        if self.gave_up and not self.is_sound and relaxed:
            if not self._patient:
                ground.budget = min(budget, ground.paths.count + _IMPATIENT_PATHS)
            some = relaxed.pick(slice(_HITS_FOR_A_WARP))
            self._follow(lambda: self._with_warp(some), rel_error)
            self.gave_up = not self.is_sound
        ground.budget = budget
        if not self.is_sound and self._lead(search, rel_error):
            self.gave_up = False
        if self.is_sound or not (spare := self._spare):
            return
        if not self._patient and self.refiner.evidence.exceeds(spare.evidence, _MOST_OF_THE_EVENT):
            self._patient, self.gave_up = True, False  # Selection would follow the score too.
            self._learn(search, rel_error)
        elif spare.evidence.exceeds(self.evidence):
            self.law, self.evidence = spare.law, spare.evidence
            self.findings = self.findings._replace(unexplained=True)

    def _cuts_short(self, search: Search, rel_error: float, *tried: shortcuts.Shortcut) -> bool:
        offers = (x(search, self.refiner, rel_error) for x in tried if not self.regimes)
        return any(offer and self._takes(offer.pilot, *offer.to_cover) for offer in offers)

    def _follow(self, first: Callable[[], Mixture | None], rel_error: float) -> None:
        try:
            if mixture := first():
                self._refine_and_check(mixture, rel_error)
        except BudgetSpentError:
            self.gave_up = True

    def _lead(self, search: Search, rel_error: float, start: Policy | None = None) -> bool:
        """Learn feedback, once, and take it if it is sound. Its climb may miss a way."""
        if not self.may_lead:
            return False
        self.may_lead, before = start is not None, (self.findings, self._trusting)
        promising = search.is_smooth and self.draws.n_steps <= _MOST_STEPS_FOR_CUBICS
        learner = lead.Learner(self.ground, rel_error, self._patient or promising)
        for propose in (lambda: learner.learn(start), learner.add_cubics):
            if self._takes_feedback(propose(), search):
                return True
            self.findings, self._trusting = before
        return False

    def _takes_feedback(self, pilot: Pilot | None, search: Search) -> bool:
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            self._spare = pilot or self._spare
            if not (pilot and pilot.evidence.variance < _WORST_FEEDBACK):
                break
            verdict = self._check(pilot)
            if not misses_part(self.findings) and pilot.evidence.variance < _WORST_FEEDBACK:
                others = joined([*search.rough, search.hits])
                if not covers(self.ground, pilot.law, pilot.evidence, others):
                    self._saw_another_way = True
                    break
                self.law, self.evidence = pilot.law, pilot.evidence
                return True
            if not (repairs_left and verdict.led):
                break
            pilot = lead.mend(self.ground, pilot, verdict.led)
        return False

    def _lose_patience(self) -> None:
        if not self._patient:
            raise BudgetSpentError

    def _start(self, search: Search) -> Mixture | None:
        """A first mixture, if anything reached the event."""
        ground, parts = self.ground, []
        if search.is_continuum and not self._saw_another_way:
            self._lose_patience()
        if len(search.centres) and not search.is_continuum:
            first = Mixture.around(search.centres, search.log_masses * HEDGE)
            parts.append(first.pick(search.matter))
        parts += self.regimes.laws()
        rough = joined(search.rough)
        if not search.is_continuum:
            rough = rough.pick(search.depths(rough.z) < 0)
        if rough.n or not parts:
            n = min(_COSTLY_RELAXERS if ground.costly else _RELAXERS, ground.most_at_once)
            more = search.more(n - rough.n) if not parts else rough.pick(slice(0))
            rough = joined([rough, more])
            if not parts and rough.n < n / 8:
                self._lose_patience()
                hits = summit.hits if (summit := climb(ground)) else None
            else:
                copies = rough.pick(np.resize(np.arange(rough.n), min(n, 16 * rough.n)))
                hits = Wanderers(ground, copies).move(_RELAXING_MOVES, ground.beyond)
            self._relaxed = None if parts else hits
            if hits is not None:
                parts.append(settled(Mixture.unshifted(self.draws), hits, self.draws))
        return sum(parts[1:], parts[0]) if parts else None

    def _refine_and_check(self, mixture: Mixture, rel_error: float) -> None:
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            best = self._refine(mixture, rel_error)
            if not best.evidence.families:
                return
            wandered = self._check(best).points
            for _ in range(2):
                with self._unless_worse():
                    warped = best.evidence.variance > _WORTH_A_WARP and self._improved(wandered)
                    if not warped or (other := self._refine(warped, rel_error, best)) is best:
                        break
                    best, wandered = other, self._check(other).points
                if self.law is not best.law:
                    break
            is_hopeless = self.findings.unexplained or self.findings.least_variance > _BEYOND_REPAIR
            if is_hopeless or not (misses_part(self.findings) and repairs_left):
                return
            mixture, self.evidence = settled(self._mixture, wandered, self.draws), Evidence()

    @contextlib.contextmanager
    def _unless_worse(self) -> Iterator[None]:
        """Go back to a sound plan if the next finds no more, and is dearer or is not sound."""
        law, evidence, findings, was_sound = self.law, self.evidence, self.findings, self.is_sound
        try:
            yield
        finally:
            is_better = self.is_sound and self.evidence.variance < evidence.variance
            new = self.evidence
            found_more = new.is_above(evidence) or new.exceeds(evidence, MUCH_MORE)
            if was_sound and not (is_better or found_more):
                self.law, self.evidence, self.findings = law, evidence, findings

    @property
    def _mixture(self) -> Mixture:
        assert isinstance(self.law, Mixture)
        return self.law

    def _improved(self, hits: Points) -> Mixture | None:
        """A mixture with a warp. The first fit of one leaves a long tail, which a second cuts."""
        if self._mixture.warps and self._patient:
            return settled(self._mixture, hits, self.draws)
        return self._with_warp(hits)

    def _with_warp(self, hits: Points) -> Mixture | None:
        """A fresh fit under a warp, if the draws of a sample given the event call for one."""
        ground, draws = self.ground, self.draws
        has_one = isinstance(self.law, Mixture) and self.law.warps
        if has_one or self.regimes or not bent(fitted_knots(hits.z, np.ones(1), draws)).any():
            return None
        wanderers = Wanderers(ground, hits.pick(np.resize(np.arange(hits.n), 4 * hits.n)))
        hits = wanderers.move(_MOVES_FOR_A_WARP, ground.event.hits)
        if not bent(knots := fitted_knots(hits.z, np.ones(1), draws)).any():
            return None
        # It has cost too much to be dropped before it is refined and checked.
        ground.budget = max(ground.budget, min(self._budget, ground.paths.count + _IMPATIENT_PATHS))
        warps = Warps.single(knots, 1, draws)
        return settled(dataclasses.replace(Mixture.unshifted(self.draws), warps=warps), hits, draws)

    def _refine(self, mixture: Mixture, rel_error: float, best: Pilot | None = None) -> Pilot:
        for better in self.refiner.improve(mixture, rel_error, self._patient, best):
            best, self.law, self.evidence = better, better.law, better.evidence
            self.findings = self.findings._replace(unexplained=True)  # Until it is checked.
        assert best is not None
        return best

    def _check(self, pilot: Pilot) -> Verdict:
        """Judge a pilot's law."""
        verdict, hits = check(self.ground, pilot, self._trusting), pilot.hits
        self._checked = pilot
        variance = missed = 0.0
        if self.regimes:
            variance, missed = self.regimes.strain(pilot.law, pilot.evidence)
        verdict = verdict._replace(variance=max(verdict.variance, variance))
        pilot.evidence.least_variance = verdict.variance
        self.findings = self.findings._replace(
            unexplained=self.refiner.witnesses.contradict(self.ground, pilot),
            wander_rise=verdict.rise,
            unseen_regimes=missed,
            unseen_share=verdict.unseen_share,
            least_variance=verdict.variance,
            stale_keys=not self.ground.paths.stay_fresh(hits.z, hits.seeds),
        )
        self._trusting = self._trusting and not misses_part(self.findings)
        return verdict
