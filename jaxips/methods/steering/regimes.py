"""The regimes that triggers lead to: the chance of each, its laws, and a plan's check on it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import Law, log_too_heavy, log_weights
from jaxips.methods.steering.ground import Ground, Points
from jaxips.methods.steering.mixture import Mixture, settled
from jaxips.methods.steering.triggers import Trigger, put
from jaxips.methods.steering.wander import climb
from jaxips.methods.steering.warp import Warps, bent, fitted_knots, straight
from jaxips.potentials.steering import Draws

_CLIMBERS = 256
_LOG_NEGLIGIBLE = math.log(0.003)  # Of the likeliest regime. Climbs give only rough chances.
_LOG_SELDOM = math.log(1e-4)  # A run of selection holds too few paths with a rarer one.
_VARIANCE = 0.1  # Of a normal number, given that it is past a far edge.


class _Regime(NamedTuple):
    """The part of the event that comes by one trigger, or by none."""

    trigger: Trigger | None
    hits: Points
    log_chance: float


def _climbed(ground: Ground, trigger: Trigger | None, log_least: float) -> _Regime | None:
    change, log_rate = (trigger.set_off, trigger.log_rate) if trigger else (np.asarray, 0)
    with ground.through(change), ground.paths.in_bulk():
        starts = ground.run(ground.normals(_CLIMBERS))
        summit = climb(ground, starts, careful=True, log_least=log_least - log_rate)
    if summit is None:
        return None
    hits = summit.hits._replace(z=change(summit.hits.z))
    return _Regime(trigger, hits, summit.log_chance + log_rate)


def _is_seldom(trigger: Trigger | None) -> bool:
    return bool(trigger and trigger.log_rate < _LOG_SELDOM)


def _warps(
    draws: Draws, z: np.ndarray, choices: np.ndarray, laws: np.ndarray, kept: list[int]
) -> Warps:
    """A warp for each part of the paths, which leaves the places `kept` of z as they are."""
    knots = np.stack([fitted_knots(z, choices[laws] == i, draws) for i in range(choices.max() + 1)])
    is_kept = draws.split(np.isin(np.arange(draws.size), kept))[1].any(0)
    knots[:, is_kept] = straight(draws)[is_kept]
    return Warps(knots, choices, draws)


def _plain_laws(draws: Draws, hits: Points, kept: list[int]) -> Mixture:
    """Climbers are kin, so shifts that are fitted to them may be noise. A bare warp hedges that."""
    plain = Mixture.unshifted(draws)
    warps = _warps(
        draws, hits.z, np.zeros((1, draws.n_steps), np.int32), np.zeros(hits.n, int), kept
    )
    if not bent(warps.knots).any():
        return settled(plain, hits, draws)
    plain = dataclasses.replace(plain, warps=warps)
    return plain + settled(plain, hits, draws)


def _triggered_laws(draws: Draws, trigger: Trigger, z: np.ndarray, kept: list[int]) -> Mixture:
    """A law for each time that it may go off, with a warp and a shift for before and for after."""
    turns = trigger.turns(z)
    counts = np.bincount(turns, minlength=min(int(1.5 * turns.max()) + 2, len(trigger.places)))
    is_after = np.arange(draws.n_steps) >= np.arange(len(counts))[:, None]
    warps = _warps(draws, z, is_after.astype(np.int32), turns, kept)
    y = np.choose(warps.of_draws[turns], warps.back(z))
    first, later = draws.split(put(y, trigger.places[turns], 0))
    before, after = (
        later[part].sum(0) / max(part.sum(), 1) for part in (~is_after[turns], is_after[turns])
    )
    shifts = np.where(is_after[..., None], after, before).reshape(len(counts), -1)
    centres = np.hstack([np.tile(first.mean(0), (len(counts), 1)), shifts]).astype(np.float32)
    own, masses = trigger.places[: len(counts)], counts + counts.mean()
    variances = put(np.ones_like(centres), own, _VARIANCE)
    centres, masses = put(centres, own, trigger.value), masses / masses.sum()
    return Mixture(centres, variances, masses, warps if bent(warps.knots).any() else None)


class Regimes:
    """That of each trigger, and the plain one. False once it is known that no trigger matters."""

    def __init__(self, ground: Ground, triggers: list[Trigger]) -> None:
        self._ground, self.triggers = ground, triggers
        self._waiting: list[Trigger | None] = [*triggers, None]
        self._all: list[_Regime] = []

    def __bool__(self) -> bool:
        return any(self._waiting) or any(x.trigger for x in self._all)

    def weigh(self) -> None:
        """Climb in each regime, or in those that the budget did not reach before."""
        while self and self._waiting:
            least = max((x.log_chance for x in self._all), default=-math.inf) + _LOG_NEGLIGIBLE
            if found := _climbed(self._ground, self._waiting[0], least):
                least = found.log_chance + _LOG_NEGLIGIBLE
                self._all = [x for x in [*self._all, found] if x.log_chance > least]
            del self._waiting[0]

    def dismiss(self) -> None:
        """Leave them to a search that has found them all."""
        self._waiting = []

    def laws(self) -> list[Mixture]:
        """Some for each regime that matters."""
        draws, kept = self._ground.paths.draws, [x.places[0] for x in self.triggers]
        return [
            _triggered_laws(draws, x.trigger, x.hits.z, kept)
            if x.trigger
            else _plain_laws(draws, x.hits, kept)
            for x in (self._all if self else [])
        ]

    def _mean(self, values: list[float]) -> float:
        return float(special.softmax([x.log_chance for x in self._all]) @ values)

    def beyond_selection(self, log_value: float) -> float:
        """The share of the event whose triggers are too rare for selection, which found this much.

        A trigger that has not been weighed may be worth its whole rate.
        """
        if not self._waiting:
            return self._mean([_is_seldom(x.trigger) for x in self._all]) if self else 0
        seldom = [x.log_chance for x in self._all if _is_seldom(x.trigger)]
        seldom += [x.log_rate for x in self._waiting if x and _is_seldom(x)]
        return float(special.expit(special.logsumexp(seldom) - log_value)) if seldom else 0

    def strain(self, law: Law, evidence: Evidence) -> tuple[float, float]:
        """What wanderers would show if they could pass between the regimes.

        That is the variance of the law, and the share of the event that is too heavy to be met.
        """
        logs = [log_weights(self._ground, law, x.hits) for x in self._all]
        limit = log_too_heavy(evidence)
        squares = [np.exp(np.minimum(x, limit) - evidence.log_value).mean() for x in logs]
        return self._mean(squares) - 1, self._mean([(x > limit).mean() for x in logs])
