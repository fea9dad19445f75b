"""Every use that a model makes of its keys, and from those, which sites draw afresh."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxips.engine.draws.provenance.facts import counting, mix

FOREIGN = "its key does not come from the one that it was given"
EXPOSED = "the numbers of its key are used directly"
SHARED = "its key may also go to another draw"
UNSEEN = "its loops are too long to follow"


class Scope(NamedTuple):
    """The loops and the branches around an equation. The first loop is that over time."""

    turns: tuple[int, ...]  # A loop that has no set length is followed for two.
    endless: tuple[bool, ...]
    branches: tuple[tuple[int, int, int], ...] = ()  # Which cond, which branch, within what loops.

    @property
    def depth(self) -> int:
        """The number of loops."""
        return len(self.turns)

    def spread(self, x: np.ndarray) -> np.ndarray:
        """An array (*turns, *shape), with every turn written out."""
        return np.broadcast_to(x, self.turns + x.shape[self.depth :])

    def turn(self, shape: tuple[int, ...], loops: tuple[bool, ...]) -> np.ndarray:
        """For each element of such an array, a number for its turn in the marked loops."""
        sizes = tuple(n if marked else 1 for n, marked in zip(self.turns, loops, strict=False))
        return np.broadcast_to(counting(sizes + (1,) * (len(shape) - len(sizes))), shape)


class Use(NamedTuple):
    """Keys, and the manner in which each is used. Two uses of a key in one manner agree."""

    names: np.ndarray  # (*turns, *shape)
    manners: np.ndarray
    scope: Scope


def _use(names: np.ndarray, manners: Any, scope: Scope) -> Use:
    names, manners = np.broadcast_arrays(scope.spread(names), manners)
    return Use(names, manners, scope)


class Link(NamedTuple):
    """Keys and their offspring, pair by pair unless any parent may lead to any child."""

    parents: np.ndarray
    children: np.ndarray
    is_paired: bool = True


class Sharing(NamedTuple):
    """For each number of a site, (turns × size,), the site and the place of its first use."""

    sites: np.ndarray
    places: np.ndarray


class Verdict(NamedTuple):
    """Why sites are not fresh, and which of the others repeat a number that was drawn before."""

    doubts: dict[int, str]
    sharing: dict[int, Sharing]
    keeps_keys: bool = False  # Whether the state holds any, which two calls could then share.


def varied(names: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The names that come with more than one label."""
    order = np.argsort(names)
    names, labels = names[order], labels[order]
    return np.unique(names[1:][(names[1:] == names[:-1]) & (labels[1:] != labels[:-1])])


def _flat(arrays: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *(x.ravel() for x in arrays)])


def _parting(first: Scope, second: Scope) -> int | None:
    """Within how many loops the two take different branches of one cond, if they do."""
    pairs = zip(first.branches, second.branches, strict=False)
    return next((a[2] for a, b in pairs if a[0] == b[0] and a[1] != b[1]), None)


def _clashes(uses: list[Use]) -> np.ndarray:
    """The keys that one path may use in two manners."""
    names = lambda uses: _flat(use.names for use in uses)
    suspects = varied(names(uses), _flat(use.manners for use in uses))
    groups, found = collections.defaultdict(list), []
    for use in uses if len(suspects) else ():
        if np.isin(use.names, suspects).any():
            groups[use.scope.branches].append(use)
    for first, second in itertools.combinations_with_replacement(groups.values(), 2):
        both, depth = first + second, _parting(first[0].scope, second[0].scope)
        labels = _flat(
            use.manners if depth is None else use.scope.turn(use.names.shape, (True,) * depth)
            for use in both
        )
        common = np.intersect1d(np.intersect1d(names(first), names(second)), suspects)
        found.append(np.intersect1d(varied(names(both), labels), common))
    return _flat(found)


class Ledger:
    """What the walk notes."""

    def __init__(self) -> None:
        self.draws: list[Use] = []
        self.splits: list[Use] = []
        self.links: list[Link] = []
        self.aliases: list[Link] = []  # What one turn hands on is what the next is given.
        self.spoiled: dict[str, list[np.ndarray]] = {EXPOSED: [], FOREIGN: [], SHARED: []}
        self.sites: dict[int, tuple[int, int]] = {}  # Its draw, and the numbers that a key gives.

    def draw(self, names: np.ndarray, manners: Any, scope: Scope) -> None:
        """Note that these keys are drawn from."""
        self.draws.append(_use(names, manners, scope))

    def split(self, names: np.ndarray, manners: Any, scope: Scope) -> None:
        """Note that other keys are made from these."""
        self.splits.append(_use(names, manners, scope))

    def link(self, parents: np.ndarray, children: np.ndarray) -> None:
        """Note what is made from each."""
        parents, children = np.broadcast_arrays(parents, children)
        self.links.append(Link(parents, children))

    def _with_offspring(self, names: np.ndarray) -> np.ndarray:
        names, count = np.unique(names), 0
        while len(names) > count:
            count = len(names)
            for parents, children, is_paired in self.links:
                if (reached := np.isin(parents, names)).any():
                    names = np.union1d(names, children[reached] if is_paired else children)
        return names

    def _renamed(self, use: Use) -> Use:
        names = use.names
        for old, new, _ in self.aliases:
            if (found := np.isin(names, old)).any():
                order, names = np.argsort(old), names.copy()
                names[found] = new[order[np.searchsorted(old, names[found], sorter=order)]]
        return use._replace(names=names)

    def verdict(self, functions: list[list[int]]) -> Verdict:
        """That on the sites of each function. One that the walk did not reach is doubted."""
        draws = [self._renamed(use) for use in self.draws]
        shared = _flat([_clashes(draws), _clashes(self.splits), *self.spoiled[SHARED]])
        doubts = {site: UNSEEN for sites in functions for site in sites if site not in self.sites}
        for why, names in (self.spoiled | {SHARED: [shared]}).items():
            spoiled = self._with_offspring(_flat(names))
            for site, (draw, _) in self.sites.items() if len(spoiled) else ():
                if np.isin(draws[draw].names, spoiled).any():
                    doubts.setdefault(site, why)
        verdict = Verdict(doubts, {})
        for sites in functions:
            self._share([site for site in sites if site in self.sites], draws, verdict)
        return verdict

    def _share(self, sites: list[int], draws: list[Use], verdict: Verdict) -> None:
        """Add the numbers that these sites have in common."""
        uses = [draws[self.sites[site][0]] for site in sites]
        keys = _flat(mix(use.names, use.manners) for use in uses)
        if len(np.unique(keys)) == len(keys):
            return
        numbers = [
            mix(use.names[..., None], use.manners[..., None], np.arange(self.sites[site][1]))
            for site, use in zip(sites, uses, strict=True)
        ]
        starts = np.cumsum([0, *(math.prod(x.shape[1:]) for x in numbers)])
        firsts = []
        for time in (0, -1):
            flat = _flat(x[time] for x in numbers)
            _, first, inverse = np.unique(flat, return_index=True, return_inverse=True)
            firsts.append(first[inverse])
        for site, use, start, stop in zip(sites, uses, starts, starts[1:], strict=False):
            first, later = (x[start:stop] for x in firsts)
            if (first == np.arange(start, stop)).all() and (first == later).all():
                continue
            first_use = np.minimum(first, later)
            owners = np.searchsorted(starts, first_use, side="right") - 1
            sharing = Sharing(np.array(sites)[owners], first_use - starts[owners])
            verdict.sharing[site] = sharing
            # The turns of a loop of no set length are not counted out, so only a whole copy fits.
            is_copy = (np.diff(first) == 1).all() and {first[0], first[-1] + 1} <= {*starts}
            is_copy = is_copy and len(set(owners)) == 1
            if (first != later).any() or (any(use.scope.endless[1:]) and not is_copy):
                verdict.doubts.setdefault(site, SHARED)
        self._part_branches(dict(zip(sites, uses, strict=True)), verdict.sharing)

    def _part_branches(self, uses: dict[int, Use], sharing: dict[int, Sharing]) -> None:
        """Copies in different branches keep numbers of their own, which may be shifted apart."""
        for site in uses.keys() - sharing.keys():
            copies = [i for i, x in sharing.items() if site in x.sites]
            is_copy = lambda i, own=uses[site]: np.array_equal(uses[i].names, own.names)
            pairs = itertools.combinations([uses[i].scope for i in (site, *copies)], 2)
            is_whole = all(is_copy(i) and (sharing[i].sites == site).all() for i in copies)
            is_alike = all(self.sites[i][1] == self.sites[site][1] for i in copies)
            if is_whole and is_alike and all(_parting(*pair) is not None for pair in pairs):
                for i in copies:
                    del sharing[i]
