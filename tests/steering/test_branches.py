"""A way behind a narrow branch is found and weighed, or else the answer names the branch."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxips
from experiments.studies import branching_chains
from experiments.studies.branching_chains import FORMS, narrow_window, near_miss, trapdoor
from experiments.studies.chains import itself, sum_of
from jaxips.engine.comparisons.margins import Margins, Spot
from jaxips.engine.draws import narrowing
from jaxips.engine.draws.paths import TracedPaths
from jaxips.methods import by_branches
from jaxips.results.estimate import doubts_of
from jaxips.results.reliability import Doubt
from tests.stats import assert_agrees

TRAPDOOR = trapdoor(12, 6, -6.002, -6, 25, 19)


def watched(model):
    """The margins of a model, its own paths, and some z and seeds for both."""
    rng = np.random.default_rng(0)
    paths = TracedPaths(model, rng, {})
    z = rng.standard_normal((8, paths.draws.size), np.float32)
    return Margins(model), paths, z, rng.integers(2**32, size=(8, 2), dtype=np.uint32)


def test_the_three_chains_have_the_published_chances():
    exact = [case.exact for case in branching_chains.cases().values()]
    assert exact == pytest.approx([3.60739e-7, 1.6106e-5, 4.22352e-6], rel=1e-4)


@pytest.mark.parametrize(
    "case", [narrow_window(0.5, 4), trapdoor(12, 6, -2, -1, 8, 6), near_miss(1, 6)]
)
def test_wide_branches_agree_with_crude_monte_carlo(case):
    assert_agrees(jaxips.simulate(0, case.model, None, 2**15).probability(**case.event), case.exact)


def test_guards_inside_jax_and_jaxips_are_no_branches():
    def step(key, x, t):
        keys = random.split(key, 5)
        count = random.poisson(keys[0], 3.0) + random.binomial(keys[1], 9, jax.nn.sigmoid(x))
        picked = jnp.arange(4.0)[random.categorical(keys[2], jnp.zeros(4))]
        x += count + picked + random.bernoulli(keys[3]) + random.gamma(keys[4], 2.0)
        return jnp.where(t == 3, jnp.clip(x, 0, 99) % 7, jnp.logaddexp(x, 0))

    model = jaxips.Model(lambda key: 0.0, step, itself, 5)
    assert not Margins(jaxips.running_max(model)).branches


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_write_a_window_shows_its_margin_and_can_be_forced(form):
    model = sum_of(lambda key: 5 * FORMS[form](random.normal(key), 1.0, 1.001, 1.0, 0.0), 2)
    margins, paths, z, seeds = watched(model)
    z[:, 1] = [-3, 0.9, 0.9995, 1.0002, 1.0008, 1.0015, 1.1, 3]
    inside = (z[:, 1] > 1) & (z[:, 1] < 1.001)
    spots = [[Spot(i, 1, 0)] * 8 for i in range(len(margins.branches))]
    sights = [margins.sight(paths.draws, z, seeds, x, False) for x in spots]
    (own,) = (i for i, sight in enumerate(sights) if np.array_equal(sight.margins > 0, inside))
    np.testing.assert_array_equal(sights[own].scores, 5 * inside)
    np.testing.assert_array_equal(margins.sight(paths.draws, z, seeds, spots[own], True).scores, 5)


def test_watching_leaves_loops_branches_and_their_draws_as_they_were():
    def turn(x, key):
        again = lambda: x + random.normal(random.fold_in(key, 1))
        return lax.cond(random.normal(random.fold_in(key, 0)) > x, again, lambda: x / 2), None

    def count_down(carry):
        key, own = random.split(carry[0])
        return key, carry[1] - 1, jnp.maximum(carry[2], random.normal(own))

    def step(key, state, t):
        keys = random.split(key, 5)
        x = lax.scan(turn, state["x"], keys[:3], reverse=True)[0]
        x = lax.while_loop(lambda carry: carry[1] > 0, count_down, (keys[3], t + 1, x))[2]
        count = random.binomial(keys[4], jnp.floor(5 + jnp.abs(x)), 0.4)
        return {"x": x + count, "on": state["on"] | jnp.any(x > jnp.arange(2.0, 4.0))}

    score = lambda state, t: state["x"] + 10 * state["on"]
    margins, paths, z, seeds = watched(
        jaxips.Model(lambda key: {"x": 0, "on": False}, step, score, 2)
    )
    sight = margins.sight(paths.draws, z, seeds, [Spot(0, 0, 0)] * 8, False)
    np.testing.assert_allclose(sight.scores, paths.scores(z, seeds), rtol=1e-5)
    assert any((best > 0).any() and (best < 0).any() for best in sight.best)


@pytest.fixture(scope="module")
def trapped():
    return jaxips.estimate(0, TRAPDOOR.model, **TRAPDOOR.event, rel_error=0.03)


@pytest.mark.slow
def test_a_trapdoor_is_right_and_reliable(trapped):
    assert trapped.reliable
    assert_agrees(trapped, TRAPDOOR.exact)


@pytest.mark.slow
def test_a_plan_that_tried_no_branch_is_far_too_low_and_is_doubted_when_given(monkeypatch):
    monkeypatch.setattr(by_branches, "suspects", lambda probe, find_hits: [])
    p = jaxips.estimate(0, TRAPDOOR.model, **TRAPDOOR.event)
    assert p.reliable and p.value < TRAPDOOR.exact / 100

    monkeypatch.undo()
    again = jaxips.estimate(0, TRAPDOOR.model, **TRAPDOOR.event, potential=p.potential)
    assert doubts_of(again) == Doubt.HIDDEN_BRANCH


@pytest.mark.slow
def test_a_narrow_plan_is_saved_and_serves_again(trapped, tmp_path):
    jaxips.save(tmp_path / "plan.npz", trapped.potential)
    run = jaxips.simulate(1, TRAPDOOR.model, jaxips.load(tmp_path / "plan.npz"), 4096)
    assert_agrees(run.probability(**TRAPDOOR.event), TRAPDOOR.exact)


@pytest.mark.slow
def test_negative_control_narrow_laws_need_their_weights(trapped, monkeypatch):
    monkeypatch.setattr(narrowing, "log_ratios", lambda particles, plan: 0)
    model = dataclasses.replace(TRAPDOOR.model, score=lambda x, t: x)  # So that it is traced anew.
    run = jaxips.simulate(1, model, trapped.potential, 4096)
    assert run.probability(**TRAPDOOR.event).value > 100 * TRAPDOOR.exact


@pytest.mark.slow
def test_a_near_miss_is_right_and_reliable(float64):
    model, event, exact, _ = near_miss()
    p = jaxips.estimate(0, model, **event, rel_error=0.03)
    assert p.reliable
    assert_agrees(p, exact)


@pytest.mark.slow
def test_selection_doubts_a_window_and_names_its_line(tmp_path):
    model, event, _, _ = narrow_window(level=4)
    p = jaxips.estimate(0, model, **event, method="selection", max_model_steps=2e5)
    lines, first = inspect.getsourcelines(narrow_window)
    line = first + next(i for i, text in enumerate(lines) if "jnp.abs" in text)
    assert Doubt.HIDDEN_BRANCH in doubts_of(p)
    jaxips.save(tmp_path / "answer.npz", p)
    assert f"at branching_chains.py:{line}," in " ".join(
        jaxips.load(tmp_path / "answer.npz").reasons
    )


@pytest.mark.slow
def test_a_window_in_a_whole_number_is_a_doubt():
    def draw(key):
        own, other = random.split(key)
        return random.normal(own) + 9 * (random.randint(other, (), 0, 50_000) == 777)

    model = sum_of(draw, 2)
    for seed in range(5):
        assert doubts_of(jaxips.estimate(seed, model, above=8)) == Doubt.HIDDEN_BRANCH


@pytest.mark.slow
def test_guards_that_cannot_matter_raise_no_doubt():
    def step(key, x, t):
        z = random.normal(key)
        z = jnp.where(z * z < 0, jnp.inf, jnp.where(jnp.abs(z) < 1e-5, 0, z))
        return jnp.where(x > 500, jnp.inf, x + jnp.minimum(z, 50))

    p = jaxips.estimate(0, jaxips.Model(lambda key: 0.0, step, itself, 4), above=11, rel_error=0.03)
    assert p.reliable
    assert_agrees(p, stats.norm.sf(5.5))


@pytest.mark.slow
def test_a_model_without_comparisons_runs_no_path_for_them(monkeypatch):
    monkeypatch.delattr(Margins, "sight")
    assert jaxips.estimate(0, jaxips.models.gaussian_walk(), above=20).reliable
