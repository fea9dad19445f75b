"""`Parameters`: some float leaves of a model's `args`, as one vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.model import float_bits


def is_float(leaf: Any) -> bool:
    """Whether a leaf is a float, or an array of them."""
    has_type = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return jnp.issubdtype(leaf.dtype, jnp.floating) if has_type else isinstance(leaf, float)


def spread_over(name: str, prefix: Any, args: tuple[Any, ...]) -> list[Any]:
    """For each leaf of `args`, the leaf above it in a tree `prefix`."""
    prefix = tuple(prefix) if type(prefix) is list else prefix
    try:
        each = lambda x, part: _Repeated([x] * len(jax.tree.leaves(part)))
        parts = jax.tree.map(each, prefix, args, is_leaf=lambda x: x is None)
    except ValueError:
        raise ValueError(
            f"{name} must have one entry for each of the model's {len(args)} args, each a single "
            f"value or a tree like that argument, but got {prefix!r}."
        ) from None
    return [x for part in jax.tree.leaves(parts) for x in part.values]


@dataclasses.dataclass
class _Repeated:
    values: list[Any]


class Parameters:
    """The leaves of `args` with these indices. Their numbers, in order, are `vector`."""

    def __init__(self, args: tuple[Any, ...], chosen: list[int], wanted: Any = True) -> None:
        self._leaves, self._structure = jax.tree.flatten(args)
        self.chosen = chosen
        sizes = [np.size(self._leaves[i]) for i in chosen]
        self.owners = np.repeat(chosen, sizes)  # The leaf of each number.
        self._cuts = np.cumsum(sizes)[:-1]
        self.vector = self.vector_of(self._leaves)
        self.wanted = np.broadcast_to(wanted, len(self.vector))  # Which need a derivative.
        eps = lambda x: max(jnp.finfo(kind).eps for kind in (_type_of(x), f"float{float_bits()}"))
        self.eps = np.repeat([float(eps(self._leaves[i])) for i in chosen], sizes)

    def vector_of(self, leaves: list[Any]) -> np.ndarray:
        """The same numbers of other leaves, each of which may be one number for a whole array."""
        whole = lambda i: np.broadcast_to(np.asarray(leaves[i], float), np.shape(self._leaves[i]))
        return np.concatenate([whole(i).ravel() for i in self.chosen])

    def _parts(self, vector: np.ndarray) -> dict[int, np.ndarray]:
        parts = zip(self.chosen, np.split(vector, self._cuts), strict=True)
        return {i: part.reshape(np.shape(self._leaves[i])) for i, part in parts}

    def args(self, vector: np.ndarray, wide: bool = False) -> tuple[Any, ...]:
        """The `args` with these numbers, in float64 if `wide`. Else each leaf keeps its type."""
        parts = self._parts(vector)
        made = lambda i, leaf: parts[i][()] if wide else _like(leaf, parts[i])
        leaves = [made(i, x) if i in parts else x for i, x in enumerate(self._leaves)]
        return tuple(jax.tree.unflatten(self._structure, leaves))

    def tree(self, vector: np.ndarray) -> tuple[Any, ...]:
        """A tree like `args` of these numbers in NumPy, with None for the other leaves."""
        parts = {i: part[()] for i, part in self._parts(vector).items()}
        return tuple(jax.tree.unflatten(self._structure, map(parts.get, range(len(self._leaves)))))


def _type_of(leaf: Any) -> Any:
    return getattr(leaf, "dtype", np.float64)


def _like(leaf: Any, values: np.ndarray) -> Any:
    if isinstance(leaf, jax.Array):
        is_weak = leaf.weak_type and not leaf.ndim
        return jnp.asarray(float(values) if is_weak else values.astype(leaf.dtype))
    if isinstance(leaf, np.ndarray | np.generic):
        return values.astype(leaf.dtype) if isinstance(leaf, np.ndarray) else type(leaf)(values)
    return float(values)


def asked_for(sensitivity: Any, args: tuple[Any, ...]) -> Parameters | None:
    """The parameters that the option `sensitivity` picks; None if it is False."""
    if sensitivity is False:
        return None
    flags, leaves = spread_over("sensitivity", sensitivity, args), jax.tree.leaves(args)
    if not all(isinstance(flag, bool | np.bool_) for flag in jax.tree.leaves(sensitivity)):
        raise TypeError(
            "sensitivity must be True, False, or a tuple of them with one entry for each of the "
            f"model's args, but got {sensitivity!r}."
        )
    if not any(jax.tree.leaves(sensitivity)):
        return None
    chosen = [i for i, leaf in enumerate(leaves) if flags[i] and is_float(leaf) and np.size(leaf)]
    if not chosen:
        raise ValueError(
            "sensitivity asks for derivatives in the floats of model.args, and it picks none of "
            f"args={args!r}. Pass the parameters as args, and write 1.0 in place of 1."
        )
    parameters = Parameters(args, chosen)
    if not np.isfinite(parameters.vector).all():
        raise ValueError(
            "sensitivity picks a number of model.args that is infinite or NaN. Leave it out with "
            "a tuple of booleans, one for each argument."
        )
    return parameters
