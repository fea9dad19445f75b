"""An estimate in few calls: learn a stand-in, freeze it, and correct it with fresh calls."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.methods.attempt import Attempt, PotentialSampler
from jaxips.methods.by_points import ByPoints
from jaxips.methods.finish import Sizing
from jaxips.methods.steering import cuts
from jaxips.methods.steering.ground import BudgetSpentError, Ground
from jaxips.methods.surrogate.correct import Correction
from jaxips.methods.surrogate.learn import Learner, whole
from jaxips.methods.task import Task
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate, from_tally
from jaxips.results.reliability import HARMLESS_CUT, Findings
from jaxips.results.tally import stack, tally_of_families

MOST_DRAWS = 128  # Of a path.
_MOST_LEARNED, _MOST_CHECKS = 640, 2**14  # Calls. The time of a fit grows as the cube of the first.
_BATCH = 16
# Calls of inflated noise before a correction; and the fewest in one. Both are for an error of 5%,
# and a rougher answer takes down to half as many.
_FAR, _FEWEST_CHECKS = 48, 96
_PATIENCE = 5  # Batches that a settled stand-in waits for stray hits to be followed.
_KEPT_BACK = 0.4  # Of the budget.
_MARGIN = 1.5  # On the variance that the stand-in expects.
# Relative errors. Beyond the first, a few calls make the whole of the error. Beyond the second,
# and twice what was asked for, the budget has ended before the stand-in had settled.
_ROUGHEST, _UNSETTLED = 0.25, 0.1


class BySurrogate(ByPoints):
    """Only the last correction enters the value. Those before it are learned from."""

    method = "surrogate"

    def __init__(self, task: Task, rel_error: float, ground: Ground) -> None:
        super().__init__(task, rel_error, PotentialSampler(task, None), Sizing(), ground)
        self._learner = Learner(ground)
        self._correction: Correction | None = None
        self._care = min(max(math.sqrt(0.05 / rel_error), 0.5), 1)
        self._most, self._is_stale, self.is_cut, self._is_noisy = 0.0, False, False, False

    @property
    def _left(self) -> int:
        return whole(self._most - self.ground.paths.count - self.task.check_steps / self._n_steps)

    def run(self, budget: float) -> None:
        """Do the work within `budget` steps."""
        ground, learner = self.ground, self._learner
        self._most, ground.budget = budget // self._n_steps, math.inf
        self.task.runner.meter.announce("learning")
        first = min(_BATCH + 3 * ground.size, self._left / 3)
        if not learner.begin(max(whole(first), FEW)):
            return
        learner.fit()
        while self._learn() and not self._corrects():
            learner.fit()
        if correction := self._correction:
            hits, logs = correction.hits, special.xlogy(1, correction.parts)
            scores = correction.points.scores[hits]
            self.sampler.mean_score.add_hits(scores, logs[hits], np.arange(hits.sum()))

    @property
    def _checks(self) -> float:
        """The calls that the stand-in expects its correction to need."""
        needed = _MARGIN * (self._learner.doubt / self.rel_error) ** 2
        return max(needed, _FEWEST_CHECKS * self._care)

    def _learn(self) -> bool:
        """Go on while a call gains more here than in a correction. Say if one can follow."""
        learner, n_far = self._learner, _FAR * self._care
        kept = max(_KEPT_BACK * self._left, len(self._correction.hits) if self._correction else 0)
        kept, settled = min(kept, _MOST_CHECKS), 0
        while learner.calls.n < _MOST_LEARNED:
            is_enough = self._checks <= max(_FEWEST_CHECKS * self._care, learner.calls.n / 2)
            settled = (settled + 1) * is_enough
            batch = self.task.pilot_particles or max(_BATCH, whole(learner.calls.n / 6))
            batch = min(batch, whole(self._left - min(kept, self._checks)))
            has_looked = learner.n_far >= n_far and (settled > _PATIENCE or not learner.strays.size)
            if not batch or (settled > 1 and has_looked):
                break
            learner.advance(batch, batch // (2 if learner.n_far < n_far else 8))
        if not self._correction:
            self._look_for_traps()
        return self._left > 0

    def _look_for_traps(self) -> None:
        """The checks of a scout, and whether the draws that are not steered change a score."""
        ground, hits = self.ground, self._learner.hits
        if not self._left:
            return
        if ground.paths.draws.left_alone:
            some = (hits if hits.n else self._learner.calls).pick(slice(-FEW, None))
            self._is_noisy = not np.array_equal(ground.run(some.z).scores, some.scores, True)
        hits = hits.pick(np.argsort(np.linalg.norm(hits.z, axis=1))[:FEW])
        ground.budget = ground.paths.count + self._left / 2
        with contextlib.suppress(BudgetSpentError):
            self.is_cut = cuts.is_cut(ground, hits, self._learner.pool.log_value)
        ground.budget = math.inf
        self._is_stale = self._left > FEW and not ground.paths.stay_fresh(hits.z, hits.seeds)

    def _corrects(self) -> bool:
        """Make a correction, and say whether it is the last."""
        learner = self._learner
        self.task.runner.meter.announce("correcting")
        correction = Correction(learner, self.rel_error)
        wanted = self._checks if learner.hits.n else _FEWEST_CHECKS
        for _ in range(3):
            n = len(correction.points.z)
            if not (more := min(whole(min(wanted, _MOST_CHECKS) - n + FEW - 1), self._left)):
                break
            correction.add(more)
            self._correction, n = correction, n + more
            self.final.tallies, self.final.repeats = [stack([self._tally(correction)])], 1
            wanted = n * _MARGIN * (correction.rel_error / self.rel_error) ** 2
            is_short = correction.rel_error > self.rel_error
            can_learn = learner.calls.n < _MOST_LEARNED and self._left >= n + _BATCH
            if can_learn and (correction.is_surprised or wanted > 2 * _MARGIN * n):
                return False
            if not (is_short and correction.hits.any()):
                break
        return True

    def _tally(self, correction: Correction) -> Any:
        """Each hit among the calls is a family, with the value and error of the whole."""
        hits, ground = correction.hits, self.ground
        logs = np.where(hits, correction.log_unit + special.xlogy(1, correction.parts), -np.inf)
        return tally_of_families(logs, int(hits.sum()), ground.lowest, ground.highest)

    def estimate(self, **more: Any) -> Estimate:
        if not ((correction := self._correction) and correction.hits.any()):
            return super().estimate(**more)
        tally = self._tally(correction)
        plain_error = math.sqrt(tally.variance) / tally.value
        # Where the stand-in is mostly wrong, the calls alone do better, and stay above 0.
        if correction.rel_error < max(plain_error, 2 * self.rel_error):
            value, variances = correction.value, correction.variances
            dof = variances.sum() ** 2 / max((variances[2:] ** 2).sum(), 1e-300)
            tally = tally._replace(log_unit=correction.log_unit, value=np.float64(value))
            tally = tally._replace(variance=variances.sum())
        else:
            dof = tally.mass**2 / tally.squares - 1
        most = min(max(2 * self.rel_error, _UNSETTLED), _ROUGHEST)
        rough = correction.is_surprised or math.sqrt(tally.variance) > most * tally.value
        findings = self.findings()._replace(rough_stand_in=rough, **more)
        result = from_tally(tally, findings=findings)
        return dataclasses.replace(result, _dof=np.float64(np.clip(dof, 2, 1e3)))

    def findings(self) -> Findings:
        failed = self._correction.failed_share if self._correction else 0
        return Findings(
            aimed=True,
            steered=True,
            climbed=True,
            corrected=True,
            stale_keys=self._is_stale,
            unsteered_noise=self._is_noisy,
            fails_nearby=failed > HARMLESS_CUT * self.rel_error,
        )

    def answer(self, others: list[Attempt], interrupted: bool, **more: Any) -> Answer:
        calls = self._learner.calls.pick(slice(_MOST_LEARNED))
        answer = super().answer(others, interrupted, **more)
        return dataclasses.replace(answer, _calls=(calls.z, calls.scores))
