import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import Increment, models
from tests.stats import Z

A, N, TIMES = 15.0, 15, np.arange(16)
END = stats.truncnorm(A / N**0.5, np.inf, scale=N**0.5)  # The law of X_n given the event.
# Given X_n, the path is a Brownian bridge.
MEAN = END.mean() * TIMES / N
VARIANCE = TIMES * (N - TIMES) / N + END.var() * (TIMES / N) ** 2


def record(x, t):
    return {"x": x, "pair": jax.numpy.stack([x, -x])}


@pytest.fixture(scope="module")
def run():
    return jaxips.simulate(0, models.gaussian_walk(), Increment(1), 100_000, record=record)


def assert_within_errors(moment, exact):
    mean, error = moment.mean["x"][1:], moment.std_error["x"][1:]
    assert np.all(error < 0.04 * exact[1:]), f"too noisy to test: {error}"
    assert np.all(np.abs(mean - exact[1:]) < Z * error), f"{mean} ± {error}, exact {exact}"


def test_the_walks_path_is_a_bridge(run):
    path = run.conditional(above=A)
    assert path.reliable and path.paths["pair"].shape == (16, 100_000, 2)
    assert_within_errors(path, MEAN)
    np.testing.assert_allclose(path.mean["pair"][:, 1], -path.mean["x"], rtol=1e-4)
    central = path.moment(2, central=True)
    assert_within_errors(central, VARIANCE)
    assert_within_errors(path.moment(2), VARIANCE + MEAN**2)
    np.testing.assert_allclose(path.std["x"] ** 2, central.mean["x"], rtol=1e-3)


def test_negative_control_paths_without_their_weights_are_caught(run):
    path = run.conditional(above=A)
    unweighted = np.asarray(path.paths["x"])[:, np.asarray(path.weights) > 0].mean(1)
    with pytest.raises(AssertionError, match="exact"):
        assert_within_errors(path.moment(1)._replace(mean={"x": unweighted}), MEAN)


def test_the_ancestors_are_counted(run):
    path = run.conditional(above=A)
    assert path.n_ancestors[0] == path.probability.n_families
    assert path.n_ancestors[-1] == path.probability.n_hits
    assert (np.diff(path.n_ancestors) >= 0).all()
    np.testing.assert_array_equal(path.paths["x"][-1], run.scores)


def test_with_no_hit_the_path_is_undefined_and_says_so(run):
    with pytest.warns(UserWarning, match="undefined"):
        path = run.conditional(above=99)
    assert np.isnan(path.mean["x"]).all() and not path.reliable and "undefined" in repr(path)
