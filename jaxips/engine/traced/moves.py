"""JAX's operations that only move elements about, for NumPy arrays of anything."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _broadcast(eqn: Any, x: np.ndarray) -> np.ndarray:
    shape = eqn.params["shape"]
    kept = dict(zip(eqn.params["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([kept.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(eqn: Any, x: np.ndarray) -> np.ndarray:
    order = eqn.params.get("dimensions") if eqn.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(eqn.outvars[0].aval.shape)


def _slice(eqn: Any, x: np.ndarray) -> np.ndarray:
    p = eqn.params
    strides = p["strides"] or (1,) * x.ndim
    index: Any = (*map(slice, p["start_indices"], p["limit_indices"], strides), ...)
    return x[index]


# Each takes the equation, and then its operands.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *xs: np.concatenate(xs, eqn.params["dimension"]),
    "reshape": _reshape,
    "rev": lambda eqn, x: np.flip(x, eqn.params["dimensions"]) if x.ndim else x,
    "slice": _slice,
    "split": lambda eqn, x: np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]),
    "squeeze": _reshape,
    "stack": lambda eqn, *xs: np.stack(xs, eqn.params["axis"]),
    "transpose": lambda eqn, x: x.transpose(eqn.params["permutation"]),
    "unstack": lambda eqn, x: [
        part.squeeze(eqn.params["axis"])
        for part in np.split(x, len(eqn.outvars), eqn.params["axis"])
    ],
}
