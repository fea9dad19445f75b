"""The convex fit of U at every knot at once. It is small, so it runs on the host, uncompiled."""

from typing import NamedTuple

import numpy as np
import scipy

_MOST_ITERATIONS = 12
_ENOUGH = 0.05  # A Newton step that gains less than this in log variance leaves next to nothing.
_STEP_LENGTHS = 0.4 ** np.arange(6)  # Tried in turn, until one lowers the loss.
_NO_WEIGHT = -1e4  # A logarithm that, unlike −inf, leaves a knot with no points well defined.


class Points(NamedTuple):
    """The terms of U at weighted points: (knots, terms, size) and (knots, size)."""

    terms: np.ndarray
    log_weights: np.ndarray

    def values(self, theta: np.ndarray) -> np.ndarray:
        """U at each point, for coefficients (knots, terms)."""
        return (theta[..., None, :].astype(self.terms.dtype) @ self.terms)[..., 0, :]


class Prior(NamedTuple):
    """For each term: whether it is used, and the precisions of its size and of its change."""

    used: np.ndarray
    size: np.ndarray
    change: np.ndarray


def _exp(x: np.ndarray) -> np.ndarray:
    """Of numbers up to 0, in float32, which vectorises on every CPU."""
    # The floor keeps products clear of the subnormal numbers, on which a CPU is very slow.
    return np.exp(np.maximum(x, -40, dtype=np.float32))


def log_sum(log_terms: np.ndarray) -> np.ndarray:
    """The logarithm of a sum along the last axis; about −1e30 for an empty one."""
    top = np.maximum(log_terms.max(-1), -1e30)
    return top + np.log(_exp(log_terms - top[..., None]).sum(-1) + 1e-30)


def _moments(x: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance of x (knots, terms, size)."""
    weights = _exp(log_weights - log_weights.max(-1, keepdims=True))
    weights = (weights / weights.sum(-1, keepdims=True)).astype(x.dtype, copy=False)
    mean = x @ weights[..., None]
    gaps = (x - mean) * np.sqrt(weights)[:, None]
    return mean[..., 0].astype(float), (gaps @ gaps.swapaxes(1, 2)).astype(float)


def _solve_chain(
    blocks: np.ndarray, ridge: np.ndarray, coupling: np.ndarray, rhs: np.ndarray
) -> np.ndarray:
    """Solve one system for each knot, with a spring of stiffness `coupling` between neighbours."""
    n_knots, n_terms = rhs.shape
    bands = np.zeros((n_terms + 1, n_knots, n_terms))
    for band in range(n_terms):
        bands[band, :, : n_terms - band] = np.diagonal(blocks, -band, 1, 2)
    # The small share of the diagonal keeps terms that repeat each other solvable in float32.
    bands[0] += ridge + 1e-5 * bands[0]
    bands[0, 1:] += coupling
    bands[0, :-1] += coupling
    bands[-1, :-1] = -coupling
    lower = bands.reshape(n_terms + 1, -1)[: rhs.size]
    both = np.vstack([*(np.roll(lower[i], i) for i in range(len(lower) - 1, 0, -1)), lower])
    widths = (len(lower) - 1,) * 2
    return scipy.linalg.solve_banded(widths, both, rhs.ravel()).reshape(rhs.shape)


def _with_unused(theta: np.ndarray, prior: Prior) -> np.ndarray:
    full = np.zeros((len(theta), len(prior.used)))
    full[:, prior.used] = theta
    return full


def regress(points: Points, y: np.ndarray, worth: np.ndarray, prior: Prior) -> np.ndarray:
    """The weighted least-squares coefficients of y (knots, size) on the terms, as in `fit`."""
    both = np.concatenate([points.terms[:, prior.used], y[:, None]], 1, dtype=points.terms.dtype)
    cov = worth[:, None, None] * _moments(both, np.maximum(points.log_weights, _NO_WEIGHT))[1]
    size, change = prior.size[prior.used], prior.change[prior.used]
    return _with_unused(_solve_chain(cov[:, :-1, :-1], size, change, cov[:, :-1, -1]), prior)


def fit(
    population: Points, target: Points, worth: np.ndarray, prior: Prior, power: float
) -> np.ndarray:
    """Minimise, at each knot, log E_population[e^U] + log E_target[e^(−power · U)] / power.

    A power of one gives the logarithm of that time's term in the variance, and a power near
    zero the cross-entropy. `worth` (knots,) is the number of independent points behind each
    knot, which weighs the data against the prior. Returns the coefficients, (knots, terms).
    """
    # Start from the U under which the population's weights are flattest.
    known = np.isfinite(population.log_weights)
    evenly = population._replace(log_weights=np.where(known, 0.0, _NO_WEIGHT))
    loose = prior._replace(size=0.02 + prior.size / 10, change=0 * prior.change)
    flattening = np.where(known, -population.log_weights, 0)
    theta = regress(evenly, flattening, np.ones_like(worth), loose)[:, prior.used]

    size, change = prior.size[prior.used], prior.change[prior.used]
    first, second = (
        Points(points.terms[:, prior.used], np.maximum(points.log_weights, _NO_WEIGHT))
        for points in (population, target)
    )

    def loss(theta: np.ndarray) -> tuple[float, list[np.ndarray]]:
        tilts = [first.log_weights + first.values(theta)]
        tilts.append(second.log_weights - power * second.values(theta))
        penalty = (size * theta**2).sum() + (change * np.diff(theta, axis=0) ** 2).sum()
        return worth @ (log_sum(tilts[0]) + log_sum(tilts[1]) / power) + penalty / 2, tilts

    value, tilts = loss(theta)
    for _ in range(_MOST_ITERATIONS):
        (mean, cov), (aim, aim_cov) = map(_moments, (first.terms, second.terms), tilts)
        bending = np.diff(np.diff(theta, axis=0), axis=0, prepend=0, append=0)
        gradient = worth[:, None] * (mean - aim) + size * theta - change * bending
        # Damping by the size of the gradient bounds the step where few points hold the weight.
        damping = np.linalg.norm(gradient, axis=1, keepdims=True) / 5 + 1e-4 * worth[:, None]
        blocks = worth[:, None, None] * (cov + power * aim_cov)
        direction = _solve_chain(blocks, size + damping, change, gradient)
        for length in _STEP_LENGTHS:
            if (tried := loss(theta - length * direction))[0] < value:
                break
        else:
            break
        theta, (value, tilts) = theta - length * direction, tried
        if (np.abs((direction * gradient).sum(1)) / (worth + 1)).max() <= _ENOUGH:
            break
    return _with_unused(theta, prior)
