"""Feedback: steering whose push on each number of a step depends on the state before it.

The line of a number z is cut into cells. The state decides how much to favour each cell, and
within one z keeps its own law, so the weight of a draw is a ratio of two chances.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.potentials.tuned import readings

# The chance below each edge of the lower half of the cells. The upper half mirrors it.
_TAIL = np.array([0, 2**-14, 2**-11, 2**-8, 2**-6, 2**-4, 2**-3, 2**-2, 2**-1]) / 48
_ENDS = np.append(_TAIL, np.arange(1, 25) / 48)
_HALF = len(_ENDS) - 1
CHANCES = np.concatenate([np.diff(_ENDS), np.diff(_ENDS)[::-1]])
N_SHAPES = 12
_BLOCK = 8  # Cells.
_FARTHEST = 3.0  # Standard deviations of an input. No fit has seen much beyond.
_LEFT_ALONE = 0.2  # The draws of a path, on average, that ignore the push. They bound its weight.


class Feedback(NamedTuple):
    """For each time: how to standardise what is seen of the state, and the push that follows."""

    centres: Any  # (steps, inputs)
    scales: Any  # (steps, inputs)
    gains: Any  # (steps, numbers, shapes, terms)


@functools.cache
def cells() -> tuple[np.ndarray, np.ndarray]:
    """The edges between the cells, and the shapes (cells, shapes) that a push is a sum of."""
    from scipy import special

    below = np.cumsum(CHANCES)
    middles = below - CHANCES / 2
    z = special.ndtri(middles)
    # The cosines make any smooth push. The sine completes the first for a number that is an angle.
    angles = np.pi * middles[:, None]
    waves = np.sqrt(2) * np.hstack(
        [np.sin(2 * angles), np.cos(angles * np.arange(1, N_SHAPES - 2))]
    )
    return special.ndtri(below[:-1]), np.column_stack([z, (z**2 - 1) / np.sqrt(2), waves])


def inputs_of(state: Any, score: jax.Array, t: jax.Array) -> jax.Array:
    """What feedback sees of one state."""
    return jnp.nan_to_num(jnp.append(readings(state, t, None), score), nan=0, posinf=0, neginf=0)


def terms(inputs: Any, centres: Any, scales: Any, count: int, xp: Any) -> Any:
    """The `count` functions of the `inputs` (..., inputs) that a push is linear in.

    They are 1, the inputs and their squares; and if more are wanted, each input times each square.
    """
    x = xp.clip((inputs - centres) / scales, -_FARTHEST, _FARTHEST)
    n, parts = x.shape[-1], [xp.ones_like(x[..., :1]), x, x**2 - 1]
    if count > 1 + 2 * n:
        means = 1 + 2 * np.eye(n, dtype=np.float32)  # They leave a cubic with no linear part.
        parts += [
            x[..., i : i + 1] * (x**2 - means[i].reshape((1,) * (x.ndim - 1) + (n,))) / 1.5
            for i in range(n)
        ]
    return xp.concatenate(parts, -1)


def _dot(a: Any, b: Any) -> jax.Array:
    return jnp.dot(a, jnp.asarray(b, float), precision="highest")


def favours(feedback: Feedback, inputs: jax.Array, t: jax.Array) -> jax.Array:
    """The factor on the chance of each cell, (numbers, cells), for the step from one state."""
    if len(inputs) != (expected := np.shape(feedback.centres)[-1]):
        raise ValueError(
            f"This potential is a steering plan for a state of {expected - 1} numbers, and this "
            f"model's has {len(inputs) - 1}. Tune one for this model."
        )
    centres, scales, gains = (jnp.asarray(table, float)[t] for table in feedback)
    pushes = _dot(gains, terms(inputs, centres, scales, gains.shape[-1], jnp))
    logs = _dot(pushes, cells()[1].T)
    factors = jnp.exp(logs - logs.max(1, keepdims=True))
    spared = _LEFT_ALONE / (len(feedback.gains) * len(gains))
    return spared + factors * ((1 - spared) / _dot(factors, CHANCES))[:, None]


def drawn(factors: jax.Array, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The z of one step and their cells, from two open `uniforms` for each number."""
    # A block is found first and then a cell in it, for a quarter of the running sums.
    u, n_blocks = uniforms[0][:, None], len(CHANCES) // _BLOCK
    before = np.arange(len(CHANCES))[:, None] < _BLOCK * np.arange(1, n_blocks)
    ends = _dot(factors, CHANCES[:, None] * before)
    block = (ends <= u).sum(1, dtype=jnp.int32)
    start = jnp.where(ends <= u, ends, 0).max(1, keepdims=True)
    own = jax.vmap(lambda row, i: row.reshape(n_blocks, _BLOCK)[i])(factors, block)
    own *= jnp.asarray(CHANCES.reshape(n_blocks, _BLOCK), float)[block]
    ends = start + _dot(own, np.triu(np.ones((_BLOCK, _BLOCK - 1))))
    cell = _BLOCK * block + (ends <= u).sum(1, dtype=jnp.int32)
    outward = jnp.minimum(cell, 2 * _HALF - 1 - cell)  # Both tails keep their digits.
    low, high = (jnp.asarray(_ENDS, float)[outward + i] for i in (0, 1))
    z = jax.scipy.special.ndtri(low + (high - low) * uniforms[1])
    return jnp.where(cell < _HALF, z, -z), cell


def cell_of(z: jax.Array) -> jax.Array:
    """The cell of each number."""
    return (jnp.asarray(cells()[0], float)[None] < z[:, None]).sum(1, dtype=jnp.int32)


def log_favour(factors: jax.Array, cell: jax.Array) -> jax.Array:
    """The log of the factor on the chance of a step whose numbers fell in these cells."""
    return jnp.log(jnp.take_along_axis(factors, cell[:, None], 1)).sum()
