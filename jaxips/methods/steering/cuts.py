"""Whether rounding has cut a tail that matters, as it does that of −log(1 − Φ(z)) in float32.

A cut shows as a score that rises steadily with one draw, and then stops dead where 1 − Φ(z) leaves
the range of a float. The paths out there are then run again in a wider float.
"""

import math

import numpy as np
from scipy import special

from jaxips.methods.steering.ground import Ground, Points
from jaxips.methods.steering.triggers import put

_ROUNDINGS = 16  # At the horizon, a normal tail is so many times the spacing of the floats below 1.
_BEFORE, _BEYOND = np.array([-1, -0.4, 0.2]), np.array([2.0, 3.0])  # In z, from the horizon.
_STEADY = 0.5  # The least ratio of two rises. A score that nears a bound has under 0.1.
_REACH, _TRIALS = 4.0, 256  # In z, past the horizon; and the paths that weigh a cut.
_PARTS = np.linspace(0, 1, 4)  # Of the usual way to the event, that the other draws go.
_OF_FLOAT64 = 7  # A horizon beyond it is that of the widest float.
_NEGLIGIBLE = 0.01  # Of the event's chance.


def _suspects(ground: Ground, base: Points, horizon: float) -> list[tuple[int, int, int]]:
    """The place, the side and the number of like places of each draw whose score stops dead."""
    draws = ground.paths.draws
    first, later = draws.split(np.arange(draws.size))
    counts = {int(first[x.start]): x.rows * x.size for x in draws.init if x.is_steered}
    for site in (x for x in draws.step if x.is_steered):
        counts |= dict.fromkeys(later[[0, -1], site.start], site.rows * site.size * draws.n_steps)
    if np.abs(base.z[0]).max() > horizon + _BEFORE[1]:
        counts.setdefault(int(np.abs(base.z[0]).argmax()), 1)
    places, sides = np.repeat(list(counts), 2), np.tile([-1, 1], len(counts))

    def scores(levels: np.ndarray) -> np.ndarray:
        rows = np.zeros(len(places) * len(levels), int)
        z = put(base.z[rows], places.repeat(len(levels)), np.outer(sides, horizon + levels).ravel())
        return ground.run(z, base.seeds[rows]).scores.reshape(-1, len(levels))

    with np.errstate(invalid="ignore"):
        stops = ~(np.abs(np.diff(scores(_BEYOND))[:, 0]) > 0)
        places, sides = places[stops], sides[stops]
        rises = np.diff(scores(_BEFORE))
        is_cut = (rises.prod(1) > 0) & (np.abs(rises[:, 1]) > _STEADY * np.abs(rises[:, 0]))
    return [(i, side, counts[i]) for i, side in zip(places[is_cut], sides[is_cut], strict=True)]


def _log_error(ground: Ground, usual: np.ndarray, place: int, side: int, horizon: float) -> float:
    """How much of the event one draw gains or loses by rounding, net of the noise."""
    centres = put(np.outer(_PARTS, usual), np.full(len(_PARTS), place), 0)
    levels = horizon + _REACH * ground.rng.random(_TRIALS)
    z = ground.normals(_TRIALS) + centres[np.arange(_TRIALS) % len(_PARTS)]
    points = ground.run(put(z, np.full(_TRIALS, place), side * levels))
    wide = ground.paths.wide_scores(points.z, points.seeds) if horizon < _OF_FLOAT64 else None
    if wide is None:
        return special.log_ndtr(-horizon - _BEFORE[-1])
    ratios = special.logsumexp(z @ centres.T - (centres**2).sum(1) / 2, 1, 1 / len(_PARTS))
    weights = np.exp(-(levels**2) / 2 - ratios) * _REACH / math.sqrt(2 * math.pi)
    errors = weights * (ground.event.hits(wide) * 1.0 - ground.event.hits(points.scores))
    net = abs(errors.mean()) - errors.std() / math.sqrt(_TRIALS)
    return math.log(net) if net > 0 else -math.inf


def is_cut(ground: Ground, hits: Points | None, log_chance: float) -> bool:
    """Whether rounding moves the chance of the event, of which these are some hits."""
    if hits is not None and hits.n and ground.paths.lack_digits(hits.z).mean() > 0.5:
        return True
    return any(_is_cut_at(x, ground, hits, log_chance) for x in ground.paths.resolutions)


def _is_cut_at(resolution: float, ground: Ground, hits: Points | None, log_chance: float) -> bool:
    horizon = -special.ndtri(_ROUNDINGS * resolution)
    least = log_chance + math.log(_NEGLIGIBLE)
    if special.log_ndtr(-horizon) + math.log(ground.size) < least:
        return False
    if hits is None or not hits.n:
        hits = Points(np.zeros((1, ground.size), np.float32), ground.seeds(1), np.zeros(1))
    return any(
        _log_error(ground, hits.z.mean(0), place, side, horizon) + math.log(count) > least
        for place, side, count in _suspects(ground, hits, horizon)
    )
