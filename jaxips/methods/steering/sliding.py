"""Ways that are the same at every time, as in a long watch. Each is one window of shifts."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.methods.steering.ground import Ground
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.shrink import effective, shrunk
from jaxips.potentials.steering import Draws, SteeringPlan, placed, width

STRETCH = 1.08  # Of a shifted way, which has lost its ends and was only just a hit.
_LEFT_OUT = 1e-3  # Of a way's squared length, at each end. At 1e-12 that costs 10% of variance.
_TIMES, _MOSTLY = 16, 0.75  # At which a window is tried; and the share at which it must hit.


def window_of(ground: Ground, centre: np.ndarray) -> np.ndarray | None:
    """The shifts (length, width) that make up a way, if they lead to the event at most times."""
    draws = ground.paths.draws
    first, later = draws.split(centre)
    so_far = (first**2).sum() + np.cumsum((later**2).sum(1))
    start, end = np.searchsorted(so_far, so_far[-1] * np.array([_LEFT_OUT, 1 - _LEFT_OUT]))
    if not so_far[-1] or 2 * (end + 1 - start) > draws.n_steps:
        return None
    length = 2 ** math.ceil(math.log2(end + 1 - start))  # Plans of one length share a program.
    window = np.pad(later, ((length, 0), (0, 0)))[end + 1 : end + 1 + length]
    ends = ground.rng.integers(end - start, draws.n_steps, _TIMES)
    tried = ground.run(STRETCH * placed(np.stack([window] * _TIMES), ends, draws))
    return window if ground.beyond(tried.scores).mean() >= _MOSTLY else None


def filtered(window: np.ndarray, z: np.ndarray, draws: Draws) -> np.ndarray:
    """The product of each point with the window that ends at each step, (points, steps)."""
    n = 2 ** math.ceil(math.log2(draws.n_steps + len(window)))
    spectra = np.fft.rfft(draws.split(z)[1], n, 1) * np.fft.rfft(window[::-1], n, 0)
    return np.fft.irfft(spectra.sum(2), n)[:, : draws.n_steps]


class Sliding(NamedTuple):
    """A mixture whose first laws each add a window to their centre, at a time drawn evenly."""

    mixture: Mixture
    windows: np.ndarray  # (laws that slide, length, width)
    draws: Draws

    @classmethod
    def of(
        cls, centres: np.ndarray, log_masses: np.ndarray, windows: list[np.ndarray], draws: Draws
    ) -> "Sliding":
        """The windows stand in for the first centres."""
        length, centres = max(map(len, windows)), centres.copy()
        centres[: len(windows)] = 0
        padded = np.stack([np.pad(x, ((length - len(x), 0), (0, 0))) for x in windows])
        return cls(Mixture.around(centres, log_masses), padded, draws)

    def draw(self, rng: np.random.Generator, normals: np.ndarray) -> np.ndarray:
        """Turn standard normal points into points of the mixture."""
        laws = self.mixture.choose(rng, len(normals))
        return normals + self._centres(laws, rng.integers(self.draws.n_steps, size=len(laws)))

    def _centres(self, laws: np.ndarray, ends: np.ndarray) -> np.ndarray:
        centres, own = self.mixture.centres[laws], laws < len(self.windows)
        centres[own] = placed(self.windows[laws[own]], ends[own], self.draws)
        return centres

    def _terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `Mixture.terms`, and the step at which each window best explains each point."""
        terms, n = self.mixture.terms(z), self.draws.n_steps
        ends = np.zeros(terms.shape, int)
        for law, window in enumerate(self.windows):
            # The start of the chain cuts the windows that end early.
            squares = np.cumsum((window[::-1] ** 2).sum(1))[np.minimum(range(n), len(window) - 1)]
            logs = filtered(window, z, self.draws) - squares / 2
            terms[:, law] += special.logsumexp(logs, 1) - math.log(n)
            ends[:, law] = logs.argmax(1)
        return terms, ends

    def log_weights(self, z: np.ndarray) -> np.ndarray:
        """What undoes the mixture at each point."""
        return -special.logsumexp(self._terms(z)[0], 1) if len(z) else np.zeros(0)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The centre that best explains each point."""
        terms, ends = self._terms(z)
        laws = terms.argmax(1)
        return self._centres(laws, ends[np.arange(len(z)), laws])

    def refitted(self, z: np.ndarray) -> "Sliding":
        """With the shares of a pilot's hits, and each window moved towards the mean of its own."""
        terms, ends = self._terms(z)
        parts = special.softmax(terms, 1) * special.softmax(-special.logsumexp(terms, 1))[:, None]
        windows, (_, length, _) = self.windows.copy(), self.windows.shape
        later = np.pad(self.draws.split(z)[1], ((0, 0), (length, 0), (0, 0)))
        for law, window in enumerate(windows):
            if (n := effective(parts[:, law])) > 1:
                own = later[np.arange(len(z))[:, None], ends[:, law, None] + 1 + np.arange(length)]
                gap = np.average(own, 0, parts[:, law]) - window
                errors = np.full(length * width(self.draws.step), n**-0.5)
                short = self.draws._replace(init=(), n_steps=length)
                window += shrunk(gap.ravel(), errors, short).reshape(window.shape)
        masses = (parts.sum(0) + self.mixture.masses) / 2
        return Sliding(dataclasses.replace(self.mixture, masses=masses), windows, self.draws)

    def frozen(self, draws: Draws, variance: float, model_steps: int) -> SteeringPlan:
        """The plan that the engine follows."""
        apart = dataclasses.replace(self.mixture, centres=self.mixture.centres.copy())
        last = np.full(len(self.windows), draws.n_steps - 1)
        apart.centres[: len(last)] = placed(self.windows, last, draws)  # It tells the ways apart.
        plan = self.mixture.frozen(draws, variance, model_steps)
        ways = np.pad(apart.ways().astype(np.int32), (0, len(plan._ways) - len(apart)))
        return dataclasses.replace(plan, _ways=ways, _windows=self.windows)
