"""Runs of the engine over frozen levels, and the sums that they leave."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.loop import run_scan
from jaxips.engine.options import make_plan
from jaxips.methods.passage import legs
from jaxips.methods.passage.legs import Course, Leg, Progress
from jaxips.results.conditional import History
from jaxips.results.run import history_of, tally_of_event
from jaxips.results.tally import Tally, on_host, pool, stack


class Batch(NamedTuple):
    """Independent runs of one size, pooled."""

    tally: Tally
    n_particles: int
    repeats: int
    steps: int
    n_cut_off: int
    cut_off_share: float
    history: History | None  # That of the first run with a hit, if the legs were kept.


def _whole_leg(leg: Leg, k: Any) -> Leg:
    return leg


def _progress_only(leg: Leg, k: Any) -> Leg:
    return Leg(None, leg.progress, None, None, None)


def _count_fates(progress: Progress) -> np.ndarray:
    """For each generation, how many particles were newly cut off, and how many lived."""
    fate = np.asarray(progress.fate)
    # Once all have died, the same dead particles are carried to the end.
    cut_off = (fate == legs.CUT_OFF) & (np.asarray(progress.steps) > 0)
    return np.stack([cut_off.sum(1), (fate <= legs.HIT).sum(1)])


def cut_off_share(n_cut_off: Any, n_alive: Any) -> float:
    """The rise of the estimate if, in each generation, the paths cut off had lived."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.prod(1 + n_cut_off / np.where(n_cut_off > 0, n_alive, 1)) - 1)


def split(
    key: jax.Array,
    course: Course,
    levels: np.ndarray,
    n_particles: int,
    repeats: int,
    keep_legs: bool,
) -> Batch:
    """Make `repeats` runs through the levels. One that dies out counts as the zero that it is."""
    model = legs.chain_of_legs(course, np.append(levels, np.inf))
    plan = make_plan(model, n_particles, record=_whole_leg if keep_legs else _progress_only)
    tallies, counts, steps, kept = [], np.zeros((2, len(levels) + 2), int), 0, None
    for repeat in range(repeats):
        run = run_scan(jax.random.fold_in(key, repeat), model, legs.SURVIVAL, plan)
        progress = history_of(run).records.progress
        legs.raise_if_failed(progress)
        tallies.append(on_host(tally_of_event(run, course.above, np.inf)))
        counts += _count_fates(progress)
        steps += legs.steps_of(progress)
        if keep_legs and kept is None and tallies[-1].n_hits:
            kept = history_of(run)
    tally = pool(stack(tallies))._replace(weighted=np.bool_(len(levels) > 0))
    n_cut_off = int(counts[0].sum())
    return Batch(tally, n_particles, repeats, steps, n_cut_off, cut_off_share(*counts), kept)
