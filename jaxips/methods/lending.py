"""What an anchor says of other `args`, from a few of its own paths that are run again there.

Where the same draws rank the paths alike under both, the event at the other `args` is nearly one
of the anchor's at another level. All its runs estimate that, and the few paths correct it.
"""

import dataclasses
import math

import numpy as np
from scipy import special

from jaxips.engine.options import make_plan
from jaxips.engine.runners.base import Runner
from jaxips.methods.anchors import Anchor
from jaxips.methods.event import Event
from jaxips.methods.failure import raise_failed_case
from jaxips.potentials.steering import SteeringPlan, draws_of, feedback_of
from jaxips.results.estimate import Estimate
from jaxips.results.run import Run

_PROBES = 128  # Paths of inflated noise, as a search for ways begins with.
_HIGH = 4  # One in so many of them counts as near the event.
_SLACK = 0.02  # Of the spread of their scores. So small a change opens no way.
_FIRST_PATHS, _FEWEST_HITS = 256, 16
_CUTS = np.linspace(0.5, 1.5, 9)  # Times the hits. Other levels show how often ranks change.


def side_of(event: Event) -> int:
    """1 or −1, the sign that makes a score a height; 0 for an event with two edges."""
    return math.isfinite(event.above) - math.isfinite(event.below)


def can_lend(anchor: Anchor) -> bool:
    """Whether the same key gives the same draws and weights at any `args`."""
    plan = anchor.answer.potential
    is_mixture = isinstance(plan, SteeringPlan) and feedback_of(plan) is None
    return plan is None or (is_mixture and not plan.unsteered)


class Lender:
    """Serves the points of one curve, whose runners these are, and counts its steps."""

    def __init__(self, runners: list[Runner], event: Event, seed: list[int]) -> None:
        self._runners, self._event, self._seed, self._sign = runners, event, seed, side_of(event)
        self.steps = 0

    def are_nested(self, likely: int, inner: list[int], rare: int, anchor: Anchor) -> bool:
        """Whether each inner event lies between the two others, as far as wild paths show.

        A way that opens at an inner point alone lifts some path above its score at both ends.
        """
        plan, scale = anchor.answer.potential, -special.ndtri_exp(anchor.answer.log_value) / 1.5
        if plan is None:
            return False
        rng = np.random.default_rng([*self._seed, likely, rare])
        z = rng.standard_normal((_PROBES, draws_of(plan).size), np.float32)
        z *= np.linspace(1, max(2 * scale, 2), _PROBES, dtype=np.float32)[:, None]
        seeds = rng.integers(2**32, size=(_PROBES, 2), dtype=np.uint32)

        def heights(i: int) -> np.ndarray:
            runner = self._runners[i].child(f"between-{likely}-{rare}")
            paths = runner.paths(np.random.default_rng(self._seed))
            scores = paths.scores(z, seeds) if paths.draws == draws_of(plan) else z[:, 0] * np.nan
            self.steps += paths.count * runner.model.n_steps
            return self._sign * scores

        top, bottom = heights(likely), heights(rare)
        for own in map(heights, inner):
            if not np.isfinite([top, own, bottom]).all():
                return False
            slack, near = _SLACK * own.std(), np.argsort(-own)[: _PROBES // _HIGH]
            near_at_the_end = np.argsort(-bottom)[: _PROBES // _HIGH]
            if (own > top + slack)[near].any() or (own < bottom - slack)[near_at_the_end].any():
                return False
        return True

    def estimate(self, anchor: Anchor, i: int, rel_error: float) -> Estimate | None:
        """The anchor's estimate at point i; None if the correction would be too noisy."""
        first = anchor.runs[0]
        for size in dict.fromkeys(
            min(n, len(first.scores)) for n in (_FIRST_PATHS, 4 * _FIRST_PATHS)
        ):
            again = self._again(anchor, i, size)
            old, new = (self._sign * np.asarray(x.scores[:size], float) for x in (first, again))
            hits = self._event.hits(np.asarray(again.scores))
            if not _FEWEST_HITS <= (n := int(hits.sum())) <= size - _FEWEST_HITS:
                continue
            weights = special.softmax(np.asarray(first.log_weights[:size], float))
            if (noise := _noise(old, new, weights, n)) > rel_error:
                continue
            edge = self._event.above if self._sign > 0 else -self._event.below
            around = lambda heights, n=n: np.sort(heights)[-n - 1 : -n + 1]
            level = float(np.interp(edge, around(new), around(old)))
            bounds = (level, math.inf) if self._sign > 0 else (-math.inf, -level)
            like, ratio = (
                anchor.at(*bounds),
                weights[hits].sum() / weights[np.argsort(old)[-n:]].sum(),
            )
            return dataclasses.replace(
                like,
                _value=like._value * ratio,
                _error=like._value * ratio * math.hypot(like.rel_error, noise),
                lowest_score=np.float64(again.scores.min()),
                highest_score=np.float64(again.scores.max()),
            )
        return None

    def _again(self, anchor: Anchor, i: int, size: int) -> Run:
        """The first particles of the anchor's first run, at point i."""
        key, potential = anchor.runs[0].key_data, anchor.answer.potential
        runner = self._runners[i].alone().child(f"lent-{key[0]}-{key[1]}-{size}")
        plan = make_plan(runner.model, size)
        run = runner.run(key, potential, plan)
        raise_failed_case(runner, run, potential, plan)
        self.steps += size * runner.model.n_steps
        return run


def _noise(old: np.ndarray, new: np.ndarray, weights: np.ndarray, n_hits: int) -> float:
    """The relative error of the correction, from the paths that cross a level under one only."""
    if len(np.unique(old)) < 0.9 * len(old):  # Tied scores hide which of them would cross.
        return math.inf
    ranks = np.argsort(np.argsort(-np.array([old, new]), axis=1), axis=1)
    inside = ranks[:, None] < np.round(_CUTS * n_hits)[:, None]  # (2, cuts, paths)
    variances = (inside[0] != inside[1]) @ weights**2 / (inside[1] @ weights) ** 2
    return math.sqrt(variances.mean())
