"""The estimate: the frozen stand-in's own probability, plus what fresh calls find it to have wrong.

The calls are drawn from a pool by known chances, none of them zero, so the sum is unbiased
whatever the stand-in is.
"""

import math

import numpy as np
from scipy import special

from jaxips.methods.steering.ground import Points, joined
from jaxips.methods.surrogate.learn import Learner
from jaxips.methods.surrogate.pool import SURE, Pool

_POOL, _MOST_POOLS = 2**13, 16
_POOL_ERROR = 0.35  # Of the error that is asked for.
# The shares of the calls that go where the stand-in is in doubt; to its hits; near its edge, as if
# it were less sure; and far out.
_SHARES = np.array([0.55, 0.1, 0.1, 0.25])
_LESS_SURE = 3
_NEGLIGIBLE = 1e-3  # Of the value. Few calls go beyond the radius outside which so little lies.
_SURPRISE = 0.02  # Of the value.
_TYPICAL_DOUBT = 0.15  # The chance of a wrong side, at a point that turns out to be on one.


def _pooled(learner: Learner, rel_error: float) -> Pool:
    pools: list[Pool] = []
    while len(pools) < _MOST_POOLS:
        pools.append(learner.proposal.pool(learner.stand_in, _POOL))
        logs = np.concatenate([x.log_weights[x.inside] for x in pools])
        if not len(logs) or (special.softmax(logs) ** 2).sum() < (_POOL_ERROR * rel_error) ** 2:
            break
    return Pool(*map(np.concatenate, zip(*pools, strict=True)))


class Correction:
    """All values are in units of exp(`log_unit`)."""

    def __init__(self, learner: Learner, rel_error: float) -> None:
        self._learner, self._pool = learner, _pooled(learner, rel_error)
        pool, size, scale = self._pool, learner.ground.size, learner.scale
        self.log_unit = max(pool.log_value, pool.log_mean(pool.log_doubts) - 30, -700)
        self._weights = np.exp(pool.log_weights - self.log_unit) / len(pool.z)
        squares, off = (pool.z**2).sum(1), abs(pool.sureness) / _LESS_SURE
        log_beyond = np.log(special.gammaincc(size / 2, squares / 2) + 1e-300) - self.log_unit
        inflated = squares * (1 - scale**-2) / 2 + np.minimum(log_beyond - math.log(_NEGLIGIBLE), 0)
        within = np.where(pool.inside, 0, -np.inf)
        # Weights are capped at the edge, or the bulk of the law would draw all those calls.
        heaviest = np.max(pool.log_weights + within, initial=-700)
        wider = np.where(off < SURE, -(off**2) / 4, -np.inf)
        wider -= np.maximum(pool.log_weights - heaviest, 0)
        parts = np.array([pool.log_doubts, within, wider, inflated]) + pool.log_weights
        exists = np.isfinite(parts).any(1)
        shares = _SHARES[exists] / _SHARES[exists].sum()
        self._chances = shares @ special.softmax(parts[exists], 1) + 1e-6 / len(pool.z)
        self._chances /= self._chances.sum()
        self._rows, self.points = np.zeros(0, int), learner.calls.pick(slice(0))

    def add(self, n: int) -> None:
        """Make n more calls."""
        rows = self._learner.ground.rng.choice(len(self._chances), n, p=self._chances)
        points: Points = self._learner.call(self._pool.z[rows])
        self._rows, self.points = np.append(self._rows, rows), joined([self.points, points])

    @property
    def hits(self) -> np.ndarray:
        """Which calls hit the event."""
        return self._learner.ground.event.hits(self.points.scores)

    @property
    def parts(self) -> np.ndarray:
        """What each call stands for."""
        return np.asarray((self._weights / self._chances)[self._rows] / len(self._rows))

    @property
    def terms(self) -> np.ndarray:
        """What each call adds to the value."""
        return np.asarray(self.parts * (self.hits * 1.0 - self._pool.inside[self._rows]))

    @property
    def is_surprised(self) -> bool:
        """Whether a call that matters hit the event where the stand-in had ruled that out."""
        is_ruled_out = self._pool.sureness[self._rows] < -SURE
        return bool(self.terms[is_ruled_out].sum() > _SURPRISE * abs(self.value))

    @property
    def failed_share(self) -> float:
        """The chance of a failed call where the event could be, over the value."""
        could_hit = self._pool.sureness[self._rows] > -SURE
        failed = np.isnan(self.points.scores) & could_hit
        return float(self.parts @ failed / (abs(self.value) or 1))

    @property
    def value(self) -> float:
        """The estimate. It can fall below 0 where the stand-in is mostly wrong."""
        return float(self._weights @ self._pool.inside + self.terms.sum())

    @property
    def variances(self) -> np.ndarray:
        """The parts of its variance: the pool's, that of a mistake not met, and each call's.

        With no mistake among the calls their scatter is 0, so one more is counted. It stands for as
        much as the stand-in's doubt would have it stand for.
        """
        own, terms = self._weights * self._pool.inside, self.terms
        doubt = self._weights @ np.exp(self._pool.log_doubts) / math.sqrt(_TYPICAL_DOUBT)
        unmet = doubt / _SHARES[0] / len(terms)
        return np.array([own.var() * len(own), unmet**2, *(terms - terms.mean()) ** 2])

    @property
    def rel_error(self) -> float:
        """The standard error over the value."""
        return math.sqrt(self.variances.sum()) / self.value if self.value > 0 else math.inf
