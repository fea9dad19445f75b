"""A second name of `TunedPotential`, which released programs and their pickles may use."""

from jaxips.potentials.tuned import TunedPotential

__all__ = ["TunedPotential"]
