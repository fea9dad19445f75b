"""A mixture of normal laws for z, of which some are narrow along oblique axes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxips.methods.branches.openings import Opening
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique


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

    @property
    def law(self) -> Oblique:
        """The same, with the axes of the openings in one table."""
        n_laws, size = self.mixture.centres.shape
        shape = n_laws, max(1, *(len(x.axes) for x in self.openings))
        axes, widths = np.zeros((*shape, size)), np.ones(shape)
        for law, x in enumerate(self.openings, n_laws - len(self.openings)):
            axes[law, : len(x.axes)], widths[law, : len(x.axes)] = x.axes, x.widths
        return Oblique(self.mixture, axes, widths)

    def sample(self, rng: np.random.Generator, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent points made of standard normal ones, and their log weights."""
        shares, law = self.mixture.shares, self.law
        z = law.of_laws(rng.choice(len(shares), len(noise), p=shares / shares.sum()), noise)
        return z, law.log_weights(z)


def together(plain: Mixture, narrow: list[NarrowMixture], shares: np.ndarray) -> NarrowMixture:
    """A plain mixture and some narrow ones, each with its share."""
    parts = [plain, *(x.mixture for x in narrow)]
    masses = np.concatenate([share * x.masses for share, x in zip(shares, parts, strict=True)])
    mixture = dataclasses.replace(sum(parts[2:], parts[1]), masses=masses[len(plain) :])
    mixture = dataclasses.replace(plain + mixture, masses=masses)
    return NarrowMixture(mixture, [opening for x in narrow for opening in x.openings])
