"""The paper's comparisons, and the far tails of its fibres."""

import pytest

import jaxips
from jaxips import Increment, Level, importance_sampling, models
from tests.methods import test_reference_values as reference
from tests.models import test_built_in_models as built_in
from tests.stats import assert_agrees

pytestmark = pytest.mark.heavy
WALK = models.gaussian_walk()


@pytest.mark.parametrize("axis", ["uniform", "isotropic"])
def test_fibre_table(axis):
    reference.test_fibre_table(axis)


def test_white_noise_without_rotation():
    built_in.test_white_noise_is_maxwellian_to_1e_10(0.0)


@pytest.mark.parametrize(
    ("model", "a", "alphas", "betas"),
    [
        (WALK, 15, [1], [0.06, 0.08, 0.1, 0.15]),
        (models.pmd_fiber(), 6, [4], [0.25, 0.33, 0.5, 1]),
    ],
    ids=["walk", "fibre"],
)
def test_the_increment_potential_beats_the_level_potential(model, a, alphas, betas):
    potentials = [*map(Increment, alphas), *map(Level, betas)]
    errors = jaxips.sweep(0, model, potentials, 2000, repeats=60).probability(above=a).rel_error
    # Each spread is good to 1 / √120, so their ratio to 13%.
    assert 1.5 * errors[0] < errors[1:].min()


@pytest.mark.parametrize(("axis", "a"), [("cosine", 7.26), ("uniform", 7.1)])
def test_the_particles_agree_on_the_fibre_beyond_1e_10(axis, a):
    twisted = importance_sampling(0, models.biased_fiber(12, axis=axis), 100_000, above=a)
    sweep = jaxips.sweep(1, models.pmd_fiber(axis=axis), [Increment(12)], 100_000, repeats=12)
    assert twisted.value < 1e-10 and twisted.rel_error < 0.02
    assert_agrees(sweep.probability(above=a), twisted.value, exact_rel_error=twisted.rel_error)
