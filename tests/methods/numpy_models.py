"""Models of one step in NumPy, which compile nothing, and the normal law's hazard."""

import numpy as np
from scipy import stats

import jaxips


def one_step(score, *args, n_draws=1):
    """`score(z, *args)` of standard normal z, (draws, particles)."""
    step = lambda rng, x, t, *args: score(rng.standard_normal((len(x), n_draws)).T, *args)
    start, last = lambda rng, n, *args: np.zeros(n), lambda x, t, *args: x
    return jaxips.ExternalModel(start, step, last, 1, args, batched=True)


def affine(z, mean, spread):
    return mean + spread * z[0]


def hazard(beta):
    return stats.norm.pdf(beta) / stats.norm.sf(beta)
