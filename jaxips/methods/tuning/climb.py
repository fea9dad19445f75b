"""The course of a tuning: climb to the event, refine the fit there, and try the finalists."""

import dataclasses
import math

import numpy as np

from jaxips.methods.event import Event, Evidence
from jaxips.methods.tuning.candidates import Candidate, Fitter
from jaxips.methods.tuning.digest import Generation, digest, two_folds
from jaxips.methods.tuning.inputs import choose_inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.methods.tuning.probes import explore, plateau
from jaxips.model import ModelError
from jaxips.potentials import tuned as kinds
from jaxips.potentials.tuned import TunedPotential, trimmed
from jaxips.results.run import Run

_MOST_ROUNDS = 60  # Of the climb. One gains a factor of 3 to 400, so this passes 1e-100.
_MOST_PILOTS = 12  # Under one potential at the event. More would cost as much as the answer.
_MOST_EXTRA_ON_THE_WAY = 3  # Pilots in one round of the climb, which needs only a rough fit.
_ROUNDS_IN_RESERVE = 8  # A round may spend the budget's pilots over this.
_STAGES_AT_THE_EVENT = 3  # Two fits and a trial, which share what is left of the budget.
_FIRST_FIT_SHARE = 3  # The first fit at the event rests on the families over this.
_ONE_IN = (400, 100, 25, 8, 3)  # The next working event is one that so many particles hit.
_FEWEST_HITS = 5  # Of a working event. Fewer give no shape to fit.
_FEWEST_FAMILIES = 4  # The same, in effective families.
_FAMILIES_TO_RESUME = 10  # With fewer under the score alone, a climb must find the ways afresh.
_NEAR_THE_BEST = 3  # A rarer working event may have this many times fewer families.
_MOST_FINALISTS, _FINALIST_WITHIN = 3, 1.5  # Forecasts are good to about this factor.
_TOO_LOW_BY = 3  # Standard errors, on each of two estimates.
_ROUNDS_OF_A_TREND = 4  # Fewer would take one unlucky pilot for a stall.
_LEAST_HEADWAY = 0.05  # Of the distance left, over those rounds.

# Pilots understate a variance, since they miss its heaviest weights, and do so most for the fits
# that minimise the forecast directly. These factors put the families on one footing.
_HANDICAPS = {
    kinds.CONSTANT: 1.4,
    kinds.SCHEDULE: 1.45,
    kinds.SQUARE: 1.0,
    kinds.LINEAR: 1.5,
    kinds.QUADRATIC: 1.1,
    kinds.EVERYTHING: 2.5,
}
# A straight potential carries particles further past the working event, so it climbs faster.
_CLIMBING_HANDICAPS = {kinds.SCHEDULE: 1.0, kinds.LINEAR: 1.4, kinds.EVERYTHING: 3.0}


class Tuning:
    """One tuning. `potential` is the best so far, so an interruption loses little."""

    def __init__(self, pilots: Pilots, event: Event, crude: Run, families: float) -> None:
        """`families` is how many effective families a final fit or trial should rest on."""
        self.pilots, self.event, self.families, self._run = pilots, event, families, crude
        self._crude, self._resumed = crude, False
        self.inputs = choose_inputs(crude, event, pilots.costly)
        self.potential: TunedPotential | None = None
        self.evidence = Evidence()  # About the event proper, under `potential`.

    def result(self) -> TunedPotential | None:
        """The best potential so far, with its accounts."""
        if self.potential is None:
            return None
        variance = self.evidence.variance if self.evidence.families else math.nan
        variance, steps = np.float64(variance), np.float64(self.pilots.steps)
        return trimmed(dataclasses.replace(self.potential, variance=variance, model_steps=steps))

    def resume(self, start: object) -> None:
        """Skip the climb, as far as another tuning's potential `start` makes that possible.

        It may favour only the ways that mattered before. So its pilot is used just to fit a
        function of the score alone, which lets through any way that the score shows.
        """
        pilots, crude = self.pilots, self._run
        if not isinstance(start, TunedPotential) or pilots.affordable() < _ROUNDS_IN_RESERVE:
            return
        try:
            start.check(pilots.model.n_steps)
            self._run = pilots.run(start)
        except ModelError:
            raise
        except ValueError:  # It is for another length or state, or was saved without its features.
            return
        working = self._next_event(math.inf)
        fitter = Fitter(two_folds([self._gather(working, 0, 0)]), self.inputs, working, pilots)
        blind = fitter.candidate(kinds.SCHEDULE).potential
        self._run = pilots.run(blind)
        families = lambda run: Evidence().add(run, working).families
        if families(self._run) > max(_FAMILIES_TO_RESUME, families(crude)):
            self.potential, self._resumed = blind, working.slack is None
        else:
            self._run = crude

    def run(self) -> None:
        """Tune. `evidence.families` stays zero if no pilot reached the event."""
        if not self._climb():
            return
        generations: list[Generation] = []
        used: list[TunedPotential | None] = []
        for last in (True,) if self._resumed else (False, True):
            most = min(_MOST_PILOTS, self.pilots.affordable() // _STAGES_AT_THE_EVENT)
            used.append(self.potential)
            generations.append(
                self._gather(self.event, self.families / (1 if last else _FIRST_FIT_SHARE), most)
            )
            self.evidence = generations[-1].evidence
            ranked = self._fit(generations, self.event, final=last)
            self.potential = ranked[0].potential
            if not self.pilots.affordable():
                return
            if not last:
                self._run = self.pilots.run(self.potential)
        best = int(np.argmax([g.evidence.families for g in generations]))
        self._try(ranked, generations[best].evidence, used[best])

    def _climb(self) -> bool:
        """Aim at ever rarer events that hold the true one, until that is in sight."""
        slacks: list[float] = []
        plateaus: set[float] = set()
        while len(slacks) < _MOST_ROUNDS and not _stalled(slacks):
            level = plateau(self._run, self.event)
            if level is not None and level not in plateaus:
                plateaus.add(level)
                if self._leave_plateau(level):
                    slacks.append(level)
                    continue
            working = self._next_event(slacks[-1] if slacks else math.inf)
            if working.slack is None:
                return True
            if not self.pilots.affordable():
                break
            slacks.append(working.slack)
            self._rise_to(working)
        return Evidence().add(self._run, self.event).families > 0

    def _leave_plateau(self, level: float) -> bool:
        """Look for ways to get nearer than `level`, and aim at all that are found."""
        past, found = explore(self._crude, self.event, level, self.inputs, self.pilots)
        # So few families may rank the fits wrongly, so each is tried until one gets as far.
        for candidate in self._fit(found, past, final=False) if found else ():
            if not self.pilots.affordable():
                break
            run = self.pilots.run(candidate.potential)
            if past.hits(np.asarray(run.scores)).sum() >= _FEWEST_HITS:
                self.potential, self._run = candidate.potential, run
                return True
        return False

    def _rise_to(self, working: Event) -> None:
        """One round of the climb."""
        most = min(_MOST_EXTRA_ON_THE_WAY, self.pilots.affordable() // _ROUNDS_IN_RESERVE)
        generation = self._gather(working, self.families / 2, most)
        self.potential = self._fit([generation], working, final=False)[0].potential
        self._run = self.pilots.run(self.potential)

    def _next_event(self, slack_before: float) -> Event:
        """The rarest event that the last pilot sampled nearly as well as it could any."""
        scores = np.asarray(self._run.scores)
        distances = np.sort(self.event.distance(scores))
        ranks = {max(len(scores) // part, _FEWEST_HITS) for part in _ONE_IN}
        slacks = np.unique([distances[min(rank, len(scores)) - 1] for rank in ranks])
        if not (slacks < slack_before).any():  # Ties, as of an integer score, or no headway.
            nearer = distances[distances < slack_before]
            slacks = nearer[-1:] if len(nearer) else slacks[:1]
        ahead = [s for s in slacks if s < slack_before] or list(slacks)
        events = [dataclasses.replace(self.event, slack=float(s)) for s in ahead]
        if self.event.hits(scores).sum() >= (
            1 if slack_before == 0 or slacks[0] == 0 else min(ranks) / 4
        ):
            events.insert(0, self.event)
        families = [Evidence().add(self._run, event).families for event in events]
        enough = min(self.families / 2, max(max(families) / _NEAR_THE_BEST, _FEWEST_FAMILIES))
        fitting = (e for e, found in zip(events, families, strict=True) if found >= enough)
        return next(fitting, events[-1])

    def _gather(self, event: Event, families: float, most_extra: int) -> Generation:
        """The last pilot, and more under the same potential until they hold enough families."""
        generation = Generation()
        for extra in range(most_extra + 1):
            if extra:
                self._run = self.pilots.run(self.potential)
            generation.evidence.add(self._run, event)
            generation.digests += digest(self._run, event, self.inputs, self.pilots)
            if generation.evidence.families >= families:
                break
        return generation

    def _fit(self, generations: list[Generation], event: Event, final: bool) -> list[Candidate]:
        """The candidates, best first."""
        fitter = Fitter(two_folds(generations), self.inputs, event, self.pilots)
        tried = _HANDICAPS if final else _CLIMBING_HANDICAPS
        repeats = () if self.inputs.count > 1 else (kinds.LINEAR, kinds.QUADRATIC)
        fits = {kind: fitter.candidate(kind) for kind in tried if kind not in repeats}
        ranked = [c._replace(forecast=c.forecast * tried[kind]) for kind, c in fits.items()]
        return sorted(ranked, key=lambda candidate: candidate.forecast)

    def _try(
        self, ranked: list[Candidate], earlier: Evidence, its_potential: TunedPotential | None
    ) -> None:
        """Run the finalists on fresh pilots, which see what a forecast cannot."""
        finalists = [
            c
            for c in ranked[:_MOST_FINALISTS]
            if c.forecast <= _FINALIST_WITHIN * ranked[0].forecast
        ]
        finalists = finalists[: 1 if self.pilots.costly else max(self.pilots.affordable(), 1)]
        most = min(_MOST_PILOTS, self.pilots.affordable() // len(finalists))
        trials = []
        for candidate in finalists:
            evidence, selections = Evidence(), np.ones(self.pilots.model.n_steps, bool)
            for _ in range(most):
                run = self.pilots.run(candidate.potential)
                evidence.add(run, self.event)
                selections = np.asarray(run.selected)
                if evidence.families >= self.families:
                    break
            trials.append((candidate, evidence, selections))
        seen = [e for e in (earlier, *(evidence for _, evidence, _ in trials)) if e.families]
        # A potential that misses one way to the event looks precise and comes out too low.
        floor = max(
            (e.log_value - _TOO_LOW_BY / math.sqrt(e.families) for e in seen), default=-math.inf
        )

        def cost(trial: tuple[Candidate, Evidence, np.ndarray]) -> tuple[bool, float]:
            candidate, evidence, _ = trial
            if not evidence.families:
                return True, math.inf
            too_low = evidence.log_value + _TOO_LOW_BY / math.sqrt(evidence.families) < floor
            measured = evidence.variance * _HANDICAPS[candidate.kind]
            return too_low, candidate.forecast * measured

        best, evidence, selections = min(trials, key=cost)
        self.potential = dataclasses.replace(best.potential, _selections=selections)
        self.evidence = evidence if evidence.families else earlier
        if earlier.families and its_potential and cost((best, evidence, selections))[0]:
            # Every finalist lost the event, or a way to it, that an earlier potential reached.
            self.potential, self.evidence = its_potential, earlier


def _stalled(slacks: list[float]) -> bool:
    """Whether the climb has slowed to nothing beside the way still to go."""
    if len(slacks) <= 2 * _ROUNDS_OF_A_TREND:
        return False
    n = _ROUNDS_OF_A_TREND
    lately, before = slacks[-n - 1] - min(slacks[-n:]), slacks[-2 * n - 1] - slacks[-n - 1]
    return not lately > min(_LEAST_HEADWAY * slacks[-1], abs(before))
