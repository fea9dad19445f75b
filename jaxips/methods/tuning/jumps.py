"""Whether jumps too rare to have been sampled make a real part of the event.

No check on the weights can see such a jump, so the tail of the jumps that were seen is
extrapolated, as a generalised Pareto law.
"""

import math

import jax
import numpy as np
from scipy import special, stats

from jaxips.methods.event import Event
from jaxips.methods.tuning.inputs import plain_inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.potentials.tuned import warp
from jaxips.results.estimate import Estimate
from jaxips.results.run import Run, history_of

_FEWEST_EXCESSES = 50
_OFTEN_SAMPLED = 10  # A jump that the runs make this many times is in their error bar.
_EXPONENTIAL_WITHIN = 0.04  # Of the shape. That of a normal law's top tenth is near −0.15.


class _Tail:
    """The law of the `n_largest` of sorted samples, by probability-weighted moments."""

    def __init__(self, samples: np.ndarray, n_largest: int) -> None:
        self.start = samples[-n_largest:][:1].sum()
        excesses = samples[samples > self.start] - self.start
        self.mass = len(excesses) / max(len(samples), 1)
        self.shape, self.scale, self.mean = -math.inf, 0.0, 0.0
        if len(excesses) >= _FEWEST_EXCESSES:
            self.mean = excesses.mean()
            weighted = (excesses * np.linspace(1, 0, len(excesses))).mean()
            if (spread := self.mean - 2 * weighted) > 1e-6 * self.mean:
                self.shape, self.scale = 2 - self.mean / spread, 2 * self.mean * weighted / spread


def _jumps_and_gap(crude: Run, event: Event, pilots: Pilots) -> tuple[np.ndarray, float]:
    """The steps of the score towards the event, (knots, N), and a typical particle's distance."""
    records = jax.tree.map(np.asarray, history_of(crude).records)
    inputs = plain_inputs(crude, event, pilots.costly)
    lead = lambda row: inputs.of(records, row, slice(None))[:, 0].astype(float)
    bounds = warp(np.array([[event.above], [event.below]]), inputs.logs, np)[:, 0]
    typical = np.median(lead(-1))
    upward = typical < bounds[0]
    rows = np.searchsorted(pilots.times, pilots.knots)
    with np.errstate(invalid="ignore"):
        jumps = np.stack([lead(row + 1) - lead(row) for row in rows]) * (1 if upward else -1)
    gap = bounds[0] - typical if upward else typical - bounds[1]
    return np.where(np.isfinite(jumps), jumps, 0), gap


def _log_chance_of_whole_way(jumps: np.ndarray, gap: float) -> float:
    """That one step takes a typical particle to the event."""
    tail = _Tail(np.sort(jumps, axis=None), int(3 * math.sqrt(jumps.size)))
    if tail.shape == -math.inf or not gap > tail.start:
        return -math.inf
    beyond = stats.genpareto.logsf(gap - tail.start, tail.shape, scale=tail.scale)
    return float(math.log(tail.mass) + beyond)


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
    large = tail.start + stats.genpareto.isf(np.exp(-rarity), tail.shape, scale=tail.scale)
    log_parts = math.log(0.1 * tail.mass) - rarity + log_help(np.minimum(large, 2 * gap / size))
    body = np.quantile(standard, np.linspace(0.005, 0.995, 100) * (1 - tail.mass))
    log_all = special.logsumexp([*log_parts, *(log_help(body) + math.log((1 - tail.mass) / 100))])
    return float(np.exp(log_parts[rarity > math.log(tail.mass * n_sampled)] - log_all).sum())


def unseen_jumps(
    crude: Run, event: Event, pilots: Pilots, result: Estimate, n_sampled: int
) -> tuple[float, float]:
    """The shares of `result` owed to jumps that `n_sampled` steps would not show.

    The first is that of jumps that go the whole way, and the second of those that go a part.
    """
    jumps, gap = _jumps_and_gap(crude, event, pilots)
    n_steps, log_value = pilots.model.n_steps, float(result.log_value)
    log_jump, whole = _log_chance_of_whole_way(jumps, gap), 0.0
    if -math.inf < log_jump < math.log(_OFTEN_SAMPLED / n_sampled):
        whole = n_steps * math.exp(min(log_jump - log_value, 100))
    return whole, n_steps * _share_of_part_way(jumps, gap, log_value, n_sampled)
