"""Overflow of two queues in tandem: `python -m experiments.examples.tandem_queues`.

Customers arrive at the first queue, and are lost if it is full. Once served they join the
second. From one customer in the second queue, does it overflow before it next empties?
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxips

ARRIVAL, FIRST_SERVICE, SECOND_SERVICE = 3.0, 2.0, 6.0
CAPACITY = 8  # Of the first queue.
MOVES = np.array([[1, 0], [-1, 1], [0, -1]])  # An arrival, a first service, a second service.


def rates(queues: Any) -> jax.Array:
    """The rate of each of the three moves."""
    possible = jnp.array([queues[0] < CAPACITY, queues[0] > 0, queues[1] > 0])
    return jnp.where(possible, jnp.array([ARRIVAL, FIRST_SERVICE, SECOND_SERVICE]), 0)


def jump(key: jax.Array, queues: jax.Array, t: jax.Array) -> jax.Array:
    """One step of the jump chain: time does not matter to the question."""
    return queues + jax.random.choice(key, MOVES, p=rates(queues))


def is_empty(queues: jax.Array, t: jax.Array) -> jax.Array:
    """Whether the second queue has emptied."""
    return queues[1] == 0


MODEL = jaxips.Model(
    init=lambda key: jnp.array([0, 1]),
    step=jump,
    score=lambda queues, t: queues[1],
    n_steps=10_000,
)


def exact(overflow: int) -> float:
    """The same probability, from the linear equations that it satisfies."""
    states = list(itertools.product(range(CAPACITY + 1), range(1, overflow)))
    matrix, hits = np.eye(len(states)), np.zeros(len(states))
    for i, state in enumerate(states):
        weights = np.asarray(rates(state), float)
        for move, chance in zip(MOVES, weights / weights.sum(), strict=True):
            after = tuple(state + move)
            if after in states:
                matrix[i, states.index(after)] -= chance
            elif after[1] == overflow:
                hits[i] += chance
    return float(np.linalg.solve(matrix, hits)[states.index((0, 1))])


def main() -> None:
    """Estimate the overflow at 8, and see how the paths that overflow get there."""
    result = jaxips.first_passage(0, MODEL, above=8, stop=is_empty, record=lambda queues, t: queues)
    print(result)
    print(f"exact: {exact(8):.5g}")
    print(f"levels: {result.levels}")
    longest = np.max(result.paths[:, :, 0], axis=0)
    print(f"An overflow takes {result.durations.mean():.1f} jumps on average, and the first queue")
    print(f"first builds up to {longest.mean():.1f} customers.")


if __name__ == "__main__":
    main()
