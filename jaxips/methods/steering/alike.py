"""Draws that can trade places, as when any 5 of 9 bits may flip.

The ways are then too many to list. One warp for all of those draws samples them all at once. It
makes some ranges of a draw likelier, and keeps the normal law within each.
"""

import dataclasses

import numpy as np
import scipy
from scipy import special

from jaxips.methods.event import FAMILIES_TO_JUDGE
from jaxips.methods.steering.check import PLAINLY_GOOD, Pilot
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture, evened
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.shrink import effective
from jaxips.methods.steering.wander import Wanderers
from jaxips.methods.steering.warp import Warps, straight
from jaxips.potentials.steering import Draws
from jaxips.potentials.warps import GRID

_FEWEST = 3  # Numbers of one law in a step. Two have few enough ways to list.
_TRADES, _MOSTLY = 32, 0.75  # Hits that are tried in another order; and the share that must hit.
_HITS, _MOVES, _SHORTEST = 128, 32, 0.05  # Behind a fit; of each at first; and a move, in z.
_PILOTS = (1024, 1024, 2048, 2048, 4096)  # Paths.
_MOST_EDGES, _PLAIN = 4, 15  # And the gain in log likelihood that shows an edge.
_EDGES = np.linspace(-8, 8, 3201)
_SHARP = 20  # A ratio of densities.
_SKIRTS, _LEAST_SKIRT = 0.6, 0.03  # The numbers of a path in a skirt; and its least share of them.
_LEAST_MASS = 0.004  # Of a range. A path with a draw there must not be far heavier than others.


def _of_each_law(draws: Draws) -> list[np.ndarray]:
    """The numbers of a step that go to each kind of sampler."""
    places: dict[str, set[int]] = {}
    for site in (site for site in draws.step if site.is_steered):
        own = range(site.start, site.start + site.rows * site.size)
        places.setdefault(site.law, set()).update(own)
    return [np.array(sorted(own)) for own in places.values()]


def _traded(ground: Ground, hits: Points, n: int) -> Points:
    """n of the hits, each run again with the numbers of each law in a random order."""
    some, draws = hits.pick(np.resize(np.arange(hits.n), n)), ground.paths.draws
    first, later = draws.split(some.z.copy())
    for columns in _of_each_law(draws):
        orders = ground.rng.permuted(np.tile(columns, (n, 1)), axis=1)
        later[..., columns] = np.take_along_axis(later, orders[:, None], 2)
    return ground.run(np.hstack([first, later.reshape(n, -1)]), some.seeds)


def _moved(ground: Ground, x: Points) -> Points:
    """By pCN moves of a few numbers each, and of all lengths, since only some numbers are free."""
    for _ in range(_MOVES):
        ranks, (few, short) = ground.rng.random(x.z.shape), ground.rng.random((2, x.n, 1))
        chosen = ranks <= np.maximum(ranks.min(1, keepdims=True), ground.size**-few / 2)
        s = chosen * np.minimum(_SHORTEST ** (2 * short - 1), 1)
        tried = ground.run(np.sqrt(1 - s**2) * x.z + s * ground.normals(x.n), x.seeds)
        x = joined([x, tried]).pick(np.arange(x.n) + x.n * ground.beyond(tried.scores))
    return x


def _chances(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    side = np.where(low > 0, -1, 1)
    return np.asarray(abs(special.ndtr(side * high) - special.ndtr(side * low)) + 1e-300)


def _skirted(edges: np.ndarray, masses: np.ndarray, n_numbers: int) -> tuple[np.ndarray, ...]:
    """With a range of half the density beside each sharp edge, which may lie a little off.

    It also lets the plan serve where a parameter has moved the edge.
    """
    chances = _chances(edges[:-1], edges[1:])
    densities, parts = masses / chances, [(edges[0], masses[0])]
    for i, edge in enumerate(edges[1:-1], 1):
        dense, way = (i, -1) if densities[i] > densities[i - 1] else (i - 1, 1)
        mass = max(_SKIRTS / n_numbers, _LEAST_SKIRT)
        chance, side = min(2 * mass / densities[dense], chances[dense + way] / 3), -np.sign(edge)
        end = side * special.ndtri(special.ndtr(side * edge) + side * way * chance)
        if densities[dense] < _SHARP * densities[dense + way] or not np.isfinite(end):
            parts.append((edge, masses[i]))
        else:
            parts += [(min(edge, end), mass), (max(edge, end), masses[i])]
    starts, masses = np.transpose(parts)
    return np.append(starts, edges[-1]), masses


def _ranges(below: np.ndarray, n: float) -> list[int]:
    """The edges, by binary segmentation, given the share of n points that lies below each."""

    def fit(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        mass = np.maximum(below[high] - below[low], 0)
        return special.rel_entr(mass, _chances(_EDGES[low], _EDGES[high]))

    edges = [0, len(_EDGES) - 1]
    for _ in range(_MOST_EDGES):
        tried = np.setdiff1d(range(len(_EDGES)), edges)
        low, high = (np.take(edges, np.searchsorted(edges, tried) - i) for i in (1, 0))
        gains = fit(low, tried) + fit(tried, high) - fit(low, high)
        if n * gains.max() > _PLAIN:
            edges = sorted([*edges, tried[gains.argmax()]])
    return edges


def _knots(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those for the numbers (hits, ...) of one law. A knot lies on each edge of a range."""
    each = np.repeat(weights, values[0].size) / values[0].size
    below = np.append(0, np.histogram(values.clip(-8, 8).ravel(), _EDGES, weights=each)[0].cumsum())
    rows = _ranges(below, effective(weights) * values[0].size)
    masses = np.maximum(np.diff(below[rows]), _LEAST_MASS)
    edges, masses = _skirted(_EDGES[rows], masses, values[0].size)
    ends = np.append(0, masses.cumsum() / masses.sum())
    own = np.searchsorted(ends, shares := special.ndtr(GRID)) - 1
    inside = (shares - ends[own]) / np.diff(ends)[own]
    knots = scipy.stats.truncnorm.ppf(inside, edges[own], edges[own + 1])
    for end, edge in zip(ends[1:-1], edges[1:-1], strict=True):
        knots[abs(shares - end).argmin()] = edge
    return np.maximum.accumulate(knots) + 1e-5 * GRID


def _law_for(draws: Draws, z: np.ndarray, weights: np.ndarray) -> Mixture:
    knots, later = straight(draws), draws.split(z)[1]
    for columns in _of_each_law(draws):
        knots[columns] = _knots(later[..., columns], weights)
    return dataclasses.replace(Mixture.unshifted(draws), warps=Warps.single(knots, 1, draws))


def shared_warp(ground: Ground, refiner: Refiner, hits: Points) -> Pilot | None:
    """The best pilot under one warp for each sampler, if the event does not tell its numbers apart.

    Only the warp is refitted, since a shift of one number would favour some of the equal ways.
    """
    draws = ground.paths.draws
    if not hits.n or max(map(len, _of_each_law(draws)), default=0) < _FEWEST:
        return None
    traded = _traded(ground, hits, _TRADES)
    if (is_hit := ground.beyond(traded.scores)).mean() < _MOSTLY:
        return None
    starts = traded.pick(np.resize(np.flatnonzero(is_hit), min(_HITS, ground.most_at_once)))
    (wanderers := Wanderers(ground, starts)).pull_in(ground.beyond)
    z, logs, best = _moved(ground, wanderers.points).z, np.zeros(starts.n), None
    for n in _PILOTS:
        law = _law_for(draws, z, evened(np.ones(len(z)), logs, _HITS))
        pilot = refiner.pilot(law, min(n, ground.most_at_once))
        best = pilot if best is None or pilot.evidence.is_better_than(best.evidence) else best
        if best.evidence.variance < PLAINLY_GOOD:
            break
        z, logs = pilot.hits.z, law.log_weights(pilot.hits.z)
    return best if best and best.evidence.families >= FAMILIES_TO_JUDGE else None
