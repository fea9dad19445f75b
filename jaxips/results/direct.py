"""The tally of an event in NumPy, for runs that are finished and on the host.

A compiled tally must pass over every particle many times, and takes most of a second to compile
for each size of run. Here nothing compiles, and nearly all the work is on the hits alone.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxips.results import rounding
from jaxips.results.tally import Sample, Tally, in_event, namespace, variance_of

# A tally here has a fixed cost of about 0.1 ms, so very many small ones repay a compilation.
_MOST_SMALL_TALLIES, _LARGE = 2048, 8192


def suits(sample: Sample, above: Any, below: Any) -> bool:
    """Whether `tally_events` is the faster way, and a possible one."""
    if namespace(sample, above, below) is not np:
        return False
    if isinstance(scores := sample.scores, jax.Array) and not (
        scores.is_fully_addressable and all(d.platform == "cpu" for d in scores.devices())
    ):
        return False
    count = math.prod(scores.shape[:-1]) * np.broadcast(above, below).size
    return count > 0 and (count <= _MOST_SMALL_TALLIES or scores.shape[-1] >= _LARGE)


def tally_events(sample: Sample, above: Any, below: Any) -> Tally:
    """`tally_event` for each run of a batch, whose axes come before those of the bounds."""
    sample = Sample._make(map(np.asarray, sample))
    batch, bounds = sample.scores.shape[:-1], np.broadcast(above, below)
    events = list(bounds)
    with np.errstate(all="ignore"):
        if not batch + bounds.shape:
            return _tally(sample, *events[0])
        tallies = [
            _tally(Sample._make(x[run] if x.ndim else x[()] for x in sample), *event)
            for run in np.ndindex(batch)
            for event in events
        ]
    columns = zip(*tallies, strict=True)
    return Tally._make(np.array(column).reshape(batch + bounds.shape)[()] for column in columns)


def _tally(sample: Any, above: float, below: float) -> Tally:
    scores, n = sample.scores, len(sample.scores)
    bounds = np.array([above, below], scores.dtype)
    inside = scores >= bounds[0] if below == np.inf else in_event(scores, *bounds)
    hits = np.flatnonzero(inside & (sample.log_weights > -np.inf))
    log_terms, families = sample.log_weights.take(hits), sample.families.take(hits)
    log_unit = log_terms.max(initial=-np.inf)
    terms = np.exp(log_terms - log_unit).astype(float)
    starts = np.flatnonzero(families[1:] != families[:-1]) + 1
    shares = np.add.reduceat(terms, np.append(0, starts)) if len(hits) else terms
    shares = shares[shares > 0]
    value, term_squares = shares.sum(), np.square(terms).sum()
    scatter = np.square(shares - value / n).sum() + (n - len(shares)) * (value / n) ** 2
    heavy = scores.dtype.type(log_unit + np.log(term_squares / value / 2))
    n_near, n_around = rounding.directly(scores, sample.families, sample.n_steps, bounds)
    return Tally(
        log_unit=np.float64(log_unit),
        value=value,
        variance=variance_of(value, scatter, n, sample.n_multinomial),
        mass=value,
        largest=shares.max(initial=0),
        squares=np.square(shares).sum(),
        particle_squares=n * term_squares,
        n_as_heavy=np.float64(np.count_nonzero(sample.log_weights >= heavy)),
        n_hits=np.int32(len(hits)),
        n_families=np.int32(len(shares)),
        n_particles=np.float64(n),
        weighted=sample.weighted,
        highest_score=np.float64(scores.max()),
        lowest_score=np.float64(scores.min()),
        doubts=sample.doubts,
        n_repeats=np.int32(1),
        disagreement=np.float64(0),
        n_near=np.float64(n_near),
        n_around=np.float64(n_around),
    )
