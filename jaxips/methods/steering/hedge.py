"""A mixture that assumes nothing of the event's shape: the model's own law, set down on many hits.

No law of it is narrowed, so its weights have no long tail. It finds an event that is scattered in
specks by sheer numbers, and so is the last thing to try.
"""

import numpy as np
from scipy import special

from jaxips.methods.event import FAMILIES_TO_JUDGE
from jaxips.methods.steering.check import Pilot
from jaxips.methods.steering.descent import distances
from jaxips.methods.steering.ground import FEW_DRAWS, Ground
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.wander import climb

_MOST_CENTRES, _APART = 16, 0.7  # From one sample; and the least distance between two.
_FIRST_PILOT, _GROWTH, _LARGEST_PILOT = 2**12, 4, 2**22  # Paths.
_RESAMPLED = 1024
_WIDE = 4  # A variance.


def suits(ground: Ground) -> bool:
    """Each centre is off by about 1 in every draw, and each draw so multiplies the variance."""
    return 0 < ground.size <= FEW_DRAWS and not ground.costly


def _over(z: np.ndarray) -> Mixture:
    """Laws on points of z that are far apart, each with the share of the points nearest to it."""
    rows = [0]
    while len(rows) < _MOST_CENTRES and (gaps := distances(z, z[rows]).min(1)).max() > _APART:
        rows.append(int(gaps.argmax()))
    nearest = distances(z, z[rows]).argmin(1)
    centres = np.stack([z[nearest == i].mean(0) for i in range(len(rows))])
    return Mixture.around(centres, np.log(np.bincount(nearest)))


def hedged(ground: Ground, refiner: Refiner) -> Pilot | None:
    """The first pilot with enough effective hits, as the pilots grow; None if none has."""
    with ground.paths.in_bulk():
        summit = climb(ground, careful=True)
        if not (hits := summit.hits if summit else refiner.last_hits):
            return None
        # Those hits may all be kin, so half of the paths spread far around them.
        mean = hits.z.mean(0, keepdims=True)
        mixture = broad = _over(hits.z) + Mixture(mean, np.full_like(mean, _WIDE), np.ones(1))
        n = _FIRST_PILOT
        while n <= min(_LARGEST_PILOT, ground.most_at_once):
            pilot = refiner.pilot(mixture, n)
            if mixture is not broad and pilot.evidence.families >= FAMILIES_TO_JUDGE:
                return pilot
            weights = special.softmax(mixture.log_weights(pilot.hits.z).astype(float))
            heavy = pilot.hits.z[ground.rng.choice(pilot.hits.n, _RESAMPLED, p=weights)]
            mixture, n = broad + _over(heavy), _GROWTH * n
    return None
