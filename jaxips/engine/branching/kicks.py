"""Kicks: each particle gets a twin, one of whose draws in the next leg is far out in its tail.

Splitting can favour a rare jump only after it has happened, and a kick makes it happen. The two
share the particle's weight by the balance heuristic of Veach and Guibas (1995): each keeps
1 / (1 + r), where r is the density of its leg under a kick over that under the model. So a leg
with no far draw keeps all of it, and kicks add next to no noise where they are not needed.
"""

import math
from typing import Any

_NEAREST, _FARTHEST, _SCALE = 2.5, 12.0, 2.0  # In z. A kick is exponential between the first two.
_MASS = -math.expm1((_NEAREST - _FARTHEST) / _SCALE)
_LOG_PEAK = math.log(math.sqrt(2 * math.pi) / (2 * _SCALE * _MASS))


def kicked(z: Any, uniforms: Any, is_due: Any, xp: Any) -> Any:
    """The numbers z (..., width), with one replaced where a kick is due. It takes (..., 2)."""
    choice, width = (2 * z.shape[-1] * uniforms[..., :1]).astype(int), z.shape[-1]
    size = _NEAREST - _SCALE * xp.log1p(-_MASS * uniforms[..., 1:])
    is_taken = is_due[..., None] & (xp.arange(width) == choice % width)
    return xp.where(is_taken, xp.where(choice < width, size, -size).astype(z.dtype), z)


def excess(z: Any, xp: Any) -> Any:
    """The density of a step's numbers under a kick, over the normal one, less 1."""
    size = xp.minimum(abs(z), _FARTHEST)
    ratios = xp.exp(size**2 / 2 - (size - _NEAREST) / _SCALE + _LOG_PEAK)
    return xp.where(size >= _NEAREST, ratios, 0).mean(-1) - 1


def shares(excesses: Any, length: int) -> Any:
    """What each leg keeps of its weight. The steps that it did not take have no excess."""
    return 1 / (2 + excesses.astype(float) / length)
