"""An estimate by selection: tune a potential unless one is given, and make fresh runs under it."""

from typing import Any

import numpy as np

from jaxips.methods.attempt import Attempt, PotentialSampler
from jaxips.methods.event import FAMILIES_TO_JUDGE, Evidence
from jaxips.methods.finish import Sizing, measure
from jaxips.methods.task import Task
from jaxips.methods.tuning.climb import Tuning
from jaxips.methods.tuning.jumps import unseen_jumps
from jaxips.methods.tuning.pilots import Pilots
from jaxips.results.reliability import Findings
from jaxips.results.run import Run, tally_of_event
from jaxips.results.tally import Tally

_HITS_FOR_CRUDE = 20  # In the first pilot. Fewer do not show that crude Monte Carlo will do.
_PILOTS_OF_A_TUNING = 8  # The least that one takes, which crude Monte Carlo has to beat.
_FAMILIES = 150  # Behind a final fit. Its noise then adds little to the variance.
# Where steps are costly, a fit rests on this share of the families that the answer will.
_COSTLY_SHARE, _FEWEST_COSTLY, _MOST_COSTLY = 0.15, 20, 60
_OUTRUN = 100  # Pilots this many times below steering miss the way, and a large sample would too.
_FEWEST_FINAL = 4096  # Particles. A smaller sample saves nothing that one would notice.


class BySelection(Attempt):
    """Its pilots take at most half of `budget`."""

    def __init__(self, task: Task, record: Any, rel_error: float, budget: float) -> None:
        super().__init__(task, rel_error, PotentialSampler(task, record), Sizing())
        self._pilots = Pilots(task, budget / 2)
        self._crude: Run | None = None
        self._tuning: Tuning | None = None
        self._climbed = False

    @property
    def pilot_steps(self) -> int:
        return self._pilots.steps

    @property
    def scores_seen(self) -> tuple[float, float]:
        return self._pilots.lowest, self._pilots.highest

    @property
    def potential(self) -> Any:
        return self._tuning.result() if self._tuning else self.sampler.potential

    def prepare(self, potential: Any = "tune") -> None:
        """Tune a potential, or measure the one that is given."""
        pilots, event, rel_error = self._pilots, self.task.event, self.rel_error
        self.task.runner.meter.announce("tuning")
        self._crude = pilots.first()
        evidence = self.evidence.add(self._crude, event)
        if not isinstance(potential, str):
            self.sampler.potential = potential
            evidence = measure(lambda: pilots.trial(potential), event, pilots.affordable())
        elif (
            evidence.families < _HITS_FOR_CRUDE
            or evidence.variance / rel_error**2 > _PILOTS_OF_A_TUNING * pilots.n_particles
        ):
            few = np.clip(_COSTLY_SHARE / rel_error**2, _FEWEST_COSTLY, _MOST_COSTLY)
            self._tuning = Tuning(pilots, event, self._crude, few if pilots.costly else _FAMILIES)
            self._tuning.resume(self.task.start)
            self._tuning.run()
            self.sampler.potential, evidence = self._tuning.result(), self._tuning.evidence
            self._climbed = True
        self.evidence = evidence

    @property
    def forecast(self) -> float:
        """The model steps that the final runs need, by the pilots; inf if those had no hit."""
        return self.evidence.variance / self.rel_error**2 * self.sampler.cost

    def finish(self, budget: float, rival: Evidence) -> None:
        """Make the final runs, within `budget` more steps. `rival` is what steering has found."""
        pilots, evidence = self._pilots, self.evidence
        # With no hit to go by, try as hard again as the pilots did.
        blind, fewest = pilots.steps / self.sampler.cost, min(pilots.n_particles, _FEWEST_FINAL)
        if rival.families >= FAMILIES_TO_JUDGE and rival.exceeds(evidence, _OUTRUN):
            budget = min(budget, pilots.steps / 2)
        self.final.draw(evidence, self.rel_error, budget, blind, fewest)

    def findings(self) -> Findings:
        findings = Findings(aimed=self._climbed, climbed=self._climbed)
        if self.sampler.potential is None or self._crude is None:
            return findings
        bare, n_sampled = self.final.estimate(findings), max(self.final.steps, 1)
        assert self.sampler.run is not None
        whole, part = unseen_jumps(
            self._crude, self.task.event, self._pilots, bare, n_sampled, self.sampler.run
        )
        return findings._replace(
            whole_jumps=whole / self.rel_error, part_jumps=part / max(bare.rel_error, 1e-300)
        )

    def _last_resort(self) -> Tally:
        if self._crude is None:
            return super()._last_resort()
        return tally_of_event(self._crude, self.task.event.above, self.task.event.below)
