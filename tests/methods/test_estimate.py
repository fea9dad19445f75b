import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.chains import cases, itself, quadrature, sum_of
from jaxips import Increment, Model, estimate, theory, tune
from jaxips.engine.runners.base import Runner
from jaxips.methods import finish
from jaxips.methods.tuning.pilots import Pilots
from tests.stats import assert_agrees

WALK, CASES = jaxips.models.gaussian_walk(), cases()
slow, heavy = pytest.mark.slow, pytest.mark.heavy


def assert_answers(p, exact, rel_error=0.05):
    assert p.reliable, p
    assert_agrees(p, exact, max_rel_error=rel_error)


@pytest.mark.parametrize(
    "name",
    [
        "walk",
        "walk, an interval",
        *(
            pytest.param(name, marks=slow)
            for name in (
                "oscillator, either side",
                "exponentials, above",
                "exponentials, below",
                "coin tosses",
                "walk, time average",
                "Ornstein–Uhlenbeck, running maximum",
            )
        ),
    ],
)
def test_only_the_model_and_the_event_are_needed(name):
    model, event, exact, _ = CASES[name]
    assert_answers(estimate(0, model, **event), exact)


@slow
@pytest.mark.parametrize("name", ["coin tosses", "multiplicative"])
def test_selection_needs_no_more_than_that_either(name):
    model, event, exact, _ = CASES[name]
    assert_answers(estimate(0, model, **event, method="selection"), exact)


@slow
@pytest.mark.parametrize("method", ["steering", "selection"])
def test_scale_and_offset_of_the_score_change_nothing(method, float64):
    scaled = lambda x, t, scale, offset: scale * x + offset
    step = lambda key, x, t, *args: x + jax.random.normal(key)
    model = Model(lambda key, *args: 0.0, step, scaled, 15)
    options = {"method": method, "pilot_particles": 8192}
    results = [
        estimate(0, dataclasses.replace(model, args=args), above=scaled(20, 0, *args), **options)
        for args in ((1.0, 0.0), (1e3, 0.0), (1e-3, 0.0), (1.0, 1e4))
    ]
    for p in results:
        assert_answers(p, theory.walk_tail(20))
        assert 0.7 < p.model_steps / results[0].model_steps < 1.4


@slow
@heavy
def test_features_reveal_what_a_large_state_hides():
    def step(key, state, t):
        return state.at[0].add(jax.random.normal(key))

    # The score shows nothing until the end, and the state is too large to be used whole.
    model = Model(lambda key: jnp.zeros(65), step, lambda s, t: jnp.where(t == 8, s[0], 0), 8)
    options = {"pilot_particles": 8192, "method": "selection"}
    p = estimate(0, model, above=14, features=lambda s, t: s[0], **options)
    assert_answers(p, theory.walk_tail(14, 8))


@slow
@heavy
def test_a_long_chain_selects_seldom():
    model, exact = jaxips.models.gaussian_walk(400), stats.norm.sf(4)
    p = estimate(0, model, above=80, pilot_particles=4096, method="selection")
    assert_answers(p, exact)
    assert 5 < p.run.selected.sum() < 150


def test_common_and_certain_events_need_no_tuning():
    common, certain = estimate(0, WALK, above=2), estimate(0, WALK, above=-np.inf)
    assert common.potential is certain.potential is None
    assert_answers(common, theory.walk_tail(2))
    assert certain.reliable
    assert certain.value == pytest.approx(1, rel=1e-5)
    assert max(common.model_steps, certain.model_steps) < 3e5


@slow
def test_an_impossible_event_stops_within_the_budget():
    p = estimate(0, sum_of(jax.random.uniform, 8), above=9, max_model_steps=4e6)
    assert (p.value, p.reliable) == (0, False)
    assert p.model_steps <= 4e6
    assert 7.8 < p.highest_score <= 8
    assert f"highest of {p.highest_score:.6g}" in " ".join(p.reasons)


@slow
def test_selection_cannot_help_one_step():
    one_step = jaxips.models.gaussian_walk(1)
    assert not estimate(0, one_step, above=6, method="selection").reliable
    with pytest.warns(UserWarning, match="did not reach"):
        tune(0, one_step, above=6, method="selection")


@slow
@pytest.mark.parametrize("name", ["exponentials, far above", "Pareto sum"])
def test_events_made_by_large_jumps_are_steered_and_flagged_under_selection(name):
    model, event, exact, _ = CASES[name]
    assert_answers(estimate(0, model, **event), exact)
    p = estimate(0, model, **event, max_model_steps=1e7, method="selection")
    assert "large jumps" in " ".join(p.reasons)


@heavy
def test_a_small_budget_is_kept_and_reported():
    p = estimate(0, WALK, above=15, potential=Increment(1), rel_error=0.001, max_model_steps=1.6e7)
    assert 1.2e7 < p.model_steps <= 1.6e7
    assert_answers(p, theory.walk_tail(15))
    assert "Stopped short of rel_error=0.001" in str(p)


@slow
def test_repeats_give_the_error_when_one_run_has_few_families(monkeypatch):
    monkeypatch.setattr(finish, "_MOST_PARTICLES", 512)
    p = estimate(0, WALK, above=15, potential=Increment(1))
    assert p.repeats >= 24
    assert p._dof == p.repeats - 1
    assert_answers(p, theory.walk_tail(15))


@heavy
def test_another_number_of_final_runs_compiles_nothing(compilations):
    call = lambda x: estimate(0, WALK, above=15, potential=Increment(1), rel_error=x)
    first = call(0.05)
    compilations.clear()
    second = call(0.043)
    assert second.repeats > first.repeats and second.run.scores.size == first.run.scores.size
    assert not compilations


@heavy
def test_ctrl_c_keeps_the_finished_runs(monkeypatch):
    batches = Runner.batches

    def interrupted(*args):
        yield next(batches(*args))
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "batches", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        p = estimate(
            0, WALK, above=15, potential=Increment(1), rel_error=0.001, max_model_steps=1.6e7
        )
    assert p.interrupted
    assert p.model_steps < 1e7
    assert_answers(p, theory.walk_tail(15))


def test_ctrl_c_while_tuning_keeps_the_potential(monkeypatch):
    run = Pilots.run

    def interrupted(self, *args):
        if self.count == 3:
            raise KeyboardInterrupt
        return run(self, *args)

    monkeypatch.setattr(Pilots, "run", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        p = estimate(0, WALK, above=27.25, method="selection")
    assert not p.reliable
    assert "interrupted" in " ".join(p.reasons)
    assert jaxips.simulate(0, WALK, p.potential, 1000).scores.mean() > 10


@slow
def test_a_checkpoint_resumes_and_refuses_another_event(tmp_path):
    call = lambda above: estimate(
        0, WALK, above=above, checkpoint=tmp_path, pilot_particles=2048, rel_error=0.1
    )
    first = call(15)
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("[!.]*")}
    assert call(15).value == first.value
    with pytest.raises(ValueError, match="above"):
        call(16)
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("[!.]*")}


@slow
def test_an_external_model_and_its_running_maximum():
    step = lambda rng, x, t: x + rng.standard_normal()
    model = jaxips.ExternalModel(lambda rng: 0.0, step, itself, 5)
    p = estimate(0, jaxips.running_max(model), above=8, rel_error=0.15, max_model_steps=2e5)
    assert p.model_steps <= 2e5
    assert_answers(p, quadrature(lambda x: x, 1.0, 0.0, 5, -12.0, 8.0, ever=True), 0.15)


def test_path_scores_follow_their_definitions():
    steps = jnp.array([3.0, -5, 1, 4, -9])
    parts = (lambda key: 1.0, lambda key, x, t: x + steps[t], itself, 5)
    path = np.array([1, 4, -1, 0, 4, -5.0])
    later = [1, 4, -1, 0, 4, 4]
    for model in (
        Model(*parts),
        jaxips.ExternalModel(parts[0], lambda r, x, t: x + float(steps[t]), itself, 5),
    ):
        for wrapped, right in (
            (jaxips.running_max(model), np.maximum.accumulate(path)),
            (jaxips.running_max(model, since=2), later),
            (jaxips.time_average(model), [1, *(np.cumsum(path[1:]) / np.arange(1, 6))]),
        ):
            state, scores = wrapped.init(None), []
            for t in range(5):
                scores.append(wrapped.score(state, t))
                state = wrapped.step(None, state, t)
            np.testing.assert_allclose([*scores, wrapped.score(state, 5)], right, rtol=1e-6)
            assert state.state == path[-1]


@slow
def test_a_particle_that_has_hit_is_not_pushed_further():
    model, event, exact, _ = CASES["walk, running maximum"]
    p = estimate(0, model, **event, record=lambda s, t: s, method="selection")
    assert_answers(p, exact)
    values = [
        p.potential.weigh(jnp.array([x, x]), top, 13)
        for x, top in ((21.0, 21.0), (30.0, 30.0), (5.0, 20.0))
    ]
    assert values == [0, 0, 0]
    path = p.run.conditional(**event)
    assert path.mean.maximum[-1] >= 20
    assert (np.diff(path.mean.state[:14]) > 0).all()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: estimate(0, WALK), "above=, below="),
        (lambda: estimate(0, WALK, above=[1, 2]), "single numbers"),
        (lambda: estimate(0, WALK, above=1, rel_error=5), "rel_error"),
        (lambda: estimate(0, WALK, above=1, max_model_steps=100), "max_model_steps"),
        (lambda: estimate(0, WALK, above=1, potential="best"), "potential"),
        (lambda: tune(0, WALK, above=1, features=3), "features"),
        (lambda: tune(0, WALK, above=1, pilot_particles=1), "pilot_particles"),
        (lambda: jax.jit(lambda a: tune(0, WALK, above=a))(1.0), "jit"),
        (lambda: estimate(0, sum_of(lambda key: jnp.nan, 3), above=1), "step 0"),
        (lambda: jaxips.running_max(3), "model"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()
