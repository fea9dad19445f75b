"""The drivers of a steered estimate, from hits that it has made already."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxips.engine.draws.recall import can_recall, recall
from jaxips.methods.steering.wander import Led
from jaxips.methods.task import Task
from jaxips.potentials.steering import SteeringPlan, draws_of
from jaxips.results.drivers import Driver, drivers_of
from jaxips.results.given import hits_of
from jaxips.results.run import Run

# The hits to look at: as many as an answer at 5% rests on, or more while they have few numbers.
_HITS, _FEW_NUMBERS = 512, 2**13
_NUMBERS_AT_ONCE = 2**20


def find_drivers(
    task: Task, plan: SteeringPlan, runs: list[Run], led: Led | None, sources: Sequence[str]
) -> tuple[Driver, ...]:
    """From these final runs; or under feedback, whose z they cannot tell, from a pilot's hits."""
    draws, event, model = draws_of(plan), task.event, task.runner.model
    if not (draws.size and runs):
        return ()
    if not can_recall(plan):
        if led is None or not len(led.z):
            return ()
        return drivers_of(draws, sources, [(led.z, special.softmax(led.log_weights))])
    rows, log_weights = zip(*(hits_of(run, event.above, event.below) for run in runs), strict=True)
    owners = np.repeat(np.arange(len(runs)), list(map(len, rows)))
    if not len(owners):
        return ()
    most = max(_HITS, _FEW_NUMBERS // draws.size)
    kept, weights = _thinned(special.softmax(np.concatenate(log_weights)), most)
    keys, places = np.array([run.key_data for run in runs]), np.concatenate(rows)
    at_once = max(_NUMBERS_AT_ONCE // draws.size, 1)
    batches = (slice(i, i + at_once) for i in range(0, len(kept), at_once))
    sample = (
        (recall(model, plan, keys, owners[kept[b]], places[kept[b]]), weights[b]) for b in batches
    )
    return drivers_of(draws, sources, sample)


def _thinned(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of at most so many hits, by systematic resampling, and their new weights."""
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(most) + 0.5) / most)
    kept, counts = np.unique(chosen, return_counts=True)
    return kept, counts / most
