import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxips.engine import resampling
from jaxips.engine.cpu.prefix import points_before_ends, running_count
from jaxips.engine.cpu.reductions import LONG
from jaxips.engine.resampling import SCHEMES

resample = jax.jit(resampling.resample, static_argnames="scheme")
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def children(key, weights, scheme):
    parents = np.asarray(resample(key, jnp.asarray(weights, float), scheme))
    assert parents.min() >= 0
    assert parents.max() < len(weights)
    assert (np.diff(parents) >= 0).all()
    return np.bincount(parents, minlength=len(weights))


@every_scheme
@seeded
@given(seed=st.integers(0, 2**31), spread=st.sampled_from([0, 1, 30]), alive=st.floats(0, 1))
def test_any_weights_give_sorted_parents_of_positive_weight(scheme, seed, spread, alive):
    rng = np.random.default_rng(seed)
    weights = np.exp(-spread * rng.exponential(size=1111)) * (rng.random(1111) < alive)
    weights[rng.integers(1111)] = 1
    weights = weights.astype(np.float32)
    counts = children(jax.random.key(seed), weights, scheme)
    expected = weights.astype(float) * 1111 / weights.sum(dtype=float)
    assert not counts[weights == 0].any()
    if scheme != "multinomial":
        assert (counts >= np.floor(expected - 1e-3) - (scheme == "stratified")).all()
    if scheme == "systematic":
        assert (counts <= np.ceil(expected + 1e-3)).all()


@every_scheme
@pytest.mark.heavy
def test_children_are_in_proportion_to_weight(scheme):
    weights = np.random.default_rng(0).random(1111).astype(np.float32) ** 3
    weights, repeats = weights / weights.max(), 4000
    draw = lambda key: jnp.bincount(resample(key, weights, scheme), length=1111)
    counts = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), repeats)))
    expected = weights.astype(float) * 1111 / weights.sum(dtype=float)
    # No scheme varies more than the multinomial; five errors allow for 1,111 comparisons.
    tolerance = 5 * np.sqrt((expected + 1 / repeats) / repeats)
    assert (np.abs(counts.mean(0) - expected) <= tolerance).all()
    if scheme == "multinomial":
        assert counts.var(0).sum() == pytest.approx(1111 - (expected**2).sum() / 1111, rel=0.01)
        halves = counts[:, :555].sum(1)
        share = expected[:555].sum() / 1111
        assert halves.var() == pytest.approx(
            1111 * share * (1 - share), rel=4 * (2 / repeats) ** 0.5
        )


@pytest.mark.slow
@every_scheme
@pytest.mark.heavy
def test_millions_of_zero_weights_get_no_child(scheme):
    weights = np.repeat(np.float32([1, 0]), [5_000_000, 2_000_000])
    assert not children(jax.random.key(2), weights, scheme)[5_000_000:].any()


@pytest.mark.slow
def test_twenty_million_equal_weights_get_one_child_each():
    counts = children(jax.random.key(3), np.ones(20_000_000, np.float32), "systematic")
    assert (counts == 1).all()


@every_scheme
@pytest.mark.parametrize("draw", [0, np.nextafter(np.float32(1), np.float32(0))])
def test_extreme_uniforms_pick_only_positive_weights(scheme, draw, monkeypatch):
    monkeypatch.setattr(
        jax.random, "uniform", lambda key, shape, dtype: jnp.full(shape, draw, dtype)
    )
    weights = np.float32([0, *np.random.default_rng(4).random(296), 1, 0, 0])
    fresh = jax.jit(functools.partial(resampling.resample, scheme=scheme))
    parents = np.asarray(fresh(jax.random.key(0), weights))
    assert parents.min() >= 0
    assert (weights[parents] > 0).all()


def test_sums_that_are_written_out_give_each_weight_its_share(precision):
    rng, n = np.random.default_rng(6), LONG + 37
    for spread in (0, 1, 30):
        weights = np.exp(-spread * rng.exponential(size=n)) * (rng.random(n) < 0.7)
        counts = children(jax.random.key(spread), weights / weights.max(), "systematic")
        assert not counts[weights == 0].any()
        assert np.abs(np.cumsum(counts - weights * n / weights.sum())).max() < 1.01


@pytest.mark.parametrize("n", [300, LONG + 37])
def test_evenly_spaced_points_are_counted_as_any_others(n, float64):
    rng = np.random.default_rng(7)
    weights = rng.random(n) * (rng.random(n) < 0.5)
    weights[:40] = weights[-40:] = 0
    ends = np.cumsum(weights) / np.cumsum(weights)[-1] * n
    for offset in (0, 0.3, 1 - 2**-30):
        found = jax.jit(points_before_ends)(float(offset), weights)
        np.testing.assert_array_equal(found, np.ceil(ends - offset))


def test_multinomial_memory_is_linear():
    weights = jax.ShapeDtypeStruct((10**6,), np.float32)
    compiled = resample.lower(jax.random.key(0), weights, "multinomial").compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 10**6


@pytest.mark.parametrize("most", [2**24, 2**30])
def test_running_count_is_exact(most):
    counts = np.random.default_rng(5).multinomial(most, np.full(70_001, 1 / 70_001))
    found = jax.jit(running_count, static_argnums=1)(counts.astype(np.int32), most)
    np.testing.assert_array_equal(found, np.cumsum(counts))
