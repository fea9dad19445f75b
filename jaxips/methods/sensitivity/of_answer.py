"""The probe of an `Answer`: fresh runs under its potential."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.engine.traced.devices import to_host
from jaxips.methods.attempt import checked_batches
from jaxips.methods.parameters import Parameters
from jaxips.methods.sensitivity.probe import Probe
from jaxips.methods.sensitivity.readings import Reading
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan
from jaxips.results.answer import Answer, n_particles_of
from jaxips.results.estimate import Estimate, from_repeats
from jaxips.results.given import tail_index
from jaxips.results.reliability import Findings
from jaxips.results.run import part_of, tally_of_event
from jaxips.results.tally import on_host, stack

_MOST_AFRESH = 50  # Times the steps of the value, for an estimate at other parameters.
_SHARPENED = 1.5  # A plan with so many times the variance of the value was sharpened for it.
_STREAM = 2**31 - 1  # Folded into the call's key. No run of an estimate has this number.


class AnswerProbe(Probe):
    """`again(runner, key, rel_error=, max_model_steps=, start=)` repeats the call elsewhere."""

    def __init__(
        self,
        task: Task,
        answer: Answer,
        parameters: Parameters,
        budget: float,
        again: Callable[..., Answer],
    ) -> None:
        super().__init__(task.runner, parameters, budget)
        self.task, self.answer, self._again = task, answer, again
        self.key = fold(task.key, _STREAM)
        self.log_value = self.log_chance = float(answer.log_value)
        self.cost = task.runner.model.n_steps
        self.value_steps = float(answer.model_steps)
        self.variance = max(n_particles_of(answer) / float(answer.effective_families) - 1, 0)
        self.most_particles = task.runner.most_that_fit(task.key, None)
        plan = self._potential = answer.potential
        if isinstance(plan, SteeringPlan) and plan.variance > _SHARPENED * self.variance:
            self.variance = float(plan.variance)
            final = self.cost * self.variance / float(answer.target_rel_error) ** 2
            self.value_steps = max(self.value_steps, float(plan.model_steps) + final)

    def _runs(self, runner: Runner, size: int, numbers: list[int]) -> list[Any]:
        event, made = self.task.event, []
        for number in numbers:
            key, part = fold(self.key, 0, size, number), runner.alone().child(f"run-{number}")
            self.count(size * int(self.cost))
            ((_, runs),) = checked_batches(part, key, self._potential, size, 1, None)
            run = part_of(to_host(dataclasses.replace(runs, states=None)), 0)
            log_unit, shares = event.shares(run)
            with np.errstate(divide="ignore"):
                logs = log_unit + np.log(np.bincount(run.families, shares, size))
            made.append((on_host(tally_of_event(run, event.above, event.below)), logs))
        return made

    def _reading(self, runs: list[Any]) -> Reading:
        tallies, logs = stack([run[0] for run in runs]), np.concatenate([run[1] for run in runs])
        if not np.isfinite(hits := logs[logs > -np.inf]).any():
            return Reading(-math.inf, np.zeros(len(logs)), np.zeros(len(logs)), False)
        steered = self.answer.method == "steering"
        findings = Findings(aimed=True, steered=steered, tail_index=steered and tail_index(hits))
        is_sound = bool(from_repeats(tallies, True, findings).reliable)
        shares = special.softmax(logs)
        return Reading(special.logsumexp(hits) - math.log(len(runs)), shares, shares, is_sound)

    def afresh(self, vector: np.ndarray, rel_error: float) -> Estimate:
        self.afford(2 * self.task.least_budget)
        budget = min((self.budget - self.steps) / 2, _MOST_AFRESH * self.value_steps)
        found = self._again(
            self.part(vector),
            fold(self.key, 1, self._n_parts),
            rel_error=rel_error,
            max_model_steps=max(budget, self.task.least_budget),
            start=self.answer,
        )
        self.steps += int(found.model_steps)
        if found.interrupted:
            raise KeyboardInterrupt
        return found
