"""One number that sums up a large state: a linear forecast of the final score.

The hits of a pilot have too few ancestors to show which of many numbers matter. But every
particle of a crude pilot shows how one step carries the state to the next.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxips.results.conditional import History

_LEAST_EXPLAINED = 0.05  # Of the final score's variance. A poorer forecast is mostly noise.
_STRAIGHT_ENOUGH = 0.3  # A straight line that explains less may have missed an even dependence.
_CURVE_HELPS_BY = 0.2  # The further share that a curve must then explain.
_CURVE_STEPS, _CURVE_RATE = 300, 0.05
_DISCOUNT = 0.8  # For a running maximum, each later time's score counts this much less.


def _standard(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns of x standardised, with their means and scales."""
    x = np.nan_to_num(x, nan=0, posinf=0, neginf=0).astype(float)
    mean, spread = x.mean(0), x.std(0)
    scale = np.where(spread > 1e-6 * np.abs(mean), spread, np.inf)
    return (x - mean) / scale, mean, scale


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The slopes of y on the columns of x, and then the intercept."""
    z, mean, scale = _standard(x)
    slopes = np.linalg.solve(z.T @ z + np.eye(len(mean)), z.T @ (y - y.mean())) / scale
    return np.append(slopes, y.mean() - slopes @ mean)


def apply(weights: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The forecast for each particle's readings."""
    return np.nan_to_num(readings, nan=0, posinf=0, neginf=0) @ weights[:-1] + weights[-1]


def _normal_scores(scores: np.ndarray) -> np.ndarray:
    """The scores bent to a normal law, so that neither their scale nor an infinity matters."""
    _, which, counts = np.unique(scores, return_inverse=True, return_counts=True)
    return special.ndtri((np.cumsum(counts) - counts / 2) / len(scores))[which]


@functools.partial(jax.jit, static_argnames="n_steps")
def _bent_index(z: jax.Array, y: jax.Array, start: jax.Array, n_steps: int) -> tuple[Any, Any]:
    """The index u = z · w on which y best depends as a u + b |u| + c, and the mean square left."""
    import optax  # It is slow to import, and most calls never come here.

    def index(w: jax.Array) -> jax.Array:
        u = jnp.matmul(z, w, precision="highest")
        return u / u.std()

    def loss(parameters: Any) -> jax.Array:
        u, (a, b, c) = index(parameters[0]), parameters[1]
        return optax.squared_error(a * u + b * jnp.abs(u) + c, y).mean()

    adam = optax.adam(optax.cosine_decay_schedule(_CURVE_RATE, n_steps))

    def descend(_: Any, carry: Any) -> Any:
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    first = start, jnp.zeros(3, z.dtype)
    best = jax.lax.fori_loop(0, n_steps, descend, (first, adam.init(first)))[0]
    return index(best[0]), loss(best)


def _target(readings: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
    """What to forecast: the final score, or the sum that it is a two-sided function of."""
    y = _normal_scores(scores)
    if not y.var() > 0:
        return None
    y, by_chance = (y - y.mean()) / y.std(), readings.shape[1] / len(y)
    straight = apply(_least_squares(readings, y), readings).var() - by_chance
    if straight < _STRAIGHT_ENOUGH:
        # The fit is not convex. It starts along the direction in which y curves the most.
        z = _standard(readings)[0]
        curvatures, directions = np.linalg.eigh((z.T * y) @ z)
        start = directions[:, np.abs(curvatures).argmax()]
        index, left = _bent_index(z, y, start, _CURVE_STEPS)
        if 1 - left - by_chance > straight + _CURVE_HELPS_BY:
            return np.asarray(index, float)
    return y if straight > _LEAST_EXPLAINED else None


def learn(history: History, absorbing: bool) -> np.ndarray | None:
    """The weights of the readings and a constant, at each time that a crude pilot recorded.

    Each time forecasts the next time's forecast, which has far less noise than the final score.
    """
    readings = history.records["readings"]
    if absorbing:
        present = np.nan_to_num(readings[..., 0], nan=0, posinf=0, neginf=0)
        target = present[-1]
    elif (target := _target(readings[-1], history.records["score"][-1])) is None:
        return None
    rows = []
    for row in reversed(range(len(readings))):
        rows.append(_least_squares(readings[row], target))
        target = apply(rows[-1], readings[row])
        if absorbing:
            target = _DISCOUNT * target + (1 - _DISCOUNT) * present[row]
    return np.stack(rows[::-1])
