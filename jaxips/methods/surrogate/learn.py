"""Where to call the model, so that the stand-in learns the event's edge."""

import math

import numpy as np
import scipy
from scipy import special

from jaxips.engine.draws.paths import FEW
from jaxips.methods.event import Event
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.surrogate.pool import Pool, Proposal
from jaxips.methods.surrogate.regression import StandIn

_FIRST_SCALES = (1, 1.5, 2.5, 4)
_WIDEST = 8  # The scale of the noise in a search that has met no hit.
_REACH = 1.2  # In spreads of the inflated noise: a way as likely as the event gets 1 call in 9.
_NEAR = 1.5  # In z: beyond the nearest hit; and short of the plane through a near one.
_POOL, _CANDIDATES = 3000, 192


def depths_of(event: Event, scores: np.ndarray) -> np.ndarray:
    """How far inside the event each score is. The edge is moved off a value that hits take."""
    known = scores[np.isfinite(scores)]
    scores = np.clip(scores, known.min(initial=event.above) - 1, known.max(initial=event.below) + 1)
    if len(known):
        scores = np.nan_to_num(scores, nan=np.nan, posinf=known.max(), neginf=known.min())
    depths, hits = np.minimum(scores - event.above, event.below - scores), event.hits(scores)
    misses = ~hits & ~np.isnan(depths)
    ends = depths[hits].min(initial=math.inf), depths[misses].max(initial=-math.inf)
    return depths - sum(ends) / 2 if 0 in ends and math.isfinite(sum(ends)) else depths


def whole(calls: float) -> int:
    """As many calls as make whole programs of a traced model."""
    return max(int(calls) // FEW * FEW, 0)


class Learner:
    """`calls` are all that were made, and `fit` makes the stand-in and its `pool` of them."""

    stand_in: StandIn
    pool: Pool

    def __init__(self, ground: Ground) -> None:
        self.ground, self.calls = ground, ground.run(np.zeros((0, ground.size)))
        self.proposal, self.n_far = Proposal(ground.size, ground.rng), 0
        self._sobol = scipy.stats.qmc.Sobol(ground.size, seed=ground.rng)
        self._last: StandIn | None = None
        self._spare, self._followed = np.zeros((0, ground.size)), list[int]()

    @classmethod
    def of(cls, ground: Ground, z: np.ndarray, scores: np.ndarray) -> "Learner":
        """One that is fitted to calls that were made before."""
        learner = cls(ground)
        learner.calls = Points(z, ground.seeds(len(z)), scores)
        for _ in range(3):
            learner.fit()
        return learner

    def call(self, z: np.ndarray) -> Points:
        """Call the model, and keep what it gave."""
        points = self.ground.run(z)
        self.calls = joined([self.calls, points])
        return points

    def _even(self, n: int) -> np.ndarray:
        while len(self._spare) < n:
            self._spare = np.vstack([self._spare, special.ndtri(self._sobol.random(256) + 2**-32)])
        z, self._spare = np.split(self._spare, [n])
        return z

    @property
    def hits(self) -> Points:
        """The calls that hit the event."""
        return self.calls.pick(self.ground.event.hits(self.calls.scores))

    @property
    def _quantile(self) -> float:
        """β, with Φ(−β) the probability, as far as it is known."""
        nearest = np.linalg.norm(self.hits.z, axis=1).min()
        return float(min(-special.ndtri_exp(min(self.pool.log_value, -0.1)), nearest))

    @property
    def strays(self) -> np.ndarray:
        """The far hits that lie behind no near one and have not been followed, the nearest first.

        Each may be on a way of its own, which the stand-in takes for a local bump.
        """
        rows = np.flatnonzero(self.ground.event.hits(self.calls.scores))
        z = self.calls.z[rows]
        radii = np.linalg.norm(z, axis=1)
        is_near = radii <= radii.min(initial=math.inf) + _NEAR
        along = z @ z[is_near].T / radii[is_near] - radii[is_near]
        is_stray = (along < -_NEAR).all(1) & ~np.isin(rows, self._followed)
        return np.asarray(rows[is_stray][np.argsort(radii[is_stray])])

    def _leads(self, n: int) -> np.ndarray:
        """Up to n points, where the ways of some strays would be if they were flat."""
        rows = self.strays[: n // 2]
        self._followed += rows.tolist()
        if not len(z := self.calls.z[rows].astype(float)):
            return z
        normals = self.stand_in.slopes(z)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
        behind = (z * normals).sum(1, keepdims=True) * normals
        return np.vstack([behind, (self._quantile + 1) * normals])

    @property
    def scale(self) -> float:
        """Of noise that is inflated enough to meet any wide way that could matter."""
        if not self.hits.n:
            return _WIDEST if self.n_far else _FIRST_SCALES[-1]
        return max((self._quantile + 0.5) / _REACH, 1.5)

    def begin(self, n: int) -> bool:
        """Make the first calls, and say whether any gave a score."""
        self.call(self._even(n) * np.resize(_FIRST_SCALES, n)[:, None])
        return not np.isnan(self.calls.scores).all()

    def fit(self) -> None:
        """Take in the calls so far. A failed one counts as a miss, so that none follows it."""
        depths = depths_of(self.ground.event, self.calls.scores)
        is_known = ~np.isnan(depths)
        guess = self._last.depths(self.calls.z) if self._last else np.zeros(len(depths))
        mild_miss = -np.median(abs(depths[is_known])) / 8
        depths = np.where(is_known, depths, np.minimum(guess, mild_miss))
        self.stand_in = self._last = StandIn(self.calls.z, depths, self._last)
        best = np.argsort(-depths)[: max(np.sum(depths > 0), FEW)]
        self.proposal.seek(self.stand_in, self.calls.z[best].astype(float))
        self.proposal.follow(self.proposal.pool(self.stand_in, _POOL // 2))
        self.pool = self.proposal.pool(self.stand_in, _POOL)
        self.proposal.follow(self.pool)

    @property
    def doubt(self) -> float:
        """√n times the relative error that the stand-in expects of n calls that correct it."""
        log_value = self.pool.log_value
        if not (self.hits.n and log_value > -math.inf):
            return math.inf
        return math.exp(min(self.pool.log_mean(self.pool.log_doubts) - log_value, 100))

    def _telling(self, n: int) -> np.ndarray:
        """Up to n points, each of which settles the most doubt that those before it leave."""
        pool = self.pool
        keys = pool.log_weights + 2 * pool.log_doubts + self.ground.rng.gumbel(size=len(pool.z))
        z = pool.z[np.argsort(-keys)[: min(max(_CANDIDATES, n), np.isfinite(keys).sum())]]
        left, chosen = self.stand_in.covariance(z), list[int]()
        spreads = np.sqrt(np.maximum(np.diag(left), 1e-30))
        left = left / spreads / spreads[:, None]
        for _ in range(min(n, len(z))):
            own = np.maximum(np.diag(left), 0) + 1e-3
            gains = (left**2).sum(1) / own
            gains[chosen] = -1
            chosen.append(i := int(gains.argmax()))
            left = left - np.outer(left[i], left[i]) / own[i]
        return z[chosen]

    def advance(self, n: int, n_far: int) -> None:
        """Make n calls, of which at least `n_far` are of inflated noise."""
        leads = self._leads(n // 4)
        near = np.vstack([leads, self._telling(n - n_far - len(leads))])
        far = self.scale * self._even(n - len(near))
        self.n_far += len(far)
        self.call(np.vstack([near, far]))
        self.fit()
