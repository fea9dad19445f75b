"""A mixture of normal laws for z, and its fit to weighted hits."""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from jaxips.methods.steering.descent import distances, lengths
from jaxips.methods.steering.ground import Points
from jaxips.methods.steering.shrink import effective, shrunk
from jaxips.methods.steering.warp import Warps, straight
from jaxips.potentials.steering import (
    Draws,
    SteeringPlan,
    choices_of,
    draws_of,
    knots_of,
    laws_of,
    plain_laws,
)
from jaxips.potentials.warps import warped

_NARROWEST = 0.5  # A narrower law would give wild weights to the tail of what it fits.
_WIDENING = 0.25  # Of a narrowed law, back towards the model's own, for the same reason.
_FLOOR = 0.1  # The part of the particles that all the laws share evenly.
_FEWEST_HITS = 6  # Effective ones, to move a law at all.
_EVEN_ENOUGH = 24  # Weights are flattened until so many hits count, so that a far law walks over.
_PRIOR_HITS = 3  # What a law's former share counts for.
_FEWEST_TO_SPLIT, _MOST_SPLIT = 40, 48  # Effective hits of a law; and laws.
_WIDE = 2.5  # A variance. That of a convex event is at most 1 in every direction.
_SAME_LAW, _SAME_WAY = 0.7, 3.0  # Distances between centres.
_USUAL_SIZES = (2, 8, 32, 128, 512)  # Plans are padded to these, to share compiled programs.


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Laws with independent draws. `centres` and `variances` are (laws, draws)."""

    centres: np.ndarray
    variances: np.ndarray  # Of the hits. The laws themselves are a little wider.
    masses: np.ndarray  # (laws,): each one's part of the event. They sum to 1.
    warps: Warps | None = None  # If there are any, the laws are of what they turn into z.

    @classmethod
    def around(cls, centres: np.ndarray, log_masses: np.ndarray) -> "Mixture":
        """Laws that are the model's own, shifted."""
        return cls(centres, np.ones_like(centres), special.softmax(log_masses))

    @classmethod
    def unshifted(cls, draws: Draws) -> "Mixture":
        """The model's own law."""
        return cls.around(np.zeros((1, draws.size), np.float32), np.zeros(1))

    @classmethod
    def thawed(cls, plan: SteeringPlan) -> "Mixture":
        """The mixture that a plan was frozen from, less the laws that are not `plain_laws`."""
        centres, spreads, log_shares, _ = map(np.asarray, laws_of(plan))
        real, top = plain_laws(plan), 1 + _WIDENING
        squares = spreads[real] ** 2
        narrowed = (top - np.sqrt(top**2 - 4 * _WIDENING * np.minimum(squares, 1))) / (
            2 * _WIDENING
        )
        masses = np.maximum(np.exp(log_shares[real]) - _FLOOR / np.isfinite(log_shares).sum(), 1e-9)
        knots, choices, warps = knots_of(plan), choices_of(plan), None
        if choices is not None:
            warps = Warps(np.asarray(knots), np.asarray(choices)[real], draws_of(plan))
        elif knots is not None:
            warps = Warps.single(np.asarray(knots), real.sum(), draws_of(plan))
        variances = np.where(squares < 1, narrowed, squares)
        return cls(centres[real], variances, masses / masses.sum(), warps)

    def __len__(self) -> int:
        return len(self.masses)

    def __add__(self, other: "Mixture") -> "Mixture":
        centres = np.concatenate([self.centres, other.centres])
        variances = np.concatenate([self.variances, other.variances])
        warps = self.warps or other.warps
        if warps:
            none = functools.partial(Warps.single, straight(warps.draws), draws=warps.draws)
            warps = (self.warps or none(len(self))).join(other.warps or none(len(other)))
        return Mixture(centres, variances, np.concatenate([self.masses, other.masses]) / 2, warps)

    def pick(self, index: np.ndarray) -> "Mixture":
        """Some of the laws."""
        masses, warps = self.masses[index], self.warps.pick(index) if self.warps else None
        return Mixture(self.centres[index], self.variances[index], masses / masses.sum(), warps)

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """The standard deviations to draw with."""
        v = self.variances
        return np.maximum(np.sqrt(v + _WIDENING * v * np.maximum(1 - v, 0)), _NARROWEST)

    @property
    def shares(self) -> np.ndarray:
        """The chance of following each law."""
        return (1 - _FLOOR) * self.masses + _FLOOR / len(self)

    def choose(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """The laws of n points, each with its due."""
        places = (np.arange(n) + rng.uniform()) / n
        return np.searchsorted(np.cumsum(self.shares)[:-1], rng.permutation(places))

    def draw(self, rng: np.random.Generator, normals: np.ndarray) -> np.ndarray:
        """Turn standard normal points into points of the mixture."""
        laws = self.choose(rng, len(normals))
        y = self.centres[laws] + self.spreads[laws] * normals
        return self.warps.forward(y, laws) if self.warps else y

    def unwarped(self, z: np.ndarray) -> np.ndarray:
        """The points as each warp sees them, (warps, points, draws)."""
        return self.warps.back(z) if self.warps else z[None]

    def terms(self, z: np.ndarray) -> np.ndarray:
        """The log of each law's share and density over the standard normal's, (points, laws)."""
        spreads, seen = self.spreads, self.unwarped(z)
        precision = spreads**-2
        fixed = (np.log(spreads) + precision * self.centres**2 / 2).sum(1, dtype=float)
        terms = np.log(self.shares) - fixed
        for i, y in enumerate(seen):
            own = self.warps.of_draws == i if self.warps else True
            terms = terms + y @ (own * precision * self.centres).T
            terms += y**2 @ (own * (1 - precision)).T / 2 if (spreads != 1).any() else 0
        return terms - self.warps.log_factors(seen) if self.warps else terms

    def log_weights(self, z: np.ndarray, taken: np.ndarray | None = None) -> np.ndarray:
        """What undoes the mixture at each point, in the numbers that its path has `taken`."""
        if taken is None or (self.warps and len(self.warps.knots) > 1):
            return -special.logsumexp(self.terms(z), 1)
        y, precision = self.unwarped(z)[0] * taken, self.spreads**-2
        fixed = np.log(self.spreads) + precision * self.centres**2 / 2
        terms = y @ (precision * self.centres).T + y**2 @ (1 - precision).T / 2 - taken @ fixed.T
        logs = -special.logsumexp(terms + np.log(self.shares), 1)
        if self.warps:
            later, counts = (self.warps.draws.split(x)[1] for x in (y, taken))
            logs += warped(later, self.warps.knots[0], np, counts)[1].sum(1)
        return logs

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The centre that best explains each point."""
        return self.centres[self.terms(z).argmax(1)]

    def ways(self) -> np.ndarray:
        """The way of each law. Laws that overlap, however long the chain of them, are one way."""
        near, labels = distances(self.centres, self.centres) < _SAME_WAY, np.arange(len(self))
        while not np.array_equal(labels, lowest := np.where(near, labels, len(self)).min(1)):
            labels = lowest[lowest]
        return np.unique(labels, return_inverse=True)[1]

    def frozen(self, draws: Draws, variance: float, model_steps: int) -> SteeringPlan:
        """The plan that the engine follows."""
        size = next((n for n in _USUAL_SIZES if n >= len(self)), len(self))
        size = len(self) if size * draws.size > 2**24 else size
        pad = lambda x, value: np.concatenate(
            [x, np.full((size - len(self), *x.shape[1:]), value, x.dtype)]
        )
        knots = choices = None
        if self.warps and len(self.warps.knots) > 1:
            knots, choices = self.warps.knots, pad(self.warps.choices, 0)
        elif self.warps:
            (knots,) = self.warps.knots
        return SteeringPlan(
            pad(self.centres, 0),
            pad(self.spreads, 1),
            pad(np.log(self.shares), -np.inf),
            pad(self.ways().astype(np.int32), 0),
            np.float64(variance),
            np.float64(model_steps),
            draws,
            _knots=knots,
            _choices=choices,
        )


def evened(membership: np.ndarray, log_weights: np.ndarray, enough: float) -> np.ndarray:
    """The weights of one law's hits: the highest power of the true ones that leaves enough."""
    enough = min(enough, effective(membership) / 2)
    for power in 0.7 ** np.arange(16):
        weights = special.softmax(np.log(membership) + power * log_weights)
        if effective(weights) >= enough:
            break
    return weights.astype(np.float32)


def _moved(
    centre: np.ndarray, variance: np.ndarray, z: np.ndarray, weights: np.ndarray, draws: Draws
) -> tuple[np.ndarray, np.ndarray]:
    """One law's centre and variances, moved as far towards its hits' as they bear out."""
    n = effective(weights)

    def mean_and_error(x: np.ndarray, least: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        mean = weights @ x
        return mean, np.sqrt(np.maximum(weights**2 @ (x - mean) ** 2, least / n) * n / (n - 1))

    mean, errors = mean_and_error(z, 0.7 * variance)
    if (distance := lengths(centre)) > 1:  # How far out a way lies is its best known feature.
        along, error = mean_and_error(z @ centre / distance, 0.01)
        if abs(along - distance) > 2 * error:
            centre = centre * (along / distance)
    centre = centre + shrunk(mean - centre, errors, draws)
    ratio, errors = mean_and_error((z - centre) ** 2 / variance, 1.5)
    return centre, variance * np.clip(1 + shrunk(ratio - 1, errors, draws), 0.05, 100)


def _halves(
    z: np.ndarray, weights: np.ndarray, variance: np.ndarray, finds: np.ndarray
) -> np.ndarray | None:
    """Which side of a cut each hit is on, if they are too far apart for one law.

    The direction is found on the hits of `finds`, and judged on the others.
    """
    gaps = z - weights @ z
    direction = gaps[(np.abs(gaps).sum(1) * weights * finds).argmax()]
    for _ in range(12):
        direction = ((gaps @ direction) * weights * finds) @ gaps
        direction /= max(lengths(direction), 1e-30)
    x, w = gaps @ direction, weights * ~finds / max((weights * ~finds).sum(), 1e-30)
    x -= w @ x  # With many draws, the noise of the hits of `finds` moves the mean of all far.
    wide = w @ x**2
    if wide < _WIDE * (1 + 2 / math.sqrt(max(effective(w), 1))):
        return None
    mean = lambda side: (w * side) @ x / max((w * side).sum(), 1e-30)
    sides = x > 0
    for _ in range(4):
        sides = x > (mean(sides) + mean(~sides)) / 2
    within = w @ (x - np.where(sides, mean(sides), mean(~sides))) ** 2
    # One normal law keeps 0.36 of its variance when it is cut in two.
    is_two = within < wide / 4 or wide > 2 * (direction**2 @ variance)
    enough = min(effective(weights * sides), effective(weights * ~sides)) >= _FEWEST_HITS
    return sides if is_two and enough else None


def fitted(mixture: Mixture, hits: Points, log_weights: np.ndarray, draws: Draws) -> Mixture:
    """One step of expectation and maximisation on weighted hits. A law of two ways is split."""
    seen, warps = mixture.unwarped(hits.z), mixture.warps
    memberships = special.softmax(mixture.terms(hits.z), 1)
    parts = memberships * special.softmax(log_weights)[:, None]
    laws, room = [], _MOST_SPLIT - len(mixture)
    for k, (centre, variance) in enumerate(zip(mixture.centres, mixture.variances, strict=True)):
        n = effective(parts[:, k]) if memberships[:, k].sum() > 0.5 else 0
        n = max(n, min(memberships[:, k].sum(), 1))
        mass = (n * parts[:, k].sum() + _PRIOR_HITS * mixture.masses[k]) / (n + _PRIOR_HITS)
        own = np.flatnonzero(memberships[:, k] > 1e-3)
        if memberships[own, k].sum() < 2 * _FEWEST_HITS:
            laws.append((k, centre, variance, mass))
            continue
        z = np.choose(warps.of_draws[k], seen[:, own]) if warps else seen[0, own]
        weights, sides = evened(memberships[own, k], log_weights[own], _EVEN_ENOUGH), None
        if room > 0 and effective(weights) >= _FEWEST_TO_SPLIT:
            # Copies of one point share its seed, and so cannot vouch for each other.
            sides = _halves(z, weights, variance, hits.seeds[own, 0] % 2 == 0)
        if sides is None:
            laws.append((k, *_moved(centre, variance, z, weights, draws), mass))
            continue
        room -= 1
        for side in (sides, ~sides):
            share, narrow = weights[side].sum(), np.minimum(variance, 1)
            moved = _moved(centre, narrow, z[side], weights[side] / share, draws)
            laws.append((k, *moved, mass * share))
    parents, *tables = zip(*laws, strict=True)
    centres, variances, masses = (np.array(x, np.float32) for x in tables)
    warps = warps.pick(list(parents)) if warps else None
    return _merged(Mixture(centres, variances, masses.astype(float) + 1e-30, warps))


def settled(mixture: Mixture, hits: Points, draws: Draws) -> Mixture:
    """The fit to a sample of the law given the event, with as many splits as it asks for."""
    steady = 0
    while steady < 3:
        before = len(mixture)
        mixture = fitted(mixture, hits, np.zeros(hits.n), draws)
        steady += 1 if len(mixture) <= before else 0
    return mixture


def _merged(mixture: Mixture) -> Mixture:
    """Without the laws that repeat a likelier one."""
    mixture = mixture.pick(np.argsort(-mixture.masses))
    same = distances(mixture.centres, mixture.centres) < _SAME_LAW
    if warps := mixture.warps:
        same &= (warps.choices[:, None] == warps.choices).all(-1)
    first = same.argmax(1)
    masses = np.bincount(first, mixture.masses + 1e-300, len(mixture))
    return dataclasses.replace(mixture, masses=masses).pick(np.flatnonzero(masses))
