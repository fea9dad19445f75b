import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxips.engine.draws.gamma import log_quantile


def test_both_tails_have_the_law_of_scipy(precision):
    z, a = np.meshgrid(np.linspace(-8, 8, 33), [0.3, 0.7, 1, 2, 7.5, 40, 199, 201, 3000])
    z, a = (jnp.asarray(x, precision) for x in (z, a))
    x = np.exp(np.asarray(jax.jit(log_quantile)(z, a), float))
    z, a = np.asarray(z, float), np.asarray(a, float)
    tails = np.where(z < 0, special.gammainc(a, x), special.gammaincc(a, x))
    assert np.all(abs(tails / stats.norm.sf(abs(z)) - 1) < np.where(abs(z) <= 6, 1e-3, 4e-3))
