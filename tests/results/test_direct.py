"""The tally in NumPy against the compiled one."""

import jax
import numpy as np

import jaxips
from jaxips.results.direct import tally_events
from jaxips.results.tally import Sample, tally_event


def test_every_sum_is_that_of_the_compiled_tally(precision):
    rng = np.random.default_rng(0)
    scores, log_weights = rng.normal(size=(2, 4, 500)).astype(precision)
    scores[0, :9], scores[0, 9:15], log_weights[1, ::3] = np.inf, -np.inf, -np.inf
    log_weights[2], log_weights[3] = 300 * log_weights[2] - 1e4, np.nan
    families = np.sort(rng.integers(0, 100, (4, 500))).astype(np.int32)
    facts = np.int32([0, 3, 0, 0]), np.array([True, False] * 2), np.int32([0, 0, 128, 1])
    sample = Sample(scores, log_weights, families, *facts, np.full(4, 9, np.int32))
    above, below = np.array([[-np.inf], [0.3], [9]]), np.array([10, np.inf])
    compiled = jax.vmap(tally_event, (0, None, None))(sample, above, below)
    for name, found in tally_events(sample, above, below)._asdict().items():
        right = np.asarray(getattr(compiled, name))
        assert (found.shape, found.dtype.kind) == (right.shape, right.dtype.kind), name
        # The third run has weights that underflow, which XLA rounds to zero sooner.
        rows = [0, 1, 3] if name == "n_families" else slice(None)
        np.testing.assert_allclose(found[rows], right[rows], rtol=1e-4, atol=1e-9, err_msg=name)


def test_the_probability_of_a_finished_run_compiles_nothing(compilations):
    run = jaxips.simulate(0, jaxips.models.gaussian_walk(2), None, 37)
    compilations.clear()
    assert run.probability(above=[0, 1]).shape == (2,)
    assert not compilations
