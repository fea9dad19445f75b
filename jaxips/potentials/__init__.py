"""Potentials: the rules that say which particles to clone."""

from jaxips.potentials.base import BasePotential, check_potential, one_number
from jaxips.potentials.by_hand import Increment, Level, Potential

__all__ = ["BasePotential", "Increment", "Level", "Potential", "check_potential", "one_number"]
