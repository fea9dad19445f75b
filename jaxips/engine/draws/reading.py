"""Which of a model's sites are steered, and where each finds its numbers.

Users pass one key to two samplers, draw from a constant key, or keep a key in the state. To
steer such draws as if they were independent would change the model.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from jaxips.engine.draws.feed import Supply
from jaxips.engine.draws.memo import MOST_KEYS, Pool
from jaxips.engine.draws.program import Program
from jaxips.engine.draws.provenance.ledger import SHARED, Verdict
from jaxips.engine.draws.provenance.loops import follow
from jaxips.potentials.steering import Draws, Site

ALONE = -1
_TOO_MANY = "a path has too many"
_MOST_DRAWS = 2**22  # Of a path. A scout holds a few hundred paths' worth, so more are left alone.
MORE_TURNS = 44  # Rows, for a loop whose length varies.


class Census(NamedTuple):
    """What only a run can show."""

    n_keys: dict[str, int]  # The most that one call meets, for each function that has a pool.
    varying: frozenset[int]  # The sites in loops that are long, and longer on some paths.
    paths: int  # The cost.


class Reading:
    """What the programs of init, step and score show. Their sites are numbered in that order."""

    def __init__(self, programs: dict[str, Program], n_steps: int) -> None:
        self.n_steps = n_steps
        self.sites = [site for program in programs.values() for site in program.sites]
        self.spots = [spot for program in programs.values() for spot in program.spots]
        ends = np.cumsum([0, *(len(program.sites) for program in programs.values())]).tolist()
        self.of = {name: range(*ends[i : i + 2]) for i, name in enumerate(programs)}
        drawings = {
            path: drawing._replace(site=self.of[name][drawing.site])
            for name in ("init", "step")
            for path, drawing in programs[name].drawings.items()
        }
        size = lambda name: sum(x.rows * x.size for x in programs[name].sites if x.is_steered)
        self._verdict = Verdict({x.site: _TOO_MANY for x in drawings.values()}, {})
        if 0 < size("init") + n_steps * size("step") <= _MOST_DRAWS:
            closed = {name: program.closed for name, program in programs.items()}
            skipped = programs["init"].skipped | programs["step"].skipped
            self._verdict = follow(closed, drawings, skipped, n_steps)
        self._drawings = {drawing.site: drawing for drawing in drawings.values()}
        self.pooled: dict[str, list[int]] = {}
        self.pooled = {name: own for name in ("init", "step") if (own := self._poolable(name))}

    def _poolable(self, name: str) -> list[int]:
        """The sites that may share keys, if one key gives them all the same normal numbers."""
        doubts = {i: why for i, why in self._doubts({}).items() if i in self.of[name]}
        if self._verdict.keeps_keys or not all(self.sites[i].is_steered for i in self.of[name]):
            return []
        kinds = {(why, self._drawings[i].manner, self.spots[i].splits) for i, why in doubts.items()}
        is_plain = [(why, splits) for why, _, splits in kinds] == [(SHARED, False)]
        return sorted(doubts) if is_plain else []

    def pool(self, name: str, n_keys: int = MOST_KEYS) -> Pool:
        """That of a function, with room for so many keys."""
        each = max(self.sites[i].size // self.spots[i].keys[0].size for i in self.pooled[name])
        return Pool(n_keys, each)

    def _doubts(self, others: Mapping[int, str]) -> dict[int, str]:
        """Why sites are left alone. So is any that shares a number with one of them."""
        pairs = [(i, j) for i, x in self._verdict.sharing.items() for j in np.unique(x.sites)]
        pairs += [(i, own[0]) for own in self.pooled.values() for i in own]
        pooled, n = {i for own in self.pooled.values() for i in own}, len(self.sites)
        doubts = {
            **others,
            **{i: why for i, why in self._verdict.doubts.items() if i not in pooled},
        }
        if pairs and doubts:
            graph = scipy.sparse.coo_array((np.ones(len(pairs)), np.transpose(pairs)), (n, n))
            groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            spoiled = np.flatnonzero(np.isin(groups, groups[list(doubts)])).tolist()
            doubts = dict.fromkeys(spoiled, SHARED) | doubts
        return doubts

    def _own_rows(self, index: int) -> int:
        """Those of a site, up to the last that holds a number of its own."""
        site, sharing = self.sites[index], self._verdict.sharing.get(index)
        if sharing is None:
            return site.rows
        return math.ceil((sharing.places[sharing.sites == index].max(initial=-1) + 1) / site.size)

    @property
    def in_loops(self) -> list[int]:
        """The sites in loops of unknown length that have numbers of their own."""
        others = {*self._verdict.doubts, *self._verdict.sharing}
        others |= {i for x in self._verdict.sharing.values() for i in np.unique(x.sites)}
        return [i for i in self._drawings if not self.sites[i].turns and i not in others]

    def draws(self, refuted: Mapping[int, str], census: Census) -> Draws:
        """The sites with their numbers placed, but for the `refuted` ones.

        Each pool comes first, with room for the keys that its function was seen to meet. Where
        the draws decide how many turns there are, their sum says too little, so more turns have
        rows of their own.
        """
        n_keys, varying = census.n_keys, census.varying
        sizes = {name: math.prod(self.pool(name, max(n, 1))) for name, n in n_keys.items()}
        for name, size in sizes.items():
            if n_keys[name] >= MOST_KEYS or size * self.n_steps > _MOST_DRAWS:
                refuted = {**refuted, **dict.fromkeys(self.pooled[name], _TOO_MANY)}
        doubts, placed = self._doubts(refuted), list(self.sites)
        for name in ("init", "step"):
            pooled = {i: -(-sizes[name] // placed[i].size) for i in self.pooled.get(name, ())}
            used = max(
                (n * placed[i].size for i, n in pooled.items() if i not in doubts), default=0
            )
            for i in (i for i in self.of[name] if placed[i].is_steered):
                site = placed[i]
                if i in doubts:
                    placed[i] = site._replace(start=ALONE, words=f"{site.words} ({doubts[i]})")
                elif i in pooled:
                    placed[i] = site._replace(start=0, rows=pooled[i])
                elif rows := self._own_rows(i) + MORE_TURNS * (i in varying):
                    placed[i], used = site._replace(start=used, rows=rows), used + rows * site.size
                else:
                    first = placed[self._verdict.sharing[i].sites[0]]
                    rows = min(site.rows, first.rows * first.size // site.size)
                    placed[i] = site._replace(start=first.start, rows=rows)
        init, step = (tuple(placed[i] for i in self.of[name]) for name in ("init", "step"))
        return Draws(init, step, self.n_steps)

    def supplies(self, name: str, planned: tuple[Site, ...]) -> list[Supply]:
        """How to feed the sites of a function from a plan, which may be for another model."""
        own = self.of[name]
        outline = lambda sites: [(site.law, site.size, site.turns) for site in sites]
        if outline(planned) != outline(self.sites[i] for i in own):
            raise self._misfit(name, planned)
        sites = dict(zip(own, planned, strict=True))
        doubts = self._doubts({i: "" for i, site in sites.items() if not site.is_steered})
        starts = np.array([sites[i].start if i in own else ALONE for i in range(len(self.sites))])
        supplies, taken = [], []
        for i, site in sites.items():
            sharing = self._verdict.sharing.get(i)
            if i in doubts or not self.sites[i].is_steered:
                supplies.append(Supply(site._replace(start=ALONE)))
                continue
            if i in (pooled := self.pooled.get(name, [])):
                room = min(sites[j].rows * sites[j].size for j in pooled)
                pool = self.pool(name, room // self.pool(name).each)
                if not pool.n_keys or any(sites[j].start != site.start for j in pooled):
                    raise self._misfit(name, planned, ", each from keys of its own")
                taken += [(site.start, site.start + room)] * (i == pooled[0])
                supplies.append(Supply(site, pool=pool))
                continue
            if rows := self._own_rows(i):
                taken.append((site.start, site.start + rows * site.size))
            if rows > site.rows:
                raise self._misfit(name, planned)
            if sharing is None:
                supplies.append(Supply(site))
            elif site.turns:
                places = starts[sharing.sites] + sharing.places
                supplies.append(Supply(site, places.reshape(site.turns, -1)))
            else:
                supplies.append(Supply(site._replace(start=int(starts[sharing.sites[0]]))))
        if (np.diff(np.ravel(sorted(taken))) < 0).any():
            raise self._misfit(name, planned, ", some of them from one key")
        return supplies

    def _misfit(self, name: str, planned: tuple[Site, ...], more: str = "") -> ValueError:
        found = tuple(self.sites[i] for i in self.of[name])
        old, new = ("; ".join(x.words for x in sites) or "nothing" for sites in (planned, found))
        return ValueError(
            f"This potential is a steering plan for a model whose {name} draws {old}{more}, and "
            f"this model's {name} draws {new}. Tune one for this model."
        )
