"""The logarithm of a gamma variable as a function of a standard normal z.

Its tail is a quadrature with fixed nodes. The incomplete gamma function loops until it converges,
which takes several times as long to compile and to run, and makes a GPU wait for the host.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxips.engine.draws.quantiles import tail

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_NEGLIGIBLE = 14.0  # The logarithm of a factor by which one term outweighs another.
_HALLEY_STEPS = 2


def log_quantile(z: jax.Array, a: jax.Array) -> jax.Array:
    """For the shape a. The law of its tails is right to 1e-3 up to |z| = 6, and to 4e-3 at 8."""
    fixed_z, fixed_a = lax.stop_gradient((z, a))
    y = _solved(fixed_z, fixed_a)
    # Derivatives only guide the scout, so that in `a` is the one for a large shape.
    log_density = fixed_a * y - jnp.exp(y) - _log_factorial(fixed_a) + jnp.log(fixed_a)
    log_slope = -(fixed_z**2 + math.log(2 * math.pi)) / 2 - log_density
    slope = jnp.where(_is_large(a), lax.rsqrt(fixed_a), jnp.exp(jnp.minimum(log_slope, 20)))
    return y + (z - fixed_z) * slope + (a - fixed_a) / jnp.maximum(fixed_a, 1e-3)


def _is_large(a: jax.Array) -> jax.Array:
    """Where the density would lose more to rounding than the expansion does."""
    return a > (200 if a.dtype == jnp.float32 else 1e5)


def _log_factorial(a: jax.Array) -> jax.Array:
    """log Γ(a + 1), with its digits where a is small."""
    series = a * (-np.euler_gamma + a * (math.pi**2 / 12 - 0.4007 * a))
    return jnp.where(a < 0.02, series, lax.lgamma(a + 1))


def _mills_ratio(x: jax.Array, a: jax.Array, side: jax.Array) -> jax.Array:
    """The tail on a side (±1) of x, over the density of log x."""
    c, gap = _NEGLIGIBLE, side * (x - a)
    # Bounds on how far the logarithm must go for its density to fall by c.
    upward = 2 * c / (gap + jnp.sqrt(gap**2 + 2 * c * x))
    upward = jnp.log1p((c + a * upward) / x)
    downward = 4 * c / (2 * gap - c + jnp.sqrt((2 * gap - c) ** 2 + 8 * c * a))
    reach = side * jnp.where(side > 0, upward, jnp.minimum(downward, c / 2))

    along = lambda values: jnp.asarray(values, x.dtype).reshape(*[1] * x.ndim, -1)
    s = reach[..., None] * along((_NODES + 1) / 2)
    densities = jnp.exp(a[..., None] * s - x[..., None] * (jnp.exp(s) - 1))
    within = jnp.dot(densities, (_WEIGHTS / 2).astype(x.dtype), precision=lax.Precision.HIGHEST)
    end = x * jnp.exp(reach)  # Beyond it the density falls as an exponential.
    return side * (reach * within + jnp.exp(a * reach - end + x) / (end - a))


def _solved(z: jax.Array, shape: jax.Array) -> jax.Array:
    a, p = jnp.where(_is_large(shape), 1, shape), tail(z)
    side, log_factorial = jnp.where(z < 0, -1, 1).astype(z.dtype), _log_factorial(a)
    goal = jnp.log(p) + log_factorial - jnp.log(a)
    # Near zero the distribution function is x^a / Γ(a + 1), which is also a bound from below.
    lowest = (jnp.where(z < 0, jnp.log(p), jnp.log1p(-p)) + log_factorial) / a
    cube = 1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a))  # Wilson and Hilferty (1931).
    far = -goal + (a - 1) * jnp.log1p(jnp.maximum(-goal, 0))
    guess = jnp.where((z > 0) & (a < jnp.maximum(z / 4, 1)), far, a * cube**3)
    guess = jnp.maximum(jnp.log(jnp.maximum(guess, 1e-30)), lowest)
    is_tiny = lowest < -_NEGLIGIBLE

    def halley(_: Any, y: jax.Array) -> jax.Array:
        x = jnp.exp(y)
        ratio = _mills_ratio(x, a, side)
        excess = a * y - x + jnp.log(ratio) - goal
        bend = 1 + excess * (side * ratio * (a - x) + 1) / 2
        return y + side * excess * ratio / jnp.maximum(bend, 0.5)

    y = lax.fori_loop(0, _HALLEY_STEPS, halley, jnp.where(is_tiny, -_NEGLIGIBLE, guess))
    r = lax.rsqrt(shape)  # The Cornish–Fisher expansion, in powers of this.
    terms = (z**2 - 1) / 3 + r * ((z**3 - 7 * z) / 36 - r * (3 * z**4 + 7 * z**2 - 16) / 810)
    large = jnp.log(shape) + jnp.log1p(r * (z + r * terms))
    return jnp.where(_is_large(shape), large, jnp.where(is_tiny, lowest, y))
