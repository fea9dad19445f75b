"""Simulators that read this module's globals, which tests change in the driver alone."""

import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass
class Knobs:
    sigma: float = 1.0
    unread: int = 0

    def reset(self):
        self.sigma = 1.0


SIGMA = 1.0
KNOBS = Knobs()
TABLE = {"far": np.ones(10)}
N_CALLS = 0
SEEN = []
BUFFER = np.zeros(1)


def walk(rng, x, t):
    return x + SIGMA * rng.normal()


def _push(x):
    return KNOBS.sigma * TABLE["far"][3] if x > 30 else 1.0


def odd_far_out(rng, x, t):
    return x + _push(x) * rng.normal()


def by_the_environment(rng, x, t):
    return x + float(os.environ.get("JAXIPS_TEST_SIGMA", 1)) * rng.normal()


def with_scratch(rng, x, t):
    global N_CALLS
    if t == 3:
        N_CALLS += 1
        SEEN.append(x)
    return x + rng.standard_normal(out=BUFFER)[0] * KNOBS.sigma


def own_coin(rng, x, t):
    return x + np.random.default_rng().integers(2)


def in_jax(rng, x, t):
    return x + float(jnp.asarray(rng.normal()) + jax.random.bits(jax.random.key(0), (3,))[1] % 7)


def logged(rng, x, t, log):
    with open(log, "a") as file:
        file.write(".")
    return x + rng.normal()
