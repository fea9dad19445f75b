"""The last resort: subset simulation, which needs only an order of the scores."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxips.methods.attempt import PotentialSampler
from jaxips.methods.by_points import ByPoints
from jaxips.methods.event import Evidence
from jaxips.methods.finish import Sizing
from jaxips.methods.steering import subsets
from jaxips.methods.steering.ground import BudgetSpentError, Ground, ground_of
from jaxips.methods.task import Task
from jaxips.results.given import tail_index
from jaxips.results.reliability import HARMLESS_CUT, Findings
from jaxips.results.tally import Tally, stack, tally_of_families

# A particle here is a whole run, and the error comes from the spread of those. The formula for one
# run, which takes its stages as independent, is too small.
_SIZING = Sizing(margin=1.2, top_up_margin=1.15, least_top_up=1.1, most_growth=8, independent=True)
_FIRST_SIDE, _RUNS, _FEWEST_RUNS = 24, 16, 48  # Chains of a run; runs in a batch; and in all.
_WIDEST = 0.4  # The relative variance of a run. Beyond it, their values have a long tail.
_MOST_PATHS = 2**25  # They take minutes.


class _Sampler(PotentialSampler):
    ladder: subsets.Ladder

    def __init__(self, task: Task, ground: Ground) -> None:
        super().__init__(task, None)
        self._ground, self.side, self.most_particles = ground, _FIRST_SIDE, _RUNS
        self.log_values: list[float] = []
        self.log_failed = -math.inf

    def climb(self, n_runs: int) -> subsets.Climbs:
        at_once = max(min(self._ground.most_at_once // self.side, n_runs), 1)
        counts = np.diff([*range(0, n_runs, at_once), n_runs])
        parts = [subsets.climb(self._ground, self.ladder, self.side, n) for n in counts]
        logs, scores, hits, failed = zip(*parts, strict=True)
        return subsets.Climbs(np.concatenate(logs), np.concatenate(scores), sum(hits), max(failed))

    def draw(self, size: int, repeats: int, done: int) -> Iterator[tuple[Tally, int]]:
        ground, n_steps = self._ground, self._task.runner.model.n_steps
        self._task.runner.meter.announce("estimating", repeats * size * self.cost)
        for _ in range(repeats):
            before, runs = ground.paths.count, self.climb(size)
            alive = np.flatnonzero(runs.log_values > -np.inf)
            self.log_values += runs.log_values[alive].tolist()
            self.log_failed = max(self.log_failed, runs.log_failed)
            self.mean_score.add_hits(runs.mean_scores[alive], runs.log_values[alive], alive)
            log_shares, ends = runs.log_values - math.log(size), (ground.lowest, ground.highest)
            tally = tally_of_families(log_shares, runs.n_hits, *ends)
            yield stack([tally]), (ground.paths.count - before) * n_steps


class BySubsets(ByPoints):
    """A pilot fixes the levels and the moves, and trials fix the size of a run."""

    method = "subsets"
    sampler: _Sampler

    def __init__(self, task: Task, rel_error: float) -> None:
        ground = ground_of(task, "subsets", 2)
        super().__init__(task, rel_error, _Sampler(task, ground), _SIZING, ground)
        self._is_stale = False

    def run(self, budget: float, seen: tuple[float, float]) -> None:
        """Do the work within `budget` steps. `seen` are the extreme scores of other attempts."""
        ground, sampler = self.ground, self.sampler
        ground.budget = most = min(budget // self._n_steps, _MOST_PATHS)
        ground.lowest, ground.highest = seen
        self.task.runner.meter.announce("climbing")
        with contextlib.suppress(BudgetSpentError), ground.paths.in_bulk():
            if not (ladder := subsets.lay(ground)):
                return
            self._is_stale = not ground.paths.stay_fresh(ladder.hits.z, ladder.hits.seeds)
            sampler.ladder, n_stages = ladder, len(ladder.strides)
            while True:
                logs, paths = sampler.climb(_RUNS).log_values, n_stages * sampler.side**2
                self.evidence = Evidence().add_paths(logs[logs > -np.inf], _RUNS)
                left, sampler.cost = most - ground.paths.count, paths * self._n_steps
                is_paid = left > 4 * paths * (_RUNS + _FEWEST_RUNS)
                if self.evidence.variance < _WIDEST or not is_paid:
                    break
                sampler.side *= 2
            self.final.draw(self.evidence, self.rel_error, left * self._n_steps, 0, _FEWEST_RUNS)

    def findings(self) -> Findings:
        sampler, found = self.sampler, self.final.estimate(Findings())
        harmless = found.log_value + math.log(HARMLESS_CUT * self.rel_error)
        return Findings(
            aimed=True,
            steered=True,
            climbed=True,
            tail_index=tail_index(np.array(sampler.log_values)),
            stale_keys=self._is_stale,
            fails_nearby=sampler.log_failed > harmless,
        )
