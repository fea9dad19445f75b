"""The potentials that users make by hand."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxips import checks
from jaxips.potentials.base import BasePotential, one_number
from jaxips.pytree import arguments, pytree, static


def _at_time(schedule: Any, t: Any) -> Any:
    return schedule if jnp.ndim(schedule) == 0 else jnp.asarray(schedule)[t]


def _check_schedule(name: str, schedule: Any, n_steps: int) -> None:
    if jnp.shape(schedule) not in ((), (n_steps,)):
        raise ValueError(
            f"{name} must be one number, or a schedule with one for each of the {n_steps} steps, "
            f"but has shape {jnp.shape(schedule)}. To try several values, use jaxips.sweep."
        )


def _parameter(name: str, value: Any) -> Any:
    return checks.reals(name, value, finite=True)[()]


@pytree
class Increment(BasePotential):
    """Favour particles whose score has just risen: log G_t = α_t V_t − α_{t−1} V_{t−1}.

    This is Algorithm 2 of Del Moral and Garnier (2005), and the one to try first.

    Attributes:
        alpha: One number, or one for each time 0 … n − 1. Negative aims at the lower tail.
    """

    alpha: Any
    telescopes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", _parameter("alpha", self.alpha))

    def __repr__(self) -> str:
        return f"Increment({self.alpha})"

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        return _at_time(self.alpha, t) * score

    def check(self, n_steps: int) -> None:
        _check_schedule("alpha", self.alpha, n_steps)


@pytree
class Level(BasePotential):
    """Favour particles whose score is high: log G_t = β_t V_t.

    This is Algorithm 1 of Del Moral and Garnier (2005).

    Attributes:
        beta: One number, or one for each time 0 … n − 1. Negative aims at the lower tail.
    """

    beta: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", _parameter("beta", self.beta))

    def __repr__(self) -> str:
        return f"Level({self.beta})"

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        return _at_time(self.beta, t) * score

    def check(self, n_steps: int) -> None:
        _check_schedule("beta", self.beta, n_steps)


@pytree
class Potential(BasePotential):
    """Any weight: log G_t = log_weight(parent, state, t, *args).

    Attributes:
        log_weight: A function of one particle. At t = 0 the parent is the state itself.
            −inf kills the particle, and estimates then count only the paths that survive.
        args: Parameters of `log_weight`. They are traced.
    """

    log_weight: Callable[..., Any] = static()
    args: tuple[Any, ...] = arguments(default=())
    may_kill: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.function("log_weight", self.log_weight, "parent, state, t, *args")
        object.__setattr__(self, "args", checks.argument_tuple(self.args))

    def look(self, parent: Any, state: Any, t: Any) -> Any:
        return self.log_weight(parent, state, t, *self.args)

    def weigh(self, seen: Any, score: jax.Array, t: Any) -> jax.Array:
        return one_number("log_weight", seen)
