"""sin and cos by polynomials, since XLA computes them one element at a time on a CPU.

The results are within two units in the last place. An array that holds a large angle goes to
XLA's own functions, which reduce any angle exactly.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxips.engine.cpu.prefix import count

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


def _polynomial(x: jax.Array, quarter_turns: int) -> jax.Array:
    """sin(x + quarter_turns · π/2)."""
    double = x.dtype == jnp.float64
    quadrant = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for piece in _pieces_of_half_pi(42, 3) if double else _pieces_of_half_pi(13, 4):
        x = x - quadrant * piece
    square, sin, cos = x * x, 0.0, 0.0
    for k in range(8 if double else 4, 0, -1):
        sin = (sin + (-1) ** k / math.factorial(2 * k + 1)) * square
        cos = (cos + (-1) ** k / math.factorial(2 * k)) * square
    turn = quadrant.astype(jnp.int32) + quarter_turns
    size = jnp.where(turn & 1 == 1, 1 + cos, x + x * sin)
    return jnp.where(turn & 2 == 2, -size, size)


def _with_fallback(exact: Any, quarter_turns: int) -> Any:
    @jax.custom_batching.custom_vmap
    def function(x: jax.Array) -> jax.Array:
        fast = functools.partial(_polynomial, quarter_turns=quarter_turns)
        return lax.cond(count(jnp.abs(x) <= _LARGEST_ANGLE) == x.size, fast, exact, x)

    # One choice for the whole batch: a choice for each particle would compute both.
    function.def_vmap(lambda size, batched, x: (function(x), True))
    return jax.custom_jvp(lambda x: function(x))  # `custom_vmap` has no reverse derivative.


sin = _with_fallback(lax.sin, 0)
cos = _with_fallback(lax.cos, 1)
sin.defjvps(lambda dx, y, x: dx * cos(x))
cos.defjvps(lambda dx, y, x: -dx * sin(x))
