"""`Answer.drivers` and `Answer.conditional`."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.engine.draws.recall import recall
from jaxips.potentials.steering import Draws, Site
from jaxips.potentials.warps import GRID
from jaxips.results.drivers import drivers_of
from tests.stats import Z
from tests.steering.plans import as_read, shifting, surveyed

DATA = Path(__file__).parents[1] / "data"
ALPHAS = np.array([3, 2, 1]) / np.sqrt(14)


def keeps_its_draws(key, x, t):
    return x.at[t + 1].set(jax.random.normal(key, (2,)))


def keeps_and_hides(key, x, t):
    """The raw bits are left alone, so z comes from a stream of its own."""
    own, other = jax.random.split(key)
    return keeps_its_draws(own, x, t) + 0.0 * jax.random.bits(other).astype(float)


def keeps_by_words(key, x, t):
    return keeps_its_draws(jax.random.wrap_key_data(jax.random.key_data(key)), x, t)


def first_draw(key):
    return jnp.zeros((4, 2)).at[0].set(jax.random.normal(key, (2,)))


def in_numpy(rng, x, t):
    return np.vstack([x, rng.normal(size=2)])


KEEPERS = {
    "traced": jaxips.Model(first_draw, keeps_its_draws, lambda x, t: x.sum(), 3),
    "partly steered": jaxips.Model(first_draw, keeps_and_hides, lambda x, t: x.sum(), 3),
    "by words": jaxips.Model(first_draw, keeps_by_words, lambda x, t: x.sum(), 3),
    "external": jaxips.ExternalModel(
        lambda rng: rng.normal(size=(1, 2)), in_numpy, lambda x, t: x.sum(), 3
    ),
}


@pytest.mark.parametrize(
    ("kind", "wide", "n_warps"),
    [
        ("traced", True, 0),
        ("traced", False, -1),
        ("partly steered", False, 1),
        ("by words", False, 0),
        ("external", False, 2),
    ],
)
def test_recalled_numbers_are_those_that_the_model_drew(kind, wide, n_warps):
    with jax.enable_x64(wide):
        model = KEEPERS[kind]
        plan = shifting((surveyed if kind == "external" else as_read)(model), 1, -2, spread=0.7)
        knots = np.tile(np.float32(GRID + 0.3 * np.sin(GRID)), (2, 1))
        if n_warps == -1:  # It is narrow instead.
            axes, widths = np.full((2, 1, 8), 8**-0.5), np.array([[0.1], [0.5]])
            plan = dataclasses.replace(plan, _axes=axes, _widths=widths)
        if n_warps == 1:
            plan = dataclasses.replace(plan, _knots=knots)
        if n_warps == 2:
            choices = np.array([[0, 1, 0], [1, 1, 0]], np.int32)
            plan = dataclasses.replace(plan, _knots=np.stack([knots, knots + 1]), _choices=choices)
        run, rows = jaxips.simulate(5, model, plan, 40), np.arange(3, 40, 2)
        z = recall(model, plan, np.asarray(run.key_data)[None], 0 * rows, rows)
    np.testing.assert_allclose(z, np.stack(list(run.states))[rows].reshape(-1, 8), atol=1e-3)


def plane(rng, x, t):
    return sum(alpha * rng.normal() for alpha in ALPHAS)


@pytest.fixture(scope="module")
def linear():
    model = jaxips.ExternalModel(lambda rng: 0.0, plane, lambda x, t: x, 1)
    return jaxips.estimate(0, model, above=5, record=lambda x, t: x)


def test_shares_on_a_linear_problem_are_alpha_squared(linear):
    assert [d.name for d in linear.drivers] == [f"rng.normal, call {i} in step" for i in (1, 2, 3)]
    np.testing.assert_allclose([d.share for d in linear.drivers], ALPHAS**2, atol=0.03)
    exact = ALPHAS**2 * 5 * stats.norm.pdf(5) / stats.norm.sf(5)
    for driver, effect in zip(linear.drivers, exact, strict=True):
        assert abs(driver.effect[0] - effect) < Z * driver.std_error[0] < 0.3 * effect + 0.5
    assert f"%: {linear.drivers[0].name}" in str(linear)


def test_the_conditional_path_is_that_of_the_event_asked_for(linear):
    path, exact = linear.conditional(), stats.norm.pdf(5) / stats.norm.sf(5)
    assert abs(path.mean[1] - exact) < Z * path.std_error[1] < 0.05
    with pytest.raises(ValueError, match="saved without its event"):
        jaxips.load(DATA / "answer-format-1.npz").conditional()


def four_branch(key, x, t):
    idle, own = jax.random.split(key)
    noise, (x, y) = jax.random.normal(idle, (2, 3)), jax.random.normal(own, (2,))
    g = jnp.minimum(3 + 0.1 * (x - y) ** 2 - abs(x + y) / 2**0.5, 7 / 2**0.5 - abs(x - y))
    return g + 0.01 * noise.sum()


def test_opposite_ways_do_not_cancel():
    model = jaxips.Model(lambda key: 0.0, four_branch, lambda x, t: x, 1)
    first, second = jaxips.estimate(0, model, below=0).drivers
    assert first.name.startswith("normal[2], draw 2 of step, ")
    assert first.name.endswith(f"test_drivers.py:{four_branch.__code__.co_firstlineno + 2}")
    assert first.share > 0.95
    assert (first.effect.shape, second.effect.shape) == ((1, 2), (1, 2, 3))


def test_the_noise_of_many_idle_numbers_takes_no_share():
    sites = Site("normal", "normal", 1, 1, 1, 0), Site("normal", "normal[2000]", 2000, 1, 1, 1)
    z = np.random.default_rng(0).standard_normal((400, 2001))
    z[:, 0] = 5
    found = drivers_of(Draws((), sites, 1), (), [(z, np.full(400, 1 / 400))])
    assert abs(found[1].effect).sum() > abs(found[0].effect).sum()  # What a plain sum would say.
    assert found[0].share > 0.97


def test_an_answer_that_steered_nothing_says_so():
    model = jaxips.ExternalModel(lambda rng: 0.0, plane, lambda x, t: x, 1)
    answer = jaxips.estimate(0, model, above=0)
    assert answer.drivers == ()
    assert "no drivers to give, since nothing was steered" in str(answer)
    with pytest.raises(ValueError, match="nothing was steered"):
        jaxips.plot.drivers(answer)


def test_drivers_are_drawn_and_saved(linear, tmp_path):
    jaxips.save(tmp_path / "answer.npz", linear)
    loaded = jaxips.load(tmp_path / "answer.npz")
    assert str(loaded) == str(linear)
    widths = [bar.get_width() for bar in jaxips.plot.drivers(loaded).patches]
    np.testing.assert_allclose(widths, [100 * driver.share for driver in linear.drivers])
    lines = jaxips.plot.drivers(loaded, over_time=True, max_drivers=2).lines
    assert [line.get_ydata()[0] for line in lines] == [d.effect[0] for d in linear.drivers[:2]]
