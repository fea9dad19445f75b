"""The bias, the variance and the error bars of runs under a given potential."""

import numpy as np
import pytest

import jaxips
from jaxips import Increment, Level, estimate, models, theory, tune
from tests.engine import test_unbiased as unbiased
from tests.methods import test_reference_values as reference
from tests.methods.test_estimate import assert_answers
from tests.results.test_conditional_moments import MEAN, VARIANCE, A
from tests.stats import assert_mean

pytestmark = pytest.mark.heavy
WALK = models.gaussian_walk()


@pytest.mark.parametrize("case", unbiased.CASES[unbiased.N_SAMPLED :], ids=str)
def test_every_scheme_potential_and_rule(case):
    unbiased.test_every_scheme_potential_and_rule(*case)


def test_variance_and_coverage_over_500_runs_at_1e_12():
    reference.test_variance_and_coverage_over_500_runs("systematic", 27.25, 1.7305, 20_000)


def test_quasi_random_moves_further_out():
    reference.test_quasi_random_moves_cut_the_variance_and_their_intervals_cover(20, 1.287, 8)


def test_the_standard_errors_are_the_scatter_between_runs():
    sweep = jaxips.sweep(
        0, models.gaussian_walk(), [Increment(1)], 4000, repeats=300, record=lambda x, t: x
    )
    path, times = sweep[0].conditional(above=A), [4, 8, 12]
    for moment, exact in ((path, MEAN), (path.moment(2, central=True), VARIANCE)):
        mean, error = (np.asarray(x)[:, times] for x in (moment.mean, moment.std_error))
        assert_mean((mean - exact[times]) ** 2, np.mean(error**2, axis=0), max_rel_error=0.12)


def test_the_variances_are_those_of_the_theory():
    potentials = [None, Increment(0.6), Level(0.05)]
    sweep = jaxips.sweep(0, WALK, potentials, 1000, repeats=1000, resampling="multinomial")
    for potential, runs in zip(potentials, sweep, strict=True):
        errors = runs.probability(above=8).value / theory.walk_tail(8) - 1
        assert_mean(1000 * errors**2, theory.walk_variance(8, potential), max_rel_error=0.06)


def test_tuning_beats_the_best_constant_and_can_be_saved_and_reused(tmp_path):
    potential = tune(0, WALK, above=27.25, method="selection")
    assert potential.kind in str(potential)
    jaxips.save(tmp_path / "potential.npz", potential)
    loaded = jaxips.load(tmp_path / "potential.npz")
    p = jaxips.sweep(1, WALK, [loaded], 20_000, repeats=200)[0].probability(above=27.25)
    assert 20_000 * np.mean((p.value / theory.walk_tail(27.25) - 1) ** 2) < 660
    assert_answers(estimate(2, WALK, above=27, potential=loaded), theory.walk_tail(27))
    with pytest.raises(ValueError, match="n_steps=15"):
        jaxips.simulate(0, jaxips.models.gaussian_walk(16), loaded, 10)
