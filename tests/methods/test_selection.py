"""Selection where the score alone does not show the way, and its check of large jumps."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies import hard_chains
from experiments.studies.chains import Case, sum_of
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.task import Task
from jaxips.methods.tuning import forecast
from jaxips.methods.tuning.fit import Points, Prior, fit
from jaxips.methods.tuning.jumps import _thins_out, unseen_jumps
from jaxips.methods.tuning.pilots import Pilots
from jaxips.potentials.tuned import MOST_INPUTS, MOST_READINGS, readings
from jaxips.results.conditional import History
from jaxips.results.reliability import MAX_PART_JUMPS, MAX_WHOLE_JUMPS
from tests.stats import assert_agrees

slow = pytest.mark.slow
select = functools.partial(jaxips.estimate, 0, method="selection", pilot_particles=8192)
WALK = sum_of(jax.random.normal, 10)


def assert_solved(case, **options):
    answer = select(case.model, **case.event, **options)
    assert answer.reliable, answer
    assert_agrees(answer, case.exact, max_rel_error=0.05)
    return answer


@slow
def test_both_ways_off_a_plateau_are_found():
    model = dataclasses.replace(WALK, score=lambda x, t: 1.0 * (jnp.abs(x) > 15))
    assert_solved(Case(model, {"above": 1}, 2 * stats.norm.sf(15 / math.sqrt(10))))


@slow
@pytest.mark.heavy
def test_progress_hidden_in_a_large_state(tmp_path):
    step = lambda key, x, t: jnp.roll(x, 9).at[0].add(jax.random.normal(key))
    # Each draw enters at the front, and moves along. The score shows their sum only at the end.
    score = lambda x, t: jnp.where(t == 8, x[::9].sum(), 0)
    model = jaxips.Model(lambda key: jax.random.normal(key, (72,)) / 3, step, score, 8)
    answer = assert_solved(Case(model, {"above": 14}, stats.norm.sf(14 / math.sqrt(8 + 8 / 9))))
    jaxips.save(tmp_path / "potential.npz", answer.potential)
    loaded = jaxips.load(tmp_path / "potential.npz")
    scores = [jaxips.simulate(0, model, p, 64).scores for p in (answer.potential, loaded)]
    np.testing.assert_array_equal(*scores)
    with pytest.raises(ValueError, match="state of 72 numbers"):
        jaxips.simulate(0, hard_chains.walks(70, score, 8), loaded, 64)


@slow
def test_hits_that_are_decided_but_do_not_show_yet_are_never_starved():
    step = lambda key, x, t: jnp.concatenate([0.9 * x[:1] + jax.random.normal(key), x[:-1]])
    model = jaxips.Model(lambda key: jnp.zeros(3), step, lambda x, t: x[2], 12)
    spread = math.sqrt((1 - 0.81**10) / 0.19)
    p = jaxips.tune(0, model, above=4 * spread, max_model_steps=3e6, method="selection")
    # At time 10, the first cell is the final score.
    states = [z * spread * jnp.array([1, 0.9, 0.81]) for z in (4.2, 5, 6)]
    usual, *beyond = (p.weigh(p.look(x, x, jnp.int32(10)), x[2], 10) for x in states)
    assert min(beyond) > usual - 5


@slow
@pytest.mark.parametrize("score", [-math.inf, math.inf])
def test_failed_particles_neither_swamp_the_rest_nor_are_lost(score):
    chance = 0.1 if score < 0 else 1e-3

    def step(key, x, t):
        move, fault = jax.random.split(key)
        fails = (t == 0) & (jax.random.uniform(fault) < chance)
        return jnp.where(fails, jnp.nan, x + jax.random.normal(move))

    model = jaxips.absorb_failures(dataclasses.replace(WALK, step=step), score)
    above = 17 if score < 0 else 10
    exact = (1 - chance) * stats.norm.sf(above / math.sqrt(10)) + chance * (score > 0)
    assert assert_solved(Case(model, {"above": above}, exact)).potential.variance < 1000


@pytest.mark.parametrize("link", [np.exp, pytest.param(np.abs, marks=slow)])
def test_the_forecast_finds_the_direction_that_matters(link):
    rng = np.random.default_rng(0)
    first, readout = rng.normal(size=(4096, 30)), rng.normal(size=30)
    second = np.roll(first, 1, axis=1) + 0.3 * rng.normal(size=first.shape)
    scores = np.stack([np.zeros(4096), link(second @ readout)])
    history = History({"readings": np.stack([first, second]), "score": scores}, None, None)
    weights = forecast.learn(history, absorbing=False)[0, :-1]
    assert abs(np.corrcoef(weights, np.roll(readout, -1))[0, 1]) > 0.99


def test_pooling_keeps_the_small_parts_of_a_large_state():
    state = {"field": np.ones(1000), "valve": 7.0}
    assert len(readings(state, 0, None)) == MOST_INPUTS + 1
    assert 7 in readings(state, 0, None)
    traced = jax.eval_shape(lambda t: readings(state, t, None), 0)
    assert MOST_INPUTS < traced.size <= MOST_READINGS


@pytest.mark.parametrize(("power", "slope"), [(1.0, 1.0), (1e-2, 2 / 1.01)])
def test_the_fit_finds_the_best_tilt_between_two_normal_laws(power, slope):
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    x = np.broadcast_to(2 * z, (3, 1, 4000)).astype(np.float32)
    about = lambda mean: Points(x, np.tile(z**2 / 2 - (2 * z - mean) ** 2 / 2, (3, 1)))
    prior = Prior(np.ones(1, bool), np.full(1, 1e-3), np.ones(1))
    np.testing.assert_allclose(fit(about(0), about(2), np.full(3, 100), prior, power), slope, 0.03)


def doubts_jumps(case, evenness):
    """Whether a result that is right to 3.5%, from 1e8 steps, would be doubted."""
    with open_runner(case.model) as runner:
        task = Task(runner, 0, **case.event)
        pilots = Pilots(task, 1e9)
        crude = pilots.first()
    typical = np.arange(crude.scores.size) < evenness * crude.scores.size
    final = dataclasses.replace(crude, log_weights=np.where(typical, -np.log(typical.sum()), -99))
    result = dataclasses.make_dataclass("Result", ["log_value", "rel_error"])
    whole, part = unseen_jumps(
        crude, task.event, pilots, result(math.log(case.exact), 0.035), 1e8, final
    )
    return whole / 0.05 > MAX_WHOLE_JUMPS or part / 0.035 > MAX_PART_JUMPS


@slow
@pytest.mark.parametrize("name", ["gambler", "last-step way"])
def test_bounded_and_late_steps_are_no_large_jumps(name):
    assert not doubts_jumps(hard_chains.cases()[name], evenness=1e-4)


@slow
def test_a_few_small_counts_are_no_large_jumps():
    rates = lambda x: jnp.array([5.0, x[0]])
    options = {"duration": 2.0, "n_steps": 20, "peak": True}
    model = jaxips.models.jump_process([5], [[1], [-1]], rates, lambda x: x[0], **options)
    assert not doubts_jumps(Case(model, {"above": 25}, 8e-10), evenness=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_only_counts_with_a_light_tail_thin_out(seed):
    rng, n = np.random.default_rng(seed), 160_000
    small = rng.poisson(0.5, n) - rng.poisson(0.5, n)
    assert _thins_out(small)
    assert not _thins_out(rng.geometric(0.7, n))
    assert not _thins_out(rng.zipf(5, n))
    assert not _thins_out(small + 12 * (rng.random(n) < 1e-4))


@slow
def test_jumps_are_unseen_once_selection_has_starved_the_typical_particles():
    case = hard_chains.cases()["8 Pareto steps"]
    assert doubts_jumps(case, evenness=0.01)
    hidden = dataclasses.replace(case.model, score=lambda x, t: 1.0 * (x >= 300))
    assert doubts_jumps(Case(hidden, {"above": 1}, case.exact), evenness=0.01)
