"""The part of a steered particle that follows a way which may end at any step.

Such a law is an even mixture of one window of shifts, set down at every time. Its density is a
filter over the draws, so a particle keeps one sum for each window that is still open.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.potentials.steering import SteeringPlan, draws_of, windows_of


class Slid(NamedTuple):
    """One particle's accounts."""

    end: jax.Array  # The last step of its own window.
    open: jax.Array  # (windows, length): the log ratio so far of those that end 0, 1, … steps on.
    closed: jax.Array  # (windows,): the log of the sum of the ratios of those that have ended.


def _from_the_end(plan: SteeringPlan) -> jax.Array:
    return jnp.asarray(windows_of(plan), float)[:, ::-1]


def begin(key: jax.Array, plan: SteeringPlan) -> Slid:
    """The accounts before the first step."""
    word = jax.random.bits(key, (), jnp.uint32)  # The remainder is even to n_steps / 4e9.
    end = (word % np.uint32(draws_of(plan).n_steps)).astype(jnp.int32)
    sums = jnp.zeros(windows_of(plan).shape[:2])
    return Slid(end, sums, sums[:, 0] - jnp.inf)


def shift(x: Slid, plan: SteeringPlan, law: jax.Array, t: Any) -> jax.Array:
    """What its window adds to the numbers of step t. The laws after the windows have none."""
    windows, left = _from_the_end(plan), x.end - t
    is_in = (law < windows.shape[0]) & (left >= 0) & (left < windows.shape[1])
    return jnp.where(is_in, windows.at[law, left].get(mode="clip"), 0)


def add(x: Slid, plan: SteeringPlan, z: jax.Array) -> Slid:
    """The accounts after the draws z of one more step."""
    windows = _from_the_end(plan)
    sums = x.open + jnp.dot(windows, z, precision=lax.Precision.HIGHEST) - (windows**2).sum(2) / 2
    return Slid(x.end, jnp.pad(sums[:, 1:], ((0, 0), (0, 1))), jnp.logaddexp(x.closed, sums[:, 0]))


def log_ratios(particles: Slid, plan: SteeringPlan, n_laws: int) -> jax.Array:
    """The log of each law's density over what it would be with no window, (particles, laws)."""
    own = particles.closed - jnp.log(float(draws_of(plan).n_steps))
    return jnp.pad(own, ((0, 0), (0, n_laws - own.shape[1])))
