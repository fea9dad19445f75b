"""Wherever a model draws, and whatever key it draws from, steering leaves its law as it is."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.random import normal
from scipy import special, stats

import jaxips
from experiments.studies import hard_chains, simulators
from experiments.studies.chains import cases, itself, sum_of
from jaxips import Model, estimate, simulate
from tests.methods.test_failures import INF, exact, walled
from tests.stats import assert_agrees
from tests.steering.plans import as_read, assert_chance, shifting, surveyed

N, tail = 2**14, stats.norm.sf


def assert_steered(answer, right):
    assert answer.method == "steering" and answer.reliable, answer
    assert_agrees(answer, right, max_rel_error=0.05)


def everywhere(key, x, t):
    keys = random.split(key, 4)
    x = lax.scan(lambda x, key: (x + normal(key), None), x, random.split(keys[0], 3))[0]
    x += lax.cond(t == 1, lambda key: 2 * normal(key), normal, keys[1])
    turn = lambda c: (c[0] + 1, c[1] + normal(random.fold_in(keys[2], c[0])))
    x = lax.while_loop(lambda c: c[0] < 3 + 2 * t, turn, (0, x))[1]
    return x + jax.jit(lambda key: normal(key, (2,)).sum())(keys[3])


@pytest.mark.slow
def test_draws_in_init_scan_cond_while_and_jit_are_all_steered():
    variance = 9 + 3 * 3 + (1 + 4 + 1) + (3 + 5 + 7) + 3 * 2
    model = Model(lambda key: 3 * normal(key), everywhere, itself, 3)
    answer = estimate(0, model, above=6 * math.sqrt(variance), method="steering")
    assert_steered(answer, tail(6))
    assert not answer.potential.unsteered
    assert answer.potential.variance < 40  # It is 7 at best, and over 60 if a site is missed.


@pytest.mark.heavy
def test_a_loop_and_a_branch_that_the_draws_decide():
    def step(key, x, t):
        """The first draw above 1, with its sign changed if that took more than five turns."""
        turn = lambda c: (c[0] + 1, normal(random.fold_in(key, c[0])))
        n, z = lax.while_loop(lambda c: c[1] < 1, turn, (0, 0.0))
        return lax.cond(n > 5, lambda: -z, lambda: z + 0 * normal(random.fold_in(key, n)))

    model = Model(lambda key: 0.0, step, itself, 1)
    draws = surveyed(model)
    assert not draws.left_alone
    run = simulate(0, model, shifting(draws, 0.2, -0.1), 2 * N)
    late = special.ndtr(1) ** 5
    assert_chance(run, run.scores >= 2, (1 - late) * tail(2) / tail(1))
    assert_chance(run, run.scores < -2, late * tail(2) / tail(1))
    # The loop ends even under a plan that it always rejects.
    assert (abs(simulate(0, model, shifting(draws, -50, -50), 2 * N).scores) >= 1).all()


def test_turns_that_are_never_taken_leave_the_weight_alone():
    def step(key, x, t):
        """The first draw above -4."""
        turn = lambda c: (c[0] + 1, normal(random.fold_in(key, c[0])))
        return lax.while_loop(lambda c: c[1] < -4, turn, (0, -5.0))[1]

    model = Model(lambda key: 0.0, step, itself, 1)
    run = simulate(0, model, shifting(surveyed(model), 3.0), N)
    # With all 16 rows in the weights, their variance would be exp(144).
    assert_chance(run, run.scores >= 3, tail(3) / tail(-4))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_loop_whose_length_decides_the_event_gets_a_law_for_each_turn():
    model, event, right, _ = simulators.thinned()
    answer = estimate(0, model, **event)
    assert_steered(answer, right)
    assert answer.model_steps < 1e6


def test_one_key_used_twice_is_one_draw():
    model, event, right, _ = hard_chains.cases()["one key, twice"]
    draws = surveyed(model)
    assert draws.size == model.n_steps
    run = simulate(0, model, shifting(draws, 1.7), N)
    assert_chance(run, run.scores >= event["above"], right)
    # The negative control: to steer the two as if they were independent changes the model.
    apart = sum_of(lambda key: jax.vmap(normal)(random.split(key)).sum(), model.n_steps)
    run = simulate(0, apart, shifting(as_read(apart), 1.7), N)
    with pytest.raises(AssertionError):
        assert_chance(run, run.scores >= event["above"], right, max_rel_error=np.inf)


def test_two_laws_from_one_key_rise_together_as_in_jax():
    model = sum_of(lambda key: jnp.stack([normal(key), random.exponential(key)]), 1, np.zeros(2))
    model = dataclasses.replace(model, score=lambda x, t: x[0])
    for plan in (None, shifting(surveyed(model), 1)):
        z, e = np.asarray(simulate(0, model, plan, 64).states, float).T
        np.testing.assert_allclose(e, -stats.norm.logsf(z), rtol=1e-3, atol=1e-5)


def test_a_frozen_draw_stays_frozen():
    model, event, right, _ = hard_chains.cases()["frozen draw"]
    run = simulate(0, model, shifting(surveyed(model), 1.7), N)
    assert_chance(run, run.scores >= event["above"], right)


def keeping_a_key(step):
    return Model(lambda key: (0.0, key), step, lambda s, t: s[0], 4)


def test_a_key_in_the_state_is_steered_only_if_it_is_split():
    def split(key, s, t):
        kept, used = random.split(s[1])
        return s[0] + normal(used), kept

    model = keeping_a_key(split)
    run = simulate(0, model, shifting(surveyed(model), 3), N)
    assert_chance(run, run.scores >= 12, tail(6))

    model = keeping_a_key(lambda key, s, t: (s[0] + normal(s[1]) + normal(key), s[1]))
    plan = shifting(surveyed(model), 0.4)
    assert plan.unsteered == ("draw 1 of step, normal (its key may also go to another draw)",)
    run = simulate(0, model, plan, N)
    assert_chance(run, run.scores >= 6, tail(6 / math.sqrt(4**2 + 4)))


@pytest.mark.parametrize(
    ("draw", "variance", "shifts"),
    [
        (lambda key: normal(key) + normal(key, (2,)).sum(), 5, [2.5, 0, 1.3]),
        (lambda key: lax.fori_loop(0, 3, lambda i, x: x + normal(key), 0.0), 9, [2.8]),
    ],
    ids=["two shapes", "every turn of a loop"],
)
def test_draws_that_overlap_in_part_share_those_numbers(draw, variance, shifts):
    model = sum_of(draw, 2)
    draws = surveyed(model)
    assert not draws.left_alone
    run = simulate(0, model, shifting(draws, np.tile(shifts, 2)), N)
    assert_chance(run, run.scores >= 4 * math.sqrt(2 * variance), tail(4))


def test_a_key_that_may_be_shared_near_the_event_is_one_draw_there():
    def step(key, x, t):
        is_shared = (t == 3) & (x > 11)
        return x + normal(random.fold_in(key, 0)) + normal(random.fold_in(key, 1 - is_shared))

    x = np.linspace(-5, 30, 7001) + 0.0025
    ends = stats.norm.sf(18 - x, scale=np.where(x > 11, 2, 2**0.5))
    exact = 0.005 * stats.norm.pdf(x, scale=6**0.5) @ ends  # 34 times that of independent draws.
    answer = jaxips.estimate(0, Model(lambda key: 0.0, step, itself, 4), above=18)
    assert answer.reliable and not answer.potential.unsteered
    assert_agrees(answer, exact, max_rel_error=0.05)


@pytest.mark.slow
def test_a_draw_that_is_left_alone_is_named_and_costs_no_bias():
    def draw(key):
        first, second = random.split(key)
        return normal(first) + 0.5 * (random.bits(second) % 2)

    answer = estimate(0, sum_of(draw, 4), above=12, method="steering")
    heads = np.arange(5)
    assert_steered(answer, stats.binom.pmf(heads, 4, 0.5) @ tail((12 - 0.5 * heads) / 2))
    assert answer.potential.unsteered == ("draw 2 of step, bits",)
    assert "not steered: draw 2 of step, bits" in str(answer)


@pytest.mark.slow
def test_a_running_maximum_is_steered():
    model, event, right, _ = cases()["walk, running maximum"]
    answer = estimate(0, model, **event, method="steering", record=lambda s, t: s.maximum)
    assert_steered(answer, right)
    assert answer.ways[0].path[-1] >= event["above"]


@pytest.mark.slow
@pytest.mark.parametrize("score", [INF, -INF])
def test_absorbed_failures_are_steered(score):
    answer = estimate(0, jaxips.absorb_failures(walled(), score), above=20, method="steering")
    assert_steered(answer, exact(score))


@pytest.mark.slow
def test_a_failure_on_a_steered_path_gives_its_state():
    model = walled(1.0)
    with pytest.raises(jaxips.ModelError, match=r"steered.*absorb_failures") as caught:
        simulate(0, model, shifting(as_read(model), 2), 64)
    assert caught.value.state > 14 and 0 < caught.value.time < 10
