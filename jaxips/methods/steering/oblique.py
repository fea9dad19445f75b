"""Normal laws for z that are narrow or wide along a few axes, each of which spans many draws."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.steering.mixture import Mixture
from jaxips.potentials.steering import Draws, SteeringPlan


class Oblique(NamedTuple):
    """A mixture whose laws have these widths along these axes, where their own spreads are 1."""

    mixture: Mixture
    axes: np.ndarray  # (laws, axes, draws): orthonormal, or 0.
    widths: np.ndarray  # (laws, axes)

    def draw(self, rng: np.random.Generator, normals: np.ndarray) -> np.ndarray:
        """Turn standard normal points into points of the mixture."""
        return self.of_laws(self.mixture.choose(rng, len(normals)), normals)

    def of_laws(self, laws: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """The same, given the law of each."""
        z = normals.astype(float)
        for law, (axes, widths) in enumerate(zip(self.axes, self.widths, strict=True)):
            z[laws == law] += (z[laws == law] @ axes.T * (widths - 1)) @ axes
        return np.asarray(self.mixture.centres[laws] + self.mixture.spreads[laws] * z)

    def terms(self, z: np.ndarray) -> np.ndarray:
        """The log of each law's share and density over the standard normal's, (points, laws)."""
        at_centres = np.einsum("lad,ld->la", self.axes, self.mixture.centres)
        offsets = np.tensordot(z, self.axes, (1, 2)) - at_centres
        logs = (offsets**2 * (1 - self.widths**-2) / 2 - np.log(self.widths)).sum(2)
        return np.asarray(self.mixture.terms(z) + logs)

    def log_weights(self, z: np.ndarray) -> np.ndarray:
        """What undoes the mixture at each point."""
        return -special.logsumexp(self.terms(z), 1)

    def frozen(self, draws: Draws, variance: float, model_steps: int) -> SteeringPlan:
        """The plan that the engine follows."""
        plan = self.mixture.frozen(draws, variance, model_steps)
        more = 0, len(plan._log_shares) - len(self.mixture)
        axes = np.pad(self.axes, (more, (0, 0), (0, 0)))
        widths = np.pad(self.widths, (more, (0, 0)), constant_values=1)
        return dataclasses.replace(plan, _axes=axes, _widths=widths)
