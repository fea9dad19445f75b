"""Draws that come again from one key, and gradients that JAX refuses or gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxips
from jaxips.engine.draws import memo
from jaxips.engine.draws.paths import TracedPaths
from jaxips.engine.draws.proof import prove
from jaxips.engine.runners.opening import open_runner
from tests.engine.simulators import position, start
from tests.stats import assert_agrees
from tests.steering.plans import as_read, assert_chance, shifting


def at(key, time):
    """As a Brownian tree does, it makes the key of a draw from a float."""
    return random.normal(random.fold_in(key, jnp.float32(time).view(jnp.uint32)))


def overlapping(key, x, t):
    """Three sums of neighbours among four numbers, so its variance is 1 + 4 + 4 + 1."""

    def turn(carry):
        time, x = carry
        return time + 0.25, x + at(key, time) + at(key, time + 0.25)

    return lax.while_loop(lambda carry: carry[0] < 0.7, turn, (0.0, x))[1]


def several_at_once(key, x, t):
    """The same, with an array of keys that repeat."""
    return x + jax.vmap(at, (None, 0))(key, jnp.array([0, 1, 1, 2, 2, 3]) / 4).sum()


def chain(step, init=start):
    return jaxips.Model(init, step, position, 2)


@pytest.mark.parametrize(
    ("step", "counts"), [(overlapping, [1, 2, 2, 1]), (several_at_once, [1, 2, 2, 1, 0, 0])]
)
def test_each_key_takes_one_number_however_often_it_comes(step, counts):
    paths = TracedPaths(chain(step), np.random.default_rng(0), {})
    assert paths.draws.size == 2 * len(counts) and not paths.draws.left_alone
    z, seeds = np.eye(paths.draws.size), np.zeros((paths.draws.size, 2), np.uint32)
    np.testing.assert_allclose(paths.scores(z, seeds), counts * 2, atol=1e-6)
    np.testing.assert_allclose(paths.slopes(z, seeds)[0], counts * 2, atol=1e-6)


def test_keys_beyond_the_room_of_a_plan_keep_their_law():
    model = chain(overlapping)
    draws = as_read(model)
    small = draws._replace(step=tuple(site._replace(rows=2) for site in draws.step))
    run = jaxips.simulate(0, model, shifting(small, 1.0), 2**15)
    assert_chance(run, np.asarray(run.scores) >= 10, stats.norm.sf(10, scale=20**0.5))


def test_negative_control_a_memo_that_forgets_is_caught_by_the_proof(monkeypatch):
    forgets = lambda old, words: (old._replace(n_met=(old.n_met + 1) % 4), old.n_met)
    model = chain(lambda *inputs: overlapping(*inputs))
    draws = as_read(model)
    monkeypatch.setattr(memo, "_with", forgets)
    rng = np.random.default_rng(0)
    assert prove(model, draws, rng.normal(size=(4, 8)), rng).refuted


def with_a_count(key, x, t):
    count = random.poisson(random.fold_in(key, jnp.float32(x).view(jnp.uint32)), 3.0)
    return overlapping(key, x, t) + count


@pytest.mark.parametrize(
    "model",
    [
        chain(with_a_count),
        chain(lambda _, x, t: (x[0], overlapping(x[0], x[1], t)), lambda key: (key, 0.0)),
    ],
    ids=["another kind of draw", "a key in the state"],
)
def test_keys_that_may_go_elsewhere_too_are_left_alone(model):
    model = jaxips.Model(model.init, model.step, lambda x, t: jax.tree.leaves(x)[-1], 2)
    assert not as_read(model).size


@pytest.mark.slow
def test_the_default_is_right_and_cheap_and_lists_the_sites():
    answer = jaxips.estimate(0, chain(overlapping), above=27)
    assert answer.reliable and answer.model_steps < 5e4 and not answer.no_gradient
    assert_agrees(answer, stats.norm.sf(27, scale=20**0.5), max_rel_error=0.05)
    assert [line.split(",")[0] for line in answer.sites] == [
        "steerable: draw 1 of step",
        "steerable: draw 2 of step",
    ]


@jax.custom_jvp
def misderived(x):
    return x[0] + x[1]


misderived.defjvp(lambda x, slopes: (misderived(*x), slopes[0][0] - 3 * slopes[0][1]))


def on_the_host(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: x.sum(-1), shape, x, vmap_method="expand_dims")


@pytest.mark.slow
@pytest.mark.parametrize(("total", "why"), [(misderived, "disagrees"), (on_the_host, "callback")])
def test_differences_stand_in_for_a_gradient_and_the_answer_says_why(total, why):
    model = chain(lambda key, x, t: x + total(random.normal(key, (2,))))
    answer = jaxips.estimate(0, model, above=12)
    assert why in answer.no_gradient and "no gradient" in str(answer)
    assert answer.reliable and answer.model_steps < 5e4
    assert_agrees(answer, stats.norm.sf(6), max_rel_error=0.05)


def test_a_reverse_rule_inside_a_loop_does_not_bar_forward_mode():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

    def step(key, x, t):
        turn = lambda c: (c[0] + 1, c[1] + double(random.normal(random.fold_in(key, c[0]))))
        return jax.lax.while_loop(lambda c: c[0] < 2, turn, (0, x))[1]

    with open_runner(chain(step)) as runner:
        paths = runner.paths(np.random.default_rng(0))
        slopes = paths.slopes(np.zeros((1, paths.draws.size)), np.zeros((1, 2), np.uint32))
    assert set(slopes[0]) == {0, 2}
