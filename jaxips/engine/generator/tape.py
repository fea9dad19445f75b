"""The standard normal numbers of one call of `init` or `step`, and which draw takes which.

The k-th draw of each sampler has a place of its own, so a draw whose size or presence varies does
not displace the others. Where the count of those varies, as among the events of a queue, each line
that calls the sampler has its own count. No number is taken twice, and which is taken depends only
on what came before. So the model keeps its law whatever the places are or leave out.
"""

import functools
import inspect
import math
import re
from typing import Any

import numpy as np

from jaxips.potentials.steering import Site

ALONE = -1  # The size of a draw that cannot be steered.
EXPOSED = "rng.bit_generator"  # Stands for a look at the bit generator, or a copy of it.
WIDE = " among many"  # Ends the name of a choice among so many integers that it may be a seed.
_MOST_SURVEYED = 2**16  # Draws of one sampler in one call. Later ones are left alone.

Places = dict[str, list[tuple[int, int]]]  # For each draw of each sampler: a start and a size.
Census = dict[str, list[int]]  # For each draw of each sampler: its numbers for one particle.


def places_of(sites: tuple[Site, ...]) -> Places:
    """Where in a call's z each draw finds its numbers. A start is −1 if it has none."""
    places: Places = {}
    for site in sites:
        starts = [site.start + site.is_steered * row * site.size for row in range(site.rows)]
        places.setdefault(site.law, []).extend((start, site.size) for start in starts)
    return places


def _at_its_line(law: str) -> str:
    """The name of a sampler, with the function that is calling it and the line within that."""
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    assert frame
    return _named(law, frame.f_code.co_name, frame.f_lineno - frame.f_code.co_firstlineno + 1)


@functools.lru_cache(4096)
def _named(law: str, function: str, line: int) -> str:
    generator, _, name = law.rpartition(".")
    return f"{generator}.({function}, line {line}).{name}"


@functools.lru_cache(4096)
def at_any_line(law: str) -> str:
    """The plain name of a sampler."""
    return re.sub(r"\(.*\)\.", "", law)


class Tape:
    """Hands out z, which is (width,) for one particle and (n, width) for a batch."""

    def __init__(self, places: Places, z: Any, n: int | None, taken: Any = None) -> None:
        self._places, self.z, self._n, self._taken = places, z, n, taken
        self.census: Census = {}
        self.is_cut = False  # Once it is, the rest of the call is left alone.
        self.fed_all = True  # Whether every number drawn so far came from z.
        self.is_short = False  # Whether a uniform one was a float32.
        self.widens = False  # Whether such a one is given as a float64 instead.

    def take(
        self, law: str, shape: tuple[int, ...], own: np.random.Generator, has_rows: bool = True
    ) -> Any:
        """The numbers of a draw, or None to leave it alone. `own` makes up for any that lack.

        Unless it `has_rows`, its first axis is not one of particles, whatever its length.
        """
        if law not in self._places and law in map(at_any_line, self._places):
            law = _at_its_line(law)
        sizes, n = self.census.setdefault(law, []), self._n
        if n is not None and (shape[:1] != (n,) or not has_rows):
            return self.leave(law)
        size = math.prod(shape if n is None else shape[1:])
        sizes.append(size)
        z = None if self.is_cut or not size else self._numbers(law, len(sizes) - 1, size)
        if z is None:
            self.fed_all &= not size
            return None
        if not shape:
            return z.item()
        if lack := size - z.shape[-1]:
            self.fed_all = False
            more = np.random.Generator.standard_normal(own, (*z.shape[:-1], lack))
            z = np.concatenate([z, more], -1)
        return z.reshape(shape)

    def leave(self, law: str) -> None:
        """Note a draw that cannot be steered."""
        self.census.setdefault(law, []).append(ALONE)
        self.fed_all = False

    def cut(self) -> None:
        """The simulator can now repeat draws, or fix them, so they may not be independent."""
        self.census[EXPOSED], self.is_cut, self.fed_all = [ALONE], True, False

    def _numbers(self, law: str, turn: int, size: int) -> Any:
        places = self._places.get(law, ())
        start, room = places[turn] if turn < len(places) else (ALONE, 0)
        if start < 0:
            return None
        own = slice(start, start + min(size, room))
        if self._taken is not None:
            self._taken[own] = True
        return self.z[..., own]


class BlankTape(Tape):
    """For a model whose draws are not yet known. It makes up numbers, each row to a scale."""

    def __init__(self, seed: list[int], scales: np.ndarray, n: int | None) -> None:
        super().__init__({}, None, n)
        self._seed, self._scales = seed, scales[0] if n is None else scales[:, None]
        self._sources: dict[str, np.random.Generator] = {}

    def _numbers(self, law: str, turn: int, size: int) -> Any:
        if not turn or law not in self._sources:  # Threads may draw in any order.
            self._sources[law] = np.random.default_rng([*self._seed, *law.encode()])
        shape = size if self._n is None else (self._n, size)
        z = self._scales * self._sources[law].standard_normal(shape)
        if self._n is None:
            self.census.setdefault(_at_its_line(law), []).append(size)
        return z if turn < _MOST_SURVEYED else None
