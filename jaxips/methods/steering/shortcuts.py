"""Plans for events of a shape that the search can recognise, which need few pilots or none.

Each gives a pilot, and hits found by other means that its law must cover; or None if it does not
apply. The scout takes the first that is sound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxips.methods.steering.alike import shared_warp
from jaxips.methods.steering.check import Pilot
from jaxips.methods.steering.ground import Points, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.shell import widened
from jaxips.methods.steering.turns import warped_turns
from jaxips.methods.steering.ways import Search

_WORST_OF_A_PLANE = 60  # A variance. That of a flat edge is under 10.


class Offer(NamedTuple):
    """A law to be checked."""

    pilot: Pilot | None
    to_cover: list[Points]


Shortcut = Callable[[Search, Refiner, float], Offer | None]  # The float is the error asked for.


def along_a_plane(search: Search, refiner: Refiner, rel_error: float) -> Offer | None:
    """One shift, for a score that has no gradient but is nearly linear."""
    if search.is_smooth or not len(search.of_plane):
        return None
    pilots = refiner.improve(Mixture.around(search.of_plane, np.zeros(1)), rel_error, True)
    if (first := next(pilots)).evidence.variance > _WORST_OF_A_PLANE:
        return None
    *_, best = first, *pilots
    centres = search.ground.run(search.centres[search.matter])
    return Offer(best, [joined([search.hits, *search.rough]), centres])


def over_a_sphere(search: Search, refiner: Refiner, rel_error: float) -> Offer | None:
    """One law that is wide along a continuum of ways."""
    if not (search.is_continuum and search.is_smooth):
        return None
    pilot = widened(search.ground, refiner, search.ends, search.highest)
    return Offer(pilot, [joined([search.ends, search.hits, *search.rough])])


def of_like_draws(search: Search, refiner: Refiner, rel_error: float) -> Offer | None:
    """One warp for all the draws that can trade places."""
    if search.is_smooth and not search.is_coarse:
        return None
    pilot = shared_warp(search.ground, refiner, joined([search.hits, *search.rough]))
    return Offer(pilot, [search.hits])


def of_each_turn(search: Search, refiner: Refiner, rel_error: float) -> Offer | None:
    """A warp for each turn of a loop whose length the draws decide."""
    if search.is_explained:
        return None
    return Offer(warped_turns(search.ground, refiner), [joined([search.hits, *search.rough])])
