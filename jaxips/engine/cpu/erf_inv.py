"""The inverse error function, which is most of the cost of a normal draw on a CPU.

XLA picks among several polynomials for each element, and takes float64 logarithms one at a
time. One polynomial covers the whole range here, to a relative error of 1e-6 in float32 and
1e-12 in float64.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.cpu.fence import apart
from jaxips.engine.cpu.polynomials import interpolated, log

# With w = −log(1 − x²), erf_inv(x) / x is smooth in w / (w + _SHIFT), up to the last x below 1.
_SHIFT = 12.0  # It needs the fewest terms.


def _ratio(squeezed: np.ndarray) -> np.ndarray:
    from scipy import special  # It is slow to import, and only a normal draw needs it.

    log_rest = _SHIFT * squeezed / (squeezed - 1)
    x = np.sqrt(-np.expm1(log_rest))
    return special.erfcinv(np.exp(log_rest) / (1 + x)) / x


@jax.custom_jvp
@jax.jit  # So that it is traced once, however many draws a step makes.
def erf_inv(x: jax.Array) -> jax.Array:
    """`lax.erf_inv`, for float32 and float64."""
    info, rest = jnp.finfo(x.dtype), (1 - x) * (1 + x)
    squeeze = lambda log_rest: log_rest / (log_rest - _SHIFT)
    squeezed, most = lambda: squeeze(log((1 - x) * (1 + x))), squeeze(math.log(info.eps))
    if info.bits == 32:
        ratio = interpolated(_ratio, 0, most, 11, squeezed())
    else:  # In one loop, the work on an element is too long for a CPU to overlap with the next.
        ratio = interpolated(_ratio, 0, most, 27, apart(squeezed))
    return x * jnp.where(rest > 0, ratio, jnp.where(rest == 0, jnp.inf, jnp.nan))


erf_inv.defjvps(lambda dx, y, x: dx * (math.sqrt(math.pi) / 2) * lax.exp(y * y))
