"""Laws whose parameters are written into the model, as tables in z that SciPy fills in.

A search for a quantile takes several times as long to compile and to run as a look into a table.
Each function gives that of z, or None where its general form must serve.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxips.engine.generator.counts import FARTHEST, beta_above

Table = Callable[[jax.Array], jax.Array]

_CELLS = 64  # In a unit of z. A broken line through them is off by under 1e-4 in z.
_GRID = np.arange(-FARTHEST * _CELLS, FARTHEST * _CELLS + 1) / _CELLS
_SHAPES = 1e-3, 1e5  # Of a gamma law. SciPy's inverse is reliable between them.
_FIRST_TERM = -30  # A logarithm. Below it, the first term of the series is the whole law.
_MOST_COUNTS, _SKIRT = 2**13, 400  # In a table; and beyond where a normal law would end.


@functools.lru_cache(64)
def log_gamma(a: float) -> Table | None:
    """The logarithm of a gamma variable of this shape."""
    if not _SHAPES[0] <= a <= _SHAPES[1]:
        return None
    p, series = special.ndtr(-abs(_GRID)), (special.log_ndtr(_GRID) + special.gammaln(a + 1)) / a
    x = np.where(_GRID < 0, special.gammaincinv(a, p), special.gammainccinv(a, p))
    logs = np.log(x, out=series.copy(), where=series > _FIRST_TERM)
    rows = np.column_stack([logs[:-1], np.diff(logs) * _CELLS])

    def table(z: jax.Array) -> jax.Array:
        left = jnp.clip(jnp.floor(z * _CELLS), -FARTHEST * _CELLS, FARTHEST * _CELLS - 1)
        row = jnp.asarray(rows, z.dtype)[left.astype(jnp.int32) + len(rows) // 2]
        return row[..., 0] + row[..., 1] * (z - left / _CELLS)

    return table


def _counts(mean: float, variance: float, most: float, *tails: Callable) -> Table | None:
    """From the chances of a count up to k, and above k."""
    reach = FARTHEST * variance**0.5 + _SKIRT
    if not 2 * reach < _MOST_COUNTS or mean > 2**23:
        return None
    k = np.arange(max(int(mean - reach), 0), min(int(mean + reach), most))
    below, above = (tail(k) for tail in tails)
    edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    first, edges = k[0] + (edges < -FARTHEST).sum(), edges[abs(edges) <= FARTHEST]
    edges = np.append(edges, np.inf)
    return lambda z: first + jnp.searchsorted(edges.astype(z.dtype), z).astype(z.dtype)


@functools.lru_cache(64)
def poisson(rate: float) -> Table | None:
    """A Poisson count."""
    tails = (lambda k: special.pdtr(k, rate)), (lambda k: special.pdtrc(k, rate))
    return _counts(rate, rate, np.inf, *tails) if rate > 0 else None


@functools.lru_cache(64)
def binomial(n: float, p: float) -> Table | None:
    """The successes in n trials."""
    if not (1 <= n < np.inf and 0 < p < 1):
        return None
    n = int(n)
    tails = (lambda k: beta_above(k + 1, n - k, p)), (lambda k: special.betainc(k + 1, n - k, p))
    return _counts(n * p, n * p * (1 - p), n, *tails)
