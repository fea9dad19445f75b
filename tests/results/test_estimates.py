import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxips
from jaxips import Increment, simulate, theory
from jaxips.results.conditional import ancestors
from jaxips.results.estimate import from_tally, scientific
from jaxips.results.reliability import Doubt, explain
from jaxips.results.tally import Sample, pool, stack, tally_bins, tally_event, tally_values
from tests.stats import assert_agrees

WALK, N = jaxips.models.gaussian_walk(), 20_000
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def tally_of(weights, families=None, scores=None, **facts):
    n = len(weights)
    families = np.arange(n) if families is None else families
    scores = np.ones(n) if scores is None else scores
    return tally_event(Sample(scores, np.log(weights), families, **facts), 1.0, np.inf)


@seeded
@given(seed=st.integers(0, 2**31), draws=st.sampled_from([0, 3]))
def test_error_bars_follow_the_family_formulas(seed, draws):
    rng, n = np.random.default_rng(seed), 200
    weights, scores = rng.exponential(size=n) / n, rng.integers(0, 2, n).astype(float)
    families = np.sort(rng.integers(0, 40, n))
    sums = np.bincount(families, weights * scores, n)
    total = sums.sum()
    variance = total**2 - (n / (n - 1)) ** (draws + 1) * (total**2 - (sums**2).sum())
    p = from_tally(tally_of(weights, families, scores, n_multinomial=draws))
    assert (p.value, p.std_error**2) == pytest.approx((total, variance), rel=1e-3)
    assert (p.n_hits, p.n_families) == (scores.sum(), (sums > 0).sum())
    half = stats.t.ppf(0.95, total**2 / (sums**2).sum() - 1) * p.rel_error
    assert p.interval(0.9) == pytest.approx(
        (total / math.exp(half), min(total * math.exp(half), 1)), rel=1e-3
    )


@seeded
@given(seed=st.integers(0, 2**31))
def test_ancestral_lines_equal_paths_copied_at_each_step(seed):
    parents = np.random.default_rng(seed).integers(0, 9, (6, 9)).astype(np.int32)
    copied = np.arange(9)[None]
    for row in parents[1:]:
        copied = np.vstack([copied[:, row], np.arange(9)])
    np.testing.assert_array_equal(ancestors(parents), copied)


def test_families_are_the_first_ancestors():
    run = simulate(0, WALK, Increment(1), 300, record=lambda x, t: x, select_every=2)
    lines = np.asarray(ancestors(run._history.parents))
    np.testing.assert_array_equal(lines[0], run.families)
    np.testing.assert_array_equal(run.conditional(above=-np.inf).paths[-1], run.states)
    assert run.n_families[-1] == len(set(lines[0]))


def test_arrays_of_thresholds_and_both_bounds():
    run = simulate(0, WALK, Increment(0.6), N)
    p = run.probability(above=[[6], [8]], below=[10, np.inf])
    assert_agrees(p, theory.walk_tail([[6], [8]]) - theory.walk_tail([10, np.inf]))
    assert float(p[1, 1]) == pytest.approx(float(run.probability(above=8)), rel=1e-5)
    assert "shape (2, 2), 4 reliable" in str(p)
    lower = simulate(0, WALK, Increment(-0.6), N).probability(below=-8)
    assert_agrees(lower, theory.walk_tail(8))


def test_certain_and_unseen_events():
    crude = simulate(0, WALK, None, N)
    certain, unseen = crude.probability(above=-np.inf), crude.probability(above=30)
    assert certain.value == pytest.approx(1, rel=1e-5)
    assert certain.reliable
    assert 0.999 < certain.interval()[0] < 0.9999
    assert (unseen.value, unseen.reliable) == (0, False)
    assert unseen.interval() == pytest.approx((0, -math.log(0.05) / N), rel=1e-4)
    assert f"highest of {crude.scores.max():.6g}" in " ".join(unseen.reasons)
    assert simulate(0, WALK, Increment(1), N).probability(above=99).interval() == (0, 1)


def test_too_strong_a_tilt_is_not_reliable():
    p = simulate(0, jaxips.models.pmd_fiber(), Increment(20), N).probability(above=5)
    assert p.value < 2.804e-4 / 10
    assert not p.reliable
    assert "weaker potential" in " ".join(p.reasons)


def test_a_value_that_rests_on_the_heaviest_particles_is_not_reliable():
    # Over half of the particles miss, and the families can look plentiful.
    fibre, exact = jaxips.models.pmd_fiber(), 5.521e-9
    estimates = [simulate(seed, fibre, Increment(50), N).probability(above=7) for seed in range(40)]
    p = stack(estimates)
    wrong = np.abs(p.value - exact) > 4 * p.std_error
    assert (wrong & (p._doubts == Doubt.AT_THE_EDGE)).any()  # No other check sees these.
    assert not (wrong & p.reliable).any()


def test_the_edge_is_seen_by_events_bins_expectations_and_repeats():
    # 40 heavy particles carry the value. It is sound only if many more are as heavy, and miss.
    index = np.arange(4000)
    scores = (index % 2 == 0) * 1.0
    for n_heavy_misses, doubt in ((40, Doubt.AT_THE_EDGE), (1000, 0)):
        heavy = index < 2 * np.where(scores == 1, 40, n_heavy_misses)
        sample = Sample(scores, np.where(heavy, -20.0, -30.0), index)
        tallies = (
            tally_event(sample, 1.0, np.inf),
            tally_bins(sample, np.array([0.5, 1.5])),
            tally_values(sample, -3 * scores),
        )
        assert [from_tally(t)._doubts.item() for t in tallies] == [doubt] * 3
        lighter = tally_event(sample._replace(log_weights=sample.log_weights - 8), 1.0, np.inf)
        pooled = from_tally(pool(stack([tallies[0], *[lighter] * 9])))
        assert pooled._doubts & Doubt.AT_THE_EDGE == doubt


def test_an_expectation_far_from_the_particles_is_not_reliable():
    assert not simulate(0, WALK, Increment(1.3), N).expectation(lambda x: x**2).reliable


def test_a_threshold_on_an_atom():
    heads = lambda key, x, t: x + jax.random.bernoulli(key).astype(int)
    run = simulate(0, jaxips.Model(lambda key: 0, heads, lambda x, t: x, 4), Increment(0.3), N)
    assert_agrees(run.probability(above=3), 5 / 16)
    assert_agrees(run.probability(below=3), 11 / 16)


def test_expectation_of_a_matrix():
    run = simulate(0, WALK, Increment(0.1), N)
    e = run.expectation(lambda x: jnp.array([[1, x**2], [-(x**2), 1e30 * x**2]]))
    assert_agrees(e, np.array([[1, 15], [-15, 15e30]]))
    low, high = e.interval()
    assert (low < e.value).all() & (e.value < high).all()
    assert str(e[1, 0]).startswith("Estimate: -1")
    assert not run.expectation(jnp.log).reliable


def test_each_doubt_is_raised_by_its_cause():
    doubts = lambda tally: Doubt(int(from_tally(tally)._doubts))
    even, half = np.full(1000, 1e-9), np.arange(1000) % 2.0
    assert not doubts(tally_of(even, scores=half))
    assert doubts(tally_of(even, np.arange(1000) // 100, half)) == Doubt.FEW_FAMILIES
    one_large_family = np.maximum(np.arange(1000), 79)
    assert doubts(tally_of(even, one_large_family, half)) == Doubt.HEAVY_WEIGHTS
    one_heavy = np.where(np.arange(1000) == 1, 40, 1) * even
    assert doubts(tally_of(one_heavy, scores=half)) == Doubt.HEAVY_WEIGHTS | Doubt.AT_THE_EDGE
    assert doubts(tally_of(even)) == Doubt.OVERSHOT
    repeats = [tally_of(even * scale, scores=half) for scale in (1, 1.5, 1, 2)]
    assert doubts(pool(stack(repeats))) == Doubt.REPEATS_DISAGREE
    assert all(len(explain(doubt, 3, 0, 1)[0].split(". ")) >= 2 for doubt in Doubt)


def test_numbers_beyond_float64_print():
    assert scientific(-1000 * math.log(10) + math.log(2.5)) == "2.500e-1000"
    assert scientific(-1000 * math.log(10) - 1e-9) == "1.000e-1000"
    p = from_tally(tally_of(np.ones(1000), scores=np.arange(1000) % 2.0))
    assert "e-866" in str(dataclasses.replace(p, _log_unit=np.float64(-2000)))
