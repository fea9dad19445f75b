"""Fitting each family of potentials, and forecasting its variance on held-out families.

With h_t(x) the chance of the event from x, N × relative variance is about the sum over t of
E[e^U_t] · E[h_{t+1}² e^(−U_t)] / P². One factor h comes from the ancestors of the hits, and
the other from a cross-entropy fit. Using that fit as U itself would be simpler, but it starves
the particles that lag behind, whose rare hits then carry enormous weights.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.methods.event import Event
from jaxips.methods.tuning.digest import Digest
from jaxips.methods.tuning.fit import Points, Prior, fit, log_sum, regress
from jaxips.methods.tuning.frame import Frame
from jaxips.methods.tuning.inputs import Inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.potentials.tuned import (
    CONSTANT,
    EVERYTHING,
    FLOOR_BELOW,
    LINEAR,
    N_BENDS,
    QUADRATIC,
    SCHEDULE,
    SQUARE,
    TunedPotential,
)

_STEADY_WITHIN = 0.005  # Of held-out log-likelihood, for each knot.
_ALL_OPEN = 0.9  # The ancestors' weights add up to 1, within their noise, if none has settled.
_CROSS_ENTROPY = 0.05  # A power near zero that float32 can still divide by.
_POINTS_OF_A_DIGEST = 500  # The independent points that a digest's uneven sample is worth.
# Precisions of the prior, on standardised terms. The score is nearly free, each further input
# must earn its place, the more so among many, and a curve needs clear evidence.
_SIZE_OF_SCORE, _SIZE_PER_INPUT, _SIZE_OF_CURVE = 0.003, 0.02, 1.0
_CHANGE_OF_LINE, _CHANGE_OF_CURVE, _CHANGE_IF_STEADY = 1.0, 10.0, 300.0  # From knot to knot.


class Candidate(NamedTuple):
    """A fitted potential, and the N × relative variance forecast for it."""

    potential: TunedPotential
    forecast: float
    kind: int


def _by_fold(solve: Any, data: tuple[Any, ...], prior: Prior, *options: Any) -> np.ndarray:
    fits = [solve(*jax.tree.map(lambda x, i=i: x[i], data), prior, *options) for i in (0, 1)]
    return np.stack(fits)


class Fitter:
    """The fits to two folds of digested pilots. Arrays have first axes (folds, knots).

    When the event can be set off at any time, each time holds few of the paths to it. A fit
    time by time would drop the times that happened to hold none, and later pilots would never
    find them again. So a `steady` fit, in which all times share their evidence, is used
    wherever it explains the held-out paths as well.
    """

    def __init__(self, folds: Digest, inputs: Inputs, event: Event, pilots: Pilots) -> None:
        self.inputs, self.event, self.pilots = inputs, event, pilots
        self.n_inputs = inputs.count
        open_mass = np.exp(log_sum(folds.ancestors.log_weights))
        some_settle = inputs.absorbing or open_mass.min() < _ALL_OPEN
        self.settled = np.maximum(1 - open_mass, 0) * some_settle
        # The sample of a digest has its own noise, however many ancestors stand behind it.
        self.worth = open_mass**2 / (folds.squares + open_mass**2 / _POINTS_OF_A_DIGEST + 1e-30)

        log_h = {steady: self._log_h(folds, steady) for steady in (False, True)}
        weights = np.exp(folds.next_ancestors.log_weights)
        gain = (weights * (log_h[True] - log_h[False])).sum(-1).mean()
        self.steady = bool(gain > -_STEADY_WITHIN)
        self.frame = Frame(folds.population, folds.ancestors, inputs, self.steady)
        self.population, self.ancestors = map(
            self.frame.points, (folds.population, folds.ancestors)
        )
        self._fits: dict[int, np.ndarray] = {}
        self.log_h_next = np.minimum(log_h[self.steady], 0)
        self.target = Points(self.ancestors.terms, self.ancestors.log_weights + self.log_h_next)

    def _log_h(self, folds: Digest, steady: bool) -> np.ndarray:
        """The log chance of the event for each ancestor's child, from the other fold's fit."""
        frame = Frame(folds.next_population, folds.next_ancestors, self.inputs, steady)
        population, children = map(frame.points, (folds.next_population, folds.next_ancestors))
        log_open = log_sum(children.log_weights)
        worth = self.worth * np.exp(log_open - log_sum(folds.ancestors.log_weights))
        worth[:, -1] = 0  # At the last time h is known: one for a hit.
        prior = self._prior(EVERYTHING, population.terms.shape[-2], steady)
        theta = _by_fold(fit, (population, children, worth), prior, _CROSS_ENTROPY)[::-1]
        level = log_open - log_sum(population.log_weights + population.values(theta))
        log_h = children.values(theta) + np.clip(level, -1e4, 1e4)[..., None]
        log_h[:, -1] = 0
        return np.where(np.isfinite(children.log_weights), log_h, 0)

    def _prior(self, kind: int, n_terms: int, steady: bool) -> Prior:
        term = np.arange(n_terms)
        linear = term < self.n_inputs
        hinge = ~linear & (term < self.n_inputs + N_BENDS)
        used = (term == 0) | (linear & (kind >= LINEAR)) | (hinge & (kind == EVERYTHING))
        used |= ~linear & ~hinge & (kind >= QUADRATIC)
        used[self.n_inputs + N_BENDS] |= kind == SQUARE  # The square of the score.
        size = np.where(linear, _SIZE_PER_INPUT * self.n_inputs, _SIZE_OF_CURVE)
        size[: self.inputs.n_leading] = _SIZE_OF_SCORE
        if steady:
            return Prior(
                used,
                size / len(self.pilots.knots),
                np.full(n_terms, _CHANGE_IF_STEADY),
            )
        return Prior(used, size, np.where(linear, _CHANGE_OF_LINE, _CHANGE_OF_CURVE))

    def _level(self, theta: np.ndarray) -> np.ndarray:
        """The offset at each knot that puts U on the scale of log h, where a sure hit has 0."""
        first = log_sum(
            np.concatenate(self.population.log_weights + self.population.values(theta), -1)
        )
        second = log_sum(np.concatenate(self.target.log_weights - self.target.values(theta), -1))
        known = (first > -1e29) & (second > -1e29)
        knots = self.pilots.knots
        return (
            np.interp(knots, knots[known], ((second - first) / 2)[known])
            if known.any()
            else 0 * first
        )

    def _cap(self, theta: np.ndarray, offset: np.ndarray, kind: int) -> np.ndarray:
        """No particle gains by going further than the ancestors of the hits went."""
        if self.inputs.absorbing or kind <= SCHEDULE:
            return np.full_like(offset, 0 if self.inputs.absorbing else 1e30)
        seen = np.where(np.isfinite(self.target.log_weights), self.target.values(theta), -np.inf)
        return np.maximum(seen.max((0, 2)) + offset + 1, 0)

    def _floor(
        self, curve: np.ndarray, offset: np.ndarray, cap: np.ndarray, kind: int
    ) -> np.ndarray:
        """For each knot, the slopes and the offset of a plane under the curved U.

        Where the chance of the event rises in a step, as when its cause has come and has yet to
        show, a curve through the hits is a narrow peak. It would starve the hits beyond them.
        """
        floor = np.zeros((len(self.pilots.knots), self.n_inputs + 1))
        floor[:, -1] = -1e30
        if kind in (SQUARE, QUADRATIC, EVERYTHING):
            straight = SCHEDULE if kind == SQUARE or self.n_inputs == 1 else LINEAR
            theta = self._averaged(self._fitted(straight))
            # The plane goes as high as it can while it takes only a small share of the particles.
            mass = lambda u: log_sum(np.concatenate(self.population.log_weights + u, -1))
            curved = np.minimum(self.population.values(curve) + offset[:, None], cap[:, None])
            level = np.clip(mass(curved) - mass(self.population.values(theta)), -1e4, 1e4)
            floor = np.column_stack([theta[:, : self.n_inputs], level - FLOOR_BELOW])
        return floor

    def _forecast(
        self, theta: np.ndarray, offset: np.ndarray, cap: np.ndarray, floor: np.ndarray
    ) -> float:
        def u(points: Points) -> np.ndarray:
            plane = points._replace(terms=points.terms[..., : self.n_inputs, :])
            least = np.minimum(plane.values(floor[:, :-1]) + floor[:, -1:], -FLOOR_BELOW)
            return np.clip(points.values(theta) + offset[:, None], least, cap[:, None])

        first = log_sum(self.population.log_weights + u(self.population))
        second = log_sum(self.target.log_weights - u(self.target))
        factors = (np.exp(np.minimum(x, 100)) + self.settled for x in (first, second))
        excess = np.maximum(np.prod([*factors], 0).mean(0) - 1, 0)
        return float(
            1 + np.interp(np.arange(self.pilots.model.n_steps), self.pilots.knots, excess).sum()
        )

    def _best_constant(self, schedule: np.ndarray) -> np.ndarray:
        """For each fold, the one α, among those of its schedule, with the least variance."""
        unit = np.zeros_like(schedule[0])
        unit[:, 0] = self.frame.scale[:, 0]
        best = []
        for theta in schedule:
            alphas = np.quantile(theta[:, 0] / unit[:, 0], np.linspace(0.1, 0.9, 9))
            cost = lambda alpha: self._judge(alpha * unit, CONSTANT)
            best.append(min(alphas, key=cost) * unit)
        return np.stack(best)

    def _judge(self, theta: np.ndarray, kind: int) -> float:
        offset = self._level(theta)
        cap = self._cap(theta, offset, kind)
        return self._forecast(theta, offset, cap, self._floor(theta, offset, cap, kind))

    def _fitted(self, kind: int) -> np.ndarray:
        if kind not in self._fits:
            self._fits[kind] = self._fit(kind)
        return self._fits[kind]

    def _averaged(self, thetas: np.ndarray) -> np.ndarray:
        weights = (self.worth + 1e-3)[..., None]
        return (weights * thetas).sum(0) / weights.sum(0)

    def _fit(self, kind: int) -> np.ndarray:
        """The coefficients of one family, for each fold."""
        prior = self._prior(kind, self.population.terms.shape[-2], self.steady)
        if kind not in (SQUARE, QUADRATIC):
            return _by_fold(fit, (self.population, self.target, self.worth), prior, 1.0)
        # The best U is (log h_t + log E[h_{t+1} | x, event]) / 2. Minimising the forecast would
        # rest on hits from far behind, which pilots seldom see, and can miss the true variance
        # a thousandfold. Fitting the two halves as means carries their shape out to there.
        log_h = _by_fold(fit, (self.population, self.ancestors, self.worth), prior, _CROSS_ENTROPY)
        rise = self.log_h_next - self.ancestors.values(log_h)
        worth = np.where(
            np.arange(len(self.pilots.knots)) < len(self.pilots.knots) - 1, self.worth, 0
        )
        theta = log_h + _by_fold(regress, (self.ancestors, rise, worth), prior) / 2
        theta[:, -1] = log_h[:, -1] / 2
        return theta

    def candidate(self, kind: int) -> Candidate:
        """Fit one family to each fold, judge each fit on the other fold, and average them."""
        thetas = (
            self._best_constant(self._fitted(SCHEDULE)) if kind == CONSTANT else self._fitted(kind)
        )
        theta = thetas.mean(0) if kind == CONSTANT else self._averaged(thetas)
        offset = self._level(theta)
        cap = self._cap(theta, offset, kind)
        potential = self.inputs.potential(
            self.pilots,
            self.event,
            kind,
            center=self.frame.center,
            scale=self.frame.scale,
            bends=self.frame.bends,
            coefficients=theta,
            offset=offset,
            floor=self._floor(theta, offset, cap, kind),
            cap=cap,
        )
        return Candidate(potential, self._judge(thetas[::-1], kind), kind)
