"""Whether a sampler's quantile function has NumPy's law, at the parameters of a draw.

NumPy's samplers reject, so no number of theirs stands for a given z, and only the laws can be
compared. That is done once for each power of two that a parameter meets. The verdict depends on
nothing but the parameters, so it is the same on every worker and in any order.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxips.engine.generator.quantiles import QUANTILES, n_integers
from jaxips.engine.generator.rarer import N_NUMBERS, RARER, sampler_of

_SAMPLE = 2**14  # Of NumPy's draws. An error of 0.05 in the distribution function is always seen.
_GRID = np.concatenate([[-9, -6, -4, -3], special.ndtri(np.arange(1, 100) / 100), [3, 4, 6, 9]])
_FEW = _GRID[1::13]  # For the code of a single draw, which is slower.
_CHANCE = 1e-9  # Of a false alarm at one point of the grid. It would cost variance, and no bias.
_ROUNDING = 1e-14  # Relative. Where floats are coarse, the two may round to neighbours.
_WITHIN = 0.7  # Stands for the numbers from 0.5 to 1. A round one would hide a wrong power.
_LEAST_OF_ZIPF = 1.25  # Below it, over 1e-4 of the law is past 2**53, where NumPy rounds.
_FEW_INTEGERS = 64
_OF_SEVERAL = 2**11  # Draws of a sampler that takes several numbers. An error of 0.12 is seen.
_ENDS = ("high", "mode", "right")  # These count by their distance from the parameter before.


def _parameters(quantile: Callable[..., Any]) -> dict[str, Any]:
    """The names and defaults of the numbers that a sampler takes."""
    parameters = inspect.signature(quantile).parameters
    names = list(parameters)
    return {name: parameters[name].default for name in names[1 : names.index("size")]}


_PARAMETERS = {name: _parameters(quantile) for name, quantile in (QUANTILES | RARER).items()}


def _typical(x: Any) -> Any:
    """The number that stands for all those of its sign and its power of two."""
    if isinstance(x, np.ndarray):
        inside = np.ldexp(np.sign(x) * _WITHIN, np.frexp(x)[1])
        return np.where(np.isfinite(x), inside, x)
    return math.ldexp(math.copysign(_WITHIN, x), math.frexp(x)[1]) if 0 < abs(x) < math.inf else x


def _typical_parameters(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    if name == "integers":
        count = n_integers(*args, **kwargs)
        return [count if np.all(count < _FEW_INTEGERS) else _typical(count)]
    typical: list[Any] = []
    before = 0.0
    for i, (word, default) in enumerate(_PARAMETERS[name].items()):
        x = args[i] if i < len(args) else kwargs.get(word, default)
        if word == "loc":  # It is only added, by NumPy and here alike.
            typical.append(0.0)
        elif word == "p":
            typical.append((x <= 0.5) * _typical(x) + (x > 0.5) * (1 - _typical(1 - x)))
        elif name == "zipf":
            typical.append(1 + _typical(x - 1))
        elif word in _ENDS:
            typical.append(typical[-1] + _typical(x - before))
        else:
            typical.append(_typical(x))
        before = x
    return typical


def has_numpys_law(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether the draw `Generator.name(*args, **kwargs)` may be steered."""
    typical, quantile = _typical_parameters(name, args, kwargs), sampler_of(name)
    if np.ndarray not in map(type, typical):
        return _agrees(name, quantile, *typical)
    cells = set(zip(*(x.ravel().tolist() for x in np.broadcast_arrays(*typical)), strict=True))
    return all(_agrees(name, quantile, *cell) for cell in cells)


@functools.lru_cache(maxsize=2**14)
def _agrees(name: str, quantile: Callable[..., Any], *parameters: Any) -> bool:
    if any(map(math.isnan, parameters)):
        return False
    if name in ("binomial", "integers"):
        parameters = (round(parameters[0]), *parameters[1:])
    if name == "hypergeometric":
        good, bad, n = map(round, parameters)
        parameters = good, bad, min(n, good + bad)
    if name == "zipf" and parameters[0] < _LEAST_OF_ZIPF:
        return False
    try:
        with np.errstate(all="ignore"):
            sample = np.sort(getattr(np.random.default_rng(0), name)(*parameters, size=_SAMPLE))
            if name in N_NUMBERS:
                z = np.random.default_rng(1).standard_normal((_OF_SEVERAL, N_NUMBERS[name]))
                return _are_alike(np.sort(quantile(z, *parameters)), sample)
            together = np.asarray(quantile(_GRID, *parameters), sample.dtype)
            singly = np.array([quantile(z, *parameters) for z in _FEW.tolist()], sample.dtype)
            return _fits(together, _GRID, sample) and _fits(singly, _FEW, sample)
    except (ValueError, OverflowError):  # The parameters are at the edge of what is allowed.
        return False


def _slack(values: np.ndarray) -> Any:
    if values.dtype.kind != "f":
        return 0
    return np.nan_to_num(_ROUNDING * abs(values), posinf=0) + math.ulp(0) * (values != 0)


def _are_alike(values: np.ndarray, sample: np.ndarray) -> bool:
    """Whether two sorted samples can be of one law, by Kolmogorov and Smirnov's distance."""
    ranks, slack = np.arange(len(values)) / len(values), _slack(values)
    below = np.searchsorted(sample, values - slack, "left") / len(sample)
    within = np.searchsorted(sample, values + slack, "right") / len(sample)
    most = math.sqrt(-math.log(_CHANCE) / 2 * (1 / len(values) + 1 / len(sample)))
    is_real = not np.isnan([values[-1], sample[-1]]).any()
    return is_real and max((below - ranks).max(), (ranks - within).max()) < most


def _fits(values: np.ndarray, grid: np.ndarray, sample: np.ndarray) -> bool:
    """Whether `values` can be the quantiles, at the grid, of the law of a sorted sample."""
    if np.isnan(values).any() or np.isnan(sample[-1]):
        return False
    slack = _slack(values)
    n_below = np.searchsorted(sample, values - slack, "left")
    n_above = len(sample) - np.searchsorted(sample, values + slack, "right")
    # No more than a share Φ(z) lies below the quantile of z, and no more than Φ(−z) above it.
    chances = [
        special.bdtrc(count - 1, len(sample), special.ndtr(z))
        for count, z in ((n_below, grid), (n_above, -grid))
    ]
    return bool(np.min(chances) > _CHANCE and ((values + slack)[1:] >= values[:-1]).all())
