"""How the states of many particles are held: as a list of pickles, or as stacked arrays.

Both are copies that the simulator never sees again, so it may change its state in place, or
return the same buffer every time, and clones still stay independent.
"""

import pickle
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxips.engine import memory

_PROTOCOL = 5


def freeze(name: str, value: Any, pickler: Any = pickle) -> bytes:
    """Pickle `value`. Lambdas and local classes need cloudpickle."""
    try:
        try:
            return pickler.dumps(value, _PROTOCOL)
        except (pickle.PicklingError, AttributeError):
            return cloudpickle.dumps(value, _PROTOCOL)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"{name} cannot be pickled: {error}. It must hold only data, and no open file, lock or "
            "running simulation. Keep the simulator in a global of its module, and load it from "
            "the data in each step. If it cannot be loaded, as with Python's generators, do a "
            "whole run in one step, with n_steps=1, and return the number that you ask about."
        ) from error


class Stacked(NamedTuple):
    """The states of a batched model."""

    tree: Any  # Every leaf has a first axis of particles.


States = list[bytes] | Stacked


def pick(states: States, rows: np.ndarray) -> States:
    """Some of the states, in new arrays."""
    if isinstance(states, Stacked):
        return jax.tree.map(lambda x: x[rows], states)
    return [states[row] for row in rows.tolist()]


def join(parts: list[States]) -> States:
    """All the states, in order."""
    if isinstance(parts[0], Stacked):
        return concatenate("the state", parts)
    return [state for part in parts for state in part]


def one(states: States, row: int) -> Any:
    """One particle's state, as the user knows it."""
    if isinstance(states, Stacked):
        return jax.tree.map(lambda x: x[row], states.tree)
    return pickle.loads(states[row])


def size_of(states: States) -> int:
    """The bytes that the states take."""
    return memory.size_of(states) if isinstance(states, Stacked) else sum(map(len, states))


def objects(items: list[Any]) -> np.ndarray:
    """An array (N,) of any objects. `numpy.array` would look inside those that are sequences."""
    return np.fromiter(items, object, len(items))


def stack(name: str, trees: list[Any]) -> Any:
    """Join trees of numbers along a new first axis."""
    if all(type(tree) is float for tree in trees):
        return np.array(trees)
    stacked = _combine(name, np.array, trees)
    for leaf in jax.tree.leaves(stacked):
        if leaf.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be numbers or arrays of them, but holds {leaf.flat[0]!r}."
            )
    return stacked


def concatenate(name: str, trees: list[Any]) -> Any:
    """Join trees of arrays along their first axis."""
    return _combine(name, np.concatenate, trees)


def _combine(name: str, combine: Any, trees: list[Any]) -> Any:
    try:
        return jax.tree.map(lambda *leaves: combine(leaves), *trees)
    except ValueError as error:
        raise ValueError(
            f"The structure or the shape of {name} varies: {error} Make it the same for every "
            "particle and time."
        ) from None
