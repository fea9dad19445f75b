"""Handing a step its standard normal numbers, place by place and turn by turn."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu import threefry
from jaxips.potentials.steering import Site

# In a loop of unknown length, the turns between two of these share one z, which is their sum
# over the root of their number. Later turns are left alone, so a rejection loop always ends.
TURNS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_ROW = np.searchsorted(TURNS, np.arange(TURNS[-1] + 1), side="right") - 1
_LEFT = np.append(TURNS[_ROW[:-1] + 1] - np.arange(TURNS[-1]), np.inf)
_OPENS_WITH = np.where(np.isin(np.arange(TURNS[-1] + 1), TURNS[:-1]), np.sqrt(_LEFT), 0)
_MOST_WATCHED = 128  # Turns of one site whose keys are compared.


class Cursor(NamedTuple):
    """What one site carries from turn to turn. What it does not need is None."""

    turn: Any
    rest: Any  # What the remaining turns of this row must add up to.
    keys: Any  # uint32 (turns, keys, 2): the words of the keys so far, then zeros.


class Feed:
    """The numbers `z` for one call of init or step. With `watch`, it notes the keys too."""

    def __init__(
        self, sites: Sequence[Site], n_keys: Sequence[int], z: jax.Array, watch: bool
    ) -> None:
        self.sites, self._z = sites, z
        self.cursors: list[Cursor] = []
        # The z behind each uniform number, so that its normal quantile need not be computed.
        self.behind: dict[int, tuple[Any, jax.Array]] = {}
        for site, n in zip(sites, n_keys, strict=True):
            turns = min(site.turns or _MOST_WATCHED, _MOST_WATCHED)
            self.cursors.append(
                Cursor(
                    None if site.turns == 1 else jnp.int32(0),
                    jnp.zeros(site.size, z.dtype) if site.is_steered and not site.turns else None,
                    jnp.zeros((turns, n, 2), jnp.uint32) if watch else None,
                )
            )

    def take(self, index: int, keys: list[jax.Array], splits: bool) -> jax.Array | None:
        """The flat z for this turn of a site, or None if it is left alone."""
        site, (turn, rest, seen) = self.sites[index], self.cursors[index]
        row = 0 if turn is None else turn
        if seen is not None and keys:
            seen = seen.at[row].set(_words(keys, splits), mode="drop")
        z = None
        if site.is_steered:
            table = self._z[site.start : site.start + site.rows * site.size].reshape(site.rows, -1)
            if site.turns:
                z = table[row]
            else:
                z, rest = _bridge(table, row, rest, keys[0])
        self.cursors[index] = Cursor(None if turn is None else turn + 1, rest, seen)
        return z


def _bridge(table: jax.Array, turn: Any, rest: jax.Array, key: jax.Array) -> tuple[Any, Any]:
    """One turn of a row, given what the row's turns add up to. Each is standard normal."""
    at = lambda column, dtype: jnp.asarray(column, dtype)[jnp.minimum(turn, TURNS[-1])]
    left, opens = at(_LEFT, table.dtype), at(_OPENS_WITH, table.dtype)
    row = at(np.minimum(_ROW, len(table) - 1), jnp.int32)
    rest = jnp.where(opens > 0, table[row] * opens, rest)
    noise = jax.random.normal(key.reshape(-1)[0], rest.shape, rest.dtype)
    z = rest / left + jnp.sqrt(1 - 1 / left) * noise
    return z, rest - z


def n_keys(avals: list[Any], splits: bool) -> int:
    """How many keys a site with these key inputs is watched for."""
    return sum(math.prod(aval.shape) for aval in avals) * (3 if splits else 1)


def _words(keys: list[jax.Array], splits: bool) -> jax.Array:
    data = [jax.random.key_data(key) for key in keys]
    words = jnp.concatenate([x.reshape(-1, x.shape[-1])[:, np.array([0, -1])] for x in data])
    if not splits:
        return words
    children = (threefry.encrypt(words[:, 0], words[:, 1], np.uint32(i)) for i in (0, 1))
    return jnp.concatenate([words, *(jnp.stack(child, -1) for child in children)])
