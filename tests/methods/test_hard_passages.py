"""Rare jumps, hidden routes and periodic chains; and the committor."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.examples import double_well
from experiments.studies import hard_passages
from experiments.studies.passage import GAMBLER, gambler_wins, is_ruined
from jaxips.engine.branching import kicks
from jaxips.methods.passage.pilots import Pilots
from tests.stats import assert_agrees, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
LONG = "either wall", "two passes", "finite"  # `experiments.studies.passage` runs these.
WINDFALL = hard_passages.windfall()


@pytest.mark.parametrize("name", [x for x in hard_passages.MAKERS if x not in LONG])
def test_the_defaults_are_right(name):
    result = (question := hard_passages.MAKERS[name]()).ask(0)
    assert result.reliable and result.model_steps <= 3e7
    assert_agrees(result, question.exact, max_rel_error=0.05)


def test_negative_control_splitting_alone_misses_the_windfall(monkeypatch):
    monkeypatch.setattr(Pilots, "_widens", lambda *args, **options: False)
    assert WINDFALL.ask(0).value < 0.1 * WINDFALL.exact


def test_a_particle_and_its_twin_together_keep_the_normal_law():
    rng, n, length = np.random.default_rng(0), 200_000, 3
    plain, z = rng.standard_normal((2, n, length, 2))
    is_due = np.arange(length) == rng.integers(length, size=(n, 1))
    twins = plain, kicks.kicked(z, rng.random((n, length, 2)), is_due, np)
    shares = [kicks.shares(kicks.excess(x, np).sum(1), length) for x in twins]
    for level in (-9, 1, 6):
        pairs = zip(shares, twins, strict=True)
        assert_mean(
            sum(w * (x[:, 1, 0] > level) for w, x in pairs),
            stats.norm.sf(level),
            max_rel_error=0.05,
        )


def test_a_rare_start_is_found_and_its_paths_are_kept():
    start = lambda key: jnp.where(jax.random.uniform(key) < 1e-7, 50, 1)
    model = jaxips.Model(start, GAMBLER.step, GAMBLER.score, 10_000)
    result = jaxips.first_passage(0, model, above=40, stop=is_ruined, record=lambda x, t: x)
    assert result.reliable
    assert_agrees(result, exact := 1e-7 + gambler_wins(40), max_rel_error=0.05)
    assert abs(np.mean(result.paths[0] == 50) - 1e-7 / exact) < 0.1


@pytest.mark.parametrize("batched", [False, True])
def test_an_external_model_is_kicked_too(batched):
    def step(rng, x, t):
        u, v = rng.random((*np.shape(x), 2)).T
        return x + np.where(u < 1e-4, 40, np.where(v < 0.1, 1, -1))

    model = jaxips.ExternalModel(lambda rng, *n: 1, step, lambda x, t: x, 1000, batched=batched)
    result = jaxips.first_passage(0, model, above=7, stop=is_ruined, rel_error=0.15)
    assert result.reliable
    assert_agrees(result, hard_passages.windfall(1e-4, 40, 0.1, 7).exact, max_rel_error=0.15)


def test_a_failure_that_only_a_kick_leads_to_does_not_stop_the_call():
    def step(key, x, t):
        u, v = jax.random.uniform(key, (2,))
        return x + jnp.where(u < 1e-12, jnp.nan, jnp.where(v < 0.4, 1, -1))

    model = jaxips.Model(lambda key: 1.0, step, GAMBLER.score, 10_000)
    result = jaxips.first_passage(0, model, above=15, stop=is_ruined)
    assert result.reliable
    assert_agrees(result, gambler_wins(15))


def test_a_call_that_nobody_stopped_does_not_say_so():
    result = hard_passages.back_door().ask(0, max_model_steps=3e5)
    assert not (result.reliable or result.interrupted) and "interrupted" not in str(result)


def test_the_committor_of_the_gambler_is_kept_with_the_result(tmp_path):
    result, x = jaxips.first_passage(0, GAMBLER, above=30, stop=is_ruined), np.arange(1, 30)
    jaxips.save(tmp_path / "passage.npz", result)
    for each in (result, jaxips.load(tmp_path / "passage.npz"), pickle.loads(pickle.dumps(result))):
        assert each.method == "splitting"
        assert np.allclose(np.log(each.committor(x) * (1.5**30 - 1) / (1.5**x - 1)), 0, atol=0.69)
    (steps,) = jaxips.plot.committor(result).patches
    assert np.allclose(steps.get_data().values, result.committor(x))
    with pytest.raises(ValueError, match="one first axis"):
        result.committor((x, x[1:]))


def test_the_committor_of_a_mean_time_stops_at_home():
    noise, dt, edges = 0.25, double_well.DT, np.linspace(double_well.HOME, double_well.TARGET, 721)
    x = (edges[1:] + edges[:-1]) / 2
    below = stats.norm.cdf(edges, (x + dt * (x - x**3))[:, None], noise * dt**0.5)
    exact = np.linalg.solve(np.eye(len(x)) - np.diff(below), 1 - below[:, -1])
    question = {"above": double_well.TARGET, "home": double_well.is_home, "rel_error": 0.15}
    result = jaxips.mean_passage_time(0, double_well.model(noise), **question)
    assert np.allclose(np.log(result.committor(x) / exact), 0, atol=0.69)
