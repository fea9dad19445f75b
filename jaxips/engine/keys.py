"""How one key becomes a key for every particle, step and selection."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.fence import apart


@jax.jit
def from_words(words: Any) -> jax.Array:
    """The Threefry key that stands for the uint32 words of a key of any kind."""
    first = jnp.pad(words[:2], (0, max(2 - len(words), 0)))
    key = jax.random.wrap_key_data(first, impl=threefry.STOCK)
    return functools.reduce(jax.random.fold_in, words[2:], key)


def _is_seed(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def _is_own_word(key: Any) -> bool:
    """Whether `key` is a seed that JAX would take as it is, for the second word of a key."""
    config: Any = jax.config
    is_stock = config.jax_default_prng_impl == threefry.STOCK and not config.jax_random_seed_offset
    return is_stock and _is_seed(key) and 0 <= key < 2**32


def as_words(key: Any) -> Any:
    """The two words of `as_key(key)`. Those of a seed stay on the host, which is quicker."""
    if _is_own_word(key):
        return np.array([0, key], np.uint32)
    return key if _are_words(key, 2) else jax.random.key_data(as_key(key))


def _are_words(key: Any, *counts: int) -> bool:
    is_row = isinstance(key, np.ndarray | jax.Array) and key.ndim == 1
    return is_row and key.dtype == np.uint32 and len(key) in counts


def as_key(key: Any) -> jax.Array:
    """Return a Threefry key, given a key of any kind, the words of one or an integer seed.

    Only a generator that gives each key the same draws under `vmap` as alone will do, and the
    "rbg" kinds draw a whole batch from its first key. So no other kind goes further than here.
    """
    if _is_own_word(key) or _are_words(key, 2):  # Nothing need be compiled.
        return jax.random.wrap_key_data(as_words(key), impl=threefry.STOCK)
    if _are_words(key, 1, 4):
        return from_words(key)
    if _is_seed(key):
        if not -(2**31) <= key < 2**32:
            # Without float64 JAX drops the upper half of a seed, and two seeds would collide.
            return from_words(np.array(divmod(int(key) % 2**64, 2**32), np.uint32))
        key = jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                if threefry.is_threefry(key.dtype):
                    return cast(jax.Array, key)
                return from_words(jax.random.key_data(key).reshape(-1))
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return as_key(jax.random.key(key))
    raise TypeError(
        f"key must be one jax.random.key(seed) or an integer seed, but got {key!r}. "
        "For many keys, use jax.vmap or the repeats of jaxips.sweep."
    )


def fold(key: jax.Array, *numbers: Any) -> jax.Array:
    """`jax.random.fold_in` of each of the `numbers` in turn, which may be arrays of one shape.

    It is done on the host where it can be, which saves compiling a program for each shape.
    """
    words: Any = jax.random.key_data(key)
    words = words if checks.is_traced(words) else np.asarray(words)
    high, low = words[:1], words[1:]
    for number in numbers:
        high, low = threefry.cipher(high, low, np.asarray(number, np.uint32).reshape(-1))
    stack = jnp.stack if checks.is_traced(words) else np.stack
    words = stack([high, low], -1).reshape(*np.shape(numbers[0]), 2)
    return jax.random.wrap_key_data(words, dtype=cast(Any, key.dtype))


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


def particle_words(words: Any, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The words of one particle's own key, given those of the step's."""
    # Threefry is a block cipher, so consecutive keys already give independent streams.
    # Encrypting them first, as `split` does, would double the cost of a simple step.
    return words[0], words[1] + index.astype(jnp.uint32)
