"""`start=`: a neighbour's result may save work, and may never hide a way."""

import math

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxips
from jaxips.methods.steering.guided import GuidedScout
from tests.stats import Z, assert_agrees

LAW = stats.norm(scale=math.sqrt(15))
CHEAP = {"rel_error": 0.03, "max_model_steps": 2e7}  # A failure must not spend the default budget.


def init(key, mirror):
    return 0.0


def step(key, x, t, mirror):
    return x + jax.random.normal(key)


def score(x, t, mirror):
    return jnp.maximum(x, -mirror * x)


def walk(mirror=0.0, n_steps=15):
    """With `mirror` near 1, the event has a second way, downwards."""
    return jaxips.Model(init, step, score, n_steps, (mirror,))


@pytest.fixture(scope="module")
def upwards():
    return jaxips.estimate(0, walk(), above=20, **CHEAP)


def test_a_new_threshold_goes_on_from_the_plan_and_compiles_nothing(
    upwards, compilations, monkeypatch
):
    kept, carries_over = [], GuidedScout._carries_over
    watched = lambda *arguments: kept.append(carries_over(*arguments)) or kept[-1]
    monkeypatch.setattr(GuidedScout, "_carries_over", watched)
    result = jaxips.estimate(1, walk(0.1), above=21, start=upwards, **CHEAP)
    assert (kept, compilations) == ([True], [])
    assert result.reliable
    assert_agrees(result, LAW.sf(21))


def test_tune_goes_on_from_a_start_too(upwards, monkeypatch):
    kept, carries_over = [], GuidedScout._carries_over
    watched = lambda *arguments: kept.append(carries_over(*arguments)) or kept[-1]
    monkeypatch.setattr(GuidedScout, "_carries_over", watched)
    carried = jaxips.tune(1, walk(), above=21, method="steering", start=upwards)
    assert kept == [True]
    assert_agrees(jaxips.simulate(2, walk(), carried, 8192).probability(above=21), LAW.sf(21))


def test_a_way_that_the_neighbour_did_not_have_is_found(upwards):
    result = jaxips.estimate(1, walk(1.0), above=20, start=upwards, **CHEAP)
    assert result.reliable
    assert_agrees(result, 2 * LAW.sf(20))


def test_that_check_fails_if_the_neighbours_plan_is_taken_on_trust(upwards, monkeypatch):
    monkeypatch.setattr(GuidedScout, "_covers_centres", lambda *_: True)
    result = jaxips.estimate(1, walk(1.0), above=20, start=upwards, **CHEAP)
    with pytest.raises(AssertionError):
        assert_agrees(result, 2 * LAW.sf(20))


def test_a_start_that_is_of_no_use_does_no_harm(upwards):
    crude = jaxips.estimate(0, walk(), above=1)
    for start in (crude, jaxips.Increment(-9)):
        assert_agrees(jaxips.estimate(1, walk(), above=20, start=start, **CHEAP), LAW.sf(20))
    far = jaxips.estimate(1, walk(), above=33, start=upwards, **CHEAP)
    assert far.reliable
    assert_agrees(far, LAW.sf(33))


@pytest.mark.slow
def test_a_plan_for_another_length_is_passed_over(upwards):
    result = jaxips.estimate(1, walk(n_steps=2), above=7, start=upwards, **CHEAP)
    assert_agrees(result, stats.norm.sf(7 / math.sqrt(2)))


def test_a_quantile_and_an_estimate_start_from_each_other(upwards):
    level = jaxips.quantile(1, walk(1.0), 1e-7, start=upwards, **CHEAP)
    assert level.reliable
    assert abs(level.value - LAW.isf(0.5e-7)) < Z * level.std_error < 0.1
    result = jaxips.estimate(2, walk(1.0), above=21, start=level, **CHEAP)
    assert_agrees(result, 2 * LAW.sf(21))


@pytest.mark.slow
def test_selection_climbs_less_and_finds_a_new_way_too():
    options = {"above": 20, "rel_error": 0.04, "method": "selection"}
    first = jaxips.estimate(0, walk(), **options)
    second = jaxips.estimate(1, walk(), **options | {"above": 20.5}, start=first)
    assert second.reliable
    assert_agrees(second, LAW.sf(20.5))
    assert second.potential.model_steps < first.potential.model_steps
    both = jaxips.estimate(1, walk(1.0), **options, start=first)
    assert both.reliable
    assert_agrees(both, 2 * LAW.sf(20))


@pytest.mark.parametrize("call", [jaxips.estimate, jaxips.quantile])
def test_a_start_that_is_no_result_is_refused(call):
    question = {"above": 20} if call is jaxips.estimate else {"probability": 1e-3}
    with pytest.raises(TypeError, match="start must be a result"):
        call(0, walk(), start=20.0, **question)
