"""The way of a score that is nearly linear in z, from paths that have been run already.

A sum of counts has no gradient, since it moves by jumps. But a plane fits it well.
"""

import numpy as np
import scipy

from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import Ground, Points

_TERMS, _MOST_TERMS = 12, 24  # Of the fit. Each number of a step gets its slowest waves in time.
_UNEXPLAINED = 0.1  # The share of the variance of the scores that the plane may leave.
_RADII = np.linspace(0.25, 10, 40)


def _direction(ground: Ground, typical: Points) -> np.ndarray | None:
    heights, (first, later) = ground.heights(typical.scores), ground.paths.draws.split(typical.z)
    n_waves = min(max(_TERMS // max(later.shape[2], 1), 1), later.shape[1])
    waves = scipy.fft.dct(later, axis=1, norm="ortho")[:, :n_waves]
    terms = np.hstack([first, waves.reshape(typical.n, -1), np.ones((typical.n, 1))])
    if terms.shape[1] > _MOST_TERMS or not np.isfinite(heights).all():
        return None
    gains = np.linalg.lstsq(terms, heights)[0]
    misfit = lengths(heights - terms @ gains) ** 2 / (typical.n - len(gains))
    if not misfit < _UNEXPLAINED * heights.var():
        return None
    of_first, of_waves = np.split(gains[:-1], [first.shape[1]])
    of_later = scipy.fft.idct(of_waves.reshape(n_waves, -1), n=later.shape[1], axis=0, norm="ortho")
    return np.asarray(np.append(of_first, of_later) / lengths(gains[:-1]))


def centre_of_plane(ground: Ground, typical: Points) -> np.ndarray:
    """The point (1, draws) where the plane's normal enters the event; or none, (0, draws)."""
    if (direction := _direction(ground, typical)) is None:
        return typical.z[:0]
    ray = ground.run(_RADII[:, None] * direction)
    return ray.z[ground.beyond(ray.scores)][:1]
