"""Published problems of design under a bound on failure, with exact probabilities and optima."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import jaxips
from experiments.studies.sensitivity_problems import buckling, log_buckles, position, zero


class Problem(NamedTuple):
    """Failure is a score below 0. `exact` gives the probability of each constraint."""

    models: list[Any]
    cost: Callable[..., Any]
    target: float
    bounds: Any
    exact: Callable[..., list[float]]
    optimum: tuple[float, ...]

    def solve(self, seed: int, **options: Any) -> jaxips.Design:
        """The library's result."""
        options |= {"probability": self.target, "bounds": self.bounds}
        return jaxips.design(seed, self.models, self.cost, below=0, **options)


def _one_step(step: Any, *args: float) -> jaxips.Model:
    return jaxips.Model(zero, step, position, 1, args)


def _column(key: Any, x: Any, t: Any, b: Any, ratio: Any) -> Any:
    """With h = ratio × b, the rule h ≤ b is a bound."""
    return buckling(key, x, t, b, ratio * b)


def _buckling(target: float, optimum: float) -> Problem:
    exact = lambda b, ratio: [np.exp(log_buckles(b, ratio * b))]
    model, bounds = _one_step(_column, 300.0, 0.9), ((150.0, 0.5), (350.0, 1.0))
    return Problem([model], lambda b, ratio: ratio * b**2, target, bounds, exact, (optimum, 1))


_SPREAD = np.sqrt(np.log(1.01))


def short_column(z: Any, b: Any, h: Any) -> Any:
    """Its margin, from three standard normal numbers."""
    u, v, w = z
    force, moment = 500 + 100 * u, 2000 + 400 * (0.5 * u + 0.75**0.5 * v)
    strength = 5 * np.e ** (_SPREAD * w - _SPREAD**2 / 2)
    return 1 - 4 * moment / (b * h**2 * strength) - (force / (b * h * strength)) ** 2


def _short_column(key: Any, x: Any, t: Any, b: Any, h: Any) -> Any:
    return short_column(jax.random.normal(key, (3,)), b, h)


def _short_column_fails(b: float, h: float) -> list[float]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    u, strength = nodes[:, None], 5 * np.exp(_SPREAD * nodes - _SPREAD**2 / 2)
    most = (1 - ((500 + 100 * u) / (b * h * strength)) ** 2) * b * h**2 * strength / 4
    chances = stats.norm.sf(most, 2000 + 200 * u, 400 * 0.75**0.5)
    return [weights @ chances @ weights / (2 * np.pi)]


_LIMITS = (
    lambda x, y: x**2 * y / 20 - 1,
    lambda x, y: (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 120 - 1,
    lambda x, y: 80 / (x**2 + 8 * y + 5) - 1,
)


def _noisy(limit: Any) -> Any:
    return lambda key, x, t, *means: limit(*jnp.array(means) + 0.3 * jax.random.normal(key, (2,)))


def _three_fail(a: float, b: float) -> list[float]:
    """Given x, each limit fails on an interval of y."""
    x, y = np.linspace(a - 3.6, a + 3.6, 20_000), stats.norm(b, 0.3)
    p, q = x - 5, x - 12
    middle, square = (q - 4 * p) / 5, ((q - 4 * p) / 5) ** 2 - (4 * p**2 + q**2 - 120) / 5
    half = np.sqrt(np.maximum(square, 0))
    given = y.cdf(20 / x**2), y.cdf(middle + half) - y.cdf(middle - half), y.sf((75 - x**2) / 8)
    return [integrate.trapezoid(stats.norm.pdf(x, a, 0.3) * each, x) for each in given]


_THREE = [_one_step(_noisy(limit), 5.0, 5.0) for limit in _LIMITS]


def _three(beta: float, optimum: tuple[float, float]) -> Problem:
    return Problem(
        _THREE, lambda a, b: a + b, stats.norm.sf(beta), (0.0, 10.0), _three_fail, optimum
    )


def _two_noises(key: Any, x: Any, t: Any, a: Any, b: Any) -> Any:
    return 5 - jax.random.normal(key, (2,)) @ jnp.array([1 / a, 2 / b])


def _curved() -> Problem:
    """Its optimum is no vertex, so only the curvature of the constraint fixes it."""
    exact = lambda a, b: [stats.norm.sf(5 / np.hypot(1 / a, 2 / b))]
    a = optimize.brentq(lambda a: np.log(exact(a, 2 ** (2 / 3) * a)[0] / 1e-6), 1, 5)
    model = _one_step(_two_noises, 4.0, 2.0)
    return Problem([model], lambda a, b: a + b, 1e-6, (0.5, 6.0), exact, (a, 2 ** (2 / 3) * a))


PROBLEMS = {
    "buckling column, 0.05": _buckling(0.05, 238.452),
    "buckling column, 1e-9": _buckling(1e-9, 269.756),
    "short column, 0.00621": Problem(
        [_one_step(_short_column, 5.0, 15.0)],
        lambda b, h: b * h,
        0.00621,
        ((5.0, 15.0), (15.0, 25.0)),
        _short_column_fails,
        (8.64816, 25),
    ),
    "three constraints, Φ(−3)": _three(3, (3.45393, 3.27499)),
    "three constraints, Φ(−6)": _three(6, (4.01367, 4.35048)),
    "a curved constraint, 1e-6": _curved(),
}
