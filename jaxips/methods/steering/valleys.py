"""Following an event's edge where it bends towards the origin, and so forms a valley of ways.

Where a sum of skewed draws is large, any split of it among them is nearly as likely as the best.
Descents end only at the lowest points of such a valley, and laws at those leave much of it out.
"""

import math

import numpy as np
import scipy

from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import Ground

_STRIDE, _COVERED = 2.2, 1.4  # In z: to the side; and what lies so near a centre is well sampled.
# Along a plane, the square of the radius grows by that of the stride. Where it grows by under half
# of that, the weights of one shifted law have no variance.
_RISE = 0.6
_LOG_SLIGHT = math.log(300)  # What is so far below the best way is left to the flanks of the laws.
_LEVEL, _DIRECTIONS = 0.3, 16  # In z; and those of a sphere that are tried.
_MOST_POINTS, _HALVINGS = 96, 3


def _beside(ground: Ground, centre: np.ndarray) -> np.ndarray:
    """Points on every side of a centre, which hit only if the edge bends so."""
    across, radius = scipy.linalg.null_space(centre[None]).T, lengths(centre)
    turned = np.linalg.qr(ground.rng.standard_normal((len(across),) * 2))[0] @ across
    sides = _STRIDE * np.vstack([across, -across, turned, -turned])
    along = math.sqrt(max(radius**2 - (1 - _RISE) * _STRIDE**2, 0))
    return np.asarray(centre * along / radius + sides)


def along_valleys(ground: Ground, centres: np.ndarray) -> np.ndarray:
    """More centres, on the edge, as far as valleys lead from these."""
    found, nearest, done = centres[lengths(centres) > _STRIDE], lengths(centres).min(), 0
    n_given = len(found)
    while done < len(found) < _MOST_POINTS:
        z, done = np.vstack([_beside(ground, x) for x in found[done:]]), len(found)
        radii = lengths(found)
        z = z[(z @ found.T < radii**2).all(1) & (lengths(z) ** 2 < nearest**2 + 2 * _LOG_SLIGHT)]
        kept = found
        for point in z[ground.beyond(ground.run(z).scores)]:
            if lengths(kept - point).min() > _COVERED:
                kept = np.vstack([kept, point])
        high = lengths(kept[done:])
        rays, low = kept[done:] / high[:, None], np.full(len(high), nearest)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            hit = ground.beyond(ground.run(middle[:, None] * rays).scores)
            low, high = np.where(hit, low, middle), np.where(hit, middle, high)
        found = np.vstack([found, high[:, None] * rays]).astype(np.float32)
    return found[n_given:]


def is_a_sphere(ground: Ground, centres: np.ndarray) -> bool:
    """Whether the event is about as near in every direction that these centres span."""
    z = ground.rng.standard_normal((_DIRECTIONS, len(centres))) @ centres
    z *= ((np.median(lengths(centres)) + _LEVEL) / (lengths(z) + 1e-30))[:, None]
    return bool(ground.beyond(ground.run(z).scores).all())
