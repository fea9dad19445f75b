"""Weighted points that cost no call, wherever the stand-in has the event or cannot rule it out."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.steering.shrink import effective
from jaxips.methods.surrogate.regression import StandIn

SURE = 3.5  # Spreads of the stand-in. Beyond so many, only the guards of a correction look.
# Of the laws about the origin, which always take part. The last is stretched to fit a ring of ways.
_SCALES, _WIDE_SHARES = np.array([1, 1.4, 2, 3, 4.5, 1]), np.array([*[0.04] * 5, 0.15])
_LEAST_STRETCH = 1.5
_CARRIED, _NEW = 12, 12  # Laws that go on to the next fit; and those at design points.
_STARTS, _DESCENT = 48, 14  # Of the search for design points; and its steps.
_APART = 1.0  # Nearer centres are one.
_FEWEST_EFFECTIVE = 12  # Points that move a law. Its weights are tempered until it has so many.


class Pool(NamedTuple):
    """Independent points. The mean of the weights over any set is its probability."""

    z: np.ndarray
    log_weights: np.ndarray
    sureness: np.ndarray  # The stand-in's mean over its spread; above 0 in the event.

    @property
    def inside(self) -> np.ndarray:
        """Which points the stand-in takes for hits."""
        return self.sureness > 0

    @property
    def log_doubts(self) -> np.ndarray:
        """Half the log of the chance that it has a point on the wrong side."""
        off = abs(self.sureness)
        return np.where(off < SURE, special.log_ndtr(-off) / 2, -np.inf)

    @property
    def log_interest(self) -> np.ndarray:
        """What the pool should be drawn in proportion to, over the model's own law."""
        return np.where(self.inside, 0, self.log_doubts)

    def log_mean(self, logs: np.ndarray) -> float:
        """That of exp(logs), under the model's own law."""
        return float(np.logaddexp.reduce(self.log_weights + logs)) - math.log(len(self.z))

    @property
    def log_value(self) -> float:
        """The stand-in's own probability."""
        return self.log_mean(np.where(self.inside, 0, -np.inf))


def _design_points(stand_in: StandIn, starts: np.ndarray) -> np.ndarray:
    """From each start, the likeliest point of interest on Hasofer and Lind's way to the edge."""
    z, best, merits = starts, starts, np.full(len(starts), -np.inf)
    for _ in range(_DESCENT):
        (mean, spread), slopes = stand_in(z), stand_in.slopes(z)
        merit = Pool(z, z, mean / spread).log_interest - (z**2).sum(1) / 2
        best, merits = np.where((merit > merits)[:, None], z, best), np.maximum(merit, merits)
        lengths = np.maximum((slopes * z).sum(1) - mean - spread, 0) / ((slopes**2).sum(1) + 1e-30)
        move = lengths[:, None] * slopes - z
        z = z + move * np.minimum(0.5, 2 / (np.linalg.norm(move, axis=1, keepdims=True) + 1e-9))
    return np.asarray(best[np.argsort(-merits)[: np.isfinite(merits).sum()]])


def _apart(centres: np.ndarray) -> np.ndarray:
    """The indices of those that are not near an earlier one that was kept."""
    kept: list[int] = []
    for i, centre in enumerate(centres):
        if (np.linalg.norm(centres[kept] - centre, axis=1) > _APART).all():
            kept.append(i)
    return np.array(kept, int)


def _tempered(logs: np.ndarray, fewest: int) -> np.ndarray:
    """Weights that sum to 1, made more even if that gives them so many effective points."""
    tried = (special.softmax(power * logs) for power in 2.0 ** -np.arange(6))
    return np.asarray(next((x for x in tried if effective(x) >= fewest), special.softmax(logs)))


class Proposal:
    """A mixture of normal laws, which follows the stand-in from one fit to the next."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng, self._origins = rng, np.zeros((len(_SCALES), size))
        self._centres, self._scales, self._masses = np.zeros((0, size)), np.ones(0), np.ones(0)
        self._axes, self._stretches = np.zeros((size, 0)), np.ones(0)  # Of the last law.

    def _laws(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = (self._masses + 0.3 / max(len(self._masses), 1)) * (1 - _WIDE_SHARES.sum()) / 1.3
        shares = np.append(own, _WIDE_SHARES)
        centres = np.vstack([self._centres, self._origins])
        return centres, np.append(self._scales, _SCALES), shares / shares.sum()

    def _log_parts(self, z: np.ndarray) -> np.ndarray:
        """Each law's part of the mixture's density, over the model's own."""
        (centres, scales, shares), own = self._laws(), (z**2).sum(1)[:, None]
        squares = (own - 2 * z @ centres.T + (centres**2).sum(1)) / scales**2
        squares[:, -1] += (z @ self._axes) ** 2 @ (self._stretches**-2.0 - 1)
        squares[:, -1] += 2 * np.log(self._stretches).sum()
        return np.asarray((own - squares) / 2 + np.log(shares) - z.shape[1] * np.log(scales))

    def pool(self, stand_in: StandIn, n: int) -> Pool:
        """n fresh points, which a model in float32 can be given as they are."""
        centres, scales, shares = self._laws()
        laws, noise = self._rng.choice(len(shares), n, p=shares), self._rng.standard_normal
        z = centres[laws] + scales[laws, None] * noise((n, centres.shape[1]))
        is_stretched = laws == len(shares) - 1
        z[is_stretched] += z[is_stretched] @ self._axes * (self._stretches - 1) @ self._axes.T
        z = z.astype(np.float32).astype(float)
        logs = self._log_parts(z)
        top, (mean, spread) = logs.max(1), stand_in(z)
        return Pool(z, -top - np.log(np.exp(logs - top[:, None]).sum(1)), mean / spread)

    def seek(self, stand_in: StandIn, likely: np.ndarray) -> None:
        """Add laws at the design points that are reached from these points, and from any."""
        some = likely[self._rng.permutation(len(likely))[: _STARTS // 2]]
        others = _SCALES[2] * self._rng.standard_normal((_STARTS - len(some), likely.shape[1]))
        found = _design_points(stand_in, np.vstack([some, others]))
        n, centres = len(self._centres), np.vstack([self._centres, found])
        new = (kept := _apart(centres))[kept >= n][:_NEW]
        self._centres = np.vstack([self._centres, centres[new]])
        self._scales = np.append(self._scales, np.ones(len(new)))
        self._masses = np.append(self._masses, np.zeros(len(new)))

    def follow(self, pool: Pool) -> None:
        """Move each law to the points of interest that it answers for, and drop the idle."""
        z, logs = pool.z, pool.log_weights + pool.log_interest
        z, logs = z[logs > -np.inf], logs[logs > -np.inf]
        if not len(z):
            return
        parts = special.log_softmax(self._log_parts(z), 1) + logs[:, None]
        masses = special.softmax(special.logsumexp(parts, 0))
        centres, scales, _ = self._laws()
        order = np.argsort(-masses)[: 2 * _CARRIED]
        for i in order:
            weights = _tempered(parts[:, i], _FEWEST_EFFECTIVE)
            n, mean = effective(weights), weights @ z
            # James and Stein's shrinking, since the noise of a mean grows with its length.
            move = mean - centres[i]
            centres[i] += move * max(1 - max(len(move) - 2, 0) / n / (move @ move + 1e-12), 0.2)
            variance = weights @ ((z - centres[i]) ** 2).mean(1)
            scales[i] = math.sqrt(np.clip((n * variance + 1) / (n + 1), 0.6, 2))
        weights = _tempered(logs, _FEWEST_EFFECTIVE * z.shape[1])
        squares, axes = np.linalg.eigh(z.T * weights @ z)
        is_wide = squares > _LEAST_STRETCH**2
        self._axes, self._stretches = axes[:, is_wide], np.sqrt(squares[is_wide])
        kept = order[_apart(centres[order])[:_CARRIED]]
        nearest = np.linalg.norm(centres[:, None] - centres[kept], axis=2).argmin(1)
        self._centres, self._scales = centres[kept], scales[kept]
        self._masses = np.bincount(nearest, masses, len(kept)).astype(float)
