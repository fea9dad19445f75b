"""The gradient in many parameters at once, from the slopes of the scores near the event's edge.

dP/dθ is the density of the score at the edge, times the mean of d score / dθ there. A kernel
stands in for the edge.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxips.engine.keys import fold
from jaxips.engine.options import make_plan
from jaxips.methods.sensitivity.differences import aim_of, size_for
from jaxips.methods.sensitivity.of_answer import AnswerProbe
from jaxips.results.estimate import REPEATS_FOR_SPREAD
from jaxips.results.reliability import MAX_VARIANCE_SHARE
from jaxips.results.tail import Tail

_COST_OF_A_SLOPE = 3  # In plain steps.
# The kernel's half width, in the steps that a difference would take. As for any kernel of fourth
# order, it grows as the ninth root of the noise, which here is that of all the parameters together.
_REACH, _MOST_REACH = 1.8, 3.8
_FAMILIES = 8  # Of one run, near the edge.
_MOST_EFFORT = 3.05  # Times the steps of the value.
_LOOSER = 2  # The error of the whole gradient over its length, in units of `rel_error`.


class Gradient(NamedTuple):
    """The gradient of the log value as each run has it, (runs, parameters), about their mean."""

    runs: np.ndarray

    def along(self, direction: np.ndarray) -> "Gradient":
        """The derivative in one direction."""
        return Gradient(self.runs @ direction)

    @property
    def value(self) -> Any:
        """The mean."""
        return self.runs.mean(0)

    @property
    def error(self) -> Any:
        """Its standard error."""
        return self.runs.std(0, ddof=1) / math.sqrt(len(self.runs))


def _kernel(edge: Any, width: Any, decay: Any, log_unit: Any, scores: Any, log_weights: Any) -> Any:
    """One of fourth order, after the density's own fall has been taken out. `width` has a sign."""
    u = (scores - edge) / width
    shape = 15 / 32 * (3 - 7 * u**2) * (1 - u**2) / width
    return jnp.where(abs(u) < 1, shape * jnp.exp(log_weights - log_unit + decay * u), 0)


def _factors(probe: AnswerProbe, reach: float) -> Any:
    """The kernel at the event's one edge; None if it has two, or if the scores have atoms there."""
    event, run = probe.task.event, probe.answer.run
    if run is None or math.isfinite(event.above) == math.isfinite(event.below):
        return None
    sign, edge = (1, event.above) if math.isfinite(event.above) else (-1, event.below)
    tail, aim = Tail(sign * np.asarray(run.scores), run.log_weights), aim_of(probe.log_value, 1)
    levels = tail.level(tail.log_chance(sign * edge) - aim * np.array([1, 2]))
    between = tail.heights[tail.count(levels[1]) : tail.count(sign * edge)]
    first, second = np.diff([sign * edge, *levels])
    if len(np.unique(between)) <= len(between) / 2 or not 0 < first * second < math.inf:
        return None
    # The tail is taken for a generalised Pareto one, so that the kernel keeps off the end of a
    # bounded score, and off the bulk under a heavy tail.
    growth = math.log(second / first)
    unit = first / special.exprel(growth)
    width = unit * reach * special.exprel(-abs(growth) * reach)
    numbers = edge, sign * width, (aim + growth) * width / unit, probe.log_value
    return jax.tree_util.Partial(_kernel, *map(float, numbers))


def gradient(probe: AnswerProbe, leaves: list[int], rel_error: float) -> Gradient | None:
    """In the numbers of these smooth leaves. None if the slopes are too wild to be of use."""
    noise = np.isin(probe.parameters.owners, leaves).sum() * (rel_error / 0.05) ** 2
    if (factors := _factors(probe, min(_REACH * noise ** (1 / 9), _MOST_REACH))) is None:
        return None
    n_steps, near = int(probe.cost), min(aim_of(probe.log_value, 1), 1)
    # The backward pass keeps every step.
    fitting = 2 ** int(math.log2(max(probe.most_particles // n_steps, 1)))
    size = min(size_for(probe, _FAMILIES / near), fitting)
    plan, cost = make_plan(probe.runner.model, size), _COST_OF_A_SLOPE * size * n_steps
    rows: list[np.ndarray] = []
    values: list[float] = []

    def grown_to(n_runs: int) -> Gradient | None:
        probe.afford((n_runs - len(rows)) * cost)
        for number in range(len(rows), n_runs):
            key, potential = fold(probe.key, 2, number), probe.answer.potential
            slopes, run = probe.runner.pullback(key, potential, plan, leaves, factors)
            probe.count(cost)
            log_unit, shares = probe.task.event.shares(run)
            rows.append(np.concatenate([np.ravel(x) for x in slopes], dtype=float))
            values.append(math.exp(log_unit - probe.log_value) * shares.sum())
        if not (np.isfinite(rows).all() and np.sum(values) > 0):
            return None
        mean = np.sum(rows, 0) / np.sum(values)
        return Gradient(mean + (np.array(rows) - np.outer(values, mean)) / np.mean(values))

    n = max(REPEATS_FOR_SPREAD, math.ceil((probe.variance + 1) / (2 * near * size * rel_error**2)))
    if (found := grown_to(n)) is None:
        return None
    goal = (_LOOSER * rel_error) ** 2 * (found.value @ found.value)
    most = min(_MOST_EFFORT * probe.value_steps, n * cost + (probe.budget - probe.steps) / 2)
    n = int(max(n, min(n * (found.error @ found.error) / (goal or 1), most / cost)))
    for n_runs in (n, 2 * n, 4 * n):  # More runs may outweigh one that stands out.
        if (found := grown_to(n_runs)) is None:
            return None
        squares = ((found.runs - found.value) ** 2).sum(1)
        if squares.max() <= MAX_VARIANCE_SHARE * squares.sum():
            return found
    return None
