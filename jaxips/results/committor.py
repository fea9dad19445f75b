"""The committor of a passage, kept as plain arrays so that it can be saved and pickled."""

from typing import Any

import jax
import numpy as np

from jaxips.results.cells import Grid, Star, Table, heights


def packed(table: Table | None, above: float, below: float) -> dict[str, Any] | None:
    """A table of log chances, and the bounds that turn a score into the height of its places."""
    if table is None:
        return None
    grid = {"axes": table.grid.axes, "edges": table.grid.edges}
    grid |= {"rarities": table.grid.rarities} if isinstance(table.grid, Star) else {}
    return {"grid": grid, "log_chances": table.values, "bounds": (above, below)}


def table_of(committor: dict[str, Any] | None) -> Table:
    """The table again."""
    if committor is None:
        raise ValueError(
            "This result has no committor. Pilots learn one when they reach the event, but not "
            "for a mean time that is timed directly."
        )
    grid = committor["grid"]
    return Table((Star if "rarities" in grid else Grid)(**grid), committor["log_chances"])


def _numbers(states: Any) -> np.ndarray:
    leaves = jax.tree.leaves(states, lambda x: type(x) is list and _is_flat(x))
    arrays = [np.atleast_1d(x) for x in leaves if not _is_key(x)]
    arrays = [x.reshape(len(x), -1) for x in arrays if x.dtype.kind in "biuf"]
    if len({len(x) for x in arrays}) != 1:
        raise ValueError(
            "states must hold arrays of numbers with one first axis of particles, but their "
            f"lengths are {[len(x) for x in arrays]}."
        )
    return np.hstack(arrays, dtype=float)


def _is_flat(items: list[Any]) -> bool:
    return all(isinstance(x, int | float) for x in items)


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


class HasCommittor:
    """What the results of passages share."""

    _committor: Any

    def committor(self, states: Any, scores: Any = None) -> np.ndarray:
        """The chance of reaching the level first from each state, as the pilots learned it.

        It is constant on small cells, and holds only where the paths to the event go.

        Args:
            states: A batch of states, whose arrays have a first axis of particles.
            scores: Their scores, or their importances if the call had an `importance`. They are
                needed only if the state is too large to give them away.
        """
        table, numbers = table_of(self._committor), _numbers(states)
        is_used = np.asarray(table.grid.axes.any(1))
        if is_used[0] and scores is None:
            raise ValueError("This committor depends on the score. Pass scores= with the states.")
        if is_used[1 + numbers.shape[1] :].any():
            raise ValueError(
                f"Each of these states has {numbers.shape[1]} numbers, and the model's have more. "
                "Pass whole states, with a first axis of particles."
            )
        values = np.broadcast_to(np.asarray(0 if scores is None else scores, float), len(numbers))
        return np.exp(
            table(np.column_stack([heights(values, *self._committor["bounds"]), numbers]))
        )
