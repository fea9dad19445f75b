import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import importance_sampling, models, theory
from tests.stats import assert_agrees, assert_mean, coverage


def test_the_drifted_walk_has_its_exact_value_and_variance():
    estimate = importance_sampling(0, models.drifted_walk(1.8), 100_000, above=[27.25, 29])
    assert type(estimate) is jaxips.Estimate and estimate.reliable.all()
    assert_agrees(estimate, theory.walk_tail([27.25, 29]))
    # A sample variance of 1e5 terms of this skew is good to about 2%.
    exact = theory.walk_importance_variance([27.25, 29], 1.8)
    np.testing.assert_allclose(100_000 * estimate.rel_error**2, exact, rtol=0.1)


def test_the_lower_tail_and_a_drift_that_overshoots():
    estimate = importance_sampling(0, models.drifted_walk(-1.8), 100_000, below=[-27.25, -5])
    assert_agrees(estimate[0], theory.walk_tail(27.25))
    assert not estimate.reliable[1]


@pytest.mark.slow
def test_intervals_cover_under_vmap():
    one = lambda key: importance_sampling(key, models.drifted_walk(1.3), 1000, above=20)
    estimates = jax.vmap(one)(jax.random.split(jax.random.key(0), 1000))
    assert_mean(estimates.value, theory.walk_tail(20))
    assert abs(coverage(estimates, theory.walk_tail(20)) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 1000)


@pytest.mark.slow
def test_negative_control_a_wrong_likelihood_ratio_is_caught():
    def wrong(key, x, t, drift):
        x, log_ratio = models.drifted_walk(1).step(key, x, t, drift)
        return x, log_ratio + 0.01

    model = dataclasses.replace(models.drifted_walk(1.8), step=wrong)
    with pytest.raises(AssertionError, match="exact"):
        assert_agrees(importance_sampling(0, model, 100_000, above=27.25), theory.walk_tail(27.25))


@pytest.mark.slow
def test_a_users_twist_of_a_skewed_law(precision):
    def step(key, x, t, rate):
        jump = jax.random.exponential(key) / rate
        return x + jump, (rate - 1) * jump - jnp.log(rate)

    model = jaxips.Model(lambda key, rate: 0, step, lambda x, t, rate: x, 20, (1 / 3,))
    assert_agrees(importance_sampling(0, model, 50_000, above=60), stats.gamma.sf(60, 20))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_biased_isotropic_fibre_is_a_random_flight():
    estimate = importance_sampling(0, models.biased_fiber(12, axis="isotropic"), 50_000, above=7)
    assert_agrees(estimate, theory.random_flight_tail(7))


def test_a_model_that_is_not_twisted_is_refused():
    pair = jaxips.Model(lambda key: (0.0, 0.0), lambda key, x, t: x, lambda x, t: x[0], 2)
    for model in (models.gaussian_walk(), pair):
        with pytest.raises(TypeError, match="twisted model"):
            importance_sampling(0, model, 10, above=1)
    with pytest.raises(TypeError, match="ExternalModel"):
        importance_sampling(0, jaxips.ExternalModel(min, min, min, 1), 10, above=1)


def test_a_ratio_of_nan_is_an_error():
    step = lambda key, x, t: (x, jnp.where(t == 1, jnp.nan, 0))
    with pytest.raises(jaxips.ModelError, match="step 1"):
        importance_sampling(0, jaxips.Model(lambda key: 0.0, step, lambda x, t: x, 3), 10, above=0)
