"""The path to the event: ancestral lines, and their moments given the event."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.pytree import pytree
from jaxips.results import groups
from jaxips.results.estimate import Estimate


class History(NamedTuple):
    """Every particle at every recorded time, before the selection of that time."""

    records: Any  # Leaves (times, N, ...): what `record` returned.
    parents: Any  # (times, N): the index of the ancestor at the recorded time before.
    log_weights: jax.Array  # (times, N)


class Moment(NamedTuple):
    """The mean of a quantity given the event, its spread, and the mean's standard error."""

    mean: Any
    std: Any
    std_error: Any


@jax.jit
def ancestors(parents: jax.Array) -> jax.Array:
    """The index, at each time, of the ancestor of each final particle: (times, N)."""
    step_back = lambda line, parents: (parents[line], line)
    final = jnp.arange(parents.shape[1], dtype=parents.dtype)
    return jax.lax.scan(step_back, final, parents, reverse=True)[1]


@jax.jit
def _moment(values: jax.Array, weights: jax.Array, families: jax.Array) -> Moment:
    """Of values (times, N, ...), under weights (N,) that sum to one."""

    def at_one_time(x: jax.Array) -> Moment:
        w = weights.reshape(-1, *[1] * (x.ndim - 1))
        x = jnp.where(w == 0, 0, x.astype(w.dtype))
        mean = (w * x).sum(0)
        gap = x - mean[None]
        error = jnp.sqrt((groups.totals(w * gap, families) ** 2).sum(0))
        return Moment(mean, jnp.sqrt((w * gap**2).sum(0)), error)

    return jax.lax.map(at_one_time, values)


def moments(paths: Any, weights: jax.Array, families: jax.Array) -> Moment:
    """The `Moment` of every leaf of `paths`, with the three results as trees like `paths`."""
    leaves, structure = jax.tree.flatten(paths)
    compute: Any = _moment
    for _ in range(weights.ndim - 1):
        compute = jax.vmap(compute)
    results = [compute(leaf, weights, families) for leaf in leaves]
    return Moment(*(jax.tree.unflatten(structure, part) for part in zip(*results, strict=True)))


@pytree
class Conditional:
    """The law of the recorded path, given the event. With no hit, the moments are NaN.

    `mean`, `std`, `std_error` and `paths` have the structure of what `record` returned, and
    a first axis of times 0 … n.

    Attributes:
        mean: The mean of the record, given the event. Its bias is of order 1/N.
        std: The spread of the record, given the event.
        std_error: The standard error of `mean`, from the scatter between families.
        paths: The ancestral line of every final particle, (n + 1, N, ...).
        weights: The weight of each line, (N,). They sum to 1, and are 0 for a miss.
        n_ancestors: The number of distinct ancestors of the hits at each time, (n + 1,).
        probability: The `Estimate` of the event.
    """

    mean: Any
    std: Any
    std_error: Any
    paths: Any
    weights: Any
    n_ancestors: Any
    probability: Estimate
    _families: Any

    @property
    def reliable(self) -> Any:
        """Whether the event was sampled well enough for the errors to hold."""
        return self.probability.reliable

    def moment(self, order: int, *, central: bool = False) -> Moment:
        """E[recordᵏ | event] at each time for k = `order`, with its spread and standard error.

        With `central`, the powers are of the distance from the conditional mean.
        """
        order = checks.count("order", order)
        axis = jnp.ndim(self.weights)
        if not central:
            powers = jax.tree.map(lambda x: x.astype(float) ** order, self.paths)
            return moments(powers, self.weights, self._families)
        gap = lambda x, mean: x.astype(float) - jnp.expand_dims(mean, axis)
        gaps = jax.tree.map(gap, self.paths, self.mean)
        of = lambda f, *rest: moments(jax.tree.map(f, gaps, *rest), self.weights, self._families)
        # The mean is itself estimated, which adds a linear term to the error.
        lower = of(lambda x: x ** (order - 1)).mean
        influence = of(lambda x, m: x**order - order * jnp.expand_dims(m, axis) * x, lower)
        return of(lambda x: x**order)._replace(std_error=influence.std_error)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.weights) != 1:
            return f"Conditional(weights of shape {np.shape(self.weights)})"
        if self.probability.n_hits == 0:
            return f"Conditional: undefined, since no particle hit the event.\n{self.probability}"
        with np.printoptions(precision=3, threshold=40, suppress=True):
            rows = [
                f"  {name}: {jax.tree.map(np.asarray, getattr(self, name))}"
                for name in ("mean", "std", "std_error", "n_ancestors")
            ]
        return "\n".join(["Conditional path, by time:", *rows, str(self.probability)])


@jax.jit
def lines_of_hits(
    history: History, log_weights: jax.Array, hit: jax.Array
) -> tuple[Any, jax.Array, jax.Array]:
    """The paths of the final particles, their weights given `hit`, and the ancestors' count."""
    lines = ancestors(history.parents)
    trace = lambda x: jax.vmap(lambda row, line: row[line])(x, lines)
    hit = hit & (log_weights > -jnp.inf)
    weights = jax.nn.softmax(jnp.where(hit, log_weights, -jnp.inf))
    count = lambda line: jnp.zeros(line.size, bool).at[line].max(hit).sum()
    return jax.tree.map(trace, history.records), weights, jax.vmap(count)(lines)
