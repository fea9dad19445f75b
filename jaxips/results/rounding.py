"""Whether a threshold lies within rounding of a value that many particles take.

Twenty-eight tenths add up to just under 2.8, so rounding decides which side they fall on. Such
a value shows as a crowd very near the threshold, with nobody just beyond it. A continuous score
has more particles there than in the crowd.
"""

from typing import Any

import jax
import jax.numpy as jnp

# In units of the last place. Adding 0.1 again and again drifts by about one in twelve steps.
_ERROR, _ERROR_OF_A_STEP = 4, 1 / 8
_AROUND = 4  # How many times further the neighbourhood reaches than rounding does.
_MOST_CANCELLED = 16  # How many times larger than a threshold the terms of its sum may be.


def _near_and_around(scores: jax.Array, bounds: Any, n_steps: Any) -> tuple[jax.Array, jax.Array]:
    """Which scores are within rounding of their bound but not on it, and which just beyond."""
    typical = jnp.where(jnp.isfinite(scores), jnp.abs(scores), 0).mean()
    size = jnp.abs(bounds).astype(scores.dtype)
    size = jnp.where(size == 0, typical, jnp.clip(typical, size, _MOST_CANCELLED * size))
    unit: Any = jnp.finfo(scores.dtype).eps
    if scores.dtype == jnp.float64:  # The state may still be float32, which its digits show.
        is_single = (scores.astype(jnp.float32) == scores) & (
            256 * scores != jnp.round(256 * scores)
        )
        unit = jnp.where(is_single, float(jnp.finfo(jnp.float32).eps), unit)
    reach = unit * size * (_ERROR + _ERROR_OF_A_STEP * jnp.asarray(n_steps, scores.dtype))
    gap = jnp.abs(scores - bounds)
    # Whole numbers add exactly, so halfway between two is safe, however large they are.
    is_safe = (scores == jnp.round(scores)) & (jnp.abs(bounds - jnp.round(bounds)) == 0.5)
    counts = (gap > 0) & (gap < jnp.inf) & ~is_safe
    return counts & (gap <= reach), counts & (gap > reach) & (gap <= _AROUND * reach)


def _by_family(labels: jax.Array, families: jax.Array) -> jax.Array:
    """The highest label of each family. Clones share values by descent, so they count once."""
    return jnp.zeros_like(labels).at[families].max(labels, mode="promise_in_bounds")


def at_bounds(
    scores: jax.Array, families: jax.Array, n_steps: Any, above: Any, below: Any
) -> tuple[jax.Array, jax.Array]:
    """The families within rounding of an event's bounds, and the particles just beyond."""
    scores = scores.astype(float)
    nearest = jnp.where(jnp.abs(scores - above) <= jnp.abs(scores - below), above, below)
    near, around = (x.astype(scores.dtype) for x in _near_and_around(scores, nearest, n_steps))
    n_near, n_around = near.sum(), around.sum()
    as_families = lambda: _by_family(near, families).sum()
    return jax.lax.cond(n_near > n_around, as_families, lambda: n_near), n_around


def at_edges(
    scores: jax.Array, families: jax.Array, n_steps: Any, edges: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same, for each bin."""
    nearest = jnp.searchsorted((edges[1:] + edges[:-1]) / 2, scores)
    near, around = _near_and_around(scores, edges[nearest], n_steps)

    def of_bins(labels: jax.Array) -> jax.Array:
        of_edges = jnp.bincount(labels, length=edges.size + 1)[1:].astype(scores.dtype)
        return of_edges[1:] + of_edges[:-1]

    label = lambda flags: jnp.where(flags, nearest + 1, 0)
    return of_bins(_by_family(label(near), families)), of_bins(label(around))
