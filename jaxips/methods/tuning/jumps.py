"""Whether jumps too rare to have been sampled make a real part of the event.

No check on the weights can see such a jump, so the tail of the jumps that were seen is
extrapolated, as a generalised Pareto law.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxips.methods.event import Event
from jaxips.methods.tuning.inputs import plain_inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.methods.tuning.probes import MOST_PUSHED
from jaxips.potentials.tuned import warp
from jaxips.results.estimate import Estimate
from jaxips.results.run import Run, history_of

_FEWEST_EXCESSES = 50
_OFTEN_SAMPLED = 10  # A jump that the runs make this many times is in their error bar.
_FEW_SEEN = 2  # An error bar under this many times the weight of one jump holds hardly any.
_OFTEN_THE_LARGEST = 50  # Steps that are this often of the very largest size are bounded by it.
_STRATUM = 2048  # Particles of like score, whose steps are taken to have one law.
_FAR_TAIL_WITHIN = 0.1  # Of the shape, which the few largest steps give only roughly.
_FAR_TAIL_NOISE = 2.3  # Two standard errors of a shape, times the root of the excesses.
_FLAT = 0.01  # A score that moves in a smaller share of steps hides the jumps of the state.
_FEW_SIZES, _FAR_COUNT = 32, 200  # Of coarse steps, and the largest of them that show their tail.
_THINNER = 0.9  # A mean excess that falls by less may be that of a geometric tail.
_EXPONENTIAL_WITHIN = 0.04  # Of the shape. That of a normal law's top tenth is near −0.15.


class _Tail:
    """The law of the `n_largest` of sorted samples, by probability-weighted moments."""

    def __init__(self, samples: np.ndarray, n_largest: int) -> None:
        self.start = samples[-n_largest:][:1].sum()
        excesses = samples[samples > self.start] - self.start
        self.count = len(excesses)
        self.mass = len(excesses) / max(len(samples), 1)
        self.shape, self.scale, self.mean = -math.inf, 0.0, 0.0
        if len(excesses) >= _FEWEST_EXCESSES:
            self.mean = excesses.mean()
            weighted = (excesses * np.linspace(1, 0, len(excesses))).mean()
            if (spread := self.mean - 2 * weighted) > 1e-6 * self.mean:
                self.shape, self.scale = 2 - self.mean / spread, 2 * self.mean * weighted / spread

    def log_chance(self, jump: float) -> float:
        """That of a jump at least this large, beyond the start."""
        stretched = self.shape * (jump - self.start) / self.scale
        if stretched <= -1:
            return -math.inf
        rarity = (
            math.log1p(stretched) / self.shape if self.shape else (jump - self.start) / self.scale
        )
        return math.log(self.mass) - rarity

    def size(self, rarity: np.ndarray) -> np.ndarray:
        """The jumps that a share e^−rarity of the tail exceeds."""
        return self.start + self.scale * rarity * special.exprel(self.shape * rarity)


def _far_tail(samples: np.ndarray) -> _Tail:
    return _Tail(np.sort(samples, axis=None), int(3 * math.sqrt(samples.size)))


class _Steps(NamedTuple):
    """A number and its steps towards the event, each (knots, N), and how far it has to go."""

    values: np.ndarray
    jumps: np.ndarray
    gap: float


def _steps(crude: Run, event: Event, pilots: Pilots, log_value: float) -> Iterator[_Steps]:
    """The steps of the score, and where that is flat, those of each input in each direction."""
    records = jax.tree.map(np.asarray, history_of(crude).records)
    inputs = plain_inputs(crude, event, pilots.costly)
    rows = np.searchsorted(pilots.times, pilots.knots)

    def of(column: int, sign: float, gap: float) -> _Steps:
        one = dataclasses.replace(inputs, columns=inputs.columns[:column])
        x = np.stack([one.of(records, i, slice(None))[:, -1] for i in range(len(pilots.times))])
        known = np.isfinite(x[rows]) & np.isfinite(x[rows + 1])
        before, after = (sign * np.where(known, x[rows + i], 0).astype(float) for i in (0, 1))
        return _Steps(before, after - before, gap)

    above, below = warp(np.array([[event.above], [event.below]]), inputs.logs, np)[:, 0]
    final = np.nan_to_num(inputs.of(records, -1, slice(None)), posinf=1e30, neginf=-1e30)
    typical = float(np.median(final[:, 0]))
    score = of(0, 1, above - typical) if typical < above else of(0, -1, typical - below)
    yield score
    if np.mean(score.jumps != 0) < _FLAT and inputs.count <= MOST_PUSHED:
        # An input has no threshold, so it is taken to go as far as a normal law would.
        gaps = -special.ndtri_exp(np.clip(log_value, -1e4, -1)) * final.std(0, dtype=float)
        yield from (of(i, sign, gaps[i]) for i in range(1, inputs.count) for sign in (1, -1))


def _are_bounded(jumps: np.ndarray) -> bool:
    """Whether the largest step is a common one, as in a walk of ±1."""
    top = jumps.max()
    return bool(np.sum(jumps >= top - 1e-4 * abs(top)) >= _OFTEN_THE_LARGEST)


def _thins_out(jumps: np.ndarray) -> bool:
    """Whether steps of a few sizes, such as those of a count, have a tail lighter than geometric.

    No continuous law fits so coarse a tail. The mean excess over a size is level for a geometric
    one, and falls for a lighter one.
    """
    sizes, counts = np.unique(jumps, return_counts=True)
    reaching = np.cumsum(counts[::-1])[::-1]
    if len(sizes) > _FEW_SIZES or jumps.size < 10 * _FAR_COUNT:
        return False
    starts = (sizes[reaching >= n][-1] for n in (jumps.size / 10, _FAR_COUNT))
    near, far = (jumps[jumps >= start] - start for start in starts)
    return bool(far.mean() + 3 * far.std() / math.sqrt(len(far)) < _THINNER * near.mean())


def _shape_among_peers(scores: np.ndarray, jumps: np.ndarray) -> float:
    """The shape of the top tenth of steps, each measured against those of like time and score.

    A mixture of light tails of several widths looks heavy, and so do the few values of a count.
    """
    rng, excesses = np.random.default_rng(0), []
    for row, steps in zip(scores, jumps, strict=True):
        values = np.unique(steps)
        if 1 < len(values) < len(steps) / 10:
            steps = steps + np.median(np.diff(values)) * rng.uniform(size=len(steps))
        for peers in np.array_split(steps[np.argsort(row)], max(len(steps) // _STRATUM, 1)):
            top = np.sort(peers)[-(len(peers) // 10) - 1 :]
            if len(top) > 2 and top[-1] > top[0]:
                excesses.append((top[1:] - top[0]) / (top[1:] - top[0]).mean())
    if not excesses:
        return -math.inf
    pooled = np.sort(np.concatenate([[0], *excesses]))
    # Dividing n exponential draws by their mean gives them the shape −1 / (n − 1).
    return _Tail(pooled, len(pooled)).shape + 1 / (len(excesses[0]) - 1)


def _share_of_part_way(jumps: np.ndarray, gap: float, log_value: float, n_sampled: int) -> float:
    """The share of the event that one step owes to jumps rarer than one in `n_sampled`.

    It is zero for tails lighter than exponential, which cannot be extrapolated this far.
    """
    jumps = jumps - jumps.mean(1, keepdims=True)
    sizes = np.abs(jumps).mean(1)
    standard = np.sort(jumps[sizes > 0] / sizes[sizes > 0, None], axis=None)
    tail = _Tail(standard, len(standard) // 10)
    if tail.shape < -_EXPONENTIAL_WITHIN or not gap > 0 or not -math.inf < log_value < -1:
        return 0.0
    if tail.shape < _EXPONENTIAL_WITHIN:
        tail.shape, tail.scale = 0.0, tail.mean
    # A jump shortens the way by its size, and the rest of the way is taken to be Gaussian.
    z, size = special.ndtri_exp(log_value), np.median(sizes[sizes > 0])
    log_help = lambda jump: special.log_ndtr(z * (1 - size * jump / gap))
    rarity = np.arange(0.05, 40 - log_value, 0.1)
    large = tail.size(rarity)
    log_parts = math.log(0.1 * tail.mass) - rarity + log_help(np.minimum(large, 2 * gap / size))
    body = np.quantile(standard, np.linspace(0.005, 0.995, 100) * (1 - tail.mass))
    log_all = special.logsumexp([*log_parts, *(log_help(body) + math.log((1 - tail.mass) / 100))])
    return float(np.exp(log_parts[rarity > math.log(tail.mass * n_sampled)] - log_all).sum())


def _evenness(run: Run) -> float:
    """The effective share of particles that stand for the chain's own law, whose weight is 1."""
    weights = np.exp(np.minimum(np.asarray(run.log_weights, float), 0))
    total = float(weights.sum())
    return (total * min(total, 1)) ** 2 / max(len(weights) * float((weights**2).sum()), 1e-300)


def _shares(
    steps: _Steps, n_steps: int, result: Estimate, n_sampled: int, evenness: float
) -> tuple[float, float]:
    values, jumps, gap = steps
    if _are_bounded(jumps) or not 0 < gap < math.inf:
        return 0.0, 0.0
    log_value = float(result.log_value)
    # Only what lands beyond the typical value counts, not a laggard's return to it.
    far = _far_tail(jumps - np.maximum(np.median(values, 1, keepdims=True) - values, 0))
    light = _thins_out(jumps) or _shape_among_peers(values, jumps) < -_EXPONENTIAL_WITHIN
    # Steps of two sizes, each with a light tail, look heavy until the larger takes over.
    light |= -1 < far.shape < -_FAR_TAIL_NOISE / math.sqrt(max(far.count, 1))
    part = 0.0 if light else n_steps * _share_of_part_way(jumps, gap, log_value, n_sampled)
    if far.shape < (_FAR_TAIL_WITHIN if light else -1) or gap <= far.start:
        return 0.0, part
    if (log_jump := far.log_chance(gap)) == -math.inf:
        return 0.0, part
    # Such a jump comes from a typical particle, and selection may have left few of those.
    log_tries = math.log(max(n_sampled * evenness, 1))
    log_weight_of_one = math.log(n_steps) - log_tries - log_value
    in_error_bar = math.exp(min(log_weight_of_one, 100)) * _FEW_SEEN < result.rel_error
    if in_error_bar and log_jump + log_tries > math.log(_OFTEN_SAMPLED):
        return 0.0, part
    return n_steps * math.exp(min(log_jump - log_value, 100)), part


def unseen_jumps(
    crude: Run, event: Event, pilots: Pilots, result: Estimate, n_sampled: int, final: Run
) -> tuple[float, float]:
    """The shares of `result` owed to jumps that `n_sampled` steps would not show.

    The first is that of jumps that go the whole way, and the second of those that go a part.
    `final` is one of the runs behind the result.
    """
    sample = pilots.model.n_steps, result, n_sampled, _evenness(final)
    every = _steps(crude, event, pilots, float(result.log_value))
    whole, part = np.max([_shares(steps, *sample) for steps in every], 0)
    return float(whole), float(part)
