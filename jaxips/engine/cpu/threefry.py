"""JAX's default random generator with its rounds unrolled: the same bits, much sooner on a CPU.

There JAX lowers Threefry-2x32 (Salmon et al., 2011) as a loop, which neither fuses nor
vectorises.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

from jaxips.engine.cpu.fence import on_cpu

STOCK = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_IS_WORTH_IT = contextvars.ContextVar("unrolling", default=True)
_PARITY = np.uint32(0x1BD11BDA)


def cipher(k0: Any, k1: Any, counter: Any) -> tuple[Any, Any]:
    """The two words that the key (k0, k1) makes of a counter. All are uint32 arrays of any kind."""
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x, y = k0, k1 + counter
    for i in range(20):
        turn = _ROTATIONS[i % 8]
        x = x + y
        y = x ^ ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn)))
        if i % 4 == 3:
            injection = i // 4 + 1
            x = x + schedule[injection % 3]
            y = y + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return x, y


encrypt = jax.jit(cipher)


def to_bits(words: tuple[jax.Array, jax.Array], width: int) -> jax.Array:
    """Combine two encrypted words into one of `width` bits."""
    high, low = words
    if width == 64:
        return (high.astype(jnp.uint64) << np.uint64(32)) | low.astype(jnp.uint64)
    return (high ^ low).astype(f"uint{width}")


def _encrypt_counters(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    if math.prod(shape) > 2**32:
        raise NotImplementedError("More than 2**32 draws at once need the stock generator.")
    return encrypt(key[0], key[1], lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


def is_partitionable() -> bool:
    """Whether JAX now numbers its draws as `_encrypt_counters` does. A step may switch that off."""
    return bool(jax.config.values["jax_threefry_partitionable"])


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    if is_partitionable():
        return jnp.stack(_encrypt_counters(key, shape), axis=-1)
    return jax.random.key_data(jax.random.split(jax.random.wrap_key_data(key, impl=STOCK), shape))


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    if is_partitionable():
        return to_bits(_encrypt_counters(key, shape), width)
    return jax.random.bits(jax.random.wrap_key_data(key, impl=STOCK), shape, f"uint{width}")


UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=STOCK)),
    split=_split,
    random_bits=_random_bits,
    fold_in=lambda key, data: jnp.stack(encrypt(key[0], key[1], jnp.asarray(data, jnp.uint32))),
    name="jaxips_unrolled_threefry",
    tag="jaxips",
)


def is_threefry(dtype: Any) -> bool:
    """Whether `dtype` is that of a stock or an unrolled Threefry key."""
    return str(dtype) in ("key<fry>", "key<jaxips>")


def can_unroll() -> bool:
    """Whether unrolling is both faster than stock JAX and equal to it."""
    return _IS_WORTH_IT.get() and on_cpu() and is_partitionable()


@contextlib.contextmanager
def unrolling(is_worth_it: bool) -> Iterator[None]:
    """A program that runs very little is not worth the time that it takes to trace the rounds."""
    with contextlib.ExitStack() as stack:
        stack.callback(_IS_WORTH_IT.reset, _IS_WORTH_IT.set(is_worth_it))
        yield


def unrolled(key: jax.Array) -> jax.Array:
    """The same key on the faster generator, where there is one."""
    if is_threefry(key.dtype) and can_unroll():
        return jax.random.wrap_key_data(jax.random.key_data(key), impl=UNROLLED)
    return key
