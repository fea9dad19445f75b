"""Draws that may be made again from the same key, as a Brownian tree makes them.

The program does not show which of their keys are equal, so a call notes each key as it meets it.
The k-th new key gets the k-th row of z, and a key that comes again gets its row again. Which row is
next depends only on what came before, so the model keeps its law.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

MOST_KEYS = 1024  # In one call.


class Pool(NamedTuple):
    """The numbers that such sites of one function share."""

    n_keys: int
    each: int  # The most numbers that one key gives.


class Memo(NamedTuple):
    """The keys that a call has met, as far as its pool has rows for them."""

    words: jax.Array  # (n_keys, 2)
    n_met: jax.Array

    @classmethod
    def blank(cls, pool: Pool) -> "Memo":
        """That at the start of a call."""
        return cls(jnp.zeros((pool.n_keys, 2), jnp.uint32), jnp.int32(0))

    def meeting(self, keys: jax.Array) -> tuple["Memo", jax.Array]:
        """The memo with these keys (m,), and the row of each: `n_keys` if there is none left."""
        words = jax.random.key_data(keys)
        if len(keys) > 1:
            return lax.scan(_with, self, words)
        memo, row = _with(self, words[0])
        return memo, row[None]


def _with(memo: Memo, words: jax.Array) -> tuple[Memo, Any]:
    rows = jnp.arange(len(memo.words), dtype=jnp.int32)
    is_same = (memo.words[:, 0] == words[0]) & (memo.words[:, 1] == words[1])
    row = jnp.where(is_same, rows, memo.n_met).min(initial=memo.n_met)
    kept = jnp.where((rows == row)[:, None], words[None], memo.words)
    return Memo(kept, jnp.clip(row + 1, memo.n_met, len(rows))), row
