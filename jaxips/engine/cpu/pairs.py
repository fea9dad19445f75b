"""Columns of a state held two at a time, as complex numbers.

A loop on a CPU has one result, so each column of a move would read all the inputs again and repeat
the work that they share. A pair is also cloned in one go.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def _pairs_up(entry: Any) -> bool:
    return isinstance(entry, tuple) and entry[0].dtype in (jnp.float32, jnp.float64)


def paired(columns: list[Any]) -> list[Any]:
    """The states, with the columns of each small array of floats in pairs."""
    pair = lambda xs: (*map(lax.complex, xs[::2], xs[1::2]), *xs[len(xs) // 2 * 2 :])
    return [list(pair(entry)) if _pairs_up(entry) else entry for entry in columns]


def unpaired(columns: list[Any]) -> list[Any]:
    """Undo `paired`."""

    def parts(x: jax.Array) -> tuple[jax.Array, ...]:
        return (lax.real(x), lax.imag(x)) if jnp.iscomplexobj(x) else (x,)

    return [sum(map(parts, entry), ()) if isinstance(entry, list) else entry for entry in columns]
