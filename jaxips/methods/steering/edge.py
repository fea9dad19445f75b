"""Sharpening a sound mixture for its final runs.

A shifted law puts half of its paths short of the event, and most of the others too far inside it to
count. So each law gets a twin that is narrow across the edge. The old laws keep a share, which
bounds every weight by a few times the one that was checked.
"""

import dataclasses

import numpy as np
from scipy import special

from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import PLAINLY_GOOD, Pilot
from jaxips.methods.steering.descent import lengths
from jaxips.methods.steering.ground import Ground
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique

_KEPT, _MOST_LAWS = 0.3, 16  # The share of the old laws; and their number.
# In spreads of the hits. Those nearest the edge weigh most, and the old laws take the deep ones.
_WIDTH, _TOWARDS_THE_EDGE = 0.85, 0.2
_NARROWEST = 0.1  # In z.
_WORTH_IT = 1.3  # The factor by which the variance must fall.
_FLAT_VARIANCE = 2  # That of a plane is 0.9, and a pilot measures it to a third.
_LEAST_VARIANCE = 1.4  # That is forecast, since the checks on the weights need a sample.


def _with_twins(law: Mixture, z: np.ndarray, weights: np.ndarray) -> Oblique:
    axes = law.centres / lengths(law.centres)[:, None]
    parts, along = weights[:, None] * special.softmax(law.terms(z), 1) + 1e-300, z @ axes.T
    means = np.average(along, 0, parts)
    spreads = np.sqrt(np.average((along - means) ** 2, 0, parts))
    centres = (means - _TOWARDS_THE_EDGE * spreads)[:, None] * axes
    twins = Mixture.around(centres.astype(np.float32), np.zeros(len(law)))
    every = dataclasses.replace(law + twins, masses=np.kron([_KEPT, 1 - _KEPT], law.masses))
    widths = np.append(np.ones(len(law)), np.clip(_WIDTH * spreads, _NARROWEST, 1))
    return Oblique(every, np.vstack([0 * axes, axes])[:, None], widths[:, None])


def sharpened(ground: Ground, pilot: Pilot, evidence: Evidence) -> tuple[Oblique, Evidence] | None:
    """The law and its forecast, from the hits of a pilot, if they promise fewer paths."""
    law, z = pilot.law, pilot.hits.z
    if not (ground.sharpens and isinstance(law, Mixture)) or law.warps or len(law) > _MOST_LAWS:
        return None
    # A law that needs the long check may rely on a large sample to meet its heavy weights.
    if evidence.least_variance or evidence.variance > PLAINLY_GOOD or not law.centres.any(1).all():
        return None
    weights = special.softmax(before := law.log_weights(z))
    new = _with_twins(law, z, weights)
    moments = [weights @ np.exp(logs - before.max()) for logs in (new.log_weights(z), before)]
    variance = moments[0] / moments[1] * (evidence.variance + 1) - 1
    # A small sample would miss the flanks of a curved edge, so cheap paths need a flat one.
    if variance > _FLAT_VARIANCE and not ground.costly:
        return None
    if _WORTH_IT * (variance := max(variance, _LEAST_VARIANCE)) > evidence.variance:
        return None
    log_squares = 2 * evidence.log_sum + np.log((variance + 1) / evidence.n_particles)
    return new, dataclasses.replace(evidence, log_squares=log_squares)
