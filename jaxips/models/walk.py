"""The Gaussian random walk, and the same with a drift for importance sampling."""

import math
from typing import Any

import jax

from jaxips import checks
from jaxips.model import Model, UniformStep, normal_from


def finite(name: str, value: Any) -> Any:
    """Return one finite number, which may be traced."""
    return value if checks.is_traced(value) else checks.number(name, value, -math.inf, math.inf)


def origin(key: jax.Array, *args: Any) -> float:
    """The start of a chain on the line."""
    return 0.0


def position(x: jax.Array, t: Any, *args: Any) -> jax.Array:
    """The score of a chain on the line."""
    return x


def _move(u: jax.Array, x: jax.Array, t: Any) -> jax.Array:
    return x + normal_from(u[0])


def _drifted_move(u: jax.Array, x: jax.Array, t: Any, drift: Any) -> tuple[jax.Array, jax.Array]:
    noise = normal_from(u[0])
    return x + drift + noise, -drift * (noise + drift / 2)


def gaussian_walk(n_steps: int = 15) -> Model:
    """The walk X_t = X_{t−1} + N(0, 1) from X_0 = 0. The score is X itself."""
    return Model(origin, UniformStep(_move, 1), position, n_steps)


def drifted_walk(drift: float, n_steps: int = 15) -> Model:
    """`gaussian_walk` twisted for `jaxips.importance_sampling`, with steps N(drift, 1).

    Args:
        drift: The mean of a step, and the model's `args`. For a threshold a, take a / n_steps.
        n_steps: The number of steps.
    """
    step = UniformStep(_drifted_move, 1)
    return Model(origin, step, position, n_steps, (finite("drift", drift),))
