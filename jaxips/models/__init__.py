"""Built-in Markov chains."""

from jaxips.models.diffusions import ornstein_uhlenbeck, sde
from jaxips.models.fiber import biased_fiber, pmd_fiber, pmd_white_noise
from jaxips.models.jumps import jump_process
from jaxips.models.walk import drifted_walk, gaussian_walk

__all__ = [
    "biased_fiber",
    "drifted_walk",
    "gaussian_walk",
    "jump_process",
    "ornstein_uhlenbeck",
    "pmd_fiber",
    "pmd_white_noise",
    "sde",
]
