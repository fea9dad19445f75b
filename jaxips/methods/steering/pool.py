"""The next mixture, from the hits of the last few pilots together."""

import dataclasses
import math
from typing import NamedTuple

from scipy import special

from jaxips.methods.steering.check import Pilot, log_weights
from jaxips.methods.steering.ground import Ground, joined
from jaxips.methods.steering.mixture import Mixture, effective, fitted
from jaxips.methods.steering.warp import fitted_warp


class Refit(NamedTuple):
    """A mixture, and what the pool says of it."""

    mixture: Mixture
    log_gain: float  # By how much it should cut the second moment of the weights.
    n_hits: float  # The effective ones that it rests on.


def refit(ground: Ground, mixture: Mixture, pilots: list[Pilot]) -> Refit:
    """Fit to the hits of the pilots, weighted as draws from all their mixtures together."""
    hits, total = joined([pilot.hits for pilot in pilots]), sum(pilot.n for pilot in pilots)
    terms = [math.log(p.n / total) - log_weights(ground, p.law, hits) for p in pilots]
    pooled, before, draws = -special.logsumexp(terms, 0), mixture, ground.paths.draws
    weights = special.softmax(pooled)
    if mixture.warp:
        warp = fitted_warp(hits.z, weights, effective(weights), draws)
        mixture = dataclasses.replace(mixture, warp=warp or mixture.warp)
    for _ in range(2):
        mixture = fitted(mixture, hits, pooled, draws)
    old, new = (special.logsumexp(pooled + m.log_weights(hits.z)) for m in (before, mixture))
    return Refit(mixture, old - new, effective(weights))
