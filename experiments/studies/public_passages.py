"""Passages that others have set. Each exact value is solved for here."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxips
from experiments.studies.hard_passages import Question, time_in_a_plane

# Müller and Brown (1979): the depth, the three coefficients and the centre of each term.
_TERMS = np.array(
    [
        [-200, -1, 0, -10, 1, 0],
        [-100, -1, 0, -10, 0, 0.5],
        [-170, -6.5, 11, -6.5, -0.5, 1.5],
        [15, 0.7, 0.6, 0.7, -1, 1],
    ]
)
_HOME, _GOAL, _RADIUS = np.array([-0.558, 1.441]), np.array([0.623, 0.028]), 0.1
_DT, _TEMPERATURE = 1e-4, 10
_SPREAD = (2 * _TEMPERATURE * _DT) ** 0.5


def _energy(point: jax.Array) -> jax.Array:
    depth, a, b, c, x0, y0 = _TERMS.T
    x, y = point[0] - x0, point[1] - y0
    return depth @ jnp.exp(a * x**2 + b * x * y + c * y**2)


def _downhill(point: jax.Array) -> jax.Array:
    return point - _DT * jax.grad(_energy)(point)


@functools.cache
def mueller_brown() -> Question:
    """The mean time from its deepest well to the second, by way of a third."""
    step = lambda key, x, t: _downhill(x) + _SPREAD * jax.random.normal(key, (2,))
    model = jaxips.Model(lambda key: _HOME, step, lambda x, t: jnp.linalg.norm(x - _GOAL), 1)
    home = lambda x, t: jnp.linalg.norm(x - _HOME) < _RADIUS
    is_there = lambda points: np.linalg.norm(points - _GOAL, axis=1) < _RADIUS
    steps = time_in_a_plane(_downhill, _SPREAD, _HOME, is_there, [(-1.6, 1.3), (-0.5, 2.2)])
    return Question(model, {"below": _RADIUS, "home": home, "dt": _DT}, _DT * steps)


_SPEEDS, _MOVES, _ROOM = np.array([3.0, 2, 6]), np.array([[1, 0], [-1, 1], [0, -1]]), 14


def _rates(queues: Any, xp: Any) -> Any:
    return _SPEEDS * xp.array([queues[0] < _ROOM, queues[0] > 0, True])


@functools.cache
def tandem() -> Question:
    """From the benchmarks of the tool FIG: whether the second queue fills before it empties."""
    states = list(itertools.product(range(_ROOM + 1), range(1, _ROOM)))
    moves, hits = np.zeros((len(states),) * 2), np.zeros(len(states))
    for i, state in enumerate(states):
        for rate, after in zip(rates := _rates(state, np), state + _MOVES, strict=True):
            hits[i] += rate / rates.sum() * (after[1] == _ROOM)
            if tuple(after) in states:
                moves[i, states.index(tuple(after))] += rate / rates.sum()
    step = lambda key, x, t: x + jax.random.choice(key, _MOVES, p=_rates(x, jnp))
    model = jaxips.Model(lambda key: jnp.array([0, 1]), step, lambda x, t: x[1], 100_000)
    exact = np.linalg.solve(np.eye(len(states)) - moves, hits)[states.index((0, 1))]
    return Question(model, {"above": _ROOM, "stop": lambda x, t: x[1] == 0}, float(exact))
