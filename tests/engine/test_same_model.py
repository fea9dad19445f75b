"""Workers run the driver's model, or the call stops and says why."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.engine.external import parcels, surroundings
from tests.engine import tunable
from tests.engine.simulators import dask_client, external_walk, forking
from tests.stats import assert_agrees

ANOTHER = "The workers see another model"


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, forking()) as executor:
        yield executor


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    with dask_client(1) as client:
        yield client


def scores(step, executor=None):
    return jaxips.simulate(0, external_walk(4, step), None, 16, executor=executor).states.tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("how", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_global_that_changes_between_calls_is_named(how, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context(how)) as pool:
        assert scores(tunable.walk, pool) == scores(tunable.walk)
        monkeypatch.setattr(tunable, "SIGMA", 1.5)
        with pytest.raises(jaxips.ModelError, match=r"tunable\.SIGMA is 1\.5 here and 1\.0 there"):
            jaxips.estimate(0, external_walk(4, tunable.walk), above=10, executor=pool)


def test_threads_share_the_global(threads, monkeypatch):
    monkeypatch.setattr(tunable, "SIGMA", 1.5)
    answer = jaxips.estimate(0, external_walk(4, tunable.walk), above=10, executor=threads)
    assert answer.reliable
    assert_agrees(answer, stats.norm.sf(10 / 3), max_rel_error=0.05)


@pytest.mark.parametrize("name", ["pool", pytest.param("client", marks=pytest.mark.slow)])
def test_a_global_that_only_the_tail_reads_is_named(name, request, monkeypatch):
    executor = request.getfixturevalue(name)
    with monkeypatch.context() as patch:
        patch.setattr(tunable.KNOBS, "sigma", 2)
        with pytest.raises(jaxips.ModelError, match=r"KNOBS\.sigma is 2 here and 1\.0 there"):
            scores(tunable.odd_far_out, executor)
    monkeypatch.setitem(tunable.TABLE, "far", np.arange(10.0))
    with pytest.raises(jaxips.ModelError, match=r"TABLE\['far'\] differs"):
        scores(tunable.odd_far_out, executor)


def test_the_global_of_a_record_is_compared_too(pool, monkeypatch):
    monkeypatch.setattr(tunable.KNOBS, "sigma", 2)
    record = lambda x, t: tunable.KNOBS.sigma * x
    with pytest.raises(jaxips.ModelError, match=r"KNOBS\.sigma"):
        jaxips.simulate(0, external_walk(2), None, 4, record=record, executor=pool)


def test_a_difference_that_no_global_shows(pool, monkeypatch):
    assert scores(tunable.by_the_environment, pool) == scores(tunable.by_the_environment)
    monkeypatch.setenv("JAXIPS_TEST_SIGMA", "1.5")
    with pytest.raises(jaxips.ModelError, match=f"{ANOTHER}.*step from time 0.*environment"):
        scores(tunable.by_the_environment, pool)


def test_the_trial_steps_catch_a_global_by_themselves(pool, monkeypatch):
    monkeypatch.setattr(surroundings, "binding", lambda values, scratch: {})
    monkeypatch.setattr(tunable, "SIGMA", 1.5)
    with pytest.raises(jaxips.ModelError, match=r"SIGMA is 1\.5.*another result"):
        scores(tunable.walk, pool)


def test_counters_buffers_and_what_is_not_read_may_differ(pool, monkeypatch):
    monkeypatch.setattr(tunable.KNOBS, "unread", 5)
    expected = scores(tunable.with_scratch)
    for _ in range(2):
        assert scores(tunable.with_scratch, pool) == expected


def test_a_simulator_that_is_not_repeatable_runs(pool):
    """Two coins come out alike twice in a quarter of the calls, which one repeat would believe."""
    for _ in range(12):
        assert max(scores(tunable.own_coin, pool)) <= 4


@pytest.mark.parametrize(
    "name", ["threads", "pool", pytest.param("client", marks=pytest.mark.slow)]
)
def test_the_drivers_settings_reach_the_workers(name, request):
    executor, plain = request.getfixturevalue(name), scores(tunable.in_jax)
    with jax.enable_x64(True), jax.threefry_partitionable(False):
        assert scores(tunable.in_jax, executor) == scores(tunable.in_jax) != plain
    assert scores(tunable.in_jax, executor) == plain
    with np.errstate(over="raise"), pytest.raises(jaxips.ModelError, match="FloatingPointError"):
        scores(lambda rng, x, t: np.exp(1e3 + rng.normal()), executor)


def test_settings_that_do_not_arrive_are_caught(pool, monkeypatch):
    stock = parcels.Settings.here()
    monkeypatch.setattr(parcels.Settings, "here", lambda: stock)
    monkeypatch.setattr(parcels.Settings, "applied", lambda self: np.errstate())
    with jax.enable_x64(True), pytest.raises(jaxips.ModelError, match=ANOTHER):
        scores(tunable.in_jax, pool)


def test_a_worker_keeps_no_task_from_an_earlier_call():
    """What a closure has made of itself in one call must not be there in the next."""
    made = []

    def step(rng, x, t):
        made.append(t)
        return float(len(made) > 100) + 0 * rng.normal()

    def lowest(pool):
        made.clear()
        with jaxips.engine.runners.opening.open_runner(external_walk(4, step), executor=pool) as r:
            paths = r.paths(np.random.default_rng(0))
            return paths.scores(np.zeros((40, 4)), np.zeros((40, 2), np.uint32)).min()

    with ProcessPoolExecutor(1, forking()) as pool:
        assert [lowest(pool), lowest(pool)] == [0, 0]


def test_the_steps_of_the_check_are_few_and_counted(pool, tmp_path):
    model = external_walk(2, tunable.logged, (tmp_path / "log",))
    ask = lambda **options: jaxips.estimate(0, model, above=4 * math.sqrt(2), **options)
    answer = ask(rel_error=0.3, executor=pool)
    assert answer.model_steps == len((tmp_path / "log").read_text())
    serial = ask(rel_error=0.3)
    assert (answer.value, answer.model_steps) == (serial.value, serial.model_steps + 6)
