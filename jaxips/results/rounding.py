"""Whether a threshold lies within rounding of a value that many particles take.

Twenty-eight tenths add up to just under 2.8, so rounding decides which side they fall on. Such
a value shows as a crowd very near the threshold, with nobody just beyond it. A continuous score
has more particles there than in the crowd.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.results import groups

# In units of the last place. Adding 0.1 again and again drifts by about one in twelve steps.
_ERROR, _ERROR_OF_A_STEP = 4, 1 / 8
_ENOUGH = 1024  # Scores, to tell their size.
_SINGLE_UNIT, _SINGLE_IN_DOUBLE = 2.0**-23, 2**29  # The second in last places of a float64.
_AROUND = 4  # How many times further the neighbourhood reaches than rounding does.
_MOST_CANCELLED = 16  # How many times larger than a threshold the terms of its sum may be.


def _typical(scores: Any, xp: Any) -> Any:
    """The mean size of some scores. Clones lie side by side, so they are taken from all over."""
    some = scores[:: 1 + len(scores) // _ENOUGH]
    return xp.where(xp.isfinite(some), xp.abs(some), 0).sum() / len(some)


def _near_and_around(
    scores: Any, bounds: Any, n_steps: Any, typical: Any, xp: Any = jnp
) -> tuple[Any, Any]:
    """Which scores are within rounding of their bound but not on it, and which just beyond."""
    size = xp.abs(bounds).astype(scores.dtype)
    size = xp.where(
        size == 0, typical, xp.minimum(xp.maximum(typical, size), _MOST_CANCELLED * size)
    )
    unit: Any = np.finfo(scores.dtype).eps
    if scores.dtype == np.float64:  # The state may still be float32, which its digits show.
        # A GPU's compiler would drop a cast to float32 and back.
        is_single = (scores.view(np.int64) % _SINGLE_IN_DOUBLE == 0) & (
            256 * scores != xp.rint(256 * scores)
        )
        unit = xp.where(is_single, _SINGLE_UNIT, unit)
    reach = unit * size * (_ERROR + _ERROR_OF_A_STEP * xp.asarray(n_steps, scores.dtype))
    gap = xp.abs(scores - bounds)
    # Whole numbers add exactly, so halfway between two is safe, however large they are.
    is_safe = (scores == xp.rint(scores)) & (xp.abs(bounds - xp.rint(bounds)) == 0.5)
    counts = (gap > 0) & (gap < np.inf) & ~is_safe
    return counts & (gap <= reach), counts & (gap > reach) & (gap <= _AROUND * reach)


def directly(
    scores: np.ndarray, families: np.ndarray, n_steps: int, bounds: np.ndarray
) -> tuple[float, float]:
    """`at_bounds` in NumPy, which can look at just the few scores that might count."""
    n_near = n_around = 0.0
    widest = _AROUND * _SINGLE_UNIT * (_ERROR + _ERROR_OF_A_STEP * float(n_steps))
    typical = _typical(scores, np)
    for bound in bounds[np.isfinite(bounds)]:
        size = float(abs(bound))
        reach = widest * float(min(max(typical, size), _MOST_CANCELLED * size) or typical)
        (close,) = ((scores >= bound - reach) & (scores <= bound + reach)).nonzero()
        if len(close):
            near, around = _near_and_around(scores[close], bound, n_steps, typical, np)
            n_near += len(set(families[close[near]].tolist()))
            n_around += np.count_nonzero(around)
    return n_near, n_around


def directly_at_edges(
    scores: np.ndarray, families: np.ndarray, n_steps: int, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`at_edges` in NumPy."""
    nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, scores)
    near, around = _near_and_around(scores, edges[nearest], n_steps, _typical(scores, np), np)
    np.maximum.at(of_families := np.full(len(scores), -1), families[near], nearest[near])

    def of_bins(labels: np.ndarray) -> np.ndarray:
        of_edges = np.bincount(labels, minlength=len(edges)).astype(float)
        return of_edges[1:] + of_edges[:-1]

    return of_bins(of_families[of_families >= 0]), of_bins(nearest[around])


def _histogram(labels: jax.Array, n: int) -> jax.Array:
    """How often each of 1 … n occurs. A GPU would queue the many additions to one place."""
    by_sorting = lambda: jnp.diff(jnp.searchsorted(jnp.sort(labels), jnp.arange(n + 1), "right"))
    return jax.lax.platform_dependent(
        cpu=lambda: jnp.bincount(labels, length=n + 1)[1:].astype(float),
        default=lambda: by_sorting().astype(float),
    )


def at_bounds(
    scores: jax.Array, families: jax.Array, n_steps: Any, above: Any, below: Any
) -> tuple[jax.Array, jax.Array]:
    """The families within rounding of an event's bounds, and the particles just beyond."""
    scores = scores.astype(float)
    nearest = jnp.where(jnp.abs(scores - above) <= jnp.abs(scores - below), above, below)
    flags = _near_and_around(scores, nearest, n_steps, _typical(scores, jnp))
    near, around = (x.astype(scores.dtype) for x in flags)
    # Clones share values by descent, so a family counts once.
    return jnp.sign(groups.totals(near, families)).sum(), around.sum()


def at_edges(
    scores: jax.Array, families: jax.Array, n_steps: Any, edges: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same, for each bin."""
    nearest = jnp.searchsorted((edges[1:] + edges[:-1]) / 2, scores)
    near, around = _near_and_around(scores, edges[nearest], n_steps, _typical(scores, jnp))

    def of_bins(labels: jax.Array) -> jax.Array:
        of_edges = _histogram(labels, edges.size)
        return of_edges[1:] + of_edges[:-1]

    label = lambda flags: jnp.where(flags, nearest + 1, 0)
    of_families = groups.running(jnp.maximum, label(near), families)
    return of_bins(jnp.where(groups.last_of_each(families), of_families, 0)), of_bins(label(around))
