"""The course of a steering: search for the ways, refine a mixture on them, and check it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxips.methods.event import Evidence
from jaxips.methods.steering.ground import BudgetSpentError, Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture, effective, fitted
from jaxips.methods.steering.wander import Wanderers, climb
from jaxips.methods.steering.warp import fitted_warp
from jaxips.methods.steering.ways import Search
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.reliability import Findings, misses_part

_TYPICAL = 64  # Paths of the model as it is.
_COMMON = 12  # Hits among them. Steering would then save less than its scout costs.
_RELAXERS, _COSTLY_RELAXERS, _RELAXING_MOVES = 256, 64, 60
_FIRST_PILOT, _PILOT_OF_A_LAW, _LARGEST_PILOT = 256, 16, 8192  # Paths.
_MOST_PILOTS = 12
_LARGE_PILOT = 2048  # Paths. A plan that still has next to no hits in so many seldom recovers.
_IMPATIENT_PATHS = 50_000  # After the search. Tuning selection takes about four times as many.
_TOO_SHORT_TO_SELECT = 2  # Steps.
_FAMILIES_TO_JUDGE = 20  # Effective hits. With fewer a pilot's variance means little.
_LITTLE_CHANGE = 1.25  # A fit that promises to cut the variance by less is not tried.
_FEWEST_HITS = 16  # In a pilot. If there are fewer, the nearest misses stand in for them.
_WANDERERS, _FIRST_MOVES, _MORE_MOVES = 32, 8, 48
_PLAINLY_GOOD = 15  # A variance. That of a flat edge at 1e-12 is 8, and there a short check does.
_PLAINLY_STEADY = 0.3  # A rise of the log weights over the short check, which is its noise.
_UNSEEN_WEIGHT = 100  # Times the variance. A sound plan leaves under 1% of the event beyond it.
_MOST_REPAIRS = 2
_TO_WANDER = 10  # Effective hits, for the check of a plan that is known already.
_WORTH_A_WARP = 60  # A variance. Below it, the final runs cost less than the fit of a warp.


class Pilot(NamedTuple):
    """Paths from one mixture."""

    mixture: Mixture
    n: int
    hits: Points
    evidence: Evidence


class Scout:
    """One scouting. What it has found so far is kept, so an interruption loses little."""

    def __init__(self, task: Task) -> None:
        # No other method puts this number after the key's words.
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(task.key)).tolist(), 1])
        runner = task.runner.child("scout")
        self.ground = Ground(runner.paths(rng), task.event, rng, runner.meter, runner.costly)
        self.draws = self.ground.paths.draws
        self.mixture = self._unshifted()
        self.evidence = Evidence()  # About `mixture`, from paths that it was not fitted to.
        self.findings = Findings(aimed=True, steered=True, climbed=True, unexplained=True)
        self.is_common = self.gave_up = self._patient = False
        self._search: Search | None = None
        self._pilots: list[Pilot] = []

    def _unshifted(self) -> Mixture:
        return Mixture.around(np.zeros((1, self.draws.size), np.float32), np.zeros(1))

    @property
    def steps(self) -> int:
        """The model steps taken."""
        return self.ground.paths.count * self.draws.n_steps

    @property
    def is_sound(self) -> bool:
        """Whether the plan reached the event and passed its checks."""
        failed = misses_part(self.findings) or self.findings.stale_keys
        return self.evidence.families >= _FAMILIES_TO_JUDGE / 2 and not failed

    def plan(self) -> SteeringPlan:
        """The best plan so far, with its accounts."""
        variance = self.evidence.variance if self.is_sound else math.nan
        return self.mixture.frozen(self.draws, variance, self.steps)

    def run(self, rel_error: float, budget: float, patient: bool) -> None:
        """Scout, or go on, within `budget` steps in all.

        Unless `patient`, give up where selection is likely to be the cheaper.
        """
        ground = self.ground
        self.gave_up, ground.budget = False, budget // self.draws.n_steps
        self._patient = patient or self.draws.n_steps <= _TOO_SHORT_TO_SELECT
        if not self.draws.size:
            self.findings = self.findings._replace(unexplained=False)
            return
        try:
            if self._search is None:
                typical = ground.run(ground.normals(_TYPICAL))
                ground.face(typical.scores)
                hits = ground.event.hits(typical.scores).sum()
                self.evidence = Evidence().add_paths(np.zeros(hits), _TYPICAL)
                self.is_common = hits >= _COMMON
                if self.is_common:
                    self.findings = self.findings._replace(unexplained=False)
                    return
                search = Search(ground, typical)
                search.run()
                self._search = search
            if not self._patient:
                ground.budget = min(ground.budget, 1.5 * ground.paths.count + _IMPATIENT_PATHS)
            if self._start(self._search):
                self._refine_and_check(rel_error)
        except BudgetSpentError:
            self.gave_up = True

    def _lose_patience(self) -> None:
        if not self._patient:
            raise BudgetSpentError

    def _start(self, search: Search) -> bool:
        """A first mixture, if anything reached the event."""
        ground, parts = self.ground, []
        if search.is_continuum:
            self._lose_patience()
        if len(search.centres) and not search.is_continuum:
            # The guesses may be far off, so the first pilot hedges between them.
            parts.append(
                Mixture.around(search.centres, search.log_masses * 0.7).pick(search.matter)
            )
        rough = joined(search.rough)
        if not search.is_continuum:
            rough = rough.pick(search.depths(rough.z) < 0)
        if rough.n or not parts:
            n = min(_COSTLY_RELAXERS if ground.costly else _RELAXERS, ground.most_at_once)
            more = search.more(n - rough.n) if not parts else rough.pick(slice(0))
            rough = joined([rough, more])
            if not parts and rough.n < n / 8:
                self._lose_patience()
                hits = climb(ground)
            else:
                copies = rough.pick(np.resize(np.arange(rough.n), min(n, 16 * rough.n)))
                hits = Wanderers(ground, copies).move(_RELAXING_MOVES, ground.beyond)
            if hits is not None:
                parts.append(self._fitted_to(self._unshifted(), hits))
        if parts:
            self.mixture = sum(parts[1:], parts[0])
        return bool(parts)

    def _fitted_to(self, mixture: Mixture, hits: Points) -> Mixture:
        """The fit to a sample of the law given the event, with as many splits as it asks for."""
        steady = 0
        while steady < 3:
            before = len(mixture)
            mixture = fitted(mixture, hits, np.zeros(hits.n), self.draws)
            steady += 1 if len(mixture) <= before else 0
        return mixture

    def _refine_and_check(self, rel_error: float) -> None:
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            best = self._refine(self.mixture, rel_error)
            if not best.evidence.families:
                return
            wandered = self._check(best)
            if best.evidence.variance > _WORTH_A_WARP and (warped := self._with_warp(wandered)):
                other = self._refine(warped, rel_error, best)
                if other is not best:
                    wandered = self._check(other)
            if not (misses_part(self.findings) and repairs_left):
                return
            self.mixture, self.evidence = self._fitted_to(self.mixture, wandered), Evidence()

    def _with_warp(self, hits: Points) -> Mixture | None:
        """A fresh fit under a warp, if the draws of a sample given the event call for one."""
        if self.mixture.warp or not fitted_warp(hits.z, np.ones(hits.n), hits.n, self.draws):
            return None
        wanderers = Wanderers(self.ground, hits.pick(np.resize(np.arange(hits.n), 4 * hits.n)))
        hits = wanderers.move(_MORE_MOVES, self.ground.event.hits)
        warp = fitted_warp(hits.z, np.ones(hits.n), hits.n, self.draws)
        return warp and self._fitted_to(dataclasses.replace(self._unshifted(), warp=warp), hits)

    def _pilot(self, mixture: Mixture, n: int) -> Pilot:
        ground = self.ground
        points = ground.run(mixture.draw(ground.rng, ground.normals(n)))
        hit = ground.event.hits(points.scores)
        evidence = Evidence().add_paths(mixture.log_weights(points.z[hit]), n)
        if hit.sum() < _FEWEST_HITS:
            hit = np.argsort(ground.event.distance(points.scores))[: 2 * _FEWEST_HITS]
            self._pilots = []  # Near misses stand for another event, so they are not pooled.
        return Pilot(mixture, n, points.pick(hit), evidence)

    def _pooled(self) -> tuple[Points, np.ndarray]:
        """The hits of the pilots, weighted as draws from all their mixtures together."""
        hits = joined([pilot.hits for pilot in self._pilots])
        total = sum(pilot.n for pilot in self._pilots)
        terms = [math.log(p.n / total) - p.mixture.log_weights(hits.z) for p in self._pilots]
        return hits, -special.logsumexp(terms, 0)

    def _refine(self, mixture: Mixture, rel_error: float, best: Pilot | None = None) -> Pilot:
        """Cross-entropy rounds, for as long as they save more paths than they take."""
        largest = min(_LARGEST_PILOT, self.ground.most_at_once)
        n = min(max(_FIRST_PILOT, _PILOT_OF_A_LAW * len(mixture)), largest)
        self._pilots, stalls = [], 0
        for _ in range(_MOST_PILOTS):
            pilot = self._pilot(mixture, n)
            evidence, near_misses = pilot.evidence, pilot.evidence.n_hits < _FEWEST_HITS
            self._pilots = [p for p in self._pilots[-3:] if p.evidence.n_hits >= _FEWEST_HITS]
            self._pilots.append(pilot)
            known = evidence.families >= _FAMILIES_TO_JUDGE
            if best is None or _is_better(evidence, best.evidence):
                gained = best is None or evidence.variance * _LITTLE_CHANGE < best.evidence.variance
                best, self.mixture, self.evidence = pilot, mixture, evidence
                stalls = 0 if gained or not known else stalls + 1
            else:
                stalls += known or n == largest
            if stalls == 3 or (known and evidence.variance / rel_error**2 < 4 * n):
                break
            if n >= _LARGE_PILOT and best.evidence.families < _FAMILIES_TO_JUDGE / 4:
                self._lose_patience()
            hits, log_weights = self._pooled()
            if mixture.warp:
                weights = special.softmax(log_weights)
                warp = fitted_warp(hits.z, weights, effective(weights), self.draws)
                mixture = dataclasses.replace(mixture, warp=warp or mixture.warp)
            for _ in range(2):
                mixture = fitted(mixture, hits, log_weights, self.draws)
            # The pool forecasts each mixture's second moment.
            old, new = (
                special.logsumexp(log_weights + m.log_weights(hits.z))
                for m in (pilot.mixture, mixture)
            )
            if known and old - new < math.log(_LITTLE_CHANGE):
                if evidence.variance < _PLAINLY_GOOD or n == largest:
                    break
                n = min(2 * n, largest)
            elif (
                effective(special.softmax(log_weights)) < 3 * _FAMILIES_TO_JUDGE
                or near_misses
                or stalls
            ):
                n = min(2 * n, largest) if evidence.variance > _PLAINLY_GOOD else n
        assert best is not None
        return best

    def _check(self, pilot: Pilot) -> Points:
        """Let hits wander through the event. If the plan covers it, their weights do not rise."""
        ground, mixture, evidence = self.ground, pilot.mixture, pilot.evidence
        hits = pilot.hits.pick(ground.event.hits(pilot.hits.scores))
        log_weights = mixture.log_weights(hits.z) - evidence.log_value
        plain = evidence.variance < _PLAINLY_GOOD
        n = _WANDERERS * (1 if plain or ground.costly else 4)
        places = (np.arange(n) + ground.rng.uniform()) / n
        rows = np.searchsorted(np.cumsum(special.softmax(log_weights))[:-1], places)
        wanderers = Wanderers(ground, hits.pick(rows))
        for n_moves in (_FIRST_MOVES, _MORE_MOVES):
            points = wanderers.move(n_moves, ground.event.hits)
            after = mixture.log_weights(points.z) - evidence.log_value
            rises = after - log_weights[rows]
            unseen = np.sum(after > math.log(_UNSEEN_WEIGHT * (evidence.variance + 1)))
            if plain and rises.mean() < _PLAINLY_STEADY and not unseen:
                break
        self.findings = self.findings._replace(
            unexplained=False,
            wander_rise=rises.mean() - 2 * rises.std() / math.sqrt(min(n, evidence.families)),
            unseen_share=max(unseen - 1, 0) / n,
            stale_keys=not ground.paths.stay_fresh(hits.z, hits.seeds),
        )
        return points


def _is_better(new: Evidence, old: Evidence) -> bool:
    """A pilot with few hits, or one that comes out too low, only looks precise."""
    if min(new.families, old.families) < _FAMILIES_TO_JUDGE:
        return new.families >= old.families or old.families < _FAMILIES_TO_JUDGE
    gap = (new.log_value - old.log_value) / math.sqrt(1 / new.families + 1 / old.families)
    return gap > 3 or (gap > -3 and new.variance < old.variance)
