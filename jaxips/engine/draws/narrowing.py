"""The part of a steered particle that makes a law narrow along directions that span many steps.

Its noise is ξ + Σ (σ − 1)(u · ξ) u, over the law's axes u and widths σ. The particle goes through
its own ξ once at the start to find each u · ξ, and makes ξ again as the steps need it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu import threefry
from jaxips.potentials.steering import SteeringPlan, draws_of, laws_of, narrows_of, width


class Narrowed(NamedTuple):
    """One particle's accounts."""

    seed: jax.Array  # Of its ξ.
    pushes: jax.Array  # (axes,): (σ − 1)(u · ξ), for its own law.
    offsets: jax.Array  # (laws, axes): u · (z − centre), over its draws so far.


def _at(plan: SteeringPlan, table: Any, t: Any) -> jax.Array:
    """The columns of step t, or with None those of the start."""
    first, later = draws_of(plan).split(jnp.asarray(table, float))
    return first if t is None else later[..., t, :]


def _tables(plan: SteeringPlan) -> tuple[Any, jax.Array]:
    axes, widths = narrows_of(plan) or (None, None)
    return axes, jnp.asarray(widths, float)


def _plain(seed: jax.Array, plan: SteeringPlan, t: Any) -> jax.Array:
    key = threefry.unrolled(jax.random.wrap_key_data(seed, impl=threefry.STOCK))
    sites, number = (draws_of(plan).init, 0) if t is None else (draws_of(plan).step, t + 1)
    return jax.random.normal(jax.random.fold_in(key, number), (width(sites),))


def begin(key: jax.Array, plan: SteeringPlan, law: jax.Array) -> Narrowed:
    """The accounts of a particle that follows this law."""
    seed, (axes, widths) = jax.random.bits(key, (2,), jnp.uint32), _tables(plan)
    along = lambda t: (_at(plan, axes, t)[law] * _plain(seed, plan, t)[None]).sum(1)
    times = jnp.arange(draws_of(plan).n_steps, dtype=jnp.int32)
    total = lax.scan(lambda total, t: (total + along(t), None), along(None), times)[0]
    return Narrowed(seed, (widths[law] - 1) * total, jnp.zeros_like(widths))


def noise(x: Narrowed, plan: SteeringPlan, law: jax.Array, t: Any) -> jax.Array:
    """What stands for the standard normal numbers of step t, or with None of the start."""
    axes = _at(plan, _tables(plan)[0], t)[law]
    return _plain(x.seed, plan, t) + (x.pushes[:, None] * axes).sum(0)


def add(x: Narrowed, plan: SteeringPlan, z: jax.Array, t: Any) -> Narrowed:
    """The accounts after the draws z."""
    axes, centres = _at(plan, _tables(plan)[0], t), _at(plan, laws_of(plan)[0], t)
    along = jnp.dot(axes, z, precision=lax.Precision.HIGHEST)
    return x._replace(offsets=x.offsets + (along - (axes * centres[:, None]).sum(2)))


def log_ratios(particles: Narrowed, plan: SteeringPlan) -> jax.Array:
    """The log of each law's density over what it would be were it not narrow, (particles, laws)."""
    widths = _tables(plan)[1][None]
    return (particles.offsets**2 * (1 - widths**-2) / 2 - jnp.log(widths)).sum(2)
