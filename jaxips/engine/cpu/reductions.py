"""Sums and maxima of long arrays.

On a CPU, XLA writes out the whole operand of a reduction before it reads it again. Here its
quarters are combined first, in the loop that computes them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu.fence import apart, on_cpu

LONG = 2**14  # From this size on, a faster loop repays the longer compilation of its parts.
_PARTS = 4
_EVEN = 8  # A part's size is a multiple of this, since a loop that cores share unevenly is slow.


def _folded(x: jax.Array, combine: Callable[..., jax.Array]) -> list[jax.Array]:
    """Shorter arrays that together reduce to what x does."""
    if x.size < LONG or not on_cpu():
        return [x]
    size = x.size // (_PARTS * _EVEN) * _EVEN
    *parts, rest = jnp.split(x, size * np.arange(1, _PARTS + 1))
    return [functools.reduce(combine, parts)] + [rest] * bool(rest.size)


def total(x: jax.Array, power: int = 1) -> jax.Array:
    """The sum of a power of x, (n,), which is already in memory."""
    fold = lambda: _folded(x**power, lax.add)
    return functools.reduce(lax.add, map(jnp.sum, fold() if x.size < LONG else apart(fold)))


def largest(x: jax.Array) -> jax.Array:
    """The maximum of x, (n,), which must hold no NaN."""
    return functools.reduce(lax.max, map(jnp.max, _folded(x, lambda a, b: jnp.where(a > b, a, b))))


def count_dtype(most: int) -> np.dtype:
    """The fastest type in which whole numbers up to `most` add exactly."""
    return np.dtype(np.float32 if most <= 2**24 else np.int32)


def count(flags: jax.Array) -> jax.Array:
    """How many of `flags` are true, as int32."""
    parts = _folded(flags.reshape(-1).astype(jnp.int32), lax.add)
    sums = (part.astype(count_dtype(flags.size)).sum() for part in parts)
    return functools.reduce(lax.add, sums).astype(jnp.int32)
