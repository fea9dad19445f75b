"""NumPy's samplers as increasing functions of a standard normal z.

Each takes the arguments of the `Generator` method of its name. An upper tail is computed from
Φ(−z), since Φ(z) rounds to 1 beyond z ≈ 8.3.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.generator import counts
from jaxips.engine.generator.counts import FARTHEST, UNBOUNDED, Counts, beta_above, tail_of

_BELOW_ONE = 1 - 2.0**-53
_TINY = 1e-300

QUANTILES: dict[str, Callable[..., Any]] = {}


def _sampler(quantile: Callable[..., Any]) -> Callable[..., Any]:
    QUANTILES[quantile.__name__] = quantile
    return quantile


def _by_side(z: Any, lower: Callable[..., Any], upper: Callable[..., Any], *shapes: Any) -> Any:
    """Invert the tail that z is in. Inverses are dear, so each number gets only one."""
    if isinstance(z, float):
        return (lower if z < 0 else upper)(*shapes, tail_of(z))
    z, *rest = np.broadcast_arrays(z, *shapes)
    values = np.empty(z.shape)
    for side, inverse in ((z < 0, lower), (z >= 0, upper)):
        values[side] = inverse(*(x[side] for x in rest), tail_of(z[side]))
    return values


@_sampler
def standard_normal(z: Any, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
    """z itself."""
    return z


@_sampler
def normal(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    """An affine map."""
    return loc + scale * z


@_sampler
def lognormal(z: Any, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
    """Its exponential."""
    return np.exp(mean + sigma * z)


@_sampler
def random(z: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
    """Φ(z), which like NumPy's own number is never 1."""
    top = _BELOW_ONE if dtype is np.float64 else 1 - float(np.finfo(dtype).epsneg)
    if isinstance(z, float):
        return min(math.erfc(-max(z, -FARTHEST) / math.sqrt(2)) / 2, top)
    return np.minimum(special.ndtr(np.maximum(z, -FARTHEST)), top)


@_sampler
def uniform(z: Any, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    """An affine map of Φ(z)."""
    return low + (high - low) * random(z)


@_sampler
def integers(
    z: Any, low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> Any:
    """Equal parts of Φ(z)."""
    count = n_integers(low, high, endpoint=endpoint)
    index = np.minimum(np.floor(count * random(z)), count - 1).astype(np.int64)
    # In unsigned words the sum is exact, and wraps back when it is cast to the wanted type.
    first = np.asarray(0 if high is None else low).astype(np.uint64)
    total = np.add(first, index.astype(np.uint64))
    return total.astype(dtype or np.int64)


def n_integers(
    low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> Any:
    """How many values `integers` chooses among."""
    low, high = (0, low) if high is None else (low, high)
    if isinstance(low, int) and isinstance(high, int):
        return high - low + endpoint
    as_ints = np.frompyfunc(int, 1, 1)  # Exact, whatever their types.
    return np.asarray(as_ints(high) - as_ints(low) + endpoint, float)


@_sampler
def standard_exponential(
    z: Any, size: Any = None, dtype: Any = None, method: Any = None, out: Any = None
) -> Any:
    """−log Φ(−z)."""
    return -special.log_ndtr(-z)


@_sampler
def exponential(z: Any, scale: Any = 1.0, size: Any = None) -> Any:
    """A multiple of the standard one."""
    return scale * standard_exponential(z)


@_sampler
def pareto(z: Any, a: Any, size: Any = None) -> Any:
    """NumPy's starts at 0."""
    return np.expm1(standard_exponential(z) / a)


@_sampler
def weibull(z: Any, a: Any, size: Any = None) -> Any:
    """A power of an exponential. NumPy gives 0 for a = 0."""
    return (a != 0) * standard_exponential(z) ** (1 / (a + (a == 0)))


@_sampler
def rayleigh(z: Any, scale: Any = 1.0, size: Any = None) -> Any:
    """The root of an exponential."""
    return scale * np.sqrt(2 * standard_exponential(z))


@_sampler
def power(z: Any, a: Any, size: Any = None) -> Any:
    """A root of Φ(z)."""
    return np.exp(special.log_ndtr(z) / a)


@_sampler
def gumbel(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    """The law of maxima."""
    return loc - scale * np.log(-special.log_ndtr(np.minimum(z, FARTHEST)))


@_sampler
def laplace(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    """An exponential on each side."""
    return loc - scale * np.sign(z) * (special.log_ndtr(-abs(z)) + math.log(2))


@_sampler
def logistic(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    """The log odds of Φ(z)."""
    return loc + scale * (special.log_ndtr(z) - special.log_ndtr(-z))


@_sampler
def standard_cauchy(z: Any, size: Any = None) -> Any:
    """A cotangent of the tail."""
    return np.sign(z) / np.tan(math.pi * tail_of(z))


@_sampler
def triangular(z: Any, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    """A root on each side of the mode."""
    below, above, base = special.ndtr(z), special.ndtr(-z), right - left
    rising = left + np.sqrt(below * base * (mode - left))
    falling = right - np.sqrt(above * base * (right - mode))
    return np.where(rising < mode, rising, falling)


@_sampler
def standard_gamma(z: Any, shape: Any, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
    """NumPy gives 0 for a shape of 0."""
    return (shape != 0) * _by_side(
        z, special.gammaincinv, special.gammainccinv, shape + (shape == 0)
    )


@_sampler
def gamma(z: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    """A multiple of the standard one."""
    return scale * standard_gamma(z, shape)


@_sampler
def chisquare(z: Any, df: Any, size: Any = None) -> Any:
    """A gamma law."""
    return 2 * standard_gamma(z, df / 2)


@_sampler
def beta(z: Any, a: Any, b: Any, size: Any = None) -> Any:
    """SciPy's inverse gives up in some far tails, where the first term of the series is exact.

    It also stops at the least normal float, where NumPy goes on to 0.
    """
    near_end = lambda a, b, log_tail: np.exp((log_tail + np.log(a) + special.betaln(a, b)) / a)
    value = _by_side(z, special.betaincinv, special.betainccinv, a, b)
    if np.all(value > _TINY):
        return value
    low, high = near_end(a, b, special.log_ndtr(z)), 1 - near_end(b, a, special.log_ndtr(-z))
    return np.where(value > _TINY, value, np.where(np.isnan(value) & (z >= 0), high, low))


@_sampler
def f(z: Any, dfnum: Any, dfden: Any, size: Any = None) -> Any:
    """The odds of a beta law."""
    return dfden / dfnum * beta(z, dfnum / 2, dfden / 2) / beta(-z, dfden / 2, dfnum / 2)


@_sampler
def standard_t(z: Any, df: Any, size: Any = None) -> Any:
    """Its square is an F law. The two sides' tails together are the tail of that."""
    folded = -special.ndtri(np.minimum(2 * tail_of(z), _BELOW_ONE))
    return np.sign(z) * np.sqrt(f(folded, 1, df))


@_sampler
def geometric(z: Any, p: Any, size: Any = None) -> Any:
    """An exponential, rounded up."""
    return np.clip(np.ceil(standard_exponential(z) / -np.log1p(-p)), 1, 2.0**63 - 1024)


@_sampler
def poisson(z: Any, lam: Any = 1.0, size: Any = None) -> Any:
    """By search."""
    cdf, sf = lambda k, x: special.gammaincc(k + 1, x), lambda k, x: special.gammainc(k + 1, x)
    return counts.quantile(z, Counts(lam, lam**0.5, 1, UNBOUNDED, cdf, sf, (lam,)))


@_sampler
def binomial(z: Any, n: Any, p: Any, size: Any = None) -> Any:
    """By search."""
    n = int(n) if np.ndim(n) == 0 else n.astype(np.int64)
    cdf = lambda k, n, p: beta_above(k + 1, n - k, p)
    sf = lambda k, n, p: special.betainc(k + 1, n - k, p)
    return counts.quantile(
        z, Counts(n * p, (n * p * (1 - p)) ** 0.5, 1 - 2 * p, n, cdf, sf, (n, p))
    )


@_sampler
def negative_binomial(z: Any, n: Any, p: Any, size: Any = None) -> Any:
    """By search."""
    cdf, sf = lambda k, n, p: special.betainc(n, k + 1, p), lambda k, n, p: beta_above(n, k + 1, p)
    moments = n * (1 - p) / p, (n * (1 - p)) ** 0.5 / p, (2 - p) / p
    return counts.quantile(z, Counts(*moments, UNBOUNDED, cdf, sf, (n, p)))
