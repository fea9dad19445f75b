"""A fence against XLA's fusion."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def platform() -> str:
    """The kind of device that programs are being built for, under `jax.default_device` too."""
    chosen = jax.default_device.value
    return str(getattr(chosen, "platform", chosen or jax.default_backend()))


def on_cpu() -> bool:
    """Whether that is a CPU, which the speed tricks are meant for."""
    return platform() == "cpu"


def apart(compute: Callable[[], T]) -> T:
    """Return `compute()`, reading its inputs from memory and writing its results there.

    XLA fuses cheap operations into each of their readers. It then draws the same random bits
    once for every output, and one gather in a fused loop keeps all of it from vectorising.
    The CPU compiler drops `optimization_barrier` before it fuses, but cannot fuse across a
    branch, and the barrier does hide that this one is always taken. A GPU would pay for a
    branch with a trip to the host, so there the barrier alone is used.
    """
    if not on_cpu():
        return lax.optimization_barrier(compute())
    traced_once = jax.jit(compute)
    blank = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced_once.eval_shape())
    return lax.cond(lax.optimization_barrier(jnp.bool(True)), traced_once, blank)


@jax.custom_batching.custom_vmap
def zero_after(indices: jax.Array) -> jax.Array:
    """A uint32 zero that XLA cannot know before the `indices`, so that its readers must wait."""
    return indices[0].astype(jnp.uint32) >> 31


zero_after.def_vmap(lambda size, batched, indices: (zero_after(indices[0]), False))


def pairs_apart(
    compute: Callable[[], list[tuple[jax.Array, jax.Array]]],
) -> list[tuple[jax.Array, jax.Array]]:
    """`apart` for pairs of uint32 words that share their work.

    A fused loop on a CPU has one result, so each word would repeat the work. The two halves of
    a complex number are one result, and carry any bits unchanged.
    """
    return list(map(_unpack, apart(lambda: list(map(_pack, compute())))))


def words_apart(compute: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """`apart` for independent uint32 words, made two in a loop.

    The rounds of one cipher wait on each other, and those of a second fill the gaps.
    """

    def packed() -> tuple[list[jax.Array], list[jax.Array]]:
        words = compute()
        pairs = zip(words[::2], words[1::2], strict=False)
        return list(map(_pack, pairs)), words[len(words) // 2 * 2 :]

    pairs, odd = apart(packed)
    return [word for pair in pairs for word in _unpack(pair)] + odd


def halves_apart(compute: Callable[[], list[jax.Array]]) -> list[jax.Array]:
    """`words_apart` for words that are made without reading an array, each stored in halves.

    A loop that moves nothing wider than 16 bits takes twice as many particles at a time, and the
    second lot fills the gaps.
    """
    if jax.config.read("jax_disable_most_optimizations"):  # Each half would repeat the cipher.
        return words_apart(compute)
    cut = lambda word: (word >> 16 * lax.iota(jnp.uint32, 2)).astype(jnp.uint16)
    halves = apart(lambda: list(map(cut, compute())))
    return [x[0].astype(jnp.uint32) | x[1].astype(jnp.uint32) << 16 for x in halves]


def _pack(words: tuple[jax.Array, jax.Array]) -> jax.Array:
    return lax.complex(*(word.view(jnp.float32) for word in words))


def _unpack(pair: jax.Array) -> tuple[jax.Array, jax.Array]:
    return lax.real(pair).view(jnp.uint32), lax.imag(pair).view(jnp.uint32)
