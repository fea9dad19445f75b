"""`Driver`: how much of an event each of the model's draws carries. All of it on the host."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxips import checks
from jaxips.potentials.steering import Draws, Site
from jaxips.pytree import pytree, static

_ALONE_Z, _TOGETHER_Z = 4, 3  # In standard errors: an effect, or a sum of them, that is not noise.
_MOST_TOLD_APART = 32  # Calls of one NumPy sampler. More are likely the turns of a loop.


@pytree
class Driver:
    """One place where a model draws, and its part in the event.

    Attributes:
        name: The sampler, and where the model calls it.
        share: The sum of the sizes of its effects, net of their noise, over that of all the
            drivers. On a linear problem it is FORM's α².
        effect: E[z² − 1 given the event] for the standard normal z behind each number, which is
            d log P / d log(the spread of z). Its first axis is time, of length 1 for a draw of
            `init`. Then come the turns, if the draw is in a loop, and the shape of the draw.
        std_error: That of `effect`.
    """

    name: str = static()
    share: Any
    effect: Any
    std_error: Any

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.share):
            return f"Driver: {self.name}"
        return f"Driver: {100 * self.share:.1f}% {self.name}"


def _places(draws: Draws, sources: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each place that is steered, and the indices of its numbers in a path's z."""
    first, later = draws.split(np.arange(draws.size))
    where = iter(sources)
    for function, sites, table in (("init", draws.init, first[None]), ("step", draws.step, later)):
        starts = set()
        for i, site in enumerate(sites):
            source = os.path.basename(next(where, ""))
            if not site.is_steered or site.start in starts:  # A twin has another's numbers.
                continue
            starts.add(site.start)
            own = table[:, site.start : site.start + site.rows * site.size]
            own = own.reshape(len(table), site.rows, *_shape(site))
            if site.law.startswith("rng.") and site.rows <= _MOST_TOLD_APART:
                before = sum(other.rows for other in sites[:i] if other.law == site.law)
                for row in range(site.rows):
                    yield f"{site.law}, call {before + row + 1} in {function}", own[:, row]
                continue
            name = f"{site.words}, draw {i + 1} of {function}" + f", {source}" * bool(source)
            yield name, own if site.rows > 1 else own[:, 0]


def _shape(site: Site) -> tuple[int, ...]:
    """That of the draw, where its words show it; else flat."""
    written = re.match(r"\w+\[([\d, ]+)\]", site.words)
    shape = tuple(map(int, written[1].split(","))) if written else ()
    return shape if math.prod(shape) == site.size else (site.size,)


def _size(effect: np.ndarray, error: np.ndarray) -> float:
    """Σ |effect|, to which the noise of many idle numbers would otherwise add up."""
    clear = abs(effect) > _ALONE_Z * error
    rest = abs(effect[~clear].sum())
    return abs(effect[clear]).sum() + rest * (rest > _TOGETHER_Z * np.linalg.norm(error[~clear]))


def drivers_of(
    draws: Draws, sources: Sequence[str], sample: Iterable[tuple[np.ndarray, np.ndarray]]
) -> tuple[Driver, ...]:
    """The drivers, largest first, from batches of hits: z, and weights that sum to 1 in all."""
    sums, worth = np.zeros((3, draws.size)), 0.0
    for z, weights in sample:
        excess = np.square(z, dtype=float) - 1
        sums += [weights @ excess, weights**2 @ excess, weights**2 @ excess**2]
        worth += weights @ weights
    effect = sums[0]
    error = np.sqrt(np.maximum(sums[2] - 2 * effect * sums[1] + effect**2 * worth, 0))
    places = list(_places(draws, sources))
    sizes = [_size(effect[own], error[own]) for _, own in places]
    if not any(sizes):
        sizes = [abs(effect[own].sum()) for _, own in places]
    found = [
        Driver(name, np.float64(size / math.fsum(sizes)), effect[own], error[own])
        for (name, own), size in zip(places, sizes, strict=True)
    ]
    return tuple(sorted(found, key=lambda driver: -driver.share))
