"""External models that make a whole run in one step."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxips
from tests.engine.simulators import position
from tests.stats import assert_agrees
from tests.steering.plans import assert_chance, shifting, surveyed


def births_less_deaths(rng, x, t):
    birth = death = 0.0
    while min(birth, death) < 4:
        if birth <= death:
            birth += rng.exponential(1)
            x += birth < 4
        else:
            death += rng.exponential(0.5)
            x -= death < 4
    return x


RACE = jaxips.ExternalModel(lambda rng: 0, births_less_deaths, position, 1)


def test_each_line_has_its_own_numbers_and_only_those_that_are_taken_are_weighed():
    draws = surveyed(RACE)
    births = draws.where(lambda site: site.law == "rng.(births_less_deaths, line 5).exponential")
    assert 16 < births.sum() < draws.size - 16
    run = jaxips.simulate(0, RACE, shifting(draws, np.where(births, -0.35, 0.35)), 2000)
    hits = np.asarray(run.scores) >= 3
    assert_chance(run, hits, stats.skellam.sf(2, 4, 8), max_rel_error=0.07)
    # With all the numbers, the logs of the weights would spread by 0.35 of the root of their count.
    assert np.std(run.log_weights[hits]) < 0.35 * np.sqrt(draws.size) / 2


def test_a_model_that_only_takes_a_seed_is_told_so_at_once_and_gets_crude_monte_carlo():
    calls = []

    def step(rng, x, t):
        calls.append(1)
        return np.random.default_rng(rng.integers(2**63)).normal()

    model = jaxips.ExternalModel(lambda rng: 0.0, step, position, 1)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="quantile"):
        jaxips.estimate(0, model, above=2)
    assert len(calls) < 20
    with pytest.warns(UserWarning, match="crude"):
        answer = jaxips.estimate(0, model, above=2, rel_error=0.1)
    assert answer.method == "crude" and "not steered: draw 1 of step, rng.integers" in str(answer)
    assert_agrees(answer, stats.norm.sf(2), max_rel_error=0.1)


def test_a_running_simulation_as_the_state_gets_advice():
    events = lambda rng: (i for i in range(9))
    model = jaxips.ExternalModel(events, lambda rng, x, t: x, lambda x, t: 0.0, 2)
    with pytest.raises(TypeError, match="a whole run in one step"):
        jaxips.estimate(0, model, above=1)


def test_a_budget_that_the_pilots_spend_is_not_called_an_interruption():
    answer = jaxips.estimate(0, RACE, above=25, max_model_steps=1000, method="steering")
    assert not (answer.reliable or answer.interrupted) and "interrupted" not in str(answer)
