import functools
import gc
import os
import shutil
import signal
import sys
import tempfile

import jax
import jaxlib
import matplotlib
import pytest

matplotlib.use("Agg")
gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects, and few cycles.
# These flags halve the time of compilation, and the older emitters halve the rest. Newer versions
# have dropped that flag, and abort on one they do not know.
_QUICKER = (
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_backend_extra_options=xla_cpu_disable_slp_vectorizer"
)
if jaxlib.__version__ == "0.10.2":
    _QUICKER += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICKER)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers, which have a core each.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They share a GPU.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each new process compiles the package anew.
_UNOPTIMISED = "jax_disable_most_optimizations"


def pytest_configure(config):
    """Share out the cores, and share a cache of programs that lasts for this run only."""
    # A shell's background job ignores Ctrl-C, which some tests send.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="jaxips-tests-")
        os.environ.setdefault("JAXIPS_TEST_CACHE", folder)
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    elif hasattr(os, "sched_setaffinity"):
        # With cores of its own, a worker's threads do not spin against another's.
        cores, count = sorted(os.sched_getaffinity(0)), config.workerinput["workercount"]
        index = int(config.workerinput["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, cores[index % count :: count] or cores)
    _configure("jax_compilation_cache_dir", os.environ["JAXIPS_TEST_CACHE"])
    _configure("jax_persistent_cache_min_compile_time_secs", 0.05)
    _configure("jax_traceback_in_locations_limit", 0)


def _configure(name, value):
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)  # For the processes that tests start.


def _is_light(item):
    return not item.get_closest_marker("heavy")


def pytest_collection_modifyitems(items):
    """Heavy tests go together, so that a worker seldom changes how it compiles."""
    items.sort(key=_is_light)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised machine code takes a third of the time to make, and is all a light test needs."""
    if jax.config.read(_UNOPTIMISED) != _is_light(item):
        _configure(_UNOPTIMISED, _is_light(item))
        jax.clear_caches()  # Or a test's rounding would depend on which tests ran before it.


def _in_a_large_frame(function):
    return function()


_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=2**17)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    """Python keeps its frames in blocks of 16 kB, and asks the system for one each time that a call
    crosses into it, as tracing does all the time. The block of a large frame has room for them all.
    """
    item.runtest = functools.partial(_in_a_large_frame, item.runtest)


def pytest_runtest_logfinish():
    """What outlives its test is in JAX's caches, which no later collection need search."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def cpu():
    """For a test of what only a CPU does, on a machine that has a GPU."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles during the test."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Only a power cut could tell, and checkpoints write thousands of files."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
