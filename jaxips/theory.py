"""Closed forms for the built-in models, in NumPy float64.

The argument `a` is a threshold or a value of the final score: one number or an array.
A variance here is N × the relative variance of an estimate of P(score ≥ a), for large N.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy
from scipy import special

from jaxips import checks
from jaxips.potentials import Increment, Level

__all__ = [
    "maxwellian_density",
    "maxwellian_tail",
    "random_flight_tail",
    "walk_best_alpha",
    "walk_best_beta",
    "walk_density",
    "walk_importance_p2_ratio",
    "walk_importance_variance",
    "walk_p2_ratio",
    "walk_tail",
    "walk_variance",
]

_NODES, _SPACING = np.linspace(-12, 12, 4001, retstep=True)


def _walk_arguments(a: Any, n_steps: int) -> tuple[np.ndarray, int]:
    return checks.reals("a", a), checks.count("n_steps", n_steps)


def walk_tail(a: Any, n_steps: int = 15) -> Any:
    """P(X_n ≥ a) for `models.gaussian_walk`."""
    a, n = _walk_arguments(a, n_steps)
    return special.ndtr(-a / math.sqrt(n))


def walk_density(a: Any, n_steps: int = 15) -> Any:
    """The density of X_n at a, for `models.gaussian_walk`."""
    a, n = _walk_arguments(a, n_steps)
    return np.exp(-(a**2) / (2 * n)) / math.sqrt(2 * math.pi * n)


def _tilts(potential: Increment | Level | None, n: int) -> np.ndarray:
    """Row t − 1 holds the coefficient of each of the n steps in log(G_0 ⋯ G_{t−1})."""
    if potential is None:
        return np.zeros((n, n))
    if not isinstance(potential, Increment | Level):
        raise TypeError(
            f"potential must be jaxips.Increment, Level or None, but got {potential!r}. "
            "No other has a closed form."
        )
    potential.check(n)
    steps_in_position = np.tri(n, k=-1)
    if isinstance(potential, Increment):
        return np.reshape(potential.alpha, (-1, 1)) * steps_in_position
    return np.cumsum(np.reshape(potential.beta, (-1, 1)) * steps_in_position, axis=0)


def _log_both_hit(a: np.ndarray, t: int, n: int) -> np.ndarray:
    """log P(two walks that share their first t steps both end at or above a)."""
    if t == n:
        return special.log_ndtr(-a / math.sqrt(n))
    a = a[..., None]
    z = _NODES + np.maximum(2 * a * math.sqrt(t) / (n + t), 0)  # About the integrand's peak.
    log_terms = 2 * special.log_ndtr((z * math.sqrt(t) - a) / math.sqrt(n - t)) - z**2 / 2
    return special.logsumexp(log_terms, axis=-1) + math.log(_SPACING / math.sqrt(2 * math.pi))


def _log_second_moment(a: np.ndarray, tilt: np.ndarray, t: int) -> np.ndarray:
    """log(E[Γ] E[h_t² / Γ] / P²), where log Γ weighs the first t steps by `tilt` (n,)."""
    n = len(tilt)
    return tilt @ tilt + _log_both_hit(a + tilt.sum(), t, n) - 2 * _log_both_hit(a, n, n)


def _log_terms(a: np.ndarray, potential: Increment | Level, n: int) -> list[np.ndarray]:
    return [_log_second_moment(a, tilt, t) for t, tilt in enumerate(_tilts(potential, n), 1)]


def walk_variance(a: Any, potential: Increment | Level | None, n_steps: int = 15) -> Any:
    """N × the relative variance of the walk's tail, with multinomial selection at every step.

    Args:
        a: The threshold.
        potential: `Increment` or `Level`, with a schedule too; None is crude Monte Carlo.
        n_steps: The number of steps.
    """
    a, n = _walk_arguments(a, n_steps)
    if potential is None:
        return walk_importance_variance(a, 0, n)
    return np.expm1(_log_terms(a, potential, n)).sum(0)


def _drift(drift: float, n: int) -> np.ndarray:
    return np.full(n, checks.number("drift", drift, -math.inf, math.inf))


def walk_importance_variance(a: Any, drift: float, n_steps: int = 15) -> Any:
    """N × the relative variance of importance sampling with `models.drifted_walk(drift)`."""
    a, n = _walk_arguments(a, n_steps)
    return np.expm1(_log_second_moment(a, _drift(drift, n), n))


def _p2_ratio(a: np.ndarray, tilt: np.ndarray) -> Any:
    n, shift = len(tilt), tilt.sum()
    exponent = tilt @ tilt - shift**2 / n + (a - shift) ** 2 / (2 * n)
    return (2 * math.pi * n) ** 0.25 * np.exp(exponent / 2)


def walk_p2_ratio(a: Any, potential: Increment | Level | None, n_steps: int = 15) -> Any:
    """The limit of the walk's `Density.p2_ratio` at a, for narrow bins and large N."""
    a, n = _walk_arguments(a, n_steps)
    return _p2_ratio(a, _tilts(potential, n)[-1])


def walk_importance_p2_ratio(a: Any, drift: float, n_steps: int = 15) -> Any:
    """p₂/p at a, for importance sampling with `models.drifted_walk(drift)`."""
    a, n = _walk_arguments(a, n_steps)
    return _p2_ratio(a, _drift(drift, n))


def _best(kind: Callable[[float], Increment | Level], a: float, n_steps: int) -> float:
    threshold = np.asarray(checks.number("a", a, 0, math.inf))
    n = checks.count("n_steps", n_steps, minimum=2)
    cost = lambda x: special.logsumexp(_log_terms(threshold, kind(x), n))
    bounds = (0, 2 * threshold / n + 1)
    return float(scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-7}).x)


def walk_best_alpha(a: float, n_steps: int = 15) -> float:
    """The constant α of least `walk_variance` for one threshold a > 0. It is near a/n."""
    return _best(Increment, a, n_steps)


def walk_best_beta(a: float, n_steps: int = 15) -> float:
    """The constant β of least `walk_variance` for one threshold a > 0."""
    return _best(Level, a, n_steps)


def _standard_length(a: Any, variance: float) -> np.ndarray:
    return np.maximum(checks.reals("a", a), 0) / math.sqrt(checks.positive("variance", variance))


def maxwellian_density(a: Any, variance: float = 1.25) -> Any:
    """The density at a of the length of a centred normal vector in R³.

    Args:
        a: The length.
        variance: That of each axis: σ² × length for `models.pmd_white_noise`, and nσ²/3 to
            compare with `models.pmd_fiber`. The default is that of both models' defaults.
    """
    x = _standard_length(a, variance)
    return math.sqrt(2 / (math.pi * variance)) * x**2 * np.exp(-(x**2) / 2)


def maxwellian_tail(a: Any, variance: float = 1.25) -> Any:
    """P(length ≥ a) under `maxwellian_density`."""
    return special.gammaincc(1.5, _standard_length(a, variance) ** 2 / 2)


def random_flight_tail(a: Any, n_sections: int = 15, sigma: float = 0.5) -> Any:
    """P(|r_n| ≥ a) for `models.pmd_fiber(axis="isotropic")`.

    It is 2 (P(S > a) + a f(a)), where S, of density f, is a sum of n uniforms on (−σ, σ).
    """
    n, sigma = checks.count("n_sections", n_sections), checks.positive("sigma", sigma)

    def tail(length: float) -> float:
        if not 0 < length <= n * sigma:
            return float(length <= 0)
        # The sums alternate and cancel, so they are taken in exact fractions.
        x = Fraction(length) / Fraction(2 * sigma)
        room = max(Fraction(n, 2) - x, Fraction(0))
        terms = (
            (-1) ** k * math.comb(n, k) * (room - k) ** (n - 1) * (room - k + n * x)
            for k in range(math.floor(room) + 1)
        )
        return float(2 * sum(terms) / math.factorial(n))

    return np.vectorize(tail, otypes=[float])(checks.reals("a", a))[()]
