import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.examples import double_well, tandem_queues
from experiments.studies.passage import GAMBLER, gambler_wins, is_ruined
from jaxips import first_passage
from jaxips.methods.passage.pilot import next_level
from tests.stats import Z, assert_agrees, assert_mean, coverage

QUEUES = {"model": tandem_queues.MODEL, "above": 8, "stop": tandem_queues.is_empty}


def gamble(key=0, model=GAMBLER, above=12, stop=is_ruined, **options):
    return first_passage(key, model, above=above, stop=stop, **options)


@pytest.mark.slow
def test_the_gamblers_ruin_with_no_tuning():
    result = gamble(above=50)
    assert result.reliable and result.n_cut_off == 0
    assert_agrees(result, gambler_wins(50), max_rel_error=0.05)


@pytest.mark.slow
def test_the_queues_with_no_tuning_and_their_coverage_and_cost():
    exact, result = tandem_queues.exact(8), first_passage(0, **QUEUES)
    assert result.reliable
    assert_agrees(result, exact, max_rel_error=0.05)

    options = {"levels": result.levels, "n_particles": result.n_particles}
    runs = [first_passage(seed, **QUEUES, **options) for seed in range(1, 301)]
    values = np.array([run.value for run in runs])
    assert_mean(values, exact)
    assert np.mean([coverage(run, exact) for run in runs]) >= 0.9
    assert np.mean([run.model_steps for run in runs]) * np.var(values / exact, ddof=1) <= 3500


@pytest.mark.slow
def test_a_continuous_score():
    result = first_passage(
        0, double_well.MODEL, above=double_well.TARGET, stop=double_well.is_home, n_particles=4000
    )
    assert_agrees(result, double_well.exact(), max_rel_error=0.1)


@pytest.mark.slow
def test_jumps_over_several_levels_and_extinction_are_unbiased():
    step = lambda key, x, t: x + jnp.where(jax.random.uniform(key) < 0.12, 4, -1)
    model = dataclasses.replace(GAMBLER, step=step)
    matrix = np.eye(11) - 0.88 * np.eye(11, k=-1) - 0.12 * np.eye(11, k=4)
    exact = np.linalg.solve(matrix, 0.12 * (np.arange(1, 12) + 4 >= 12))[0]
    runs = [gamble(i, model, levels=range(2, 12), n_particles=8) for i in range(2500)]
    values = np.array([run.value for run in runs])
    assert_mean(values, exact)
    extinct = runs[values.argmin()]
    assert extinct.value == 0 and "more particles" in extinct.reasons[0]
    with pytest.raises(AssertionError, match="exact"):  # The control: leave out the zeros.
        assert_mean(values[values > 0], exact)


@pytest.mark.slow
def test_an_importance_function_leads_where_the_score_says_nothing(float64):
    blind = dataclasses.replace(GAMBLER, score=lambda x, t: x >= 20)
    result = gamble(model=blind, above=1, importance=lambda x, t: 2.0 * x, n_particles=20_000)
    assert_agrees(result, gambler_wins(20))
    assert len(result.levels) > 3


@pytest.mark.slow
def test_paths_are_those_of_the_chain_given_the_event():
    result = gamble(n_particles=40_000, record=lambda x, t: {"x": x, "t": t}, max_paths=2000)
    x, durations = np.asarray(result.paths["x"]), result.durations
    assert x.shape == (durations.max() + 1, 2000)
    times = np.arange(len(x))[:, None]
    np.testing.assert_array_equal(result.paths["t"], np.minimum(times, durations))
    np.testing.assert_array_equal(abs(np.diff(x, axis=0)), times[1:] <= durations)
    np.testing.assert_array_equal(x == 12, times >= durations)
    assert (x[0] == 1).all() and (x > 0).all()

    wins = gambler_wins(12) / gambler_wins(np.arange(1, 12))
    moves = 0.4 * np.eye(11, k=1) + 0.6 * np.eye(11, k=-1)
    exact = np.linalg.solve(np.eye(11) - moves, wins)[0] / wins[0]
    independent = min(result.effective_families, 2000) / 2
    assert abs(durations.mean() - exact) < Z * durations.std() / np.sqrt(independent)


@pytest.mark.slow
def test_a_deadline_is_an_event_and_a_cap_is_reported():
    alive, exact = np.eye(12)[1], 0.0
    for _ in range(25):
        exact += 0.4 * alive[11]
        alive = np.append(0, (0.4 * np.append(0, alive[:-1]) + 0.6 * np.append(alive[1:], 0))[1:])
    options = {"levels": [3, 6, 9], "n_particles": 100_000}
    capped = gamble(model=dataclasses.replace(GAMBLER, n_steps=25), **options)
    deadline = gamble(stop=lambda x, t: (x <= 0) | (t >= 25), **options)
    assert_agrees(deadline, exact)
    assert deadline.reliable and deadline.n_cut_off == 0
    assert capped.value == deadline.value and not capped.reliable
    assert f"{capped.n_cut_off:,} paths were cut off" in repr(capped) and capped.n_cut_off > 0
    assert capped.value * (1 + capped.cut_off_share) > gambler_wins(12)


def count_up(limit, n_steps=100):
    step = lambda key, x, t, limit: jnp.where(t == limit, jnp.nan, x + 1)
    return jaxips.Model(lambda key, _: 0, step, lambda x, t, _: x, n_steps, (limit,))


def at_five(x, t):
    return x >= 5


@pytest.mark.slow
def test_a_tie_is_a_hit_and_steps_are_counted():
    result = first_passage(0, count_up(99), above=5, stop=at_five, n_particles=100)
    assert result.value == pytest.approx(1) and result.reliable and result.interval()[0] < 0.99
    assert result.model_steps - result.pilot_steps == 500 and result.pilot_steps == 5 * 2000


def test_an_unreachable_target_gives_zero_and_the_highest_score():
    result = first_passage(0, count_up(99), above=6, stop=at_five)
    assert result.value == 0 and not result.reliable and result.highest_score == 5
    assert "could not climb" in repr(result) and result.interval()[1] > 0


def test_nan_names_the_step():
    with pytest.raises(jaxips.ModelError, match=r"2000 particles .* step 2"):
        first_passage(0, count_up(2), above=5, stop=at_five)


@pytest.mark.slow
def test_the_budget_holds_where_nothing_ever_stops():
    never = lambda x, t: x < 0
    result = first_passage(0, count_up(-1, 10**12), above=np.inf, stop=never, max_model_steps=1e6)
    assert not result.reliable and result.model_steps <= 1e6
    with pytest.warns(UserWarning, match="max_model_steps"):
        result = first_passage(0, **QUEUES, rel_error=0.001, max_model_steps=3e6)
    assert result.model_steps < 3.3e6


@pytest.mark.parametrize(
    ("counts", "level"),
    [
        ({1: 40, 2: 30, 3: 15, 4: 15}, 3),
        ({1: 97, 2: 2, 3: 1}, 2),
        ({1: 100}, None),
        ({1: 70, 2: 10, np.inf: 20}, np.inf),
    ],
)
def test_levels_of_integer_scores(counts, level):
    assert next_level(np.repeat(list(counts), list(counts.values())), -np.inf) == level


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": np.nan}, "above"),
        ({"above": [1, 2]}, "above"),
        ({"stop": 0}, "stop must be a function"),
        ({"stop": lambda x, t: x}, "stop must return one boolean"),
        ({"stop": lambda x, t: x < 0 or x > 9}, "cannot trace stop"),
        ({"stop": lambda x, t: x <= 1}, "true at time 0"),
        ({"importance": lambda x, t: jnp.ones(2)}, "importance must return one"),
        ({"levels": [3, 2]}, "levels"),
        ({"n_particles": 0}, "n_particles"),
        ({"rel_error": 5}, "rel_error"),
        ({"model": jaxips.ExternalModel(min, min, min, 1)}, "running_max"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gamble(**options)


@pytest.mark.slow
def test_a_state_of_mixed_leaves_and_a_sampler_that_needs_stock_keys():
    def step(key, state, t):
        served = state["queue"] + jax.random.poisson(key, 0.5) - 1
        return {"queue": served, "odd": ~state["odd"], "key": state["key"], "load": served / 2}

    init = lambda key: {"queue": 1, "odd": False, "key": key, "load": 0}
    model = jaxips.Model(init, step, lambda state, t: state["queue"], 1000)
    stop, record = lambda state, t: state["queue"] == 0, lambda state, t: state["queue"]
    result = first_passage(0, model, above=6, stop=stop, n_particles=150_000, record=record)
    sizes, arrivals = np.arange(1, 6), stats.poisson(0.5)
    moves = arrivals.pmf(sizes[None] - sizes[:, None] + 1)
    assert_agrees(result, np.linalg.solve(np.eye(5) - moves, arrivals.sf(6 - sizes))[0])
    assert (np.diff(result.paths, axis=0) >= -1).all() and (result.paths[-1] >= 6).all()
