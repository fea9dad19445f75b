"""The sums behind an estimate and its error bar, from one run or from several."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips import checks
from jaxips.results import groups, rounding

_WIDE_SCALARS = {np.float64, np.int32, np.int64, np.bool_}


def namespace(*trees: Any) -> Any:
    """NumPy for arrays that have values, which spares a compilation, and JAX for the rest."""
    return jnp if checks.is_tracing() and checks.is_traced(trees) else np


@contextlib.contextmanager
def mixing_counts() -> Iterator[None]:
    """Let counts meet floats, even where the user has made JAX's promotion strict."""
    with jax.numpy_dtype_promotion("standard"):
        yield


class Scalars:
    """What judging needs of NumPy, for single numbers, where that would be slow to make arrays."""

    exp, expm1, fmax, log, sqrt, isfinite = np.exp, np.expm1, np.fmax, np.log, np.sqrt, np.isfinite
    maximum, minimum = np.maximum, np.minimum

    @staticmethod
    def where(condition: Any, a: Any, b: Any) -> Any:
        chosen = a if condition else b
        return np.float64(chosen) if isinstance(a, float) or isinstance(b, float) else chosen


class Sample(NamedTuple):
    """The final particles of one run. The first three have shape (N,)."""

    scores: jax.Array
    log_weights: jax.Array
    families: jax.Array  # Equal labels are adjacent.
    n_multinomial: Any = 0  # The number of multinomial selections made.
    weighted: Any = True  # False for crude Monte Carlo.
    doubts: Any = 0  # Those that hold for every estimate from this run.
    n_steps: Any = 1  # Over which the scores' rounding errors have built up.


class Tally(NamedTuple):
    """Sums over the hits. S is one family's share of the estimate, in units of exp(log_unit)."""

    log_unit: Any
    value: Any  # Σ S
    variance: Any  # of Σ S
    mass: Any  # Σ |S|
    largest: Any  # max |S|
    squares: Any  # Σ S²
    particle_squares: Any  # N Σ (w f)², the paper's p₂²
    n_as_heavy: Any  # The particles, hits or not, about as heavy as a typical hit or heavier.
    n_hits: Any
    n_families: Any
    n_particles: Any
    weighted: Any
    highest_score: Any
    lowest_score: Any
    doubts: Any
    n_repeats: Any
    disagreement: Any  # The variance between repeats over that which their families predict.
    n_near: Any  # The families with a score within rounding of a threshold, but not on it.
    n_around: Any  # The particles a little further from it.


def tally(sample: Sample, values: jax.Array, over: groups.Everyone | None = None) -> Tally:
    """Tally Σ w_i values_i. `values` (N,) is zero for a particle that misses."""
    over = over or groups.Everyone()
    n, families = values.size, sample.families
    hit = (values != 0) & (sample.log_weights > -jnp.inf)
    log_terms = sample.log_weights
    if values.dtype != bool:
        log_terms = log_terms + jnp.log(jnp.abs(values))
    log_terms = jnp.where(hit, log_terms, -jnp.inf)
    log_unit = over.max(log_terms, -jnp.inf)
    terms = jnp.where(hit, jnp.exp(log_terms - over.own(log_unit)), 0)
    if values.dtype != bool:
        terms = terms * jnp.sign(values)

    shares = groups.totals(terms, families)
    value = over.sum(terms)
    n_families = over.sum((shares != 0).astype(jnp.int32))
    # Chan and Lai (2013): the scatter of all N families, the dead ones too, about their mean.
    scatter = over.sum(jnp.where(shares != 0, shares - over.own(value) / n, 0) ** 2)
    scatter += (n - n_families).astype(value.dtype) * (value / n) ** 2
    like_value = lambda x: jnp.broadcast_to(x, value.shape)
    return Tally(
        log_unit=log_unit,
        value=value,
        variance=variance_of(value, scatter, n, sample.n_multinomial),
        mass=over.sum(jnp.abs(shares)),
        largest=over.max(jnp.abs(shares), 0),
        squares=over.sum(shares**2),
        particle_squares=n * over.sum(terms**2),
        n_as_heavy=_count_as_heavy(sample.log_weights, hit, jnp.abs(terms), over),
        n_hits=over.sum(hit.astype(jnp.int32)),
        n_families=n_families,
        n_particles=jnp.full_like(value, n),
        weighted=like_value(sample.weighted),
        highest_score=like_value(sample.scores.max()),
        lowest_score=like_value(sample.scores.min()),
        doubts=like_value(sample.doubts),
        n_repeats=jnp.ones_like(n_families),
        disagreement=jnp.zeros_like(value),
        n_near=jnp.zeros_like(value),
        n_around=jnp.zeros_like(value),
    )


def variance_of(value: Any, scatter: Any, n: int, n_multinomial: Any) -> Any:
    """The variance of an estimate, from the scatter of its n families."""
    xp: Any = Scalars if isinstance(value, float) else jnp if isinstance(value, jax.Array) else np
    # Lee and Whiteley (2018) take off what multinomial draws alone add to the scatter.
    log_bessel = -math.log1p(-1 / max(n, 2))
    draws = n_multinomial * value.dtype.type(1)
    variance = xp.exp((draws + 1) * log_bessel) * scatter
    corrected = variance - xp.expm1(draws * log_bessel) * value**2
    return xp.where(corrected > 0, corrected, variance)


def empty_tally() -> Tally:
    """The sums of no particle at all."""
    zeros = Tally._make(np.float64(0) for _ in Tally._fields)
    counts = dict.fromkeys(("n_hits", "n_families", "doubts"), np.int32(0))
    ends = {"highest_score": -np.float64(np.inf), "lowest_score": np.float64(np.inf)}
    return zeros._replace(**counts, **ends, n_particles=1.0, n_repeats=1, weighted=np.True_)


def _count_as_heavy(
    log_weights: jax.Array, hit: jax.Array, sizes: jax.Array, over: groups.Everyone
) -> jax.Array:
    """Count the weights above half of the hits' mean weight, a mean taken by the terms' `sizes`."""
    of_hits = jnp.where(hit, log_weights, -jnp.inf)
    top = over.max(of_hits, -jnp.inf)
    weights = jnp.where(hit, jnp.exp(of_hits - over.own(top)), 0)
    bars = top + jnp.log(over.sum(sizes * weights) / over.sum(sizes) / 2)
    return _for_each(lambda bar: (log_weights >= bar).astype(bar.dtype).sum(), bars)


def in_event(scores: Any, above: Any, below: Any) -> Any:
    """Whether above <= score < below. With no upper bound, an infinite score is a hit."""
    return (scores >= above) & ((scores < below) | (below == jnp.inf))


@jax.jit
@mixing_counts()
def tally_event(sample: Sample, above: Any, below: Any) -> Tally:
    """Tally the probability of each event; the bounds broadcast to the shape of the result."""

    def one(above: jax.Array, below: jax.Array) -> Tally:
        n_near, n_around = rounding.at_bounds(
            sample.scores, sample.families, sample.n_steps, above, below
        )
        sums = tally(sample, in_event(sample.scores, above, below))
        return sums._replace(n_near=n_near, n_around=n_around)

    return _for_each(one, *jnp.broadcast_arrays(above, below))


@jax.jit
@mixing_counts()
def tally_values(sample: Sample, values: jax.Array) -> Tally:
    """Tally the expectation of each component of `values` (N, ...)."""
    one = lambda column: tally(sample, column)
    return _for_each(one, jnp.moveaxis(values.astype(float), 0, -1), trailing=1)


@jax.jit
@mixing_counts()
def tally_bins(sample: Sample, edges: jax.Array) -> Tally:
    """Tally the probability of each bin [edges[k], edges[k + 1])."""
    n_bins = edges.size - 1
    n_near, n_around = rounding.at_edges(sample.scores, sample.families, sample.n_steps, edges)
    bins = jnp.searchsorted(edges, sample.scores, side="right").astype(jnp.int32) - 1
    bins = jnp.where(bins < 0, n_bins, bins)
    order = jnp.argsort(bins, stable=True)
    bins, families = bins[order], sample.families[order]
    ends = groups.last_of_each(bins) | groups.last_of_each(families)
    stretches = jnp.cumsum(ends, dtype=jnp.int32) - ends.astype(jnp.int32)
    sample = sample._replace(log_weights=sample.log_weights[order], families=stretches)
    sums = tally(sample, bins < n_bins, groups.Bins(bins, n_bins))
    return sums._replace(n_near=n_near, n_around=n_around)


def _for_each(one: Any, *arrays: jax.Array, trailing: int = 0) -> Any:
    """Map in sequence, so that memory stays that of one tally."""
    n_leading = arrays[0].ndim - trailing
    if n_leading == 0:
        return one(*arrays)
    flat = [x.reshape(-1, *x.shape[n_leading:]) for x in arrays]
    tallies = jax.lax.map(lambda items: one(*items), flat)
    return jax.tree.map(lambda x: x.reshape(arrays[0].shape[:n_leading]), tallies)


def on_host(tree: Any) -> Any:
    """The same arrays in NumPy, with floats as float64, unless they are being traced."""
    if set(map(type, jax.tree.leaves(tree))) <= _WIDE_SCALARS or namespace(tree) is jnp:
        return tree
    widen = lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x
    return jax.tree.map(lambda x: x if type(x) is np.float64 else widen(np.asarray(x))[()], tree)


def pool(repeats: Tally) -> Tally:
    """Average independent runs of one size, along the first axis. Their spread is the error."""
    t = on_host(repeats)
    xp, n = namespace(t), len(t.value)
    if n == 1:
        return jax.tree.map(lambda x: x[0], t)
    log_unit = t.log_unit.max(0)
    scale = xp.exp(t.log_unit - xp.where(xp.isfinite(log_unit), log_unit, 0)) / n
    total = lambda x, power: (x * scale**power).sum(0)
    between = xp.var(t.value * scale, axis=0, ddof=1) * n
    within = total(t.variance, 2)
    # A run whose hits are lighter than those of the whole has fewer particles as heavy as these.
    ratio = lambda a, b: a / xp.where(b > 0, b, xp.inf)
    typical = ratio(t.particle_squares, t.mass) * scale
    lighter = ratio(typical, ratio(total(t.particle_squares, 2), total(t.mass, 1)))
    bits = 1 << xp.arange(31).reshape(-1, *[1] * t.doubts.ndim)
    return Tally(
        log_unit=log_unit,
        value=total(t.value, 1),
        variance=between,
        mass=total(t.mass, 1),
        largest=(t.largest * scale).max(0),
        squares=total(t.squares, 2),
        particle_squares=total(t.particle_squares, 2) * n,
        n_as_heavy=(t.n_as_heavy * xp.minimum(lighter, 1)).sum(0),
        n_hits=t.n_hits.sum(0),
        n_families=t.n_families.sum(0),
        n_particles=t.n_particles.sum(0),
        weighted=t.weighted.any(0),
        highest_score=t.highest_score.max(0),
        lowest_score=t.lowest_score.min(0),
        doubts=(t.doubts[None] & bits).max(1).sum(0),
        n_repeats=t.n_repeats.sum(0),
        disagreement=between / xp.where(within > 0, within, xp.inf),
        n_near=t.n_near.sum(0),
        n_around=t.n_around.sum(0),
    )


def stack(trees: list[Any]) -> Any:
    """Join results of one kind along a new first axis."""
    return jax.tree.map(lambda *xs: namespace(xs).stack(xs), *trees)


def tally_of_families(
    log_shares: np.ndarray,
    n_hits: int,
    lowest: float,
    highest: float,
    weighted: bool = True,
    errors: Any = None,
) -> Tally:
    """That of independent families. `errors` are their parts in the relative error."""
    n, log_unit = len(log_shares), log_shares.max()
    shares = np.exp(log_shares - max(log_unit, -1e300))
    errors = shares - shares.mean() if errors is None else errors * shares.sum()
    sums = Tally._make([0.0] * len(Tally._fields))._replace(
        log_unit=log_unit,
        value=shares.sum(),
        variance=(errors**2).sum() * n / max(n - 1, 1),
        mass=shares.sum(),
        largest=shares.max(),
        squares=(shares**2).sum(),
        particle_squares=n * (shares**2).sum(),
        n_as_heavy=n,  # Every start is as heavy as any hit.
        n_hits=n_hits if shares.any() else 0,
        n_families=np.count_nonzero(shares),
        n_particles=float(n),
        weighted=weighted,
        highest_score=highest,
        lowest_score=lowest,
        doubts=np.int32(0),
        n_repeats=1,
    )
    return Tally._make(np.asarray(x)[()] for x in sums)
