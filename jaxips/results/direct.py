"""The tallies of events and bins in NumPy, for runs that are finished.

A compiled tally must pass over every particle many times, and takes most of a second to compile
for each size of run. Here nothing compiles, and nearly all the work is on the hits alone.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxips.results import rounding
from jaxips.results.tally import Sample, Tally, in_event, namespace, variance_of

# A tally here has a fixed cost of about 0.1 ms, so very many small ones repay a compilation.
_MOST_SMALL_TALLIES, _LARGE = 2048, 8192


def suits(sample: Sample, *bounds: Any, at_once: bool = False) -> bool:
    """Whether NumPy is the faster way, and a possible one. Bins are tallied all `at_once`."""
    if namespace(sample, bounds) is not np:
        return False
    if isinstance(scores := sample.scores, jax.Array) and not scores.is_fully_addressable:
        return False
    count = math.prod(scores.shape[:-1]) * (1 if at_once else np.broadcast(*bounds).size)
    return count > 0 and (count <= _MOST_SMALL_TALLIES or scores.shape[-1] >= _LARGE)


def tally_events(sample: Sample, above: Any, below: Any) -> Tally:
    """`tally_event` for each run of a batch, whose axes come before those of the bounds."""
    sample = Sample._make(np.asarray(x)[()] for x in sample)
    batch, bounds = sample.scores.shape[:-1], np.broadcast(above, below)
    events = list(bounds)
    with np.errstate(all="ignore"):
        if not batch + bounds.shape:
            return _tally(sample, *events[0])
        tallies = [_tally(run, *event) for run in _runs(sample) for event in events]
    return _joined(tallies, batch + bounds.shape)


def tally_of_bins(sample: Sample, edges: Any) -> Tally:
    """`tally_bins` for each run of a batch."""
    sample = Sample._make(map(np.asarray, sample))
    edges = np.asarray(edges, sample.scores.dtype)
    with np.errstate(all="ignore"):
        tallies = [_tally_bins(run, edges) for run in _runs(sample)]
    return _joined(tallies, (*sample.scores.shape[:-1], len(edges) - 1))


def _runs(sample: Any) -> Iterator[Sample]:
    for run in np.ndindex(sample.scores.shape[:-1]):
        yield Sample._make(x[run] if x.ndim else x[()] for x in sample)


def _joined(tallies: list[Tally], shape: tuple[int, ...]) -> Tally:
    return Tally._make(np.array(column).reshape(shape)[()] for column in zip(*tallies, strict=True))


def _tally(sample: Any, above: float, below: float) -> Tally:
    scores, n = sample.scores, len(sample.scores)
    bounds = np.array([above, below], scores.dtype)
    inside = scores >= bounds[0] if below == np.inf else in_event(scores, *bounds)
    (hits,) = (inside & (sample.log_weights > -np.inf)).nonzero()
    log_terms, families = sample.log_weights.take(hits), sample.families.take(hits)
    log_unit = log_terms.max(initial=-np.inf)
    terms = np.exp(log_terms - log_unit).astype(float)
    is_first = np.ones(len(hits), bool)
    is_first[1:] = families[1:] != families[:-1]
    shares = np.add.reduceat(terms, *is_first.nonzero())
    shares = shares[shares > 0]
    value, term_squares = shares.sum(), np.square(terms).sum()
    scatter = np.square(shares - value / n).sum() + (n - len(shares)) * (value / n) ** 2
    heavy = scores.dtype.type(log_unit + np.log(term_squares / value / 2))
    n_near, n_around = rounding.directly(scores, sample.families, sample.n_steps, bounds)
    return _with_the_rest(
        sample,
        scatter,
        log_unit=np.float64(log_unit),
        value=value,
        largest=shares.max(initial=0),
        squares=np.square(shares).sum(),
        particle_squares=n * term_squares,
        n_as_heavy=np.float64(np.count_nonzero(sample.log_weights >= heavy)),
        n_hits=np.int32(len(hits)),
        n_families=np.int32(len(shares)),
        n_near=np.float64(n_near),
        n_around=np.float64(n_around),
    )


def _tally_bins(sample: Any, edges: np.ndarray) -> Tally:
    n, n_bins, is_alive = len(sample.scores), len(edges) - 1, sample.log_weights > -np.inf
    bins = np.searchsorted(edges, sample.scores, "right") - 1
    hits = np.flatnonzero((bins >= 0) & (bins < n_bins) & is_alive)
    hits = hits[np.argsort(bins[hits].astype(np.min_scalar_type(n_bins)), kind="stable")]
    bins, log_terms, families = bins[hits], sample.log_weights[hits], sample.families[hits]
    total = lambda labels, x: np.bincount(labels, x, n_bins).astype(float)

    def highest(labels: np.ndarray, x: np.ndarray, empty: float) -> np.ndarray:
        np.maximum.at(found := np.full(n_bins, empty, x.dtype), labels, x)
        return found

    log_unit = highest(bins, log_terms, -np.inf)
    terms = np.exp(log_terms - log_unit[bins]).astype(float)
    starts = np.flatnonzero(np.diff(bins, prepend=-1) | np.diff(families, prepend=-1))
    shares = np.add.reduceat(terms, starts)
    owners, shares = bins[starts][shares > 0], shares[shares > 0]
    value, term_squares = total(owners, shares), total(bins, terms**2)
    n_families = np.bincount(owners, minlength=n_bins)
    scatter = total(owners, (shares - value[owners] / n) ** 2) + (n - n_families) * (value / n) ** 2
    heavy = (log_unit + np.log(term_squares / value / 2)).astype(log_terms.dtype)
    n_lighter = np.searchsorted(np.sort(sample.log_weights[is_alive]), heavy)
    n_near, n_around = rounding.directly_at_edges(
        sample.scores, sample.families, sample.n_steps, edges
    )
    sums = _with_the_rest(
        sample,
        scatter,
        log_unit=log_unit.astype(float),
        value=value,
        largest=highest(owners, shares, 0),
        squares=total(owners, shares**2),
        particle_squares=n * term_squares,
        n_as_heavy=(is_alive.sum() - n_lighter).astype(float),
        n_hits=np.bincount(bins, minlength=n_bins).astype(np.int32),
        n_families=n_families.astype(np.int32),
        n_near=n_near,
        n_around=n_around,
    )
    return Tally._make(np.broadcast_arrays(*sums))


def _with_the_rest(sample: Any, scatter: Any, **sums: Any) -> Tally:
    n = len(sample.scores)
    return Tally(
        **sums,
        variance=variance_of(sums["value"], scatter, n, sample.n_multinomial),
        mass=sums["value"],
        n_particles=np.float64(n),
        weighted=sample.weighted,
        highest_score=np.float64(sample.scores.max()),
        lowest_score=np.float64(sample.scores.min()),
        doubts=sample.doubts,
        n_repeats=np.int32(1),
        disagreement=np.float64(0),
    )
