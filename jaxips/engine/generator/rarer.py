"""The rarer of NumPy's samplers of one number, as functions of standard normal numbers.

Those with no quantile function at hand take several, on a last axis of z.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.generator import counts, quantiles
from jaxips.engine.generator.counts import FARTHEST, UNBOUNDED, Counts

_ANGLES = 2**14  # In a table of the von Mises law, which is then right to 1e-4 of any tail.


def _ends(log_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the mass up to each entry, and of that from it on."""
    log_masses = log_masses - special.logsumexp(log_masses)
    return np.logaddexp.accumulate(log_masses), np.logaddexp.accumulate(log_masses[::-1])[::-1]


@functools.lru_cache(maxsize=64)
def _urn(good: int, bad: int, n: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The first count within reach, and the `_ends` of the law from there."""
    mean = n * good / max(good + bad, 1)
    reach = (FARTHEST + 3) * math.sqrt(min(n, good, bad, good + bad - n)) / 2
    first, last = max(n - bad, math.floor(mean - reach), 0), min(n, good, math.ceil(mean + reach))
    k = np.arange(first, last, dtype=float)
    ratios = np.log((good - k) * (n - k) / ((k + 1) * (bad - n + k + 1)))
    return first, *_ends(np.append(0, np.cumsum(ratios)))


def _from_an_urn(z: float, good: float, bad: float, n: float) -> int:
    first, below, above = _urn(int(good), int(bad), int(n))
    log_tail = special.log_ndtr(-abs(z))
    if z < 0:
        return first + int(np.searchsorted(below, log_tail))
    return first + len(above) - 1 - int(np.searchsorted(above[::-1], log_tail, "right"))


def hypergeometric(z: Any, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
    """From a table of the law."""
    return np.asarray(np.frompyfunc(_from_an_urn, 4, 1)(z, ngood, nbad, nsample), np.int64)


def zipf(z: Any, a: Any, size: Any = None) -> Any:
    """By search. NumPy draws again where a count would not fit its type."""
    beyond = lambda k, a: special.zeta(a, k + 1.0) - special.zeta(a, 2.0**63)
    sf = lambda k, a: beyond(k, a) / beyond(0, a)
    cdf = lambda k, a: 1 - sf(k, a)
    guess = np.exp(np.minimum(quantiles.standard_exponential(z) / (a - 1), 43))
    return counts.quantile(z, Counts(guess, 0, 0, UNBOUNDED, cdf, sf, (a,)))


@functools.lru_cache(maxsize=64)
def _angles(kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """Angles up to 0, and the mass below each."""
    widest = 2 * math.asin(min((FARTHEST + 3) / 2 / math.sqrt(kappa + 1e-300), 1))
    edges = np.linspace(-widest, 0, _ANGLES + 1)
    below, _ = _ends(-2 * kappa * np.sin((edges[1:] + edges[:-1]) / 4) ** 2)
    return edges, np.append(0, np.exp(below) / 2)


def _angle(z: float, kappa: float) -> float:
    edges, below = _angles(kappa)
    return math.copysign(np.interp(counts.tail_of(z), below, edges), z)


def vonmises(z: Any, mu: Any, kappa: Any, size: Any = None) -> Any:
    """From a table of the law about 0, turned by mu."""
    angle = mu + np.asarray(np.frompyfunc(_angle, 2, 1)(z, kappa), float)
    return np.where(abs(angle) > math.pi, (angle + math.pi) % (2 * math.pi) - math.pi, angle)


def wald(z: Any, mean: Any, scale: Any, size: Any = None) -> Any:
    """A normal number gives two roots, whose product is the mean's square. Another picks one."""
    half = mean * z[..., 0] ** 2 / (2 * scale)
    ratio = 1 + half + np.sqrt(half * (half + 2))
    return mean * np.where(special.ndtr(-z[..., 1]) < 1 / (1 + ratio), ratio, 1 / ratio)


def logseries(z: Any, p: Any, size: Any = None) -> Any:
    """A geometric count, whose chance of ending is 1 − p to a uniform power."""
    log_end = special.ndtr(z[..., 0]) * np.log1p(-p)
    log_go_on = np.where(log_end < -1, np.log1p(-np.exp(log_end)), np.log(-np.expm1(log_end)))
    return np.floor(1 - quantiles.standard_exponential(z[..., 1]) / log_go_on)


def noncentral_chisquare(z: Any, df: Any, nonc: Any, size: Any = None) -> Any:
    """A central one, with a Poisson number of pairs of degrees more."""
    return quantiles.chisquare(z[..., 0], df + 2.0 * quantiles.poisson(z[..., 1], nonc / 2))


def noncentral_f(z: Any, dfnum: Any, dfden: Any, nonc: Any, size: Any = None) -> Any:
    """Its ratio to a central one."""
    above = noncentral_chisquare(z, dfnum, nonc) * dfden
    return above / (quantiles.chisquare(-z[..., 2], dfden) * dfnum)


_ALL = (hypergeometric, zipf, vonmises, wald, logseries, noncentral_chisquare, noncentral_f)
RARER: dict[str, Callable[..., Any]] = {function.__name__: function for function in _ALL}
N_NUMBERS = {"wald": 2, "logseries": 2, "noncentral_chisquare": 2, "noncentral_f": 3}


def sampler_of(name: str) -> Callable[..., Any]:
    """The function of any sampler of one number."""
    return quantiles.QUANTILES.get(name) or RARER[name]
