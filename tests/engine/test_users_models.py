"""Models as people write them."""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import Increment, Model, simulate
from jaxips.engine.traced.template import state_template
from tests.stats import assert_agrees

normal = jax.random.normal


def walk(**changes):
    parts = {
        "init": lambda key: 0.0,
        "step": lambda key, x, t: x + normal(key),
        "score": lambda x, t: x,
        "n_steps": 10,
    }
    return Model(**parts | changes)


def test_integer_start_and_score_of_shape_one(precision):
    run = simulate(0, walk(init=lambda key: 0, score=lambda x, t: x[None]), Increment(1), 5e4)
    assert run.states.dtype == precision
    assert_agrees(run.probability(above=10), stats.norm.sf(10**0.5))


class Pair(NamedTuple):
    count: jax.Array
    ever_up: jax.Array


class Body(eqx.Module):
    position: jax.Array
    field: jax.Array


def test_nested_state_with_integers_booleans_and_a_random_start():
    def step(key, state, t):
        body, move = state["body"], normal(key, (2,))
        count, ever_up = state["rest"][0]
        pair = Pair(count + 1, ever_up | (move[0] > 0))
        return {"body": Body(body.position + move, body.field + 1), "rest": (pair,)}

    init = lambda key: {
        "body": Body(normal(key, (2,)), jnp.zeros((4, 5))),
        "rest": (Pair(0, False),),
    }
    run = simulate(1, Model(init, step, lambda s, t: s["body"].position[0], 8), Increment(1), 5e4)
    (pair,) = run.states["rest"]
    assert (pair.count == 8).all()
    assert (pair.count.dtype, pair.ever_up.dtype) == (np.int32, bool)
    np.testing.assert_array_equal(run.states["body"].field, np.full((50_000, 4, 5), 8))
    assert_agrees(run.probability(above=9), stats.norm.sf(3))


def tosses_until_heads(key):
    toss = lambda c: (c[0] + 1, jax.random.bernoulli(jax.random.fold_in(key, c[0])))
    return jax.lax.while_loop(lambda c: ~c[1], toss, (0, False))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "alpha", "above", "exact"),
    [
        (lambda key: jax.random.poisson(key, 3.0), 0.45, 24, stats.poisson.sf(23, 15)),
        (lambda key: jax.random.gamma(key, 2.0), 0.4, 18, stats.gamma.sf(18, 10)),
        (lambda key: jax.random.binomial(key, 6, 0.3), 0.7, 15, stats.binom.sf(14, 30, 0.3)),
        (tosses_until_heads, 0.25, 18, stats.nbinom.sf(12, 5, 0.5)),
        (lambda key: sum(map(normal, jax.random.split(key, 4))), 0.5, 10, stats.norm.sf(5**0.5)),
    ],
)
def test_samplers(draw, alpha, above, exact):
    model = walk(init=lambda key: 0, step=lambda key, x, t: x + draw(key), n_steps=5)
    assert_agrees(simulate(2, model, Increment(alpha), 3e4).probability(above=above), exact)


def test_times_run_from_zero_and_index_arrays():
    table = jnp.array([1.0, 10.0, 100.0])
    model = Model(lambda key: 0, lambda key, x, t: x + table[t], lambda x, t: x + 1000 * t, 3)
    run = simulate(0, model, None, 2, record=lambda x, t: {"x": x, "t": t})
    np.testing.assert_array_equal(run.scores, [3111, 3111])
    path = run.conditional(above=0).mean
    np.testing.assert_array_equal([path["t"], path["x"]], [[0, 1, 2, 3], [0, 1, 11, 111]])


@pytest.mark.slow
def test_equinox_modules_as_step_and_in_args_and_a_key_in_the_state():
    class Step(eqx.Module):
        shift: jax.Array

        def __call__(self, key, state, t, net):
            return state[0] + self.shift + net(jnp.ones(1))[0], key

    net = eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))
    model = Model(
        lambda key, net: (0.0, key), Step(jnp.array(2.0)), lambda s, t, net: s[0], 3, (net,)
    )
    run = simulate(0, model, Increment(1), 4)
    np.testing.assert_allclose(run.scores, 3 * (2 + net(jnp.ones(1))[0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"score": lambda x, t: jnp.stack([x, x, x])}, r"score must .* shape \(3,\)"),
        ({"score": lambda x, t: None}, "score must return one real number"),
        ({"step": lambda key, x, t: jnp.stack([x, x])}, r"shape of state from \(\) to \(2,\)"),
        (
            {"init": lambda key: {"x": 0.0}, "step": lambda key, s, t: {"x": s["x"], "v": 1.0}},
            r"structure of the state, at state\['v'\]",
        ),
        (
            {"init": lambda key: {"x": 0.0}, "step": lambda key, s, t: {"x": jnp.ones(2)}},
            r"shape of state\['x'\]",
        ),
        ({"step": lambda key, x, t: np.sin(x)}, "step.*ExternalModel"),
        ({"step": lambda key, x, t: x + 1 if x > 0 else x}, "step.*ExternalModel"),
        ({"step": lambda key, x, t: x + np.ones(10)[t]}, "step.*ExternalModel"),
        ({"step": lambda key, x, t: x + np.random.normal()}, "step.*NumPy.*ExternalModel"),
        ({"score": lambda x, t: float(x)}, "score.*ExternalModel"),
        ({"step": 3}, "step must be a function"),
        ({"n_steps": 0}, "n_steps"),
        ({"args": 0.5}, "args must be a tuple"),
    ],
)
def test_faulty_models_are_explained(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(0, walk(**changes), Increment(1), 10)


def breaks_at_seven(key, state, t, chance):
    u = jax.random.uniform(key)
    return state[0] + u, jnp.where((t == 7) & (u < chance), jnp.nan, state[1])


def fragile(chance):
    return Model(lambda key, c: (0.0, 0.0), breaks_at_seven, lambda s, t, c: s[0], 10, (chance,))


def test_nan_names_the_step_and_the_count_and_spares_other_runs():
    run = lambda chance: simulate(0, fragile(chance), None, 1000)
    runs = jax.vmap(run)(jnp.array([0.01, 0]))
    broken = int(np.isnan(runs.states[1][0]).sum())
    assert broken > 0
    with pytest.raises(jaxips.ModelError, match=f"^{broken} of 1000 particles .* after step 7,"):
        run(0.01)
    np.testing.assert_array_equal(runs.status, [jaxips.Status.FAILED, jaxips.Status.OK])
    estimates = runs.probability(above=5)
    np.testing.assert_array_equal(estimates.reliable, [False, True])
    assert np.isnan(estimates.value[0])
    assert "NaN" in str(estimates[0])
    assert_agrees(estimates[1], 0.5)


def test_nan_that_the_start_already_holds_is_padding():
    model = Model(
        lambda key: (0.0, jnp.nan), lambda k, s, t: (s[0] + 1, s[1]), lambda s, t: s[0], 2
    )
    assert simulate(0, model, None, 2).status == jaxips.Status.OK


@pytest.mark.parametrize(
    ("start", "dtype", "kept"),
    [
        (2.7, "int32", "float32"),
        (2, "bool", "int32"),
        (300, "int8", "int32"),
        (-1, "uint8", "int32"),
        (1e6, "float16", "float32"),
        (np.int32(5001), "float16", "float32"),
        (1j, "float32", "complex64"),
        (0.0, "int32", "int32"),
        (2.7, "float16", "float16"),
        (0, "uint8", "uint8"),
    ],
)
def test_a_start_keeps_its_value_whatever_type_the_step_returns(start, dtype, kept):
    model = walk(init=lambda key: start, step=lambda key, x, t: jnp.ones((), dtype))
    assert state_template(model, jax.random.key(0)).dtype == kept


def test_a_fractional_start_before_whole_numbers():
    step = lambda key, x, t, start: jax.random.poisson(key, x)
    model = Model(lambda key, start: start, step, lambda x, t, start: x, 1, (2.7,))
    assert_agrees(simulate(0, model, None, 2000).expectation(lambda x: x), 2.7)


def test_a_step_that_draws_from_a_key_in_the_state_is_named():
    @jax.jit
    def step(key, state, t):
        kept, used = jax.random.split(state[1])
        return state[0] + normal(used), kept

    trace = lambda model, potential: jax.eval_shape(lambda: simulate(0, model, potential, 8))
    model = Model(lambda key: (0.0, key), step, lambda s, t: s[0], 3)
    with pytest.warns(UserWarning, match="step ignores its key, so clones never part"):
        trace(model, Increment(1))
    with warnings.catch_warnings(action="error"):
        trace(model, None)
        trace(walk(init=normal, step=lambda key, x, t: 2 * x), Increment(1))
        trace(walk(), Increment(1))
