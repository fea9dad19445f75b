"""Calls that tune themselves, on the chains that take them longest."""

import dataclasses

import numpy as np
import pytest

import jaxips
from experiments.examples import tandem_queues
from experiments.studies import misread_chains
from experiments.studies.passage import UNDERDAMPED, brute_force, is_left
from jaxips import first_passage, mean_passage_time
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.steering.ground import ground_of
from jaxips.methods.steering.lead import Learner
from jaxips.methods.task import Task
from tests.methods import test_estimate as estimates
from tests.methods.test_first_passage import QUEUES, cost_of
from tests.stats import assert_agrees, assert_mean, coverage
from tests.steering import test_checks as checks
from tests.steering import test_triggers as triggers

pytestmark = pytest.mark.heavy


def test_the_default_is_right_on_the_gambler():
    checks.test_the_default_is_right_on_a_hard_chain("gambler")


def test_an_event_that_comes_by_a_trigger_alone_is_right():
    triggers.test_an_event_that_comes_by_a_trigger_is_right(3e-9)


def test_selection_finds_both_sides_of_the_oscillator():
    estimates.test_selection_needs_no_more_than_that_either("oscillator, either side")


def test_cubics_follow_a_sphere_of_ways():
    """How often and how cheaply a whole call gets there is a matter for the calibration."""
    model = jaxips.models.pmd_fiber(axis="isotropic")
    with open_runner(model) as runner:
        ground = ground_of(Task(runner, 0, above=7), "scout", 1)
        learner = Learner(ground, 0.05, True)
        learner.learn(None)
        cubic = learner.add_cubics()
    plan = cubic.law.frozen(ground.paths.draws, cubic.evidence.variance, 0)
    found = jaxips.simulate(1, model, plan, 100_000).probability(above=7)
    assert_agrees(found, jaxips.theory.random_flight_tail(7), max_rel_error=0.03)


def test_the_queues_and_their_coverage_and_cost():
    exact = tandem_queues.exact(8)
    runs = [first_passage(seed, **QUEUES, n_particles=3000) for seed in range(20)]
    assert_mean([run.value for run in runs], exact)
    assert np.mean([coverage(run, exact) for run in runs]) >= 0.8
    # Levels of the score alone cost 2,700, so this shows that the first queue was learned.
    assert np.mean(list(map(cost_of, runs))) < 1000


def test_a_hidden_velocity_agrees_with_brute_force():
    model = dataclasses.replace(UNDERDAMPED, args=(0.3, 0.04))
    steps, error = brute_force(model, 0.9, 1500)
    result = mean_passage_time(0, model, above=0.9, home=is_left)
    assert result.reliable and result.method == "splitting"
    assert_agrees(result, steps, exact_rel_error=error, max_rel_error=0.05)


@pytest.mark.parametrize("name", ["frozen landscape", "draw taken off again"])
def test_a_model_whose_keys_mislead(name):
    model, event, exact, _ = misread_chains.cases()[name]
    answer = jaxips.estimate(0, model, **event)
    assert answer.reliable, answer
    assert_agrees(answer, exact, max_rel_error=0.05)
