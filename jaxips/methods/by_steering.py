"""An estimate by steering: scout for a plan unless one is given, and make fresh runs under it."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.keys import fold
from jaxips.engine.options import make_plan
from jaxips.methods.attempt import Attempt, PotentialSampler
from jaxips.methods.drivers import find_drivers
from jaxips.methods.failure import raise_failed_case
from jaxips.methods.finish import FinalRuns, Sizing, measure
from jaxips.methods.steering.guided import GuidedScout
from jaxips.methods.task import Task, power_of_two
from jaxips.potentials.steering import SteeringPlan, feedback_of
from jaxips.results.drivers import Driver
from jaxips.results.given import hits_of, tail_index
from jaxips.results.reliability import Findings
from jaxips.results.run import Run

# Independent paths measure their own variance well, so the sample can be cut close.
_SIZING = Sizing(margin=1.1, top_up_margin=1.15, least_top_up=1.1, most_growth=16, independent=True)
# The weights of feedback have a long tail, of which a pilot may see only half the variance. A close
# cut would stop just those samples that had met no heavy weight, and so bias the answer downwards.
_MARGIN_OF_FEEDBACK = 2
# The sizes of a run. Nearly every answer needs only the first. Where a path is a single step, the
# calls of the model are what a user counts, and elsewhere the fixed cost of a run matters more.
_SIZES, _SIZES_OF_ONE_STEP = (1024, 8192, 2**18), (256, 8192, 2**18)
_FEWEST = 256  # Paths.
_BLIND = 4096  # The paths to try, where nothing shows that more would help.
_WEIGHTLESS = 0.01  # The share of the value that the lightest hits hold.
_MOST_IF_UNSOUND = 2**17  # Paths. No number of them mends a plan that misses part of the event.


class _Sampler(PotentialSampler):
    stream, independent = ("steered", 2**30), True

    def log_weights(self) -> np.ndarray:
        """Those of the hits that the tail of the weights is judged by."""
        run = self.run
        assert run is not None
        return hits_of(run, self._task.event.above, self._task.event.below)[1]


class _BluntSampler(_Sampler):
    """Of a plan as it was checked, once its sharpened form has met too heavy a weight."""

    stream = "blunt", 2**30 + 2**27


class _HedgedSampler(_Sampler):
    """Its heavy hits may be so seldom that the kept runs hold too few to judge, so it notes all."""

    stream = "hedged", 2**30 + 2**29

    def __init__(self, task: Task, record: Any) -> None:
        super().__init__(task, record)
        self._weights: list[np.ndarray] = []

    def _take_in(self, run: Run, size: int) -> None:
        super()._take_in(run, size)
        self._weights.append(hits_of(run, self._task.event.above, self._task.event.below)[1])

    def log_weights(self) -> np.ndarray:
        """Most hits are of no weight, and would only stretch the tail into the bulk."""
        logs = np.sort(np.concatenate(self._weights))
        return logs[np.cumsum(special.softmax(logs)) > _WEIGHTLESS] if len(logs) else logs


class BySteering(Attempt):
    """Its steps, the scout's included, stay within the budgets that it is given."""

    method = "steering"
    sampler: _Sampler

    def __init__(self, task: Task, record: Any, rel_error: float) -> None:
        sizes = _SIZES if task.runner.model.n_steps > 1 else _SIZES_OF_ONE_STEP
        sizing = _SIZING if task.runner.costly else _SIZING._replace(sizes=sizes)
        super().__init__(task, rel_error, _Sampler(task, record), sizing)
        self.scout: GuidedScout | None = None
        self._trial_steps = 0  # Of a given plan, or of work that had to begin again.

    @property
    def pilot_steps(self) -> int:
        return self._trial_steps + (self.scout.steps if self.scout else 0)

    @property
    def scores_seen(self) -> tuple[float, float]:
        ground = self.scout and self.scout.ground
        return (ground.lowest, ground.highest) if ground else (math.inf, -math.inf)

    @property
    def potential(self) -> Any:
        """A sharpened plan suits no other level or args, so the checked one stands for it."""
        if self.scout is None or (self.final.tallies and not self.scout.sharp):
            return self.sampler.potential
        return None if self.scout.is_common or not self.scout.draws.size else self.scout.plan()

    def scouting(self) -> GuidedScout:
        """The scout, which is about to work."""
        self.task.runner.meter.announce("scouting")
        self.scout = self.scout or GuidedScout(self.task)
        return self.scout

    def explore(self, budget: float, patient: bool, guards: bool = False) -> GuidedScout:
        """Scout, or go on scouting, until `budget` steps have been taken in all."""
        scout = self.scouting()
        # Feedback follows the score as selection does, so it would be no guard.
        scout.may_lead = scout.may_lead and not guards
        scout.run(self.rel_error, budget - self._trial_steps, patient)
        if scout.findings.stale_keys:  # The next scout leaves that draw alone.
            self._trial_steps += scout.steps
            self.scout = None
            return self.explore(budget, patient, guards)
        self.evidence = scout.evidence
        return scout

    def hedge(self, budget: float) -> None:
        """Begin the final runs anew if a hedged plan is sound, within `budget` more steps."""
        scout, most = self.scout, self.steps + budget
        if not scout or scout.is_common or not scout.hedges(scout.steps + budget / 2):
            return
        self._begin_anew(_HedgedSampler(self.task, self.sampler.record))
        self.evidence = scout.evidence
        self.finish(most - self.steps)

    def _begin_anew(self, sampler: _Sampler) -> None:
        assert self.scout
        self._trial_steps += self.final.steps
        self.scout.sharp = None
        self.sampler, self.final = sampler, FinalRuns(sampler, self.final.sizing)

    def check_again(self, budget: float) -> None:
        """Repeat the scout's checks for the task's event, which has moved a little."""
        if self.scout:
            self.scout.move_to(self.task.event, self.scout.steps + budget)
            self.evidence = self.scout.evidence

    def adopt(self, plan: SteeringPlan, budget: float) -> None:
        """Measure a given plan."""
        runner, n_steps = self.task.runner.alone(), self.task.runner.model.n_steps
        options = make_plan(runner.model, power_of_two(budget / n_steps / 4, _FEWEST))
        steps = options.settings.n_particles * n_steps
        self.sampler.potential = plan

        def trial() -> Run:
            number = self._trial_steps // steps
            key = fold(self.task.key, 2**31 - 2 - number)
            run = runner.child(f"trial-{number}").run(key, plan, options)
            raise_failed_case(runner, run, plan, options)
            self._trial_steps += steps
            return run

        self.evidence = measure(trial, self.task.event, int(budget // steps))

    def finish(self, budget: float) -> None:
        """Make the final runs, within `budget` more steps."""
        plan = self.sampler.potential = self.potential
        if self.scout and not self.final.tallies and (sharper := self.scout.sharpened()):
            law, forecast = self.scout.sharp = sharper
            self.sampler.potential = law.frozen(self.scout.draws, forecast.variance, self.steps)
            plain = self.sampler.cost * self.evidence.variance / self.rel_error**2
            kept = budget / 2 if budget / 2 > plain else 0  # For the plan as it was checked.
            self.final.draw(forecast, self.rel_error, budget - kept, _BLIND, _FEWEST)
            if not kept or self.estimate().reliable:
                return
            budget -= self.final.steps
            self._begin_anew(_BluntSampler(self.task, self.sampler.record))
            self.sampler.potential = plan
        if plan is not None and feedback_of(plan) is not None:
            self.final.sizing = self.final.sizing._replace(margin=_MARGIN_OF_FEEDBACK)
        if self.scout and not (self.scout.is_sound or self.scout.is_common):
            budget = min(budget, _MOST_IF_UNSOUND * self.sampler.cost)
        self.final.draw(self.evidence, self.rel_error, budget, _BLIND, _FEWEST)

    def drivers(self) -> tuple[Driver, ...]:
        if not isinstance(plan := self.sampler.potential, SteeringPlan):
            return ()
        pilot = self.scout.feedback_pilot if self.scout else None
        sources = self.scout.ground.paths.sources if self.scout else ()
        return find_drivers(self.task, plan, self.sampler.kept, pilot and pilot.led, sources)

    def findings(self) -> Findings:
        plan = self.sampler.potential
        if self.scout:
            findings = self.scout.findings
        else:
            findings = Findings(aimed=True, steered=True, unexplained=bool(np.isnan(plan.variance)))
        return findings._replace(tail_index=tail_index(self.sampler.log_weights()))
