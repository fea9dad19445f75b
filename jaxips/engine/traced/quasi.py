"""Quasi-random moves: order the particles, and feed them from a randomly shifted lattice."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.fence import apart
from jaxips.model import float_bits, open_uniform


def coarse_order(values: jax.Array) -> jax.Array:
    """A permutation that nearly sorts `values` (N,).

    XLA sorts one array of integers about five times as fast as it does an argsort, so the
    index is packed below a rounded value.
    """
    index_bits = max(values.size - 1, 1).bit_length()
    finite = jnp.isfinite(values)
    low = jnp.where(finite, values, jnp.inf).min()
    high = jnp.where(finite, values, -jnp.inf).max()
    top_level = 2 ** min(32 - index_bits, 20) - 1
    level = jnp.clip(jnp.nan_to_num((values - low) / (high - low)), 0, 1) * top_level
    packed = (level.astype(jnp.uint32) << index_bits) | lax.iota(jnp.uint32, values.size)
    return (lax.sort(packed, is_stable=False) & (2**index_bits - 1)).astype(jnp.int32)


def lattice(key: jax.Array, n_points: int, n_dims: int) -> list[jax.Array]:
    """One array (n_points,) for each dimension. Each point alone is uniform on the cube."""
    # The steps are the powers of 1/r, where r ** (d + 1) = r + 1; for d = 1, the golden ratio.
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (n_dims + 1))
    width = float_bits()
    word = jnp.dtype(f"uint{width}")
    shifts = apart(lambda: jax.random.bits(threefry.unrolled(key), (n_dims,), word))
    points = []
    for k in range(n_dims):
        stride = word.type(int(root ** -(k + 1) * 2**width) | 1)
        x = lax.iota(word, n_points) * stride + shifts[k]
        # Folding the circle in two makes a smooth function of the point periodic.
        points.append(open_uniform(jnp.where(x >> (width - 1) == 1, ~(x << 1), x << 1)))
    return points
