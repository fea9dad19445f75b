"""Handing a step its standard normal numbers, place by place and turn by turn."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.draws.memo import Memo, Pool
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.samplers import Sampler
from jaxips.potentials.steering import Site

# In a loop of unknown length, the first turns each have a row of z. Then so many turns share one,
# which is their sum over the root of their number. Later turns are left alone, so a rejection loop
# always ends.
_SHARING = (2, 2, 4, 4, 8, 8, 16, 16, 32, 32, 64, 64)
OWN_TURNS = 4  # Unless a census asks for more.
ROWS_OF_A_LOOP = OWN_TURNS + len(_SHARING)
OWN_STREAM = 2**31 - 1  # Folded into a key for z. A model's own splits never count so far.


class Supply(NamedTuple):
    """Where one site finds its numbers in the z of a call."""

    site: Site
    places: np.ndarray | None = None  # (turns, size), unless they follow on from the site's start.
    pool: Pool | None = None  # If it finds them by its keys, from that start on.


class Draw(NamedTuple):
    """One turn of a site."""

    sampler: Sampler | None
    keys: list[Any]
    parameters: list[Any]
    as_written: Callable[[], list[Any]]  # What the model itself would draw.


class Cursor(NamedTuple):
    """What one site carries from turn to turn. What it does not need is None."""

    turn: Any
    rest: Any  # What the remaining turns of this row must add up to.
    notes: Any = None  # Those of a feed that takes any.


class Feed:
    """The numbers `z` for one call of init or step."""

    def __init__(self, supplies: Sequence[Supply], z: jax.Array, precision: Precision) -> None:
        self.supplies, self._z, self.precision = supplies, z, precision
        self.cursors = [
            Cursor(
                None if site.turns == 1 else jnp.int32(0),
                jnp.zeros(site.size, z.dtype) if site.is_steered and not site.turns else None,
            )
            for site, *_ in supplies
        ]
        self.memo = next((Memo.blank(x.pool) for x in supplies if x.pool), None)
        self._rows: Any = None  # Those of the pool that the last draw took.

    def carried(self, own: slice) -> tuple[list[Cursor], Memo | None]:
        """What a loop or a branch must hand on, if these are its sites."""
        return self.cursors[own], self.memo

    def resume(self, own: slice, carried: tuple[list[Cursor], Memo | None]) -> None:
        """Go on from what was handed on."""
        self.cursors[own], self.memo = carried

    def draw(self, index: int, draw: Draw) -> list[Any]:
        """The results of this turn of a site."""
        sampler, z = draw.sampler, self.take(index, draw.keys)
        if z is None or sampler is None:
            return draw.as_written()
        drawn = sampler.apply(self.precision, z.reshape(sampler.shape), *draw.parameters)
        if sampler.holds:
            return [jnp.where(sampler.holds(*draw.parameters), drawn, draw.as_written()[0])]
        return [drawn]

    def take(self, index: int, keys: list[Any]) -> jax.Array | None:
        """The flat z for this turn of a site, or None if it is left alone."""
        (site, places, pool), (turn, rest, notes) = self.supplies[index], self.cursors[index]
        row, z = 0 if turn is None else turn, None
        if pool:
            z = self._from_pool(site, pool, keys[0].reshape(-1))
        elif places is not None:
            z = self._z[jnp.asarray(places, jnp.int32)[row]]
        elif site.is_steered:
            table = self._z[site.start : site.start + site.rows * site.size].reshape(site.rows, -1)
            z, rest = (table[row], None) if site.turns else _bridge(table, row, rest, keys[0])
        self.cursors[index] = Cursor(None if turn is None else turn + 1, rest, notes)
        return z

    def taken(self) -> jax.Array | None:
        """Which numbers have been handed out; None if no loop decides that."""
        if not any(x.site.is_steered and not (x.site.turns or x.pool) for x in self.supplies):
            return None
        taken = jnp.zeros(len(self._z), bool)
        for (site, places, pool), cursor in zip(self.supplies, self.cursors, strict=True):
            if places is not None:
                taken = taken.at[places].set(True)
            elif site.is_steered:
                own = slice(site.start, site.start + site.rows * site.size)
                is_open: Any = True
                if not (site.turns or pool):
                    is_open = _first_turns(site.rows)[: site.rows].repeat(site.size) < cursor.turn
                taken = taken.at[own].set(taken[own] | is_open)
        return taken

    def _from_pool(self, site: Site, pool: Pool, keys: jax.Array) -> jax.Array | None:
        assert self.memo
        self.memo, self._rows = self.memo.meeting(keys)
        if not site.is_steered:
            return None
        table = self._z[site.start : site.start + pool.n_keys * pool.each].reshape(pool)
        own = jax.vmap(lambda key: jax.random.normal(key, (pool.each,), table.dtype))(keys)
        rows = self._rows[:, None]
        z = jnp.where(rows < pool.n_keys, table.at[self._rows].get(mode="clip"), own)
        return z[:, : site.size // len(keys)].reshape(-1)


def _first_turns(n_rows: int) -> np.ndarray:
    """The first turn of each row of a loop, and then the first that is left alone."""
    return np.cumsum([0, *[1] * max(n_rows - len(_SHARING), OWN_TURNS), *_SHARING])


def _bridge(table: jax.Array, turn: Any, rest: jax.Array, key: jax.Array) -> tuple[Any, Any]:
    """One turn of a row, given what the row's turns add up to. Each is standard normal."""
    firsts = _first_turns(len(table))
    turns = np.arange(firsts[-1] + 1)
    rows = np.searchsorted(firsts, turns, side="right") - 1
    lefts = np.append(firsts[rows[:-1] + 1] - turns[:-1], np.inf)
    at = lambda column, dtype: jnp.asarray(column, dtype)[jnp.minimum(turn, firsts[-1])]
    opens = at(np.where(np.isin(turns, firsts[:-1]), np.sqrt(lefts), 0), table.dtype)
    left, row = at(lefts, table.dtype), at(np.minimum(rows, len(table) - 1), jnp.int32)
    rest = jnp.where(opens > 0, table[row] * opens, rest)
    # Under the user's `vmap` the first loop may have ended, and its key then stays as it is.
    key = jax.random.fold_in(key.reshape(-1)[0], OWN_STREAM - 1 - turn)
    z = rest / left + jnp.sqrt(1 - 1 / left) * jax.random.normal(key, rest.shape, rest.dtype)
    return z, rest - z
