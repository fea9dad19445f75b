"""A walk that reaches its event upwards or downwards, and the stored answer for it.

`python -m tests.steering.two_ways FILE` writes such a sample. Never write an old one again.
"""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxips

STEPS, LEVEL, LEAN = 4, 10.0, 0.925  # The way down is a tenth of the whole.
EDGES = np.array([LEVEL, LEVEL / LEAN]) / math.sqrt(STEPS)  # Of the ways, in standard deviations.
EXACT = stats.norm.sf(EDGES).sum()


def step(key, x, t, sigma):
    return x + sigma * jax.random.normal(key)


def score(x, t, sigma):
    return jnp.maximum(x, -LEAN * x)


def position(x, t):
    return x


MODEL = jaxips.Model(lambda key, sigma: 0.0, step, score, STEPS, (1.0,))


def estimate(**options):
    return jaxips.estimate(0, MODEL, above=LEVEL, record=position, **options)


if __name__ == "__main__":
    jaxips.save(sys.argv[1], estimate(rel_error=0.1, method="steering"))
