"""One constraint of a design: its estimates as the `args` move, each from what the last learned."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.engine.keys import fold
from jaxips.engine.runners.base import Runner
from jaxips.methods.estimate import differentiated, estimate_on, worth_carrying
from jaxips.methods.parameters import Parameters
from jaxips.methods.task import Task
from jaxips.results.answer import Answer
from jaxips.results.sensitivity import entries_of

_OF_A_METHOD = ("method", "features", "pilot_particles")  # The options that a derivative may need.
# An event within so many errors, and so much, of 1 is all but certain.
_CLEAR, _SLIGHT = 10, 0.1


def quantile_of(log_probability: float) -> float:
    """β, with Φ(−β) the probability. It is far more nearly linear in `args` than the logarithm."""
    return -float(special.ndtri_exp(min(log_probability, -1e-9)))


def hazard_at(quantile: float) -> float:
    """−d log P / dβ."""
    return math.exp(-(quantile**2 + math.log(2 * math.pi)) / 2 - special.log_ndtr(-quantile))


class Constraint:
    """`margin`, `slopes` and their `errors` are those of the latest look, in β."""

    def __init__(
        self, runner: Runner, key: jax.Array, event: dict[str, Any], aim: float, options: Any
    ) -> None:
        self._runner, self._key, self._event, self._options = runner, key, event, dict(options)
        self._start, self._goal = self._options.pop("start", None), quantile_of(math.log(aim))
        self.hazard = hazard_at(self._goal)
        self._sloped: Answer | None = None  # Its steps are the next look's first guess.
        self.steps = self._n_estimates = 0
        self.margin, self.is_sure, self.rel_error = math.inf, False, math.inf
        self.slopes = self.errors = np.zeros(0)

    def leap(self) -> None:
        """Note that the `args` move far."""
        self._start = worth_carrying(self._sloped) if self._sloped is not None else None

    def estimate(self, args: tuple[Any, ...], budget: float | None, **options: Any) -> Answer:
        """A new one, with keys of its own and by default from nothing that was learned."""
        runner, key = self._next(args)
        options = self._options | self._event | options
        answer = estimate_on(runner, key, max_model_steps=budget, **options)
        self.steps += answer.model_steps
        return answer

    def _next(self, args: tuple[Any, ...]) -> tuple[Runner, jax.Array]:
        self._n_estimates += 1
        model = dataclasses.replace(self._runner.model, args=args)
        runner = self._runner.child(f"estimate-{self._n_estimates}").of(model)
        return runner, fold(self._key, self._n_estimates)

    def measure(
        self, args: tuple[Any, ...], rel_error: float, budget: float, **more: Any
    ) -> Answer:
        """Find the margin."""
        own = {"rel_error": rel_error, "record": None, "sensitivity": False, "start": self._start}
        answer = self.estimate(args, budget, **own, **more)
        if answer.interrupted:
            raise KeyboardInterrupt
        self.margin, self.is_sure = quantile_of(answer.log_value) - self._goal, answer.reliable
        self.rel_error = float(answer.rel_error)
        return answer

    def look(self, parameters: Parameters, rel_error: float, budget: float, least: float) -> Answer:
        """Find the margin and its slopes. With no hit, the constraint does not bind."""
        args = parameters.args(parameters.vector)
        self.slopes = self.errors = np.zeros(len(parameters.vector))
        most, share = self.steps + budget, max(budget / 2, min(2 * least, budget - least / 2))
        answer = sloped = self.measure(args, rel_error, share, for_slopes=True)
        event, beyond = self._event, 0.0
        is_certain = answer.value > max(0.5, 1 - _CLEAR * answer.std_error - _SLIGHT)
        if is_certain and budget >= 4 * least and (eased := _halved(answer, **event)):
            event, beyond = eased
            sloped = self.measure(args, rel_error, budget / 4, for_slopes=True, **event)
            self.margin -= beyond
        if not sloped.n_hits:
            return answer
        runner, key = self._next(args)
        task, spent = Task(runner, key, **event), sloped.model_steps
        shared = {x: self._options[x] for x in _OF_A_METHOD if x in self._options} | event
        found = differentiated(
            task, sloped, parameters, min(budget / 2, most - self.steps), self._sloped, shared
        )
        self.steps += found.model_steps - spent
        if found.interrupted:
            raise KeyboardInterrupt
        assert found.sensitivity is not None
        _, slopes, errors, *_ = zip(*entries_of(found.sensitivity), strict=True)
        hazard = hazard_at(quantile_of(found.log_value))
        self.slopes, self.errors = -np.array(slopes) / hazard, np.array(errors) / hazard
        self.is_sure, self._sloped = found.reliable, found
        self._start = sloped if sloped.reliable else None
        return answer


def _halved(answer: Answer, above: Any, below: Any) -> tuple[dict[str, Any], float] | None:
    """An event that is all but certain has no slope. Give the one from the median score on.

    With it comes how far the true edge lies beyond, in β if the scores are normal.
    """
    if answer._calls is not None:  # Those of least noise stand for the model's own.
        z, scores = answer._calls
        scores = scores[np.argsort(np.linalg.norm(z, axis=1))[: 2 * FEW]]
    elif answer.run is None or answer.potential is not None:
        return None
    else:
        scores = np.asarray(answer.run.scores, float)
    low, median, high = np.percentile(scores, [16, 50, 84])
    if not 0 < high - low < math.inf:
        return None
    gaps = (
        median - (-math.inf if above is None else above),
        (math.inf if below is None else below) - median,
    )
    edge = "above" if gaps[0] < gaps[1] else "below"
    return {"above": None, "below": None, edge: median}, 2 * min(gaps) / (high - low)
