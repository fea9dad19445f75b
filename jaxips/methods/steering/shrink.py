"""Keeping the part of a noisy estimate that its sample bears out.

An error of 1/√n on each of D draws multiplies the variance by exp(D / n), so a plain mean of
the hits is useless on a long chain. True changes are mostly smooth in time, or few.
"""

import functools
import math

import numpy as np
import scipy

from jaxips.potentials.steering import Draws

_MOST_APART = 16  # Numbers in one draw that each have their own course in time.
_COST_OF_A_TERM = 3  # In squared errors. Akaike's 2 lets noise through when terms are many.


def effective(weights: np.ndarray) -> float:
    """The number of equal weights that would give the same error."""
    weights = weights.astype(float)
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


@functools.lru_cache(8)
def _grids(draws: Draws) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each site, its places in z as (times, numbers), and the band of each frequency."""
    first, later = draws.split(np.arange(draws.size))
    octave = lambda n: np.ceil(np.log2(np.arange(n) + 1)).astype(int)
    grids = []
    for table, sites in ((first[None], draws.init), (later, draws.step)):
        for start, size in {s.start: s.rows * s.size for s in sites if s.is_steered}.items():
            across = octave(size) if size > _MOST_APART else np.arange(size)
            bands = octave(len(table))[:, None] * (across[-1] + 1) + across
            grids.append((table[:, start : start + size], bands))
    return grids


def _smooth(change: np.ndarray, errors: np.ndarray, draws: Draws) -> tuple[np.ndarray, float]:
    """The bands of frequencies that stand out from the noise, shrunk as by James and Stein."""
    kept, terms = np.zeros_like(change), 0.0
    for places, bands in _grids(draws):
        axes = (0, 1) if places.shape[1] > _MOST_APART else (0,)
        waves = scipy.fft.dctn(change[places], axes=axes, norm="ortho")
        noise = np.broadcast_to((errors[places] ** 2).mean(axes, keepdims=True), bands.shape)
        n = np.maximum(np.bincount(bands.ravel()), 1)
        power = np.bincount(bands.ravel(), (waves**2 / noise).ravel()) / n
        stands_out = power > 1 + 3 * np.sqrt(2 / n) + 2 / n
        factors = np.where(stands_out, 1 - 1 / np.maximum(power, 1), 0)
        kept[places] = scipy.fft.idctn(waves * factors[bands], axes=axes, norm="ortho")
        terms += factors @ n
    return kept, terms


def _sparse(change: np.ndarray, errors: np.ndarray, draws: Draws) -> tuple[np.ndarray, float]:
    stands_out = np.abs(change) > errors * math.sqrt(2 * math.log(draws.size) + 3)
    return change * stands_out, stands_out.sum()


def shrunk(change: np.ndarray, errors: np.ndarray, draws: Draws) -> np.ndarray:
    """The part of `change` (draws,) that is not noise, given each entry's standard error."""
    fits = []
    for first, second in ((_smooth, _sparse), (_sparse, _smooth)):
        kept, terms = first(change, errors, draws)
        more, more_terms = second(change - kept, errors, draws)
        misfit = (((change - kept - more) / errors) ** 2).sum()
        fits.append((misfit + _COST_OF_A_TERM * (terms + more_terms), kept + more))
    return min(fits, key=lambda fit: fit[0])[1]
