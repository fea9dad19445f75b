"""Which sites may be steered: those whose keys nothing else is given.

Users pass one key to two samplers, draw from a constant key, or keep a key in the state. To
steer such draws as if they were independent would change the model.
"""

from typing import Any

import numpy as np

from jaxips.engine.draws.samplers import SAME_BITS
from jaxips.potentials.steering import Draws, Site

ALONE = -1


def place(draws: Draws, leaders: list[int]) -> Draws:
    """Give each site its numbers. `leaders` names the site whose numbers each takes, or ALONE."""
    placed: list[Site] = []
    for sites in (draws.init, draws.step):
        used = 0
        for site in sites:
            leader = leaders[len(placed)]
            if leader == len(placed):
                placed.append(site._replace(start=used))
                used += site.rows * site.size
            else:
                placed.append(
                    site._replace(start=ALONE if leader == ALONE else placed[leader].start)
                )
    n = len(draws.init)
    return draws._replace(init=tuple(placed[:n]), step=tuple(placed[n:]))


def hopeful(draws: Draws) -> list[int]:
    """The leaders if every key is fresh."""
    return [i if site.is_steered else ALONE for i, site in enumerate(draws.init + draws.step)]


def leaders_from(draws: Draws, keys: list[Any]) -> list[int]:
    """The leaders, given the words of each site's keys along a few paths, (..., 2).

    Two sites of one shape that always get the same key share their numbers. Any other site
    that meets a key twice is left alone.
    """
    sites, leaders = draws.init + draws.step, hopeful(draws)
    codes = [np.ascontiguousarray(words).view(np.uint64)[..., 0] for words in keys]
    groups = list(range(len(sites)))
    for i, site in enumerate(sites):
        first = 0 if i < len(draws.init) else len(draws.init)
        twins = (j for j in range(first, i) if _can_share(sites[j], site))
        groups[i] = next(
            (j for j in twins if codes[i].any() and np.array_equal(codes[i], codes[j])), i
        )
    used = {i: codes[i][codes[i] != 0] for i in set(groups)}  # A turn not taken has zeros.
    values, counts = np.unique(
        np.concatenate([np.zeros(0, np.uint64), *used.values()]), return_counts=True
    )
    stale = {i for i, own in used.items() if np.isin(own, values[counts > 1]).any()}
    return [ALONE if leaders[i] == ALONE or j in stale else j for i, j in enumerate(groups)]


def _can_share(a: Site, b: Site) -> bool:
    alike = a.law in SAME_BITS and b.law in SAME_BITS and a.is_steered and b.is_steered
    return alike and (a.size, a.turns) == (b.size, b.turns)
