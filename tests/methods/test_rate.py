import jax
import numpy as np
import pytest

import jaxips
from jaxips import Increment, Level, models, rate_function, theory
from tests.stats import Z


def assert_close(values, errors, exact):
    assert np.all(errors < 0.06), f"too noisy to test, or not resolved: {errors}"
    assert np.all(np.abs(values - exact) <= Z * errors), f"{values} ± {errors}, exact {exact}"


@pytest.fixture(scope="module")
def walk_sweep():
    potentials = [Increment(alpha) for alpha in (-1, 0, 0.5, 1, 1.5, 6)]
    return jaxips.sweep(0, models.gaussian_walk(), potentials, 20_000, repeats=4)


def test_the_walk_at_the_tilts_of_the_sweep(walk_sweep):
    rate = rate_function(walk_sweep)
    np.testing.assert_array_equal(rate.tilts, [-1, 0, 0.5, 1, 1.5, 6])
    np.testing.assert_array_equal(rate.resolved, [True] * 5 + [False])
    assert_close(rate.cumulant[:5], rate.std_error[:5], 15 * rate.tilts[:5] ** 2 / 2)
    assert "5 of 6 points resolved" in repr(rate)


def test_the_walk_at_chosen_levels(walk_sweep):
    a = np.array([-15, -11, 3, 10, 19, 24])
    rate = rate_function(walk_sweep, a)
    assert_close(rate.rate, rate.std_error, a**2 / 30)
    assert_close(rate.cumulant, rate.std_error, 15 * rate.tilts**2 / 2)
    assert np.all(rate.chernoff > theory.walk_tail(abs(a)))


def test_levels_beyond_the_sweep_are_left_blank(walk_sweep):
    rate = rate_function(walk_sweep, [-40, 40, 55, 1e6])
    assert np.isnan(rate.rate).all() and np.isnan(rate.chernoff).all()


@pytest.mark.slow
@pytest.mark.heavy
def test_a_sum_of_exponentials_in_both_tails():
    step = lambda key, x, t: x + jax.random.exponential(key)
    model = jaxips.Model(lambda key: 0.0, step, lambda x, t: x, 20)
    alphas = np.array([-4, -2, -1, -0.4, 0.2, 0.4, 0.9, 1, 1.5])
    sweep = jaxips.sweep(0, model, [None, *map(Increment, alphas)], 20_000, repeats=8)
    rate = rate_function(sweep)
    assert_close(rate.cumulant[:7], rate.std_error[:7], -20 * np.log1p(-rate.tilts[:7]))
    assert not rate.resolved[7:].any(), "Λ is infinite from λ = 1"
    a = np.array([4, 7, 12, 18, 28, 35])
    rate = rate_function(sweep, a)
    assert_close(rate.rate, rate.std_error, a - 20 - 20 * np.log(a / 20))


@pytest.mark.slow
def test_runs_that_failed_or_do_not_scatter_resolve_nothing():
    still = jaxips.Model(lambda k, x: x, lambda k, s, t, x: s, lambda s, t, x: s, 2, (1.0,))
    assert not rate_function(jaxips.sweep(0, still, [Increment(1)], 100), [2]).resolved.any()
    broken = jaxips.Model(still.init, still.step, still.score, 2, (np.nan,))
    with pytest.warns(UserWarning, match="failed"):
        sweep = jaxips.sweep(0, broken, [Increment(1)], 100)
    assert not rate_function(sweep).resolved.any()
    with pytest.raises(ValueError, match="no Increment"):
        rate_function(jaxips.sweep(0, still, [Level(1)], 100))


def test_bad_arguments_are_named(walk_sweep):
    with pytest.raises(TypeError, match="sweep must be"):
        rate_function(walk_sweep[0])
    with pytest.raises(ValueError, match="levels"):
        rate_function(walk_sweep, [np.nan])
