"""Thresholds within rounding of a value that many particles take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.results.direct import tally_events
from jaxips.results.estimate import from_tally
from jaxips.results.tally import Sample, tally_event
from tests.stats import assert_agrees

N, TALLIES = 20_000, (tally_event, tally_events)
TENTHS = jaxips.Model(
    lambda key: 0.0,
    lambda key, x, t: x + jnp.where(jax.random.bernoulli(key, 0.2), 0.1, 0),
    lambda x, t: x,
    40,
)


def doubted(estimate):
    return any("within rounding" in reason for reason in estimate.reasons)


@pytest.mark.slow
def test_a_count_kept_as_a_float_in_runs_sweeps_and_densities():
    sweep = jaxips.sweep(0, TENTHS, [jaxips.Increment(7)], N, repeats=2)
    for result in (sweep, sweep[0, 0]):
        assert doubted(result.probability(above=1.2))
        assert doubted(result.probability(above=0.45, below=1.2))
        assert doubted(result.density([1.2, 1.35]))
        assert result.density([1.15, 1.35]).reliable
        assert result.probability(above=1.15).reliable
    assert_agrees(sweep.probability(above=1.15), stats.binom.sf(11, 40, 0.2))


@pytest.mark.slow
def test_a_count_kept_as_a_float_in_estimate():
    answer = jaxips.estimate(0, TENTHS, above=2.8, potential=jaxips.Increment(22), rel_error=0.2)
    assert doubted(answer)


def judged(scores, above, families=None):
    families = np.arange(N) if families is None else families
    sample = Sample(jnp.asarray(scores, float), jnp.full(N, -np.log(N)), families, n_steps=40)
    compiled, direct = (from_tally(f(sample, float(above), np.inf)) for f in TALLIES)
    assert compiled.reasons == direct.reasons
    return direct


def test_what_raises_the_doubt_and_what_does_not(precision):
    rng = np.random.default_rng(0)
    counts, normal = rng.binomial(40, 0.6, N), rng.normal(size=N)
    for dtype in ("float32", precision):
        assert doubted(judged(np.full(41, 0.1, dtype).cumsum()[counts], 2.8))
    there_and_back = rng.choice(np.array([-0.1, 0.1], precision), (40, N)).cumsum(0)[-1]
    assert doubted(judged(there_and_back, 0))
    assert doubted(judged(np.where(normal > 0, 3 * (1 - np.finfo(precision).eps), normal), 3))

    for scores, above in [
        (counts, 28),
        (counts, 27.5),
        (counts / 10, 2.8),
        (counts + 4e6, 4e6 + 27.5),
        (normal, 0),
        (normal + 1e4, 1e4 + 1),
        (normal + 1e5, 1e5 + 1),
        (np.exp(8 * normal), 1e-6),
    ]:
        assert not doubted(judged(scores, above))
    clones = np.arange(N) < 500
    shared = np.where(clones, 1 + np.finfo(precision).eps, normal)
    assert not doubted(judged(shared, 1, np.where(clones, 0, np.arange(N))))
