"""Making sure that each row of a batch moves by the numbers that its particle is weighed by.

A batched model may hand the rows of a draw to other particles, as when it sorts them, or draws for
only some. A batch of one has no such freedom. So a few rows are moved again by themselves, and a
batch that they belie is made one row at a time.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.tape import Places, Tape

_ROWS_FOR_A_WITNESS, _MOST_WITNESSES = 64, 8
_ROWS_IF_COARSE, _MOST_IF_COARSE = 16, 16  # Where a wrong number often gives the right state.
_FEWEST_IN_A_BATCH = 16  # With fewer, a witness would add much to the steps.
_ROUNDING = 1e-12  # Relative. A product of matrices rounds by how many rows it has.
# An adaptive solver couples the rows within its tolerance. That passes up to this share of what
# other numbers would do, and each part of the state feels at least this share of the most.
_NOTICED = 0.01

# From a generator, the parents (None at the start) and their rows in the batch, the new states.
Move = Callable[[np.random.Generator, Any, np.ndarray], Any]


class Feed(NamedTuple):
    """The numbers of some particles for one call of `init` or `step`."""

    places: Places
    z: np.ndarray  # (particles, width)
    singly: bool = False  # Whether a batch is known to need one call for each row.
    taken: np.ndarray | None = None  # Like z, if particles that move alone mark what they take.

    def generator(self, seed: Any, row: int | None) -> FedGenerator:
        """That of one particle, or with no `row` that of them all as a batch."""
        z, n = (self.z, len(self.z)) if row is None else (self.z[row], None)
        taken = None if self.taken is None else self.taken[row]
        return FedGenerator(np.random.PCG64(seed), Tape(self.places, z, n, taken))

    def of_rows(self, rows: Any) -> "Feed":
        """The feed of a smaller batch."""
        return self._replace(z=self.z[rows], taken=None)

    @property
    def goes_singly(self) -> bool:
        """Whether a batch is moved one row at a time from the start."""
        return bool(self.z.size) and (self.singly or len(self.z) < _FEWEST_IN_A_BATCH)


def filled(states: Any, n: int) -> Any:
    """A copy of a batch of n, in which a scalar is shared by all the rows."""
    return jax.tree.map(lambda x: np.array(x) if np.ndim(x) else np.full(n, x), states)


def _part(move: Move, feed: Feed, seed: Any, parents: Any, rows: np.ndarray) -> Any:
    """Move some rows by `feed`, which is theirs alone. The model gets copies."""
    return move(feed.generator(seed, None), jax.tree.map(lambda x: x[rows], parents), rows)


def _numbers(states: Any, rows: Any = slice(None)) -> np.ndarray:
    """(rows, numbers), all finite."""
    leaves = [x[rows] for x in jax.tree.leaves(states) if x.dtype.kind in "biufc"]
    parts = [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    table = np.concatenate([x.reshape(len(x), -1) for x in parts], 1, dtype=float)
    return np.nan_to_num(table, nan=0.5, posinf=1e300, neginf=-1e300)


def _witnesses(z: np.ndarray, moved: Any) -> np.ndarray:
    """Rare branches lie at the extremes, of the state or of the draws. Others are as if random."""
    count = min(max(len(z) // _ROWS_FOR_A_WITNESS, 1), _MOST_WITNESSES)
    numbers = _numbers(moved)
    some = np.sort(numbers[: _ROWS_IF_COARSE * _MOST_IF_COARSE], 0)
    ties = (some[1:] == some[:-1]).mean(0)
    if ((ties > 0.5) & (ties < 1)).any():
        count = min(max(len(z) // _ROWS_IF_COARSE, 1), _MOST_IF_COARSE)
    column = numbers[:, int(abs(z[0, 0]) * 2**20) % numbers.shape[1]]
    extremes = [column.argmax(), column.argmin(), abs(z).max(1).argmax()]
    anywhere = (abs(z[:_MOST_IF_COARSE, 0]) * 2**20).astype(int) % len(z)
    mixed = [extremes[0], anywhere[-1], *extremes[1:], *anywhere[:-1]]
    return np.array(mixed[:count])


def own_their_numbers(move: Move, feed: Feed, parents: Any, moved: Any) -> tuple[bool, int]:
    """Whether some rows of `moved` come out the same apart from the rest; and the rows moved."""
    with np.errstate(all="ignore"):
        rows = _witnesses(feed.z, moved)
        within = _numbers(moved, rows)
    apart = _numbers(_part(move, feed.of_rows(rows), 0, parents, rows))
    if apart.shape != within.shape:
        return False, len(rows)
    gaps = np.maximum(abs(apart - within) - _ROUNDING * abs(within), 0).max(0)
    if not gaps.any():
        return True, len(rows)
    others = _numbers(_part(move, feed.of_rows(rows - 1), 0, parents, rows))
    effects = abs(others - apart).max(0) if others.shape == apart.shape else 0 * gaps
    allowed = _NOTICED * np.maximum(effects, _NOTICED * effects.max())
    return bool((gaps <= allowed).all()), 2 * len(rows)


def move_batch(
    move: Move, feed: Feed, parents: Any, seeds: Callable[[int], Iterable[Any]]
) -> tuple[Any, int]:
    """The new states, and the moves made beyond one a row. `seeds(n)` are the first n rows'."""
    everyone, n_extra = np.arange(len(feed.z)), 0
    if not feed.goes_singly:
        (seed,) = seeds(1)
        rng = feed.generator(seed, None)
        moved = move(rng, jax.tree.map(np.copy, parents), everyone)
        if not feed.z.size:
            return moved, 0
        # What was left alone cannot be drawn again for a few rows, so nothing could be compared.
        if rng.tape.fed_all:
            is_sound, n_extra = own_their_numbers(move, feed, parents, moved)
            if is_sound:
                return moved, n_extra
        n_extra += len(everyone)
    parts = [
        _part(move, feed.of_rows(row), seed, parents, row)
        for row, seed in zip(everyone[:, None], seeds(len(everyone)), strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), n_extra
