"""A fence against XLA's fusion."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def on_cpu() -> bool:
    """Whether programs are being built for a CPU, which the speed tricks are meant for."""
    return jax.default_backend() == "cpu"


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


def pairs_apart(
    compute: Callable[[], list[tuple[jax.Array, jax.Array]]],
) -> list[tuple[jax.Array, jax.Array]]:
    """`apart` for pairs of uint32 words that share their work.

    A fused loop on a CPU has one result, so each word would repeat the work. The two halves of
    a complex number are one result, and carry any bits unchanged.
    """
    pack = lambda words: lax.complex(*(word.view(jnp.float32) for word in words))
    packed = apart(lambda: list(map(pack, compute())))
    return [(lax.real(z).view(jnp.uint32), lax.imag(z).view(jnp.uint32)) for z in packed]
