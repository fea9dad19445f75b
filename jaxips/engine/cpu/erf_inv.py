"""The inverse error function, which is most of the cost of a normal draw on a CPU.

XLA picks among several polynomials for each element, and takes float64 logarithms one at a
time. One polynomial covers the whole range here, to a relative error of 1e-6 in float32 and
1e-12 in float64.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, chebyshev

from jaxips.engine.cpu.fence import apart

# erf_inv(x) / x is smooth in s = sqrt(_SHIFT − log(1 − x²)), right up to the last x below 1.
_SHIFT = 3.0


def _ratio(s: np.ndarray) -> np.ndarray:
    from scipy import special  # It is slow to import, and only a normal draw needs it.

    log_rest = _SHIFT - s**2
    x = np.sqrt(-np.expm1(log_rest))
    return special.erfcinv(np.exp(log_rest) / (1 + x)) / x


@functools.cache
def _terms(function: Callable[..., Any], low: float, high: float, degree: int) -> list[float]:
    return chebyshev.cheb2poly(Chebyshev.interpolate(function, degree, (low, high)).coef).tolist()


def _interpolated(
    function: Callable[..., Any], low: float, high: float, degree: int, x: jax.Array
) -> jax.Array:
    """The polynomial through a NumPy function at Chebyshev's points in [low, high], at x."""
    terms: list[Any] = _terms(function, low, high, degree)
    x = (x - (high + low) / 2) * (2 / (high - low))
    # Estrin's scheme, whose short chains of dependence keep the vector units busy.
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [a + b * x for a, b in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


def _log(y: jax.Array) -> jax.Array:
    """The logarithm of a normal number, as that of a power of two times one in [1, 2)."""
    info, whole = jnp.finfo(y.dtype), f"int{8 * y.dtype.itemsize}"
    one = np.ones((), y.dtype).view(whole)
    excess = y.view(whole) - one
    mantissa = ((excess & (2**info.nmant - 1)) + one).view(y.dtype)
    power = (excess >> info.nmant).astype(jnp.int32).astype(y.dtype)
    return power * math.log(2) + _interpolated(np.log, 1, 2, 7 if info.bits == 32 else 17, mantissa)


@jax.custom_jvp
@jax.jit  # So that it is traced once, however many draws a step makes.
def erf_inv(x: jax.Array) -> jax.Array:
    """`lax.erf_inv`, for float32 and float64."""
    info, rest = jnp.finfo(x.dtype), (1 - x) * (1 + x)
    span = math.sqrt(_SHIFT), math.sqrt(_SHIFT - math.log(info.eps))
    root = lambda: jnp.sqrt(_SHIFT - _log((1 - x) * (1 + x)))
    if info.bits == 32:
        ratio = _interpolated(_ratio, *span, 13, root())
    else:  # In one loop, the work on an element is too long for a CPU to overlap with the next.
        ratio = _interpolated(_ratio, *span, 37, apart(root))
    return x * jnp.where(rest > 0, ratio, jnp.where(rest == 0, jnp.inf, jnp.nan))


erf_inv.defjvps(lambda dx, y, x: dx * (math.sqrt(math.pi) / 2) * lax.exp(y * y))
