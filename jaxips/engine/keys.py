"""How one key becomes a key for every particle, step and selection."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.fence import apart

_seeded = jax.jit(jax.random.key)  # Ten times as fast as its eager operations.


def as_key(key: Any) -> jax.Array:
    """Return a typed key, given one, a legacy `PRNGKey` array or an integer seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**31) <= key < 2**32:
            # Without float64 JAX drops the upper half of a seed, and two seeds would collide.
            halves = jnp.array(divmod(int(key) % 2**64, 2**32), np.uint32)
            return jax.random.wrap_key_data(halves, impl=threefry.STOCK)
        return _seeded(int(key)) if key < 2**31 else jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return cast(jax.Array, key)
        elif key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return jax.random.wrap_key_data(jnp.asarray(key))
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise TypeError(
        f"key must be one jax.random.key(seed) or an integer seed, but got {key!r}. "
        "For many keys, use jax.vmap or the repeats of jaxips.sweep."
    )


class StepKeys(NamedTuple):
    """The keys of the selection and of the move, for each time: two arrays (n_steps,)."""

    select: jax.Array
    move: jax.Array


def split_run(key: jax.Array, n_steps: int) -> tuple[jax.Array, StepKeys]:
    """Return the key of the starts, and the keys of all the steps."""
    split = lambda: jax.random.split(threefry.unrolled(key), (2, n_steps + 1))
    words = apart(lambda: jax.random.key_data(split()))
    keys = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
    return keys[0, 0], StepKeys(keys[0, 1:], keys[1, 1:])


def particle_words(key: jax.Array, n_particles: int) -> tuple[tuple[jax.Array, ...], ...]:
    """The words of one independent key for each particle: those all share, and the rest (N,)."""
    if not threefry.is_threefry(key.dtype):
        return (), tuple(jax.random.key_data(jax.random.split(key, n_particles)).T)
    # Threefry is a block cipher, so consecutive keys already give independent streams.
    # Encrypting them first, as `split` does, would double the cost of a simple step.
    high, low = jax.random.key_data(key)
    return (high,), (low + lax.iota(jnp.uint32, n_particles),)
