"""A call answers for the model as it is now, whatever has changed since the last call."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import normal
from scipy import stats

import jaxips
from experiments.studies.chains import itself
from jaxips.engine.traced import currency
from tests.stats import assert_agrees

SIGMA = 1.0


def walk(step):
    return jaxips.Model(lambda key: 0.0, step, itself, 10)


def by_a_global(patch, folder):
    step = lambda key, x, t: x + SIGMA * normal(key)
    return step, lambda: patch.setitem(globals(), "SIGMA", 1.5)


def by_an_attribute(patch, folder):
    class Walker:
        def __init__(self):
            self.settings = {"sigma": 1.0}

        def step(self, key, x, t):
            return x + self.settings["sigma"] * normal(key)

    walker = Walker()
    return walker.step, lambda: walker.settings.update(sigma=1.5)


def by_a_class(patch, folder):
    class Walker:
        sigma = 1.0

        def __call__(self, key, x, t):
            return x + self.sigma * normal(key)

    return Walker(), lambda: setattr(Walker, "sigma", 1.5)


def by_the_end_of_an_array(patch, folder):
    table = np.ones(1000)
    return lambda key, x, t: x + jnp.asarray(table)[990 + t] * normal(key), lambda: table[
        990:
    ].fill(1.5)


def by_a_module(patch, folder):
    settings = types.ModuleType("settings_of_a_walk")
    settings.sigma = 1.0
    patch.setitem(sys.modules, settings.__name__, settings)

    def step(key, x, t):
        import settings_of_a_walk

        return x + settings_of_a_walk.sigma * normal(key)

    return step, lambda: setattr(settings, "sigma", 1.5)


def by_a_file(patch, folder):
    np.save(file := folder / "sigma.npy", 1.0)
    return lambda key, x, t: x + np.load(file) * normal(key), lambda: np.save(file, 1.5)


def within_jit(patch, folder):
    step, change = by_a_global(patch, folder)
    return jax.jit(step), change


def within_a_scan(patch, folder):
    turn = lambda x, key: (x + SIGMA * normal(key), None)
    step = lambda key, x, t: lax.scan(turn, x, key[None])[0]
    return step, by_a_global(patch, folder)[1]


@pytest.mark.parametrize(
    "build",
    [
        by_a_global,
        by_an_attribute,
        by_a_class,
        by_the_end_of_an_array,
        by_a_module,
        by_a_file,
        within_jit,
        within_a_scan,
    ],
)
def test_a_run_follows_a_change(build, monkeypatch, tmp_path):
    step, change = build(monkeypatch, tmp_path)
    scores = lambda: jaxips.simulate(0, walk_of_it, None, 16).scores
    walk_of_it = walk(step)
    before = scores()
    change()
    np.testing.assert_allclose(scores(), 1.5 * before, rtol=1e-4, atol=1e-5)


def test_a_new_model_does_not_get_the_old_program_of_a_function_inside_it(monkeypatch):
    inner, change = within_jit(monkeypatch, None)
    scores = lambda: jaxips.simulate(0, walk(lambda *xs: inner(*xs)), None, 16).scores
    before = scores()
    change()
    np.testing.assert_allclose(scores(), 1.5 * before, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_blind", [False, True], ids=["as it is", "with no snapshot"])
def test_an_estimate_follows_a_change(is_blind, monkeypatch):
    if is_blind:
        blind = types.SimpleNamespace(marks=[], is_whole=True, arrays=[])
        monkeypatch.setattr(currency, "Snapshot", lambda root: blind)
    step, change = by_a_global(monkeypatch, None)
    model = walk(step)
    jaxips.estimate(0, model, above=15)
    change()
    answer = jaxips.estimate(0, model, above=15)
    assert answer.reliable
    assert_agrees(answer, stats.norm.sf(10 / 10**0.5), max_rel_error=0.05)


def test_a_record_and_a_potential_follow_a_change():
    model, sizes = walk(lambda key, x, t: x + normal(key)), {"record": 1.0, "alpha": 0.0}
    record = lambda x, t: sizes["record"] + 0 * x
    potential = jaxips.Potential(lambda parent, x, t: sizes["alpha"] * (x - parent))
    run = lambda: jaxips.simulate(0, model, potential, 256, record=record)
    assert abs(run().scores.mean()) < 1
    sizes["alpha"] = 1.0
    assert run().scores.mean() > 5
    sizes["record"] = 2.0
    np.testing.assert_allclose(run().conditional(above=0).mean, 2, rtol=1e-5)


@pytest.mark.slow
def test_a_passage_follows_a_change_of_its_stop():
    floor = [0]
    step = lambda key, x, t: x + 2 * jax.random.bernoulli(key) - 1
    model, stop = jaxips.Model(lambda key: 1, step, itself, 10_000), lambda x, t: x <= floor[0]
    jaxips.first_passage(0, model, above=5, stop=stop)
    floor[0] = -3
    assert_agrees(jaxips.first_passage(0, model, above=5, stop=stop), 0.5, max_rel_error=0.05)


def test_a_change_that_leaves_the_program_as_it_is_compiles_nothing(compilations):
    history = []

    def step(key, x, t):
        history.append(None)
        return x + normal(key)

    model = walk(step)
    jaxips.simulate(0, model, None, 16)
    compilations.clear()
    jaxips.simulate(1, model, None, 16)
    assert not compilations
