"""The paths that made it, drawn again from the keys of their legs.

Keeping every step of every particle would take N × n_steps states, and most are never wanted.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine import memory
from jaxips.engine.traced.template import TIME, tracing
from jaxips.methods.passage import legs
from jaxips.methods.passage.legs import Course, Leg
from jaxips.pytree import Fixed
from jaxips.results.conditional import History, ancestors


@functools.partial(jax.jit, static_argnames=("n_times", "impl"))
def _replay(course: Course, record: Fixed, lines: Leg, n_times: int, impl: Any) -> Any:
    """Records (times, paths, ...) along `lines`, whose leaves are (legs + 1, paths, ...)."""

    def one_path(line: Leg) -> Any:
        ends = line.progress.time
        end_of = lambda k: jax.tree.map(lambda x: x[k], line.state)

        def step(state: Any, t: jax.Array) -> tuple[Any, Any]:
            k = jnp.minimum(jnp.searchsorted(ends, t + 1), len(ends) - 1)
            moved = course.move(jax.random.wrap_key_data(line.key_data[k], impl=impl), state, t)
            # A leg ends on the state that it did end on, whatever the rounding here.
            moved = jax.lax.cond(t + 1 >= ends[k], lambda: end_of(k), lambda: moved)
            return moved, record.value(state, jnp.minimum(t, ends[-1]))

        return jax.lax.scan(step, end_of(0), jnp.arange(n_times, dtype=jnp.int32))[1]

    return jax.vmap(one_path, in_axes=1, out_axes=1)(lines)


def paths_of_hits(
    key: jax.Array, course: Course, record: Any, history: History, max_paths: int
) -> tuple[Any, np.ndarray]:
    """The records along some hits of a run that kept its legs, and the time each one took."""
    hits = np.flatnonzero(np.asarray(history.records.progress.fate[-1]) == legs.HIT)
    n_paths = min(max_paths, hits.size)
    hits = hits[(2 * np.arange(n_paths) + 1) * hits.size // (2 * n_paths)]
    indices = ancestors(history.parents)[:, hits]
    lines = jax.tree.map(lambda x: x[np.arange(len(x))[:, None], indices], history.records)
    durations = np.asarray(lines.progress.time[-1])
    n_times = int(durations.max()) + 1
    with tracing("record"):
        state = jax.tree.map(lambda x: x[0, 0], lines.state)
        size = memory.size_of(jax.eval_shape(lambda x, t: record(x, t), state, TIME))
    memory.require(n_paths, 4 * n_times * size, recording=True)
    padded = 2 ** (n_times - 1).bit_length()  # Few lengths, so few compilations.
    paths = _replay(course, Fixed(record), lines, padded, jax.random.key_impl(key))
    return jax.tree.map(lambda x: x[:n_times], paths), durations
