"""A law for an event that lies in every direction of a few, as when a walk goes far from home.

Its ways form a sphere, which no mixture of shifts covers. The gradients of the score span those
directions, and a law that is wide along them covers it all.
"""

import numpy as np
from scipy import special

from jaxips.methods.event import FAMILIES_TO_JUDGE
from jaxips.methods.steering.check import Pilot
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import Ground, Points
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique
from jaxips.methods.steering.refine import Refiner

_GRADIENTS, _SPARE = 8, 4  # At a time; and beyond the rank, to show that they span no more.
_MOST_AXES = 32
_FLAT = 0.02  # Of the largest singular value. Differences leave less.
_PILOTS = (512, 1024, 2048)  # Paths.
_WORST = 100  # A variance. That of a sphere at 1e-10 is about 20.


def _span(ground: Ground, paths: Points) -> np.ndarray | None:
    """Orthonormal axes (rank, draws) that hold the gradients at independent paths, if a few do."""
    slopes = np.zeros((0, ground.size))
    for start in range(0, min(paths.n, _MOST_AXES + _GRADIENTS), _GRADIENTS):
        slopes = np.vstack([slopes, ground.slopes(paths.pick(slice(start, start + _GRADIENTS)))])
        if not slopes.any(1).all():
            return None
        _, values, axes = np.linalg.svd(slopes / lengths(slopes)[:, None], full_matrices=False)
        if (rank := int(np.sum(values > _FLAT * values[0]))) + _SPARE <= len(slopes):
            return np.asarray(axes[:rank])
    return None


def _wide(ground: Ground, axes: np.ndarray | None, square: float) -> Mixture | Oblique:
    """The law with this variance along the axes, or along all."""
    zeros, one = np.zeros((1, ground.size), np.float32), np.ones(1)
    if axes is None:
        return Mixture(zeros, zeros + square, one)
    return Oblique(Mixture(zeros, zeros + 1, one), axes[None], np.full((1, len(axes)), square**0.5))


def widened(ground: Ground, refiner: Refiner, ends: Points, high: Points) -> Pilot | None:
    """A pilot under such a law, if it is good. The `ends` of descents lie on the sphere."""
    axes = _span(ground, high)
    squares = lambda z: ((z if axes is None else z @ axes.T) ** 2).mean(1)
    square = float(np.median(squares(ends.z)))
    for n in _PILOTS:
        law = _wide(ground, axes, max(square, 1))
        pilot = refiner.pilot(law, min(n, ground.most_at_once))
        if pilot.evidence.variance > _WORST:
            break
        if pilot.evidence.families >= FAMILIES_TO_JUDGE:
            return pilot
        z = pilot.hits.z
        square = float(special.softmax(law.log_weights(z)) @ squares(z))
    return None
