import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips import mean_passage_time
from jaxips.engine.branching.forest import Forest
from jaxips.methods.passage import cycles, mean_time
from jaxips.results.tally import pool, stack
from tests.engine.simulators import assert_same, position
from tests.stats import assert_agrees


def _step(key, state, t, up, spread):
    x, luck, now = state
    rises = jax.random.uniform(key) < up + spread * luck
    return jnp.maximum(x + jnp.where(rises, 1, -1), 0), luck, now + 0.5


# A walk held at 0. Its luck, ±1, is drawn once and for all; its args are the chance of a rise,
# and how much the luck adds to that.
WALK = jaxips.Model(
    init=lambda key, *_: (0, jax.random.rademacher(key, ()), 0.0),
    step=_step,
    score=lambda state, t, *_: state[0],
    n_steps=1,
    args=(0.3, 0.0),
)


def at_zero(state, t):
    return state[0] == 0


def exact(level, up=0.3, start=0):
    moves = up * np.eye(level, k=1) + (1 - up) * np.eye(level, k=-1)
    moves[0, 0] = 1 - up
    return np.linalg.solve(np.eye(level) - moves, np.ones(level))[start]


def ask(model=WALK, **options):
    return mean_passage_time(0, model, **{"above": 12, "home": at_zero} | options)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_rare_passage_by_its_clock_with_paths_and_a_file(tmp_path):
    result = ask(clock=lambda state: state[2], record=lambda state, t: state[0], max_paths=50)
    assert result.reliable and result.method == "splitting" and result.rate == 1 / result.value
    assert_agrees(result, 0.5 * exact(12), max_rel_error=0.05)
    low, high = result.interval()
    assert high / low == pytest.approx(np.exp(2 * 1.96 * result.rel_error), rel=0.01)

    x, times = result.paths, np.arange(len(result.paths))[:, None]
    assert x.shape == (result.durations.max() + 1, 50) and (x[0] == 0).all() and (x[1:] > 0).all()
    np.testing.assert_array_equal(x == 12, times >= result.durations)

    jaxips.save(tmp_path / "time.npz", result)
    loaded = jaxips.load(tmp_path / "time.npz")
    assert isinstance(loaded, jaxips.MeanTime) and repr(loaded) == repr(result)
    assert f"rate {result.rate:.4g}, by splitting" in repr(result)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_common_passage_is_timed_directly_and_resumes(tmp_path):
    result = ask(above=4, dt=2.0)
    assert result.reliable and result.method == "direct"
    assert_agrees(result, 2 * exact(4), max_rel_error=0.05)
    for _ in range(2):
        assert_same(ask(above=4, dt=2.0, checkpoint=tmp_path).value, result.value)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_start_near_the_level_often_passes_before_it_is_home():
    model = dataclasses.replace(WALK, init=lambda key, *_: (7, 1, 0.0))
    result = ask(model, above=10)
    assert result.reliable
    assert_agrees(result, exact(10, start=7))


def test_the_error_bar_holds_the_noise_of_the_times_and_of_the_hits():
    rng, forests = np.random.default_rng(0), []
    for _ in range(2000):
        hits, times = rng.exponential(size=(2, 4, 200)) * [[[2e-4]], [[1.0]]]
        forests.append(cycles.Forest(hits, times, times))
    timings = [cycles.timing([forest]) for forest in forests]
    spread = np.std([np.log(timing.value) for timing in timings])
    assert np.mean([timing.rel_error for timing in timings]) == pytest.approx(spread, rel=0.07)
    assert np.mean([cycles.memory([forest]) > 0 for forest in forests]) < 0.005

    # Families whose rates differ for good, and a rate that is still rising.
    hits, times = rng.exponential(size=(2, 4, 5000))
    assert cycles.memory([cycles.Forest(hits * rng.choice([0.2, 1.8], 5000), times, times)]) > 0.2
    rising = cycles.Forest(hits * [[0.3], [0.7], [1], [1]], times, times)
    assert cycles.memory([rising]) > 0.1 and cycles.is_slow_to_rise([rising])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_chain_that_never_forgets_is_doubted():
    result = ask(dataclasses.replace(WALK, args=(0.25, 0.05)), rel_error=0.2, max_model_steps=3e6)
    assert not result.reliable and "does not forget" in repr(result)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_home_that_is_never_entered_is_doubted_and_one_never_left_will_do():
    lost = ask(above=30, home=lambda state, t: state[0] < 0, max_model_steps=3e6)
    assert lost.value == np.inf and lost.interval() == (0, np.inf) and not lost.reliable
    assert "does not forget" in repr(lost) and "no passage" in repr(lost)
    wide = ask(above=16, home=lambda state, t: state[0] < 15, max_model_steps=4e7)
    assert wide.reliable
    assert_agrees(wide, exact(16), max_rel_error=0.05)


def _fall(rng, x, t):
    return np.minimum(x - np.where(rng.random(len(x)) < 0.1, 1, -1), 0)


@pytest.mark.slow
def test_an_external_model_going_down():
    model = jaxips.ExternalModel(lambda rng, n: 0, _fall, position, 1, batched=True)
    size = {"n_particles": 1000, "max_model_steps": 6e5}
    result = mean_passage_time(0, model, below=-3.5, home=lambda x, t: x == 0, **size)
    assert result.method == "splitting"
    assert_agrees(result, exact(4, up=0.1), max_rel_error=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": None}, "above=, below="),
        ({"above": 0}, "already past"),
        ({"home": 3}, "home must be a function"),
        ({"home": lambda state, t: state[0]}, "home must return one boolean"),
        ({"dt": 0}, "dt"),
        ({"dt": 2, "clock": abs}, "Give one"),
        ({"clock": 3}, "clock must be a function"),
        ({"clock": lambda state: -state[2]}, "clock went back"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(**options)


def test_repeats_that_differ_in_weight_but_not_in_rate_do_not_disagree():
    rng, tallies = np.random.default_rng(0), []
    for _ in range(32):
        times = np.tile(rng.exponential(size=200) / 200, (4, 1))
        hits = 1e-6 * times * rng.uniform(0.8, 1.2, times.shape)
        tallies.append(mean_time._tally_of_cycles(Forest(hits, times, times, n_hits=800)))
    assert 0.4 < pool(stack(tallies)).disagreement < 2  # That of the hits alone is about 80.
