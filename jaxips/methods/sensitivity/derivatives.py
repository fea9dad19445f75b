"""All the derivatives of one result: many smooth ones by a gradient, the rest by differences."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxips.methods.parameters import Parameters
from jaxips.methods.sensitivity import of_points, pathwise
from jaxips.methods.sensitivity.differences import Difference, Line, Slope, aim_of
from jaxips.methods.sensitivity.of_answer import AnswerProbe
from jaxips.methods.sensitivity.probe import OutOfStepsError, Probe
from jaxips.results.answer import POINTWISE
from jaxips.results.estimate import with_doubts
from jaxips.results.reliability import MAX_GAP, Doubt
from jaxips.results.sensitivity import Sensitivity

_FEW = 4  # Parameters. Their differences cost about what a gradient and its check do.
_FIRST_STEP = 0.02  # Of a parameter's size. It suits a probability near 1e-12, and a power law.
_ROUNDINGS = 64  # In the least step.
_ROUGHER = 1.7  # The error of the check of a gradient, over `rel_error`.
_FARTHEST = 100  # Times a parameter's size, or than 1.


class Derivatives:
    """At any moment, `added_to` gives those that have been found."""

    def __init__(self, parameters: Parameters, rel_error: float, start: Any = None) -> None:
        self._parameters, self._rel_error, n = parameters, rel_error, len(parameters.vector)
        self._found = np.full((3, n), np.nan)  # The values, the errors and the steps.
        self._doubts = np.full(n, int(Doubt.NO_DERIVATIVE), np.int32)
        self._found[:, ~parameters.wanted] = self._doubts[~parameters.wanted] = 0
        self._probe: Probe | None = None
        self._guesses = _FIRST_STEP * np.where(parameters.vector == 0, 1, abs(parameters.vector))
        if before := getattr(start, "sensitivity", None):
            steps = np.concatenate([np.ravel(x) for x in jax.tree.leaves(before.step)])
            if len(steps) == n:
                self._guesses = np.where(steps > 0, steps, self._guesses)

    def find(self, probe: Probe) -> None:
        """Do the work."""
        self._probe = probe
        probe.runner.meter.announce("differentiating")
        with contextlib.suppress(OutOfStepsError):
            slope = self._method(probe)
            left = np.flatnonzero(self._doubts).tolist()
            for n_done, i in enumerate(left):
                line, share = self._axis(i), 1 / (len(left) - n_done)
                value, *rest, doubts = slope(line, share)
                self._found[:, i] = value * line.direction[i] + 0.0, *rest
                self._doubts[i] = doubts

    def _method(self, probe: Probe) -> Callable[[Line, float], Slope]:
        """What gives the slope along a line, within a share of the budget."""
        error = self._rel_error
        if isinstance(probe, AnswerProbe) and probe.answer.method in POINTWISE:
            edge = of_points.Edge(probe, error) if probe.answer.method == "surrogate" else None
            afresh = functools.partial(of_points.afresh, probe, rel_error=error)
            return lambda line, share: (edge and edge.slope(line, share)) or afresh(line)
        if isinstance(probe, AnswerProbe) and np.count_nonzero(self._doubts) > _FEW:
            self._by_gradient(probe)
        return lambda line, share: Difference(probe, line, error, share).slope()

    def _axis(self, i: int) -> Line:
        x, direction = self._parameters.vector[i], np.zeros(len(self._doubts))
        direction[i] = math.copysign(1, x)
        least = _ROUNDINGS * self._parameters.eps[i] * (abs(x) or 1e-6)
        near, most = abs(x) / 2 or math.inf, _FARTHEST * max(abs(x), 1)
        return Line(direction, self._guesses[i], least, near, most)

    def _by_gradient(self, probe: AnswerProbe) -> None:
        """Take the gradient of the smooth leaves, if a difference along it agrees."""
        parameters, smooth = self._parameters, probe.runner.smooth_leaves(probe.key)
        leaves = [i for i in parameters.chosen if i in smooth]
        own = np.isin(parameters.owners, leaves)
        if own.sum() <= _FEW or not (found := pathwise.gradient(probe, leaves, self._rel_error)):
            return
        # Half of the runs give the direction, so that their noise does not add to the slope.
        first, second = (pathwise.Gradient(found.runs[i::2]) for i in (0, 1))
        if not (length := np.linalg.norm(first.value)):
            return
        direction = np.zeros(len(own))
        direction[own] = first.value / length
        guess = aim_of(probe.log_value, self._rel_error) / length
        line = Line(direction, guess, guess / 1e4, guess * 1e4, guess * 1e4)
        check = Difference(probe, line, min(_ROUGHER * self._rel_error, 0.5), 1).slope()
        expected = second.along(direction[own])
        gap, noise = abs(check.value - expected.value), math.hypot(check.error, expected.error)
        if gap <= MAX_GAP * noise and not check.doubts:
            bias = math.sqrt(max(gap**2 - noise**2, 0)) / max(abs(check.value), noise)
            errors = np.hypot(found.error, bias * found.value)
            self._found[:, own] = found.value, errors, np.zeros(own.sum())
            self._doubts[own] = 0

    def added_to(self, result: Any) -> Any:
        """The result, with the derivatives, their doubts and their model steps."""
        sensitivity = Sensitivity(*map(self._parameters.tree, (*self._found, self._doubts)))
        steps = result.model_steps + (self._probe.steps if self._probe else 0)
        # With no hit, that is the reason to give.
        doubts = Doubt(int(np.bitwise_or.reduce(self._doubts)) if result.n_hits else 0)
        result = dataclasses.replace(result, sensitivity=sensitivity, model_steps=steps)
        return with_doubts(result, doubts)
