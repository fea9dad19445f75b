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


def favours(pushes: Any, n_draws: int, xp: Any) -> Any:
    """The factor on the chance of each cell, for `pushes` (..., shapes)."""
    dot = functools.partial(jnp.dot, precision="highest") if xp is jnp else np.dot
    logs = dot(pushes, cells()[1].T.astype(pushes.dtype))
    factors = xp.exp(logs - logs.max(-1, keepdims=True))
    spared = _LEFT_ALONE / n_draws
    return spared + factors * ((1 - spared) / dot(factors, CHANCES.astype(logs.dtype)))[..., None]


def led(
    feedback: Feedback, inputs: jax.Array, t: jax.Array, uniforms: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The z of one step, from two open `uniforms` for each number, and the log of its favour."""
    if len(inputs) != (expected := np.shape(feedback.centres)[-1]):
        raise ValueError(
            f"This potential is a steering plan for a state of {expected - 1} numbers, and this "
            f"model's has {len(inputs) - 1}. Tune one for this model."
        )
    centres, scales, gains = (jnp.asarray(table, float)[t] for table in feedback)
    pushes = (gains * terms(inputs, centres, scales, gains.shape[-1], jnp)[None, None]).sum(-1)
    factors = favours(pushes, len(feedback.gains) * len(gains), jnp)
    running = np.triu(np.outer(CHANCES, np.ones(len(CHANCES) - 1)))
    ends = jnp.dot(factors, running.astype(factors.dtype), precision="highest")
    cell = (ends <= uniforms[0][:, None]).sum(1, dtype=jnp.int32)
    outward = jnp.minimum(cell, 2 * _HALF - 1 - cell)  # Both tails keep their digits.
    low, high = (jnp.asarray(_ENDS, float)[outward + i] for i in (0, 1))
    z = jax.scipy.special.ndtri(low + (high - low) * uniforms[1])
    chosen = jnp.take_along_axis(factors, cell[:, None], 1)
    return jnp.where(cell < _HALF, z, -z), jnp.log(chosen).sum()
