import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips import Increment, Level, Status, models, theory
from tests.stats import assert_agrees

WALK = models.gaussian_walk()


@pytest.fixture(scope="module")
def mixed():
    return jaxips.sweep(
        0, WALK, [Increment(0.5), None, Level(0.05), Increment(0.7)], 4000, repeats=16
    )


@pytest.mark.slow
def test_mixed_kinds_keep_their_order_and_pool_their_repeats(mixed):
    assert mixed.labels == ("α = 0.5", "Monte Carlo", "β = 0.05", "α = 0.7")
    assert mixed.status.shape == (4, 16) and len(list(mixed)) == 4
    pooled = mixed.probability(above=[6, 8])
    assert pooled.shape == (4, 2)
    assert_agrees(pooled, theory.walk_tail([6, 8]))
    values = mixed[3].probability(above=8).value
    assert pooled.value[3, 1] == pytest.approx(values.mean(), 1e-5)
    assert pooled.std_error[3, 1] == pytest.approx(values.std(ddof=1) / 4, 1e-4)


@pytest.mark.slow
def test_expectations_pool_too(mixed):
    estimate = mixed.expectation(lambda x: jnp.stack([jnp.exp(x / 3), jnp.exp(x / 4)]))
    assert_agrees(estimate, np.exp(7.5 / np.array([9, 16])))


@pytest.mark.slow
def test_each_run_is_the_simulation_of_its_key(mixed):
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 1), 5)
    alone = jaxips.simulate(key, WALK, None, 4000)
    np.testing.assert_allclose(mixed[1, 5].scores, alone.scores, atol=1e-4)


@pytest.mark.slow
def test_new_values_do_not_recompile(mixed, compilations):
    jaxips.sweep(1, WALK, [Increment(1), None, Level(0.1), Increment(2)], 4000, repeats=16)
    assert not compilations


@pytest.mark.slow
def test_a_small_budget_gives_the_same_runs_and_a_tiny_one_is_refused(float64):
    potentials = [Increment(0.5), Increment(1)]
    whole = jaxips.sweep(0, WALK, potentials, 1000, repeats=5)
    chunked = jaxips.sweep(0, WALK, potentials, 1000, repeats=5, memory_budget=3.5e5)
    for a, b in zip(whole, chunked, strict=True):
        np.testing.assert_allclose(a.log_weights, b.log_weights, atol=1e-9)
    with pytest.raises(ValueError, match="memory_budget"):
        jaxips.sweep(0, WALK, potentials, 1000, memory_budget=1e3)


@pytest.mark.slow
def test_a_failed_run_leaves_the_others_intact():
    score = lambda x, t: jnp.where(x > 25, jnp.nan, x)
    model = jaxips.Model(WALK.init, WALK.step, score, 15)
    with pytest.warns(UserWarning, match="α = 3"):
        sweep = jaxips.sweep(0, model, [Increment(0.3), Increment(3)], 20_000)
    np.testing.assert_array_equal(sweep.status, [[Status.OK], [Status.FAILED]])
    estimate = sweep.probability(above=5)
    assert_agrees(estimate[0], theory.walk_tail(5))
    assert np.isnan(estimate.value[1]) and not estimate.reliable[1]
    assert (sweep.stitch(np.arange(0, 12)).source == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"potentials": Increment(1)}, "must be a list"),
        ({"potentials": []}, "is empty"),
        ({"potentials": [1.0]}, "potential must be"),
        ({"potentials": [None], "repeats": 0}, "repeats"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxips.sweep(0, WALK, n_particles=10, **options)
