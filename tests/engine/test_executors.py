import functools
import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxips
from tests.engine.simulators import (
    assert_same,
    batched_walk,
    die,
    external_walk,
    position,
    rise,
    walk,
    walk_and_die_once,
)

STEPS = 6
MODELS = [external_walk(STEPS), batched_walk(STEPS, batch_size=10)]
process_pool = functools.partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn"))


def run(model, **options):
    return jaxips.simulate(0, model, jaxips.Potential(rise), 64, record=position, **options)


@pytest.fixture(scope="module")
def pool():
    with process_pool() as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    on_loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def fuse(tmp_path):
    (tmp_path / "fuse").touch()
    return tmp_path / "fuse"


def test_the_order_of_finishing_does_not_matter():
    def step(rng, x, t):
        time.sleep(np.random.default_rng().uniform(0, 1e-3))
        return walk(rng, x, t)

    with ThreadPoolExecutor(5) as threads:
        assert_same(run(external_walk(STEPS, step), executor=threads), run(MODELS[0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pool", "client"])
@pytest.mark.parametrize("model", MODELS)
def test_workers_give_the_serial_result(name, model, request, tmp_path):
    executor, expected = request.getfixturevalue(name), run(model)
    assert_same(run(model, executor=executor), expected)
    assert_same(run(model, executor=executor, checkpoint=tmp_path), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pool", "client"])
def test_a_lambda_travels_and_its_error_comes_back(name, request):
    pytest.importorskip("cloudpickle")
    model = external_walk(STEPS, lambda rng, x, t: x + rng.normal() / (t - 2))
    with pytest.raises(jaxips.ModelError, match=r"particle \d+ in step 2.*ZeroDivisionError"):
        run(model, executor=request.getfixturevalue(name))


@pytest.mark.slow
def test_the_work_of_a_dead_process_is_redone(fuse):
    with process_pool() as executor, pytest.warns(UserWarning, match="A worker died"):
        survivor = run(external_walk(STEPS, walk_and_die_once, (fuse,)), executor=executor)
    assert not fuse.exists()
    assert_same(survivor, run(MODELS[0]))


@pytest.mark.slow
def test_the_work_of_a_dead_dask_worker_is_redone(client, fuse):
    survivor = run(external_walk(STEPS, walk_and_die_once, (fuse,)), executor=client)
    assert not fuse.exists()
    assert_same(survivor, run(MODELS[0]))


@pytest.mark.slow
def test_lost_states_that_come_out_differently_are_an_error(client, fuse):
    def step(rng, x, t, fuse):
        return walk_and_die_once(np.random.default_rng(), x, t, fuse)

    client.wait_for_workers(2)
    with pytest.raises(jaxips.ModelError, match="came out differently"):
        run(external_walk(STEPS, step, (fuse,)), executor=client)


@pytest.mark.slow
def test_a_simulator_that_always_crashes_is_an_error(monkeypatch):
    monkeypatch.setattr("jaxips.engine.external.workers._MOST_DEATHS", 0)
    model = jaxips.ExternalModel(die, walk, position, STEPS)
    with (
        process_pool() as executor,
        pytest.warns(UserWarning, match="A worker died"),
        pytest.raises(jaxips.ModelError, match="Workers died again and again"),
    ):
        run(model, executor=executor)


@pytest.mark.slow
def test_large_states_stay_on_dask_workers(client):
    size, n = 10**7, 16
    model = jaxips.ExternalModel(lambda rng: np.zeros(size // 8), walk, lambda x, t: x[-1], 2)
    expected = jaxips.simulate(0, external_walk(2), jaxips.Increment(1.0), n)
    tracemalloc.start()
    try:
        result = jaxips.simulate(0, model, jaxips.Increment(1.0), n, executor=client)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size
    assert result.states[3].result()[0] == expected.states[3]
    assert result.expectation(lambda x: x[0]).value == expected.expectation(float).value


@pytest.mark.slow
def test_a_program_runs_on_dask(client, tmp_path):
    from experiments.examples.restart_program import build

    model = build(tmp_path, 3)
    on_dask = jaxips.simulate(0, model, jaxips.Increment(1.0), 16, executor=client)
    assert set(tmp_path.glob("restarts/*/*/output")) == {state.path for state in on_dask.states}
    serial = jaxips.simulate(0, model, jaxips.Increment(1.0), 16)
    np.testing.assert_array_equal(on_dask.scores, serial.scores)
