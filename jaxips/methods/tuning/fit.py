"""The convex fit of U at every knot at once, as compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxips.potentials.tuned import terms

_MOST_ITERATIONS = 12
_ENOUGH = 0.05  # A Newton step that gains less than this in log variance leaves next to nothing.
_EXACT = lax.Precision.HIGHEST


class Points(NamedTuple):
    """The terms of U at weighted points: (knots, size, terms) and (knots, size)."""

    terms: Any
    log_weights: Any


class Prior(NamedTuple):
    """For each term: whether it is used, and the precisions of its size and of its change."""

    used: Any
    size: Any
    change: Any


@jax.jit
def expand(z: jax.Array, bends: jax.Array) -> jax.Array:
    """The terms of U at inputs z (folds, knots, size, inputs), given bends (knots, bends)."""
    one = lambda z, bends: jnp.concatenate(terms(z, bends, curved=True))
    return jax.vmap(jax.vmap(jax.vmap(one, (0, None))), (0, None))(z, bends)


def _moments(x: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean and covariance of x (knots, terms, size)."""
    weights = jax.nn.softmax(log_weights)
    mean = jnp.einsum("kfm,km->kf", x, weights, precision=_EXACT)
    gaps = (x - mean[..., None]) * jnp.sqrt(weights)[:, None]
    return mean, jnp.einsum("kfm,kgm->kfg", gaps, gaps, precision=_EXACT)


def _solve_chain(
    blocks: jax.Array, ridge: jax.Array, coupling: jax.Array, rhs: jax.Array
) -> jax.Array:
    """Solve one system for each knot, with a spring of stiffness `coupling` between neighbours."""
    n_neighbours = jnp.full(len(rhs), 2.0).at[0].add(-1).at[-1].add(-1)
    diagonal = ridge + n_neighbours[:, None] * coupling[None]
    # The small share of the diagonal keeps terms that repeat each other solvable in float32.
    diagonal += 1e-5 * jnp.diagonal(blocks, axis1=1, axis2=2)
    blocks += diagonal[..., None] * jnp.eye(rhs.shape[1])[None]

    def eliminate(before: Any, row: Any) -> Any:
        block = row[0] - coupling[:, None] * before[0] * coupling[None, :]
        inverse = jnp.linalg.inv(block)
        done = inverse, jnp.matmul(inverse, row[1] + coupling * before[1], precision=_EXACT)
        return done, done

    def substitute(after: jax.Array, row: Any) -> Any:
        x = row[1] + jnp.matmul(row[0], coupling * after, precision=_EXACT)
        return x, x

    start = jnp.zeros_like(blocks[0]), jnp.zeros_like(rhs[0])
    _, rows = lax.scan(eliminate, start, (blocks, rhs))
    return lax.scan(substitute, start[1], rows, reverse=True)[1]


@jax.jit
def regress(points: Points, y: jax.Array, worth: jax.Array, prior: Prior) -> jax.Array:
    """The weighted least-squares coefficients of y (knots, size) on the terms, as in `fit`."""
    both = jnp.concatenate([(points.terms * prior.used[None, None]).mT, y[:, None]], 1)
    cov = worth[:, None, None] * _moments(both, jnp.maximum(points.log_weights, -1e4))[1]
    return _solve_chain(cov[:, :-1, :-1], prior.size[None], prior.change, cov[:, :-1, -1])


@jax.jit
def fit(population: Points, target: Points, worth: jax.Array, prior: Prior, power: Any) -> Any:
    """Minimise, at each knot, log E_population[e^U] + log E_target[e^(−power · U)] / power.

    A power of one gives the logarithm of that time's term in the variance, and a power near
    zero the cross-entropy. `worth` (knots,) is the number of independent points behind each
    knot, which weighs the data against the prior. Returns the coefficients, (knots, terms).
    """
    # The long axis goes last, where a CPU can vectorise over it.
    xs = [(points.terms * prior.used[None, None]).mT for points in (population, target)]
    log_ws = [jnp.maximum(points.log_weights, -1e4) for points in (population, target)]
    log_ws[1] = jax.nn.log_softmax(log_ws[1])
    search = optax.chain(
        optax.scale(-1.0),
        optax.scale_by_backtracking_linesearch(4, decrease_factor=0.4, increase_factor=10.0),
    )

    def tilts(theta: jax.Array) -> list[jax.Array]:
        first, second = (jnp.einsum("kf,kfm->km", theta, x, precision=_EXACT) for x in xs)
        return [log_ws[0] + first, log_ws[1] - power * second]

    def penalty(theta: jax.Array) -> jax.Array:
        changes = prior.change[None] * jnp.diff(theta, axis=0) ** 2
        return ((prior.size[None] * theta**2).sum() + changes.sum()) / 2

    def loss(theta: jax.Array) -> jax.Array:
        first, second = (jax.nn.logsumexp(tilt, 1) for tilt in tilts(theta))
        return (worth * (first + second / power)).sum() + penalty(theta)

    def newton(carry: Any) -> Any:
        theta, state, iteration, _ = carry
        (mean, cov), (target_mean, target_cov) = map(_moments, xs, tilts(theta))
        gradient = worth[:, None] * (mean - target_mean) + jax.grad(penalty)(theta)
        # Damping by the size of the gradient bounds the step where few points hold the weight.
        damping = jnp.linalg.norm(gradient, axis=1, keepdims=True) / 5 + 1e-4 * worth[:, None]
        blocks = worth[:, None, None] * (cov + power * target_cov)
        direction = _solve_chain(blocks, prior.size[None] + damping, prior.change, gradient)
        step, state = search.update(
            direction, state, theta, value=loss(theta), grad=gradient, value_fn=loss
        )
        gain = (jnp.abs((direction * gradient).sum(1)) / (worth + 1)).max()
        return optax.apply_updates(theta, step), state, iteration + 1, gain

    # Start from the U under which the population's weights are flattest.
    known = jnp.isfinite(population.log_weights)
    evenly = population._replace(log_weights=jnp.where(known, 0.0, -1e4))
    loose = prior._replace(size=0.02 + prior.size / 10, change=0 * prior.change)
    theta = regress(evenly, jnp.where(known, -log_ws[0], 0), jnp.ones_like(worth), loose)
    unfinished = lambda carry: (carry[2] < _MOST_ITERATIONS) & (carry[3] > _ENOUGH)
    return lax.while_loop(unfinished, newton, (theta, search.init(theta), 0, jnp.inf))[0]
