"""The tally in NumPy against the compiled one."""

import jax
import numpy as np
import pytest

import jaxips
from jaxips.results.direct import tally_events, tally_of_bins
from jaxips.results.tally import Sample, tally_bins, tally_event


@pytest.mark.parametrize("in_bins", [False, True])
def test_every_sum_is_that_of_the_compiled_tally(in_bins, precision):
    rng = np.random.default_rng(0)
    scores, log_weights = rng.normal(size=(2, 4, 500)).astype(precision)
    scores[0, :9], scores[0, 9:15], log_weights[1, ::3] = np.inf, -np.inf, -np.inf
    log_weights[2], log_weights[3] = 300 * log_weights[2] - 1e4, np.nan
    scores[1, 20:60], scores[1, 60:65] = 0.3 * (1 + np.array([3, 30]) * np.finfo(precision).eps)
    families = np.sort(rng.integers(0, 100, (4, 500))).astype(np.int32)
    facts = np.int32([0, 3, 0, 0]), np.array([True, False] * 2), np.int32([0, 0, 128, 1])
    sample = Sample(scores, log_weights, families, *facts, np.full(4, 9, np.int32))
    above, below = np.array([[-np.inf], [0.3], [9]]), np.array([10, np.inf])
    bounds = [np.array([-1, 0.3, 0.5, 8, 9], precision)] if in_bins else [above, below]
    ways = (tally_bins, tally_of_bins) if in_bins else (tally_event, tally_events)
    compiled = jax.vmap(lambda run: ways[0](run, *bounds))(sample)
    assert compiled.n_near.any() and compiled.n_around.any()
    for name, found in ways[1](sample, *bounds)._asdict().items():
        right = np.asarray(getattr(compiled, name))
        assert (found.shape, found.dtype.kind) == (right.shape, right.dtype.kind), name
        # The third run has weights that underflow, which XLA rounds to zero sooner.
        rows = [0, 1, 3] if name == "n_families" else slice(None)
        np.testing.assert_allclose(found[rows], right[rows], rtol=1e-4, atol=1e-9, err_msg=name)


def test_the_probability_and_density_of_a_finished_run_compile_nothing(compilations):
    run = jaxips.simulate(0, jaxips.models.gaussian_walk(2), None, 37)
    compilations.clear()
    assert run.probability(above=[0, 1]).shape == run.density([0, 1, 2]).shape == (2,)
    assert not compilations
