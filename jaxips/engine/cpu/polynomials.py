"""exp and log by polynomials, since XLA's are slow on a CPU, above all in float64."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from jaxips.engine.cpu.fence import on_cpu

# log 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LOG_2 = 355 / 512, -2.1219444005469058277e-4


def _evaluated(terms: list[Any], x: jax.Array) -> jax.Array:
    """Σ terms[k] x^k by Estrin's scheme, whose short chains keep the vector units busy."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [a + b * x for a, b in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


@functools.cache
def _terms(function: Callable[..., Any], low: float, high: float, degree: int) -> list[float]:
    return chebyshev.cheb2poly(Chebyshev.interpolate(function, degree, (low, high)).coef).tolist()


def interpolated(
    function: Callable[..., Any], low: float, high: float, degree: int, x: jax.Array
) -> jax.Array:
    """The polynomial through a NumPy function at Chebyshev's points in [low, high], at x."""
    centred = x * (2 / (high - low)) - (high + low) / (high - low)
    return _evaluated(_terms(function, low, high, degree), centred)


def log(y: jax.Array) -> jax.Array:
    """The logarithm of a normal number, to within 2e-7 in float32 and 1e-13 in float64."""
    info, whole = jnp.finfo(y.dtype), f"int{8 * y.dtype.itemsize}"
    one = np.ones((), y.dtype).view(whole)
    excess = y.view(whole) - one
    mantissa = ((excess & (2**info.nmant - 1)) + one).view(y.dtype)
    power = (excess >> info.nmant).astype(jnp.int32).astype(y.dtype)
    return power * math.log(2) + interpolated(np.log, 1, 2, 7 if info.bits == 32 else 15, mantissa)


@jax.custom_jvp
def exp(x: jax.Array) -> jax.Array:
    """exp of a number that is at most 0, to within two units in the last place."""
    if not on_cpu():
        return jnp.exp(x)
    info, whole = jnp.finfo(x.dtype), f"int{8 * x.dtype.itemsize}"
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * _LOG_2[0] - power * _LOG_2[1]
    later = [1 / math.factorial(k) for k in range(1, 8 if info.bits == 32 else 14)]
    # The sum has the exponent of 2^power as its last bits.
    scale = ((power + (2.0**info.nmant + 1 - info.minexp)).view(whole) << info.nmant).view(x.dtype)
    return jnp.where(x > math.log(info.tiny), (1 + rest * _evaluated(later, rest)) * scale, 0)


exp.defjvps(lambda dx, y, x: dx * y)
