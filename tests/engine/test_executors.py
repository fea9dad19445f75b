import functools
import importlib.util
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import types
import typing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest

import jaxips
from tests.engine.simulators import (
    assert_programs_end,
    assert_same,
    batched_walk,
    dask_client,
    die,
    external_walk,
    forking,
    hanging,
    hanging_program,
    nan_above,
    position,
    python,
    raise_above,
    replay,
    rise,
    wait_until,
    walk,
    walk_and_die_once,
)

STEPS = 6
MODELS = [external_walk(STEPS), batched_walk(STEPS, batch_size=10)]
process_pool = functools.partial(
    ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")
)
RISE = jaxips.Potential(rise)


def run(model, potential=RISE, **options):
    return jaxips.simulate(0, model, potential, 64, record=position, **options)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def loky():
    with pytest.importorskip("loky").ProcessPoolExecutor(1) as executor:
        yield executor


@pytest.fixture
def mortal_pool():
    with ProcessPoolExecutor(2, forking()) as executor:
        yield executor


@pytest.fixture
def large_states(monkeypatch):
    """Dask treats every state and model as too large to travel."""
    monkeypatch.setattr("jaxips.engine.external.cluster._BYTES_THAT_TRAVEL", 0)


@pytest.fixture(scope="module")
def pool():
    with process_pool(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    with dask_client(2) as client:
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
@pytest.mark.parametrize("potential", [RISE, None])
def test_workers_give_the_serial_result(name, model, potential, request, tmp_path):
    executor, expected = request.getfixturevalue(name), run(model, potential)
    assert_same(run(model, potential, executor=executor), expected)
    assert_same(run(model, potential, executor=executor, checkpoint=tmp_path), expected)


@pytest.mark.slow
@pytest.mark.parametrize("potential", [RISE, None])
def test_states_that_stay_on_dask_give_the_serial_result(potential, client, large_states):
    assert_same(run(MODELS[0], potential, executor=client), run(MODELS[0], potential))


@pytest.mark.slow
def test_tasks_on_small_states_are_not_tied_to_a_dask_worker(client, monkeypatch):
    """Dask gives a task to the worker that holds its inputs, and leaves the others idle."""
    scheduler = client.cluster.scheduler
    decide, tied = scheduler.decide_worker_non_rootish, []

    def watched(task):
        tied.extend(task.dependencies if "make" in task.group.name else ())
        return decide(task)

    monkeypatch.setattr(scheduler, "decide_worker_non_rootish", watched)
    run(MODELS[0], executor=client)
    assert not tied
    monkeypatch.setattr("jaxips.engine.external.cluster._BYTES_THAT_TRAVEL", 0)
    run(external_walk(2), executor=client)
    assert tied


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pool", "client"])
@pytest.mark.parametrize("potential", [RISE, None])
def test_the_case_of_an_error_comes_back(name, potential, request):
    executor = request.getfixturevalue(name)
    model = external_walk(STEPS, lambda *args: raise_above(*args), (3.0,))
    with pytest.raises(jaxips.ModelError, match=r"particle \d+ in step.*OverflowError") as caught:
        run(model, potential, executor=executor)
    assert "in raise_above" in str(caught.value.__cause__)
    with pytest.raises(OverflowError) as again:
        replay(model, caught.value)
    assert str(again.value) in str(caught.value)
    model = external_walk(STEPS, nan_above, (3.0,))
    with pytest.raises(jaxips.ModelError, match="NaN") as caught:
        run(model, potential, executor=executor)
    assert np.isnan(replay(model, caught.value))


NOTEBOOK = """
class Point(typing.NamedTuple):
    x: float

def begin(rng, *n):
    return Point(numpy.zeros(n))

def advance(rng, point, t):
    if point.x.max() > LIMIT:
        raise OverflowError
    return Point(point.x + rng.normal(size=point.x.shape))

def height(point, t):
    return point.x
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pool", "loky", "client"])
@pytest.mark.parametrize("batched", [False, True])
def test_what_a_notebook_defines_reaches_the_workers(name, batched, request, monkeypatch):
    executor, main = request.getfixturevalue(name), types.ModuleType("__main__")
    vars(main).update(typing=typing, numpy=np, LIMIT=np.inf)
    exec(NOTEBOOK, vars(main))
    for member in ("Point", "begin", "advance", "height"):
        monkeypatch.setattr(sys.modules["__main__"], member, vars(main)[member], raising=False)
    model = jaxips.ExternalModel(main.begin, main.advance, main.height, STEPS, batched=batched)
    call = functools.partial(jaxips.simulate, 0, model, jaxips.Increment(1.0), 64)
    np.testing.assert_array_equal(call(executor=executor).scores, call().scores)
    main.LIMIT = 2.0
    with pytest.raises(jaxips.ModelError, match="OverflowError") as caught:
        call(executor=executor)
    assert type(caught.value.state) is main.Point


@pytest.mark.slow
@pytest.mark.parametrize("step", [raise_above, nan_above])
def test_dask_keeps_nothing_of_a_call_that_failed(step, client):
    model = jaxips.ExternalModel(
        lambda rng: np.zeros(2**17),
        lambda rng, x, t: np.full_like(x, step(rng, x[0], t, 3.0)),
        lambda x, t: x[0],
        STEPS,
    )
    before = {key for keys in client.has_what().values() for key in keys}
    with pytest.raises(jaxips.ModelError) as caught:
        jaxips.simulate(0, model, jaxips.Increment(1.0), 64, executor=client)
    assert wait_until(lambda: all(set(keys) <= before for keys in client.has_what().values()), 10)
    assert caught.value.state.shape == (2**17,)


@pytest.mark.skipif(not shutil.which("setsid"), reason="needs setsid")
@pytest.mark.parametrize(
    "name", ["threads", *(pytest.param(x, marks=pytest.mark.slow) for x in ("pool", "client"))]
)
def test_ctrl_c_stops_the_programs_and_starts_no_more(name, request, tmp_path):
    executor = request.getfixturevalue(name)

    def interrupt():
        wait_until(lambda: len(hanging(tmp_path)) == 2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        jaxips.simulate(0, hanging_program(tmp_path), None, 64, executor=executor)
    assert_programs_end(tmp_path)
    assert_same(run(MODELS[0], executor=executor), run(MODELS[0]))  # The workers are free.
    if name != "client":  # Whose workers hear of it a moment later.
        assert len(hanging(tmp_path)) == 2
    assert_programs_end(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("potential", [RISE, None])
def test_the_work_of_a_dead_process_is_redone(potential, mortal_pool, fuse):
    model = external_walk(STEPS, walk_and_die_once, (fuse,))
    with pytest.warns(UserWarning, match="A worker died"):
        survivor = run(model, potential, executor=mortal_pool)
    assert not fuse.exists()
    assert_same(survivor, run(MODELS[0], potential))


@pytest.mark.slow
def test_one_death_costs_a_call_one_new_pool(mortal_pool, fuse):
    model = external_walk(STEPS, walk_and_die_once, (fuse,))
    others = set(multiprocessing.active_children())
    with pytest.warns(UserWarning, match="A worker died") as caught:
        jaxips.sweep(0, model, [RISE], 64, repeats=3, record=position, executor=mortal_pool)
    assert sum("A worker died" in str(warning.message) for warning in caught) == 1
    assert wait_until(lambda: set(multiprocessing.active_children()) <= others, 10)


@pytest.mark.slow
def test_a_step_that_always_kills_its_process_is_found(mortal_pool):
    model = external_walk(STEPS, lambda rng, x, t: die() if (x := walk(rng, x, t)) > 4 else x)
    with (
        pytest.warns(UserWarning, match="A worker died"),
        pytest.raises(jaxips.ModelError, match="Workers died again and again") as caught,
    ):
        run(model, executor=mortal_pool)
    assert caught.value.state <= 4 < replay(MODELS[0], caught.value)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs MPI")
def test_the_mpi_recipe_gives_the_serial_result(tmp_path):
    if not importlib.util.find_spec("mpi4py"):
        pytest.skip("needs mpi4py")
    if os.geteuid() == 0 and b"open-mpi" in subprocess.check_output(["mpiexec", "--version"]):
        pytest.skip("Open MPI does not run as root")
    call = python("mpi_driver", tmp_path)
    call["args"] = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures", *call["args"][1:]]
    local = {  # On loopback, and on fewer cores than ranks: for MPICH, and then for Open MPI.
        "HYDRA_IFACE": "lo",
        "UCX_TLS": "self,sm",
        "OMPI_MCA_btl": "self,vader",
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    debian = next(Path("/usr/lib").glob("*/libmpich.so.12"), None)
    if debian and not find_library("mpi"):  # mpi4py's wheel knows MPICH by another name.
        (tmp_path / "libmpi.so.12").symlink_to(debian)
        local["LD_LIBRARY_PATH"] = str(tmp_path)
    subprocess.run(**call, env=os.environ | local, timeout=300, check=True)
    expected = [run(MODELS[0], potential).scores for potential in (RISE, None)]
    np.testing.assert_array_equal(np.load(tmp_path / "scores.npy"), expected)
    assert len(list(tmp_path.glob("worker-*"))) == 2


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


# These come last, since the worker that they kill takes seconds to come back.


@pytest.mark.slow
def test_the_work_of_a_dead_dask_worker_is_redone(client, fuse, large_states):
    survivor = run(external_walk(STEPS, walk_and_die_once, (fuse,)), executor=client)
    assert not fuse.exists()
    assert_same(survivor, run(MODELS[0]))


@pytest.mark.slow
def test_lost_states_that_come_out_differently_are_an_error(client, fuse, large_states):
    def step(rng, x, t, fuse):
        return walk_and_die_once(np.random.default_rng(), x, t, fuse)

    client.wait_for_workers(2)
    with pytest.raises(jaxips.ModelError, match="came out differently"):
        run(external_walk(STEPS, step, (fuse,)), executor=client)
