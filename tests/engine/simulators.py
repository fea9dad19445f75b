"""External models that other processes can import, and a comparison of runs."""

import contextlib
import multiprocessing.forkserver
import os
import signal
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil

import jaxips
from jaxips.engine.traced.devices import to_host


def start(rng, *args):
    return 0.0


def walk(rng, x, t, *args):
    return x + rng.normal()


def position(x, t, *args):
    return x


def external_walk(n_steps, step=walk, args=()):
    return jaxips.ExternalModel(start, step, position, n_steps, args)


def start_many(rng, n):
    return np.zeros(n)


def walk_many(rng, x, t):
    x += rng.normal(size=len(x))
    return x


def batched_walk(n_steps, batch_size=4096):
    functions = (start_many, walk_many, position)
    return jaxips.ExternalModel(*functions, n_steps, batched=True, batch_size=batch_size)


def rise(parent, x, t):
    return x - parent


def die(*args):
    os.kill(os.getpid(), signal.SIGKILL)


def walk_and_die_once(rng, x, t, fuse):
    """The process that takes the fuse away, in step 3, dies."""
    if t == 3:
        try:
            os.unlink(fuse)
        except FileNotFoundError:
            pass
        else:
            die()
    return walk(rng, x, t)


def raise_above(rng, x, t, level):
    x = walk(rng, x, t)
    if np.max(x) > level:
        raise OverflowError(f"reached {np.max(x)!r}")
    return x


def nan_above(rng, x, t, level):
    x = walk(rng, x, t)
    return np.nan if x > level else x


def replay(model, error):
    return model.step(np.random.default_rng(error.seed), error.state, error.time, *model.args)


# The shell, a child in a group of its own whose parent is gone, and a child in a new session.
_HANG = """
(bash -c 'set -m; sleep 40 & echo $! > orphan')
setsid sleep 40 &
echo $$ $! $(cat orphan) > ids && mv ids pids
wait
"""


def hanging_program(folder, timeout=None):
    start = Path(folder) / "start"
    start.write_text("0")
    step = ["sh", "-c", _HANG, "{input}"]
    return jaxips.command_model(start, step, lambda file, t: 0, 2, folder=folder, timeout=timeout)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return result


def hanging(folder):
    """The ids of the processes of each call of `hanging_program`."""
    return [list(map(int, file.read_text().split())) for file in Path(folder).glob("*/*/pids")]


def assert_programs_end(folder):
    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = [pid for call in hanging(folder) for pid in call]
    assert len(pids) >= 3
    assert wait_until(lambda: not any(map(is_running, pids)), 10)


def walk_and_log(rng, x, t, log):
    """Each call leaves a line, which is the same when a step is redone."""
    x = walk(rng, x, t)
    with Path(log).open("a") as file:
        print(t, repr(x), file=file)
    return x


def assert_same(first, second, rounding=0.0):
    """Every array of two results is equal, bit for bit unless `rounding` is allowed."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        a, b = to_host(a), to_host(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if rounding and a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=rounding, atol=rounding)
        else:
            np.testing.assert_array_equal(a, b)


def forking():
    """A context whose workers start at once, from a server that has made the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "distributed", "pytest", "scipy.stats"])
    multiprocessing.forkserver.ensure_running()  # Before Dask can ask for other imports.
    return context


@contextlib.contextmanager
def dask_client(n_workers):
    import dask.distributed

    forking()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        dask.distributed.LocalCluster(n_workers=n_workers, **options) as cluster,
        dask.distributed.Client(cluster) as client,
    ):
        yield client


def python(module, *args):
    """The arguments of `subprocess.run` for a module of the tests."""
    root = Path(__file__).parents[2]
    return {"args": [sys.executable, "-m", f"tests.engine.{module}", *map(str, args)], "cwd": root}
