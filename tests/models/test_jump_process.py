import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.examples import reaction_network
from jaxips.models import jump_process
from tests.stats import assert_agrees


def count(x, *args):
    return x[0]


def test_the_master_equation_gives_the_published_values():
    assert reaction_network.exact_cycle() == pytest.approx(1.738153e-7, rel=1e-5)
    assert reaction_network.exact_births() == pytest.approx(2.985961e-7, rel=1e-5)


@pytest.mark.slow
def test_deaths_are_binomial_on_any_grid_and_the_last_state_stays_put(precision):
    model = jump_process(
        5, [-1], lambda x, rate: rate * x, count, duration=2, n_steps=3, args=(0.8,)
    )
    run = jaxips.simulate(0, model, None, 50_000)
    assert run.states.min() == 0
    sizes = np.arange(1, 4)
    assert_agrees(run.probability(above=sizes), stats.binom.sf(sizes - 1, 5, np.exp(-1.6)))


@pytest.mark.slow
def test_the_peak_is_over_every_jump_and_not_only_the_grid():
    rates = lambda x: [3.0, 1.0 * x[0]]
    model = jump_process([2], [[1], [-1]], rates, count, duration=5, n_steps=1, peak=True)
    run = jaxips.simulate(0, model, None, 50_000)
    exact = reaction_network.exact([2], [[1], [-1]], rates, lambda x: x[0] >= 8, 5)
    assert_agrees(run.probability(above=8), exact)
    assert np.mean(run.states.score >= 8) < exact / 4


@pytest.mark.slow
def test_many_counts_and_kinds_of_jump():
    speeds = np.arange(12) % 3 * 0.5  # Every third never happens.
    model = jump_process([0] * 12, np.eye(12), lambda x: speeds, count, duration=2, n_steps=2)
    means = np.asarray(jaxips.simulate(0, model, None, 10_000).states).mean(0)
    assert (np.abs(means - 2 * speeds) <= 4 * np.sqrt(2 * speeds / 10_000)).all()


@pytest.mark.slow
def test_a_mean_time_is_that_of_a_time_of_the_grid():
    model = jump_process([0], [[1]], lambda x: 1.0, count, duration=1, n_steps=2, peak=True)
    result = jaxips.mean_passage_time(0, model, above=3, home=lambda s, t: s.score == 0, dt=0.5)
    assert_agrees(result, 0.5 * stats.gamma.sf(0.5 * np.arange(200), 3).sum())


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_rate_names_its_jump(bad):
    rates = lambda x, bad: jnp.array([5.0, jnp.where(x[0] == 3, bad, 0)])
    build = lambda start: jump_process([start], [[1], [-2]], rates, count, duration=50, args=(bad,))
    message = rf"Jump 1, which adds \[-2\], has the rate {bad:g} at the counts \[3\]"
    with pytest.raises(jaxips.ModelError, match=message):
        build(3)
    if bad != -1:
        with pytest.raises(jaxips.ModelError, match=message):
            build(2).step(jax.random.key(0), jnp.array([2]), 0, bad)
        return
    model = build(0)
    with pytest.raises(jaxips.ModelError) as caught:
        jaxips.simulate(0, model, None, 10)
    with pytest.raises(jaxips.ModelError, match=message):
        raise caught.value if "Jump" in str(caught.value) else replayed(model, caught.value)
    with pytest.raises(jaxips.ModelError, match=message):
        jaxips.first_passage(0, model, above=100, stop=lambda x, t: t > 40)


def replayed(model, error):
    return model.step(error.key, error.state, error.time, *model.args)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [0.5]}, "start must hold fixed whole"),
        ({"changes": [[1, 0]]}, "changes must have a row"),
        ({"changes": [[np.nan]]}, "changes"),
        ({"rates": [1.0]}, "rates must be a function"),
        ({"rates": lambda x: [1.0, 2.0]}, "each of the 1 rows"),
        ({"duration": 0}, "duration"),
        ({"n_steps": 0}, "n_steps"),
        ({"peak": 3}, "peak"),
    ],
)
def test_bad_arguments_are_named(options, message):
    usual = {"start": [0], "changes": [[1]], "rates": count, "score": count, "duration": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        jump_process(**usual | options)
