"""Boiling pilots down to small weighted samples, of one size whatever the number of pilots.

The population at each time stands for the chain's own law. The ancestors of the hits stand for
its law given the event.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.methods.event import Event, Evidence
from jaxips.methods.tuning.inputs import Inputs
from jaxips.methods.tuning.pilots import Pilots
from jaxips.results.run import Run, history_of

SAMPLE_SIZE = 1024
_MUCH_LOST = 0.3  # Of the weight. Less may be the noise of a pilot that lost none.
_SHARE_OF_EVERYONE = 0.3  # Beside 1 for the ancestors, so that laggards keep some points.


class Cloud(NamedTuple):
    """Weighted points at each knot: (knots, size, inputs) and (knots, size)."""

    x: np.ndarray
    log_weights: np.ndarray


class Digest(NamedTuple):
    """Samples at each knot t. The weights are in units of the event's probability.

    Particles that are sure to hit are left out, as U is fixed for them.
    """

    population: Cloud
    next_population: Cloud  # At t + 1.
    ancestors: Cloud  # Of the hits.
    next_ancestors: Cloud  # Their children at t + 1 on the way to a hit, point for point.
    squares: np.ndarray  # (knots,): the sum of the squares of all the ancestors' weights.
    log_mass: float  # The part of the estimate that the digest stands for.


def _draw(
    chances: np.ndarray, rng: np.random.Generator, size: int = SAMPLE_SIZE
) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample, and the log of the factor on each weight that keeps sums unbiased."""
    running = np.cumsum(chances)
    if not running[-1] > 0:
        return np.zeros(size, int), np.full(size, -np.inf)
    spacing = running[-1] / size
    index = np.searchsorted(running, (np.arange(size) + rng.uniform(0.01, 0.99)) * spacing)
    return index, np.log(spacing / chances[index])


def _shares_of(x: np.ndarray) -> np.ndarray:
    return x / max(x.sum(), 1e-300)


def _stack(clouds: list[Cloud]) -> Cloud:
    return Cloud(*map(np.stack, zip(*clouds, strict=True)))


def digest(run: Run, event: Event, inputs: Inputs, pilots: Pilots) -> list[Digest]:
    """Digest each of two halves of the families, so that one can check a fit to the other."""
    log_unit, final_shares = event.shares(run)
    if log_unit == -np.inf:
        return []
    records, parents, log_weights = jax.tree.map(np.asarray, history_of(run))
    n_rows, n = parents.shape
    shares = [final_shares]
    for row in range(n_rows - 1, 0, -1):
        shares.insert(0, np.bincount(parents[row], shares[0], n))
    # Parents are sorted, so the families before a cut at time 0 stay before one at every time.
    cuts = [int(np.abs(np.cumsum(shares[0]) - shares[0].sum() / 2).argmin()) + 1]
    for row in range(1, n_rows):
        cuts.append(int(np.searchsorted(parents[row], cuts[-1])))
    unsettled = ~inputs.settled(records["score"], event)
    # Selection soon drops all who fall into a tie, and a fit that saw only those who have just
    # fallen would let the rest back in. Particles of the crude pilot stand in for the lost weight.
    lost = 1 - np.exp(log_weights, dtype=float).sum(1) if inputs.tied else np.zeros(n_rows)
    rng = np.random.default_rng(pilots.count)
    rows = np.searchsorted(pilots.times, pilots.knots)

    def of_half(spans: list[slice]) -> Digest | None:
        mass = shares[0][spans[0]].sum()
        if mass == 0:
            return None
        populations = []
        for row, span in enumerate(spans):
            # Points go where a fit will look: among the selected, and the ancestors of hits.
            keep = unsettled[row, span]
            chances = _SHARE_OF_EVERYONE * _shares_of(keep) + _shares_of(shares[row][span] * keep)
            if row + 1 < n_rows:
                chances += _shares_of(np.bincount(parents[row + 1], minlength=n)[span] * keep)
            n_tied = len(inputs.tied[row]) if lost[row] > _MUCH_LOST else 0
            index, log_factor = _draw(chances, rng, SAMPLE_SIZE - n_tied)
            index += span.start
            log_w = log_weights[row, index] - log_unit - np.log(mass) + log_factor
            x = inputs.of(records, row, index)
            if n_tied:
                log_each = np.log(lost[row] / n_tied / final_shares.sum()) - log_unit
                x, log_w = np.vstack([x, inputs.tied[row]]), np.append(log_w, [log_each] * n_tied)
            populations.append(Cloud(x, log_w))
        before, after, squares = [], [], []
        for row in rows:
            span = spans[row + 1]
            child = span.start + np.flatnonzero(shares[row + 1][span])
            weights = shares[row + 1][child] * unsettled[row, parents[row + 1, child]] / mass
            index, log_factor = _draw(_shares_of(weights) + _shares_of(weights**2), rng)
            log_w = np.log(np.maximum(weights[index], 1e-300)) + log_factor
            child = child[index]
            before.append(Cloud(inputs.of(records, row, parents[row + 1, child]), log_w))
            still_open = np.where(unsettled[row + 1, child], log_w, -np.inf)
            after.append(Cloud(inputs.of(records, row + 1, child), still_open))
            squares.append((weights**2).sum())
        return Digest(
            _stack([populations[row] for row in rows]),
            _stack([populations[row + 1] for row in rows]),
            _stack(before),
            _stack(after),
            np.array(squares),
            log_unit + np.log(mass * n),
        )

    halves = [slice(0, cut) for cut in cuts], [slice(cut, n) for cut in cuts]
    return [part for part in map(of_half, halves) if part is not None]


@dataclasses.dataclass
class Generation:
    """The pilots of one potential."""

    evidence: Evidence = dataclasses.field(default_factory=Evidence)
    digests: list[Digest] = dataclasses.field(default_factory=list)


def _merge(parts: list[tuple[float, Digest]]) -> Digest:
    """One digest for several, each of which counts by the number beside it."""
    weights = _shares_of(np.array([weight for weight, _ in parts]))
    index, log_factor = _draw(np.repeat(np.sqrt(weights), SAMPLE_SIZE), np.random.default_rng(0))
    which = index // SAMPLE_SIZE
    # A shuffle, the same for every cloud, so that a stride cannot beat against their order.
    point = np.random.default_rng(0).permutation(SAMPLE_SIZE)[index % SAMPLE_SIZE]

    def merged(clouds: tuple[Cloud, ...]) -> Cloud:
        picked = [
            jax.tree.map(lambda a, i=i: a[:, point[which == i]], cloud)
            for i, cloud in enumerate(clouds)
        ]
        x, log_w = (np.concatenate(arrays, 1) for arrays in zip(*picked, strict=True))
        return Cloud(x, log_w + log_factor + np.log(weights[which]))

    clouds = zip(*(part[:4] for _, part in parts), strict=True)
    squares = sum(w**2 * part.squares for w, (_, part) in zip(weights, parts, strict=True))
    return Digest._make([*map(merged, clouds), squares, 0.0])


def _worth(parts: list[tuple[float, Digest]]) -> float:
    return sum(weight for weight, _ in parts)


def two_folds(generations: list[Generation]) -> Digest:
    """All the digests as two of about equal worth, along a new first axis."""
    folds: tuple[list[Any], list[Any]] = ([], [])
    for g in generations:
        # Each generation is dealt to both folds, as it may be the only one to have seen a way.
        dealt: tuple[list[Any], list[Any]] = ([], [])
        for part in sorted(g.digests, key=lambda part: -part.log_mass):
            weight = g.evidence.families * np.exp(part.log_mass - g.evidence.log_sum)
            min(dealt, key=_worth).append((weight, part))
        for fold, parts in zip(
            sorted(folds, key=_worth), sorted(dealt, key=_worth)[::-1], strict=True
        ):
            fold += parts
    merged = [_merge(fold or folds[0] or folds[1]) for fold in folds]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *merged)
