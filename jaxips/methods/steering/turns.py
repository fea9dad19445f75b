"""A warp for each turn of a loop whose length the draws decide, as in thinning.

Such a loop is a chain in small. What the event asks of a draw changes from turn to turn, and is
seldom a shift: a wait is scaled, and a coin is favoured on one side of its edge.
"""

import numpy as np
import scipy
from scipy import special

from jaxips.methods.event import FAMILIES_TO_JUDGE
from jaxips.methods.steering.check import Pilot, log_weights
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.refine import Refiner
from jaxips.methods.steering.wander import climb
from jaxips.methods.steering.warp import Warps, bent, straight
from jaxips.potentials.warps import GRID

_ROUNDS = 4
_WANDERERS, _MOVES, _MOVES_OF_A_LOOK, _STRIDE = 512, 48, 4, 0.4
_PILOTS = (2**13, 2**15)  # Paths.
_EDGES = np.linspace(-6, 6, 241)
_BLUR = (1.5, 0, 3)  # In turns, in the numbers of a draw, and in cells.
_PRIOR_HITS, _KEPT = 50, 0.07  # What the model's own law counts for; and its least share.


def _knots(values: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Those (turns, size, knots) of the smoothed density ratio of a sample (hits, turns, size)."""
    cells = np.searchsorted(_EDGES[1:-1], values)
    counts, own = np.zeros((*values.shape[1:], len(_EDGES) - 1)), np.diff(special.ndtr(_EDGES))
    np.add.at(counts, (*np.indices(values.shape)[1:], cells), taken)
    counts += (_PRIOR_HITS + _KEPT * counts.sum(2, keepdims=True)) * own
    blurred = lambda x: scipy.ndimage.gaussian_filter(np.broadcast_to(x, counts.shape), _BLUR)
    below = np.pad(own * blurred(counts) / blurred(own), ((0, 0), (0, 0), (1, 0))).cumsum(2)
    return np.apply_along_axis(lambda x: np.interp(special.ndtr(GRID), x / x[-1], _EDGES), 2, below)


def _law_for(ground: Ground, hits: Points) -> Mixture:
    draws, taken = ground.paths.draws, ground.taken(hits)
    assert taken is not None
    knots, (later, is_taken) = straight(draws), (draws.split(x)[1] for x in (hits.z, taken))
    for site in (site for site in draws.step if site in ground.paths.long_loops):
        own = slice(site.start, site.start + site.rows * site.size)
        sample = (x[..., own].reshape(-1, site.rows, site.size) for x in (later, is_taken))
        knots[own] = _knots(*sample).reshape(-1, len(GRID))
    centres = (hits.z * taken).sum(0, keepdims=True) / (taken.sum(0) + _PRIOR_HITS)
    draws.split(centres)[1][..., bent(knots)] = 0
    return Mixture(centres, np.ones_like(centres), np.ones(1), Warps.single(knots, 1, draws))


def _mixed(ground: Ground, law: Mixture, hits: Points) -> Points:
    """A sample given the event, by Metropolis' rule in the law's own noise, where moves go far."""
    rng, n = ground.rng, min(_WANDERERS, ground.most_at_once)
    x, seen = hits.pick(np.arange(-n, 0) % hits.n), []
    taken = ground.taken(x)
    assert taken is not None
    # The event says nothing of a number that was not taken, so that comes from the law itself.
    x = x._replace(z=np.where(taken, x.z, law.draw(rng, ground.normals(n))).astype(np.float32))
    logs = law.log_weights(x.z, taken)
    for move in range(1, _MOVES + 1):
        noise = (law.unwarped(x.z)[0] - law.centres) / law.spreads
        s = _STRIDE * 2 ** rng.uniform(-1, 1, (n, 1))
        tried = ground.run(law.draw(rng, np.sqrt(1 - s**2) * noise + s * ground.normals(n)))
        hit, new = ground.beyond(tried.scores), np.full(n, -np.inf)
        new[hit] = log_weights(ground, law, tried.pick(hit))
        moves = logs - new < rng.exponential(size=n)
        x, logs = joined([x, tried]).pick(np.arange(n) + n * moves), np.where(moves, new, logs)
        seen += [x] * (move > _MOVES / 3 and move % _MOVES_OF_A_LOOK == 0)
    return joined(seen)


def warped_turns(ground: Ground, refiner: Refiner) -> Pilot | None:
    """A pilot under such warps, if the model has such a loop and the pilot has hits enough."""
    if not (ground.paths.long_loops and (summit := climb(ground))):
        return None
    law, hits = _law_for(ground, summit.hits), summit.hits
    for _ in range(_ROUNDS):
        law = _law_for(ground, hits := _mixed(ground, law, hits))
    pilots = (refiner.pilot(law, min(n, ground.most_at_once)) for n in _PILOTS)
    return next((x for x in pilots if x.evidence.families >= FAMILIES_TO_JUDGE), None)
