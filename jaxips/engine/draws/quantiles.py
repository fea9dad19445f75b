"""Laws as increasing functions of a standard normal z, right in both tails.

Φ(z) rounds to 1 in float32 beyond z ≈ 5.4, so each upper tail is computed from Φ(−z).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special

_MOST_SUMMED = 50.0**2  # The variance of a count. Beyond it the expansion is good to 1e-3 at 7σ.
_AT_THE_MODE = 1e15  # The unit of the terms, which keeps float32 from underflowing in a tail.


def tail(z: jax.Array) -> jax.Array:
    """Φ(−|z|), kept above zero."""
    return jnp.maximum(lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2, jnp.finfo(z.dtype).tiny)


def _signed(z: jax.Array) -> jax.Array:
    """Φ(−|z|) with the right derivative at zero, where that of |z| is one-sided."""
    return jnp.where(z >= 0, tail(z), tail(jnp.where(z < 0, z, -1)))


def uniform(z: jax.Array) -> jax.Array:
    """Uniform on (0, 1). It ends where JAX's own sampler does, so that 1 − u is never zero."""
    p = _signed(z)
    return jnp.where(z < 0, p, jnp.minimum(1 - p, 1 - jnp.finfo(z.dtype).eps))


def word(z: jax.Array) -> jax.Array:
    """Uniform on the whole numbers of 32 bits."""
    low = (tail(z) * 2.0**32).astype(jnp.uint32)
    return jnp.where(z < 0, low, ~low)


def coin(z: jax.Array, chance: jax.Array) -> jax.Array:
    """Whether a uniform number is below `chance`."""
    return jnp.where(z < 0, tail(z) < chance, tail(z) > 1 - chance)


def exponential(z: jax.Array) -> jax.Array:
    """−log Φ(−z)."""
    p = _signed(z)
    return jnp.where(z < 0, -jnp.log1p(-p), -jnp.log(p))


def gumbel(z: jax.Array) -> jax.Array:
    """−log(−log Φ(z))."""
    return -jnp.log(exponential(-z))


def logistic(z: jax.Array) -> jax.Array:
    """The log odds of Φ(z)."""
    return exponential(z) - exponential(-z)


def laplace(z: jax.Array) -> jax.Array:
    """Exponential on either side of zero."""
    return jnp.where(z < 0, 1, -1).astype(z.dtype) * jnp.log(2 * _signed(z))


def cauchy(z: jax.Array) -> jax.Array:
    """tan(π (Φ(z) − 1/2))."""
    return jnp.where(z < 0, -1, 1).astype(z.dtype) / jnp.tan(math.pi * _signed(z))


def weibull(z: jax.Array, scale: jax.Array, concentration: jax.Array) -> jax.Array:
    """A power of an exponential."""
    return exponential(z) ** (1 / concentration) * scale


def truncated_normal(z: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """A standard normal, given that it lies between the bounds."""
    below, above = special.ndtr(z), special.ndtr(-z)
    left = special.ndtr(lower) * above + special.ndtr(upper) * below
    right = special.ndtr(-lower) * above + special.ndtr(-upper) * below
    x = special.ndtri(jnp.maximum(jnp.minimum(left, right), jnp.finfo(z.dtype).tiny))
    inner = (lax.nextafter(*map(lax.stop_gradient, ab)) for ab in ((lower, upper), (upper, lower)))
    return jnp.clip(jnp.where(left < right, x, -x), *inner)


def whole_number(z: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Uniform on low … high − 1, each end counted from its own side."""
    span = jnp.maximum((high - low).astype(z.dtype), 1)
    inward = jnp.floor(tail(z) * span).astype(low.dtype)
    return jnp.where((z < 0) | (high <= low), low + inward, high - 1 - inward)


def poisson(z: jax.Array, rate: jax.Array) -> jax.Array:
    """A Poisson count. As in JAX, a negative or NaN rate gives −1."""
    z, rate = lax.stop_gradient((z, rate))
    mode = jnp.floor(rate)
    count = _count(z, mode, lambda k: rate / (k + 1), (rate, rate, rate, rate))
    return jnp.where(rate >= 0, count, -1)


def binomial(z: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """The successes in n trials. As in JAX, impossible parameters give NaN."""
    z, n, p = lax.stop_gradient((z, jnp.floor(n), p))
    flipped = p > 0.5
    q = jnp.where(flipped, 1 - p, p)
    v = n * q * (1 - q)
    cumulants = n * q, v, v * (1 - 2 * q), v * (1 - 6 * q * (1 - q))
    ratio = lambda k: (n - k) / (k + 1) * (q / (1 - q))
    count = _count(jnp.where(flipped, -z, z), jnp.floor((n + 1) * q), ratio, cumulants)
    count = jnp.minimum(count, n)
    return jnp.where((n >= 0) & (q >= 0), jnp.where(flipped, n - count, count), jnp.nan)


def _count(
    z: jax.Array, mode: jax.Array, ratio: Callable[..., jax.Array], cumulants: tuple[Any, ...]
) -> jax.Array:
    """The quantile of a count, from `ratio(k)` = P(k + 1) / P(k) and its first four cumulants.

    The terms are summed outwards from the mode and divided by their total, so no factorial is
    rounded. The tail is then summed back inwards, from where its terms stop mattering.
    """
    mean, variance, third, fourth = cumulants
    summed, p, eps = variance <= _MOST_SUMMED, tail(z), jnp.finfo(z.dtype).eps

    def walk(up: jax.Array, k: Any, term: Any, goes_on: Callable[..., Any]) -> tuple[Any, ...]:
        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            k, term, total, moving = carry
            factor = ratio(jnp.where(up, k, k - 1))
            after = jnp.where(up, term * factor, jnp.where(k > 0, term / factor, 0))
            moving &= (after > 0) & goes_on(after, total)
            new = k + jnp.where(up, 1, -1).astype(k.dtype), after, total + after
            return *(jnp.where(moving, *pair) for pair in zip(new, carry, strict=False)), moving

        start = jnp.broadcast_arrays(k, term, term, summed, up)[:4]
        return lax.while_loop(lambda carry: carry[3].any(), advance, tuple(start))

    unit = jnp.asarray(_AT_THE_MODE, z.dtype)
    least = eps * unit * jnp.stack([jnp.ones_like(p), p])  # On the near side, and on the far one.
    k, term, totals, _ = walk(jnp.stack([z < 0, z >= 0]), mode, unit, lambda term, _: term > least)
    wanted = p * (totals[0] + totals[1] - unit)
    exact = walk(z < 0, k[1], term[1], lambda _, total: total <= wanted)[0]

    v = jnp.maximum(variance, 1)
    skew, spread = third / v**1.5, jnp.sqrt(v - 1 / 12)  # Rounding adds the twelfth again.
    bend = fourth / v**2 * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    expanded = jnp.round(mean + spread * (z + skew * (z**2 - 1) / 6 + bend))
    return jnp.where(summed, exact, jnp.maximum(expanded, 0))
