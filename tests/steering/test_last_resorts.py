"""Long watches, draws that can trade places, wide black boxes, and subset simulation."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxips
from experiments.studies import costly, last_resorts, trial_chains
from jaxips.engine.draws import sliding
from jaxips.methods.steering import subsets
from tests.stats import assert_agrees

pytestmark = pytest.mark.slow


def check(case, expected, most_steps, **options):
    answer = jaxips.estimate(0, case.model, **case.event, **options)
    assert answer.reliable and answer.method == expected and answer.model_steps <= most_steps
    assert_agrees(answer, case.exact, max_rel_error=0.05)
    return answer


@pytest.mark.heavy
def test_one_way_is_shifted_through_a_long_watch(tmp_path):
    case = last_resorts.watch(400)
    answer = check(case, "steering", 4e6)
    assert [driver.share for driver in answer.drivers] == [1]
    jaxips.save(tmp_path / "answer.npz", answer)
    plan = jaxips.load(tmp_path / "answer.npz").potential
    assert_agrees(jaxips.simulate(1, case.model, plan, 8192).probability(**case.event), case.exact)


@pytest.mark.heavy
def test_negative_control_a_window_must_be_weighed_at_every_time(monkeypatch):
    ratios = sliding.log_ratios
    monkeypatch.setattr(sliding, "log_ratios", lambda *args: ratios(*args) + 0.3)
    with pytest.raises(AssertionError):
        check(last_resorts.watch(100), "steering", np.inf, method="steering")
    jax.clear_caches()


@pytest.mark.parametrize("name", ["urn", "5 of 9 bits", "4 of 7 choices", "Dirichlet"])
def test_discrete_draws_in_numpy(name):
    check(last_resorts.in_numpy()[name], "steering", 2e5)


def test_a_sum_of_squared_weibull_draws_from_scipy():
    check(last_resorts.in_numpy()["squared Weibulls"], "steering", 24_000)


def test_a_wide_black_box_gets_its_gradient_by_differences():
    weights = np.random.default_rng(0).normal(size=400) / 20
    model = costly.chain(lambda rng, x, t: rng.normal(size=(len(x), 400)) @ weights, 1)
    exact = special.ndtr(-5 / np.linalg.norm(weights))
    check(costly.Case(model, {"above": 5}, exact), "steering", 1e4)


def close_pair(key, x, t):
    """No shift of its draws leads there, since the set is thin in a direction that turns."""
    z = jax.random.normal(key, (10,))
    return abs(z[:5] @ z[5:]) / jax.numpy.linalg.norm(z[5:])


THIN = costly.Case(
    jaxips.Model(lambda key: 0.0, close_pair, lambda x, t: x, 1),
    {"below": 1e-5},
    2 * stats.norm.cdf(1e-5) - 1,
)


@pytest.mark.heavy
def test_subset_simulation_reaches_a_thin_set():
    answer = check(THIN, "subsets", 2e7)
    assert answer.run is None and "subset simulation" in str(answer)


@pytest.mark.heavy
def test_negative_control_a_small_error_in_each_stage_shows(monkeypatch):
    log_weights = subsets._log_weights
    monkeypatch.setattr(subsets, "_log_weights", lambda *args: log_weights(*args) + 0.05)
    with pytest.raises(AssertionError):
        check(THIN, "subsets", np.inf, max_model_steps=4e6)


def _coupled(x):
    return 0.95 * x + 0.1 * jax.numpy.roll(x, 1)


def _in_a_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, _coupled(c[1])), (0, x))[1]


@pytest.mark.parametrize(
    ("move", "most_steps"),
    [(jax.jit(lambda x: jax.lax.stop_gradient(_coupled(x))), 5e5), (_in_a_loop, 2e6)],
    ids=["stop_gradient", "while_loop"],
)
def test_a_gradient_that_is_hidden_or_refused_is_found(move, most_steps):
    step = lambda key, x, t: move(x) + jax.random.normal(key, (5,))
    model = jaxips.Model(lambda key: jax.numpy.zeros(5), step, lambda x, t: x[0], 40)
    matrix = 0.95 * np.eye(5) + 0.1 * np.roll(np.eye(5), 1, 0)
    spread = np.linalg.norm([np.linalg.matrix_power(matrix, t)[0] for t in range(40)])
    check(costly.Case(model, {"above": 60}, special.ndtr(-60 / spread)), "steering", most_steps)


@pytest.mark.heavy
def test_a_short_chain_of_rejection_loops_keeps_every_count_of_turns():
    model = dataclasses.replace(trial_chains.cases()["rejection loop"].model, n_steps=7)
    chances = np.diff(special.ndtr(np.linspace(-2, 2, 2001)))
    sums = functools.reduce(np.convolve, [chances / chances.sum()] * 7)
    exact = sums[0.002 * (np.arange(len(sums)) + 3.5) - 14 >= 11].sum()
    assert_agrees(jaxips.estimate(0, model, above=11, rel_error=0.03), exact)
