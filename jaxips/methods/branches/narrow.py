"""A mixture of normal laws for z, of which some are narrow along oblique axes."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.branches.openings import Opening
from jaxips.methods.steering.mixture import Mixture
from jaxips.potentials.steering import Draws, SteeringPlan


class NarrowMixture(NamedTuple):
    """The last laws of `mixture` are each as narrow as an opening, whose centre they have."""

    mixture: Mixture
    openings: list[Opening]

    @classmethod
    def of(
        cls, openings: list[Opening], variances: np.ndarray, masses: np.ndarray
    ) -> "NarrowMixture":
        """One law for each opening. Only the draws that no axis touches keep their `variances`."""
        touched = np.array([(x.axes != 0).any(0) for x in openings])
        centres = np.array([x.centre for x in openings])
        return cls(Mixture(centres, np.where(touched, 1, variances), masses), openings)

    def sample(self, rng: np.random.Generator, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points made of standard normal ones, and their log weights, if every law is narrow."""
        mixture = self.mixture
        laws = rng.choice(len(mixture), len(noise), p=mixture.shares / mixture.shares.sum())
        z = np.empty(noise.shape)
        for law, x in enumerate(self.openings):
            own = laws == law
            z[own] = x.centre + mixture.spreads[law] * x.scaled(noise[own], x.widths)
        terms = mixture.terms(z)
        for law, x in enumerate(self.openings):
            offsets = (z - x.centre) @ x.axes.T
            terms[:, law] += offsets**2 @ (1 - x.widths**-2) / 2 - np.log(x.widths).sum()
        return z, -special.logsumexp(terms, 1)

    def frozen(self, draws: Draws, variance: float, model_steps: int) -> SteeringPlan:
        """The plan that the engine follows."""
        plan = self.mixture.frozen(draws, variance, model_steps)
        shape = len(plan._log_shares), max(1, *(len(x.axes) for x in self.openings))
        axes, widths = np.zeros((*shape, draws.size)), np.ones(shape)
        for law, x in enumerate(self.openings, len(self.mixture) - len(self.openings)):
            axes[law, : len(x.axes)], widths[law, : len(x.axes)] = x.axes, x.widths
        return dataclasses.replace(plan, _axes=axes, _widths=widths)


def together(plain: Mixture, narrow: list[NarrowMixture], shares: np.ndarray) -> NarrowMixture:
    """A plain mixture and some narrow ones, each with its share."""
    parts = [plain, *(x.mixture for x in narrow)]
    masses = np.concatenate([share * x.masses for share, x in zip(shares, parts, strict=True)])
    mixture = dataclasses.replace(sum(parts[2:], parts[1]), masses=masses[len(plain) :])
    mixture = dataclasses.replace(plain + mixture, masses=masses)
    return NarrowMixture(mixture, [opening for x in narrow for opening in x.openings])
