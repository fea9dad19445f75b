"""sin and cos by polynomials, since XLA computes them one element at a time on a CPU.

The results are within two units in the last place. An array that holds a large angle goes to
XLA's own functions, which reduce any angle exactly.
"""

import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu.reductions import count

_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529")
_LARGEST_ANGLE = 1000


def _pieces_of_half_pi(bits: int, n_pieces: int) -> list[float]:
    """Terms of so few bits that their products with a quadrant's number are exact."""
    pieces, rest = [], _HALF_PI
    for _ in range(n_pieces - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        pieces.append(round(rest / unit) * unit)
        rest -= pieces[-1]
    return [*map(float, pieces), float(rest)]


def _polynomials(x: jax.Array) -> jax.Array:
    """cos x + i sin x. As one number, the two share a loop and nearly all their work."""
    double = x.dtype == jnp.float64
    quadrant = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for piece in _pieces_of_half_pi(42, 3) if double else _pieces_of_half_pi(13, 4):
        x = x - quadrant * piece
    square, sin, cos = x * x, 0.0, 0.0
    for k in range(8 if double else 4, 0, -1):
        sin = (sin + (-1) ** k / math.factorial(2 * k + 1)) * square
        cos = (cos + (-1) ** k / math.factorial(2 * k)) * square

    def sine(turn: jax.Array) -> jax.Array:
        size = jnp.where(turn & 1 == 1, 1 + cos, x + x * sin)
        return jnp.where(turn & 2 == 2, -size, size)

    turn = (quadrant + 1.5 * 2**23).astype(jnp.float32).view(jnp.int32)  # A cast is slower.
    return lax.complex(sine(turn + 1), sine(turn))


@jax.custom_batching.custom_vmap
def _on_circle(x: jax.Array) -> jax.Array:
    exact = lambda x: lax.complex(lax.cos(x), lax.sin(x))
    return lax.cond(count(jnp.abs(x) <= _LARGEST_ANGLE) == x.size, _polynomials, exact, x)


# One choice for the whole batch: a choice for each particle would compute both.
_on_circle.def_vmap(lambda size, batched, x: (_on_circle(x), True))
# `custom_vmap` has no reverse derivative.
sin: Any = jax.custom_jvp(lambda x: lax.imag(_on_circle(x)))
cos: Any = jax.custom_jvp(lambda x: lax.real(_on_circle(x)))
sin.defjvps(lambda dx, y, x: dx * cos(x))
cos.defjvps(lambda dx, y, x: -dx * sin(x))
