"""Which of a model's sites are steered, and where each finds its numbers.

Users pass one key to two samplers, draw from a constant key, or keep a key in the state. To
steer such draws as if they were independent would change the model.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from jaxips.engine.draws.feed import Supply
from jaxips.engine.draws.program import Program
from jaxips.engine.draws.provenance.ledger import SHARED, Verdict
from jaxips.engine.draws.provenance.loops import follow
from jaxips.potentials.steering import Draws, Site

ALONE = -1
_MOST_DRAWS = 2**22  # Of a path. A scout holds a few hundred paths' worth, so more are left alone.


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
        self._verdict = Verdict({x.site: "a path has too many" for x in drawings.values()}, {})
        if 0 < size("init") + n_steps * size("step") <= _MOST_DRAWS:
            closed = {name: program.closed for name, program in programs.items()}
            skipped = programs["init"].skipped | programs["step"].skipped
            self._verdict = follow(closed, drawings, skipped, n_steps)

    def _doubts(self, others: Mapping[int, str]) -> dict[int, str]:
        """Why sites are left alone. So is any that shares a number with one of them."""
        doubts, n = {**others, **self._verdict.doubts}, len(self.sites)
        pairs = [(i, j) for i, x in self._verdict.sharing.items() for j in np.unique(x.sites)]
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

    def draws(self, refuted: Mapping[int, str]) -> Draws:
        """The sites with their numbers placed, but for the `refuted` ones."""
        doubts, placed = self._doubts(refuted), list(self.sites)
        for name in ("init", "step"):
            used = 0
            for i in (i for i in self.of[name] if placed[i].is_steered):
                site = placed[i]
                if i in doubts:
                    placed[i] = site._replace(start=ALONE, words=f"{site.words} ({doubts[i]})")
                elif rows := self._own_rows(i):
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
