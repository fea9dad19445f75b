"""The derivatives of a passage: fresh runs under its guide, at nearby parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxips.engine.branching.forest import Forest
from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.methods.finish import surviving_ctrl_c
from jaxips.methods.passage.sampling import ForestSampler, Job
from jaxips.methods.sensitivity.derivatives import Derivatives
from jaxips.methods.sensitivity.probe import OutOfStepsError, Probe
from jaxips.methods.sensitivity.readings import Reading
from jaxips.results.estimate import from_repeats
from jaxips.results.reliability import Findings
from jaxips.results.tally import stack

_STREAM = 2**31 - 1  # Folded into the call's key. No run of a passage has this number.
_DEAREST = 100  # Times its forecast. A run that costs more is so far off that it is given up.

# Gives the value of some runs; each family's hits, or the like; and its part in the error.
Measure = Callable[[list[Forest]], tuple[float, np.ndarray, np.ndarray]]


def mean_of(term: Callable[[Forest], np.ndarray]) -> Measure:
    """The measure of a value that is the sum of one term for each family of a run."""

    def measure(forests: list[Forest]) -> tuple[float, np.ndarray, np.ndarray]:
        terms = np.concatenate([term(forest) for forest in forests])
        return terms.sum() / len(forests), terms, terms / (terms.sum() or 1)

    return measure


class _Probe(Probe):
    most_runs = 20

    def __init__(self, job: Job, sampler: ForestSampler, measure: Measure, result: Any) -> None:
        assert job.parameters is not None
        super().__init__(job.runner, job.parameters, job.whole_budget - result.model_steps)
        self._key, self._sampler, self._measure = fold(job.key, _STREAM), sampler, measure
        self.log_value, self.value_steps = float(result.log_value), float(result.model_steps)
        chance = np.mean([forest.hits.sum() for forest in sampler.forests])
        # A time has no bound, however certain its passage is.
        self.log_chance = math.log(min(chance, 0.1) if hasattr(result, "rate") else chance)
        n_starts = sampler.final.size * sampler.final.repeats
        self.variance = float(result.rel_error) ** 2 * n_starts
        self.cost, self.most_particles = sampler.cost, sampler.most_particles

    def _runs(self, runner: Runner, size: int, numbers: list[int]) -> list[Forest]:
        forests = []
        for number in numbers:
            part, key = runner.child(f"run-{number}"), fold(self._key, size, number)
            most = min(self.budget - self.steps, _DEAREST * size * self.cost)
            forests.append(self._sampler.grown(part, key, size, most))
            self.steps += forests[-1].steps
            if self.steps >= self.budget:
                raise OutOfStepsError
        return forests

    def _reading(self, runs: list[Forest]) -> Reading:
        value, hits, parts = self._measure(runs)
        if not (0 < value < math.inf and hits.any()):
            return Reading(math.inf if value else -math.inf, 0 * hits, 0 * hits, False)
        findings = Findings(aimed=True, cut_off_share=self._sampler.undecided_share(runs))
        judged = from_repeats(stack(list(map(self._sampler.tally, runs))), True, findings)
        return Reading(math.log(value), hits / hits.sum(), parts, bool(judged.reliable))


def with_sensitivity(
    result: Any, job: Job, sampler: ForestSampler | None, measure: Measure, interrupted: bool
) -> Any:
    """The result, with the derivatives that the job asks for."""
    if job.parameters is None:
        return result
    derivatives = Derivatives(job.parameters, job.rel_error)
    if sampler and sampler.final.repeats and math.isfinite(result.rel_error) and not interrupted:
        with surviving_ctrl_c(job.name):
            derivatives.find(_Probe(job, sampler, measure, result))
    return derivatives.added_to(result)
