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
from jaxips.engine.branching import forest
from jaxips.engine.branching.course import Course
from jaxips.engine.branching.forest import Growth, grow
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.passage import sampling
from tests.stats import Z, assert_agrees, assert_mean

QUEUES = {"model": tandem_queues.MODEL, "above": 8, "stop": tandem_queues.is_empty}
JUMPER = dataclasses.replace(
    GAMBLER, step=lambda key, x, t: x + jnp.where(jax.random.uniform(key) < 0.12, 4, -1)
)


def gamble(key=0, model=GAMBLER, above=12, stop=is_ruined, **options):
    return first_passage(key, model, above=above, stop=stop, **options)


def cost_of(result):
    return (result.model_steps - result.pilot_steps) * result.rel_error**2


@pytest.mark.slow
@pytest.mark.heavy
def test_the_gamblers_ruin_is_right_and_cheap_and_fills_its_lanes(monkeypatch, cpu):
    forests = []
    monkeypatch.setattr(sampling, "grow", lambda *args: forests.append(grow(*args)) or forests[-1])
    result = gamble(above=50)
    assert result.reliable and result.n_cut_off == 0
    assert_agrees(result, gambler_wins(50), max_rel_error=0.05)
    assert cost_of(result) < 14_400
    assert 0.5 < sum(f.steps for f in forests) / sum(f.computed for f in forests) < 1
    np.testing.assert_allclose(np.diff(result.levels[3:]).mean(), np.log(4) / np.log(1.5), rtol=0.2)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_queues_and_their_cost():
    result = first_passage(0, **QUEUES, rel_error=0.03)
    assert result.reliable
    assert_agrees(result, tandem_queues.exact(8), max_rel_error=0.05)
    assert cost_of(result) < 1500  # Levels of the score alone cost 2,700.


@pytest.mark.slow
@pytest.mark.heavy
def test_a_continuous_score_going_down():
    # By quadrature, the chance of the far side from −0.8 before the bottom.
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x = np.append(0.9 * nodes, -0.8)
    step = stats.norm((x + (x - x**3) * double_well.DT)[:, None], 0.25 * double_well.DT**0.5)
    stays, hits = step.pdf(x[:-1]) * 0.9 * weights, step.sf(0.9)[:, 0]
    exact = hits[-1] + stays[-1] @ np.linalg.solve(np.eye(300) - stays[:-1], hits[:-1])

    functions = {"init": lambda key, _: -0.8, "score": lambda x, t, _: -x}
    mirrored = dataclasses.replace(double_well.model(0.25), **functions)
    result = first_passage(0, mirrored, below=-0.9, stop=double_well.is_home)
    assert result.reliable
    assert_agrees(result, exact, max_rel_error=0.05)
    assert (np.diff(result.levels) > 0).all() and 0 < np.median(result.levels) < 0.9


def test_below_is_strict_and_an_interval_is_an_event():
    falling = dataclasses.replace(count_up(99), score=lambda x, t, _: -x)
    assert first_passage(0, falling, below=-4.5, stop=at_five).value == pytest.approx(1)
    assert first_passage(0, falling, below=-5, stop=at_five).value == 0
    assert first_passage(0, falling, above=-3, below=-2, stop=at_five).value == pytest.approx(1)
    assert first_passage(0, falling, above=-2.7, below=-2.2, stop=at_five).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("most_particles", [10**6, 2000])
@pytest.mark.heavy
def test_a_wrong_guide_jumps_and_a_crowded_population_leave_no_bias(most_particles, monkeypatch):
    matrix = np.eye(11) - 0.88 * np.eye(11, k=-1) - 0.12 * np.eye(11, k=4)
    exact = np.linalg.solve(matrix, 0.12 * (np.arange(1, 12) + 4 >= 12))[0]
    guide = lambda places: 0.35 * places[:, 0] + np.sin(2 * places[:, 0])
    course, growth = (
        Course(12.0, np.inf, 1000, None, is_ruined),
        Growth(20_000, 2, 1e9, most_particles),
    )

    def values():
        with open_runner(JUMPER) as runner:
            forests = [grow(runner, jax.random.key(i), course, guide, growth) for i in range(30)]
        return [forest.hits.sum() for forest in forests]

    assert_mean(values(), exact)
    # The control: the lightest particles are dropped, and not played for.
    branch = forest._branch
    monkeypatch.setattr(forest, "_branch", lambda rng, p, e, c: branch(rng, p, e * (e > 0.2), c))
    with pytest.raises(AssertionError):
        assert_mean(values(), exact)


@pytest.mark.slow
@pytest.mark.parametrize("importance", [None, lambda x, t: 2.0 * x])
@pytest.mark.heavy
def test_the_state_or_an_importance_leads_where_the_score_says_nothing(importance, float64):
    blind = dataclasses.replace(GAMBLER, score=lambda x, t: x >= 30)
    result = gamble(model=blind, above=1, importance=importance)
    assert result.reliable
    assert_agrees(result, gambler_wins(30), max_rel_error=0.05)
    assert (len(result.levels) > 3) == (importance is not None)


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
    options = {"n_particles": 100_000}
    capped = gamble(model=dataclasses.replace(GAMBLER, n_steps=25), **options)
    deadline = gamble(stop=lambda x, t: (x <= 0) | (t >= 25), **options)
    assert_agrees(deadline, exact)
    assert deadline.reliable and deadline.n_cut_off == 0
    assert_agrees(capped, exact)
    assert not capped.reliable
    assert f"{capped.n_cut_off:,} paths were cut off" in repr(capped) and capped.n_cut_off > 0
    assert capped.value * (1 + capped.cut_off_share) == pytest.approx(gambler_wins(12), rel=0.3)


COUNTER = jaxips.Model(
    init=lambda key, limit: 0,
    step=lambda key, x, t, limit: jnp.where(t == limit, jnp.nan, x + 1),
    score=lambda x, t, limit: x,
    n_steps=100,
)


def count_up(limit, n_steps=100):
    return dataclasses.replace(COUNTER, n_steps=n_steps, args=(limit,))


def at_five(x, t):
    return x >= 5


@pytest.mark.slow
def test_a_tie_is_a_hit_and_steps_are_counted():
    result = first_passage(0, count_up(99), above=5, stop=at_five, n_particles=100)
    assert result.value == pytest.approx(1) and result.reliable and result.interval()[0] < 0.99
    assert result.model_steps - result.pilot_steps == 500 and result.pilot_steps == 5 * 512


def test_an_unreachable_target_gives_zero_and_the_highest_score():
    result = first_passage(0, count_up(99), above=6, stop=at_five)
    assert result.value == 0 and not result.reliable and result.highest_score == 5
    assert "could not climb" in repr(result) and result.interval()[1] > 0


def test_nan_names_the_step():
    with pytest.raises(jaxips.ModelError, match=r"512 particles .* step 2"):
        first_passage(0, count_up(2), above=5, stop=at_five)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_budget_holds_where_nothing_ever_stops():
    never = lambda x, t: x < 0
    result = first_passage(0, count_up(-1, 10**12), above=np.inf, stop=never, max_model_steps=1e6)
    assert not result.reliable and result.model_steps <= 1e6
    with pytest.warns(UserWarning, match="max_model_steps"):
        result = first_passage(0, **QUEUES, rel_error=0.001, max_model_steps=3e6)
    assert result.model_steps < 3.3e6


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
        ({"above": None}, "above=, below="),
        ({"record": 3}, "record must be a function"),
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
