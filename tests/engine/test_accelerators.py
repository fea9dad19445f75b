"""What differs on a GPU. Where there is none, the CPU runs the programs that one would get."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import xla_bridge

import jaxips
from jaxips.engine.cpu.fence import on_cpu
from jaxips.engine.draws import paths


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_default_device_overrides_the_back_end(gpu):
    assert not on_cpu()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert on_cpu()


@pytest.mark.parametrize(("cells", "lanes"), [(1, [256]), (2**14, [32] * 4), (2**18, [8] * 13)])
def test_a_scout_fills_a_gpu_and_counts_only_what_it_asked_for(cells, lanes, gpu, monkeypatch):
    step = lambda key, x, t: x + jax.random.normal(key)
    model = jaxips.Model(lambda key: jnp.zeros(cells), step, lambda x, t: x[-1], 2)
    rng, sizes, call = np.random.default_rng(0), [], paths.Compiled.__call__
    scout = paths.TracedPaths(model, rng, {})
    spy = lambda self, *inputs: sizes.append(len(inputs[-1])) or call(self, *inputs)
    monkeypatch.setattr(paths.Compiled, "__call__", spy)
    z, before = rng.normal(size=(100, 2)), scout.count
    np.testing.assert_allclose(scout.scores(z, np.zeros((100, 2), np.uint32)), z.sum(1), atol=1e-5)
    assert sizes == lanes
    assert scout.count - before == 104


def has_a_back_end():
    return xla_bridge.backends_are_initialized()


@pytest.mark.slow
def test_the_workers_of_a_numpy_model_claim_no_device():
    """Each would take most of a GPU's memory."""
    model = jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: x + rng.normal(), max, 2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        jaxips.simulate(0, model, jaxips.Increment(1), 16, executor=pool)
        jaxips.estimate(0, model, above=5, rel_error=0.3, executor=pool)
        assert not pool.submit(has_a_back_end).result()
