"""Sharpening a sound mixture for its final runs, where each path is costly.

A shifted law puts half of its paths short of the event, and most of the others too far inside it to
count. So each law gets a twin that is narrow across the edge. The old laws keep a share, which
bounds every weight by a few times the one that was checked.
"""

import dataclasses

import numpy as np
from scipy import special

from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import Pilot
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique

_KEPT = 0.3  # The share of the old laws.
_WIDTHS, _NARROWEST = (1, 1.4), 0.1  # Times the spread of the hits; and in z.
_MOST_LAWS, _WORTH_IT = 16, 1.3  # And the factor by which the variance must fall.
_CAUTION, _LEAST_VARIANCE = 1.1, 1.4  # The fit flatters its own hits; and checks need a sample.


def sharpened(pilot: Pilot, evidence: Evidence) -> tuple[Oblique, Evidence] | None:
    """The law and its forecast, from the hits of a pilot, if they promise fewer paths."""
    law, z = pilot.law, pilot.hits.z
    if not isinstance(law, Mixture) or law.warps or len(law) > _MOST_LAWS:
        return None
    # A law that needed the long check may rely on a large sample to meet its heavy weights.
    if evidence.least_variance or not lengths(law.centres).all():
        return None
    weights, axes = special.softmax(before := law.log_weights(z)), law.centres.astype(float)
    axes /= lengths(axes)[:, None]
    parts, along = weights[:, None] * special.softmax(law.terms(z), 1) + 1e-300, z @ axes.T
    means = np.average(along, 0, parts)
    spreads = np.sqrt(np.average((along - means) ** 2, 0, parts))
    twins = Mixture.around((means[:, None] * axes).astype(np.float32), np.log(law.shares))
    masses = np.append(_KEPT * law.masses, (1 - _KEPT) * law.masses)
    both = dataclasses.replace(law + twins, masses=masses)

    def with_widths(factor: float) -> tuple[float, Oblique]:
        widths = np.append(np.ones(len(law)), np.clip(factor * spreads, _NARROWEST, 1))
        new = Oblique(both, np.vstack([0 * axes, axes])[:, None], widths[:, None])
        return float(weights @ np.exp(new.log_weights(z) - before.max())), new

    moment, new = min(map(with_widths, _WIDTHS), key=lambda pair: pair[0])
    ratio = moment / (weights @ np.exp(before - before.max()))
    variance = max(_CAUTION * ratio * (evidence.variance + 1) - 1, _LEAST_VARIANCE)
    if _WORTH_IT * variance > evidence.variance:
        return None
    log_squares = 2 * evidence.log_sum + np.log((variance + 1) / evidence.n_particles)
    return new, dataclasses.replace(evidence, log_squares=log_squares)
