"""Chains whose rare events have known probabilities, for the calibration study and the tests."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal, special, stats

import jaxips
from jaxips import models, theory

# P(|r| ≥ a) of the default fibre, from an independent NumPy particle system, good to 0.5%.
FIBRE_TAILS = {
    "cosine": {3: 6.968e-2, 5: 2.804e-4, 6: 4.460e-6, 7: 5.521e-9},
    "uniform": {3: 6.694e-2, 5: 1.629e-4, 6: 1.3435e-6, 7: 2.613e-10},
}


class Case(NamedTuple):
    """A model, an event as the keywords `above` and `below`, and its probability."""

    model: jaxips.Model
    event: dict[str, float]
    exact: float
    light_tailed: bool = True


def itself(x: Any, t: Any) -> Any:
    """The score of a chain whose state is one number."""
    return x


def sum_of(draw: Any, n_steps: int, start: float = 0) -> jaxips.Model:
    """The sum of `n_steps` independent draws `draw(key)`."""
    return jaxips.Model(lambda key: start, lambda key, x, t: x + draw(key), itself, n_steps)


def linear_case(
    matrix: np.ndarray, noise: np.ndarray, readout: np.ndarray, n_steps: int, sigmas: float
) -> Case:
    """x ← matrix · x + N(0, noise) from 0, and readout · x at `sigmas` standard deviations."""
    covariance = np.zeros_like(noise)
    for _ in range(n_steps):
        covariance = matrix @ covariance @ matrix.T + noise
    root = np.linalg.cholesky(noise)
    model = jaxips.Model(
        init=lambda key: jnp.zeros(len(noise)),
        step=lambda key, x, t: matrix @ x + root @ jax.random.normal(key, x.shape),
        score=lambda x, t: readout @ x,
        n_steps=n_steps,
    )
    threshold = sigmas * math.sqrt(readout @ covariance @ readout)
    return Case(model, {"above": threshold}, stats.norm.sf(sigmas))


def oscillator() -> Case:
    """dx = v dt, dv = −(x + 0.2 v) dt + dW, in 60 exact steps of 0.25. The score hides v."""
    drift = np.array([[0, 1], [-1, -0.2]])
    matrix = linalg.expm(0.25 * drift)
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([0.0, 1.0]))
    noise = stationary - matrix @ stationary @ matrix.T
    return linear_case(matrix, noise, np.array([1.0, 0.0]), 60, 6)


def two_sided_oscillator() -> Case:
    """The oscillator with the score |x|: two separate ways to the event."""
    model, event, exact, _ = oscillator()
    either = jaxips.Model(model.init, model.step, lambda x, t: jnp.abs(x[0]), model.n_steps)
    return Case(either, event, 2 * exact)


def fifty_dimensions() -> Case:
    """A ring of 50 leaky cells, each feeding the next. The score is the sum of ten of them."""
    matrix = 0.7 * np.eye(50) + 0.28 * np.roll(np.eye(50), 1, axis=0)
    return linear_case(matrix, np.eye(50), 1.0 * (np.arange(50) < 10), 20, 5)


def quadrature(
    mean: Any, sigma: float, start: float, n_steps: int, low: float, level: float, ever: bool
) -> float:
    """P(x ≥ level), at the end or `ever`, for x ← N(mean(x), sigma²) that stays above `low`."""
    nodes, weights = special.roots_legendre(1200)
    high = level if ever else level + (level - low) / 2
    x, weights = low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    kernel = lambda origin: stats.norm.pdf(x, mean(origin)[:, None], sigma) * weights
    leaves = lambda origin: stats.norm.sf(level, mean(origin), sigma)
    matrix, chance = kernel(x), leaves(x)
    for _ in range(n_steps - 2):
        chance = matrix @ chance + ever * leaves(x)
    origin = np.array([start])
    return float((kernel(origin) @ chance + ever * leaves(origin))[0])


def double_well() -> Case:
    """dx = (x − x³) dt + 0.2 dW from the left well, in 100 Euler steps of 0.1."""
    mean, sigma = lambda x: x + 0.1 * (x - x**3), 0.2 * math.sqrt(0.1)
    step = lambda key, x, t: mean(x) + sigma * jax.random.normal(key)
    model = jaxips.Model(lambda key: -1.0, step, itself, 100)
    return Case(model, {"above": 0.8}, quadrature(mean, sigma, -1.0, 100, -2.2, 0.8, ever=False))


def ou_reaches(level: float, n_steps: int) -> float:
    """The chance that the built-in Ornstein–Uhlenbeck chain, from 0, ever reaches `level`."""
    sigma = math.sqrt((1 - math.exp(-0.2)) / 2)
    return quadrature(lambda x: math.exp(-0.1) * x, sigma, 0.0, n_steps, -6.0, level, ever=True)


def sum_tail(cdf: Any, n_steps: int, level: float, width: float = 0.01) -> float:
    """P(sum ≥ level) for independent positive draws, by convolution on a grid."""
    cells = np.diff(cdf(np.arange(-0.5, level / width) * width))
    below, escaped = np.eye(1, len(cells))[0], 0.0
    leaves = 1 - cdf(level - np.arange(len(cells)) * width)
    for _ in range(n_steps):
        escaped += below @ leaves
        below = signal.fftconvolve(below, cells)[: len(cells)]
    return escaped


def cases() -> dict[str, Case]:
    """Every chain, by name."""
    walk, normal = models.gaussian_walk(), stats.norm
    exponentials = sum_of(jax.random.exponential, 20)
    growth = lambda key, x, t: x * jnp.exp(0.3 * jax.random.normal(key))
    coin = lambda key: jax.random.bernoulli(key, 0.3).astype(int)
    average_spread = math.sqrt(sum(k**2 for k in range(1, 16))) / 15
    pareto, weibull = stats.pareto(4), stats.weibull_min(0.7)
    return {
        "walk": Case(walk, {"above": 27.25}, theory.walk_tail(27.25)),
        "walk, an interval": Case(
            walk, {"above": -21, "below": -20}, theory.walk_tail(20) - theory.walk_tail(21)
        ),
        "walk, 1,000 steps": Case(
            models.gaussian_walk(1000), {"above": 5 * 1000**0.5}, normal.sf(5)
        ),
        **{
            f"{axis} fibre": Case(models.pmd_fiber(axis=axis), {"above": 7}, tails[7])
            for axis, tails in FIBRE_TAILS.items()
        },
        "isotropic fibre": Case(
            models.pmd_fiber(axis="isotropic"), {"above": 7}, theory.random_flight_tail(7)
        ),
        "Ornstein–Uhlenbeck": Case(
            models.ornstein_uhlenbeck(),
            {"above": 6 * math.sqrt((1 - math.exp(-10)) / 2)},
            normal.sf(6),
        ),
        "oscillator": oscillator(),
        "oscillator, either side": two_sided_oscillator(),
        "50 dimensions": fifty_dimensions(),
        "exponentials, above": Case(exponentials, {"above": 45}, stats.gamma.sf(45, 20)),
        "exponentials, below": Case(exponentials, {"below": 4}, stats.gamma.cdf(4, 20)),
        "Poisson sum": Case(
            sum_of(lambda key: jax.random.poisson(key, 3.0), 20),
            {"above": 110},
            stats.poisson.sf(109, 60),
        ),
        "coin tosses": Case(sum_of(coin, 40), {"above": 32}, stats.binom.sf(31, 40, 0.3)),
        "multiplicative": Case(
            jaxips.Model(lambda key: 1.0, growth, itself, 25),
            {"above": math.exp(9)},
            normal.sf(9 / 1.5),
        ),
        "double well": double_well(),
        "walk, running maximum": Case(
            jaxips.running_max(walk),
            {"above": 20},
            quadrature(lambda x: x, 1.0, 0.0, 15, -25.0, 20.0, ever=True),
        ),
        "walk, time average": Case(
            jaxips.time_average(walk), {"above": 14}, normal.sf(14 / average_spread)
        ),
        "Ornstein–Uhlenbeck, running maximum": Case(
            jaxips.running_max(models.ornstein_uhlenbeck(n_steps=100)),
            {"above": 4},
            ou_reaches(4, 100),
        ),
        "exponentials, far above": Case(exponentials, {"above": 60}, stats.gamma.sf(60, 20), False),
        "Weibull sum": Case(
            sum_of(lambda key: jax.random.exponential(key) ** (1 / 0.7), 20),
            {"above": 110},
            sum_tail(weibull.cdf, 20, 110, 0.002),
            False,
        ),
        "Pareto sum": Case(
            sum_of(lambda key: jax.random.pareto(key, 4.0), 20),
            {"above": 300},
            sum_tail(pareto.cdf, 20, 300),
            False,
        ),
    }
