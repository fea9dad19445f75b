"""Generated problems of one step and few inputs, with exact answers, written in NumPy.

Each family takes a generator, and gives a score of standard normal numbers with its chance of being
0 or more. The numbers are then turned at random, and some that do nothing are added.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import jaxips
from experiments.studies.chains import Case, itself

Found = tuple[Callable[[np.ndarray], Any], int, float]  # The score, its inputs, and the chance.


def _mean(function: Callable[[float], float], law: Any = stats.norm, cut: float = 0) -> float:
    ends = law.ppf(1e-30), cut, law.isf(1e-30)
    part = lambda *ends: integrate.quad(lambda x: function(x) * law.pdf(x), *ends, epsabs=0)[0]
    return part(*ends[:2]) + part(*ends[1:])


def curved(rng: np.random.Generator, beta: float) -> Found:
    """A paraboloid that bends either way, seen through an exponential."""
    k, bend, rate = rng.integers(1, 5), rng.uniform(-0.6, 0.35) / beta, rng.uniform(0.05, 0.8)
    exact = _mean(lambda x: special.ndtr(bend * x - beta), stats.chi2(k), k)
    return lambda z: np.expm1(rate * (z[0] + bend * z[1:] @ z[1:] - beta)), k + 1, exact


def series(rng: np.random.Generator, beta: float) -> Found:
    """Any of several parts fails, each measured in a unit of its own."""
    k = rng.integers(2, 5)
    levels, units = beta + rng.uniform(0, 0.5, k), np.exp(rng.uniform(-1.5, 1.5, k))
    return lambda z: (units * (z - levels)).max(), k, -np.expm1(special.log_ndtr(levels).sum())


def parallel(rng: np.random.Generator, beta: float) -> Found:
    """All of several parts fail."""
    k = rng.integers(2, 4)
    levels, units = beta / math.sqrt(k) * rng.uniform(0.6, 1.1, k), np.exp(rng.uniform(-1, 1, k))
    return lambda z: (units * (z - levels)).min(), k, special.ndtr(-levels).prod()


def shell(rng: np.random.Generator, beta: float) -> Found:
    """Every direction leads there."""
    k, exact = rng.integers(2, 5), special.ndtr(-beta)
    radius = stats.chi.isf(exact, k)
    return lambda z: np.linalg.norm(z) - radius, k, exact


def wavy(rng: np.random.Generator, beta: float) -> Found:
    """An edge with ripples."""
    height, rate, phase = rng.uniform(0.2, 0.8), rng.uniform(1, 3), rng.uniform(0, 6)
    edge = lambda y: beta + height * np.sin(rate * y + phase)
    return lambda z: z[0] - edge(z[1]), 2, _mean(lambda y: special.ndtr(-edge(y)))


def skewed(rng: np.random.Generator, beta: float) -> Found:
    """A sum of exponential loads."""
    k, exact = rng.integers(2, 6), special.ndtr(-beta)
    level = stats.gamma.isf(exact, k)
    return lambda z: -special.log_ndtr(-z).sum() - level, k, exact


def product(rng: np.random.Generator, beta: float) -> Found:
    """A product of lognormal factors."""
    weights = rng.uniform(0.05, 0.4, rng.integers(2, 9))
    level = math.exp(beta * np.linalg.norm(weights))
    return lambda z: np.exp(weights @ z) - level, len(weights), special.ndtr(-beta)


def band(rng: np.random.Generator, beta: float) -> Found:
    """A resonance, which a load passes through."""
    half = rng.uniform(0.1, 0.5)
    exact = special.ndtr(-beta) - special.ndtr(-beta - 2 * half)
    return lambda z: 1 / (1 + ((z[0] - beta - half) / half) ** 2) - 0.5, 1, exact


def stepped(rng: np.random.Generator, beta: float) -> Found:
    """The strength drops at once where another input passes a limit."""
    limit = rng.uniform(0.2, 0.7) * beta
    low, high = math.sqrt(beta**2 - limit**2), beta + rng.uniform(0, 1)
    exact = special.ndtr(-limit) * special.ndtr(-low) + special.ndtr(limit) * special.ndtr(-high)
    return lambda z: z[0] - (low if z[1] > limit else high), 2, exact


def coarse(rng: np.random.Generator, beta: float) -> Found:
    """A count, or only yes or no."""
    grain = rng.choice([0.5, 1.5, 50])
    return lambda z: np.floor((z[0] - beta) / grain), 1, special.ndtr(-beta)


FAMILIES = (curved, series, parallel, shell, stepped, wavy, skewed, product, band, coarse)
DISCONTINUOUS = (stepped, coarse)


def generated(seed: int) -> tuple[str, Case]:
    """The name of a family, and a problem from it with 2 to 10 inputs, at 1e-2 to 1e-9."""
    rng, family = np.random.default_rng([seed, 30]), FAMILIES[seed % len(FAMILIES)]
    score, k, exact = family(rng, rng.uniform(2.3, 6))
    size = max(k, rng.integers(2, 11))
    turn = stats.ortho_group.rvs(size, random_state=rng) if rng.random() < 0.5 else np.eye(size)
    step = lambda rng, x, t: float(score(turn[:k] @ rng.standard_normal(size)))
    model = jaxips.ExternalModel(lambda rng: 0.0, step, itself, 1)
    return family.__name__, Case(model, {"above": 0}, float(exact))
