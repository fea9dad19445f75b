import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import Increment, models, theory
from tests.stats import assert_agrees, assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("omega", [100.0])
@pytest.mark.heavy
def test_white_noise_is_maxwellian_to_1e_10(omega):
    a = np.array([5, 6.5, 7.9])
    assert theory.maxwellian_tail(a[-1]) < 1e-10
    potentials = [Increment(x / 1.25) for x in a]
    sweep = jaxips.sweep(0, models.pmd_white_noise(omega=omega), potentials, 50_000, repeats=16)
    assert_agrees(sweep.probability(above=a)[range(3), range(3)], theory.maxwellian_tail(a))


@pytest.mark.slow
def test_white_noise_turns_as_the_stratonovich_equation_does():
    # In Itô form the rotation adds the drift −σ²ω² r, so the mean of r decays at that rate.
    model = models.pmd_white_noise(n_steps=200, length=1.0, sigma=0.5, omega=2.0)
    start = lambda key, *args: jnp.array([1.0, 0, 0])
    model = jaxips.Model(start, model.step, model.score, model.n_steps, model.args)
    assert_mean(jaxips.simulate(0, model, None, 20_000).states[:, 0], np.exp(-1))


@pytest.mark.slow
def test_the_isotropic_fibre_is_a_random_flight():
    sweep = jaxips.sweep(0, models.pmd_fiber(axis="isotropic"), [Increment(6)], 20_000, repeats=16)
    assert_agrees(sweep.probability(above=[5.5, 6]), theory.random_flight_tail([5.5, 6]))


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["cosine", "uniform"])
def test_the_fibre_does_not_drift(axis):
    assert_mean(jaxips.simulate(0, models.pmd_fiber(axis=axis), None, 20_000).scores ** 2, 3.75)


@pytest.mark.parametrize("stationary", [False, True])
def test_ornstein_uhlenbeck_has_its_variance_at_any_step_size(stationary, compilations):
    for dt in (0.01, 2.0):
        compilations.clear()
        model = models.ornstein_uhlenbeck(3, dt, rate=2, sigma=3, stationary=stationary)
        scores = np.asarray(jaxips.simulate(0, model, None, 20_000).scores)
        assert_mean(scores**2, 9 / 4 * (1 if stationary else -np.expm1(-12 * dt)))
    assert not compilations, "a new parameter recompiled"


def first(x, t, *args):
    return x.ravel()[0]


@pytest.mark.parametrize("substeps", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_sde_is_the_euler_chain_with_its_substeps(substeps):
    drift = lambda x, time, rate: -rate * x + time
    model = models.sde(
        lambda key, rate: 0, drift, lambda *_: 0.5, first, 5, 0.4, substeps=substeps, args=(2.0,)
    )
    assert isinstance(model.step, jaxips.UniformStep) == (substeps == 4)
    mean, variance, h = 0, 0, 0.4 / substeps
    for k in range(5 * substeps):
        mean, variance = mean * (1 - 2 * h) + k * h * h, variance * (1 - 2 * h) ** 2 + h / 4
    scores = jaxips.simulate(0, model, None, 40_000).scores
    assert_mean(scores, mean)
    assert_mean((scores - mean) ** 2, variance)


@pytest.mark.slow
def test_sde_mixes_noises_by_a_matrix_and_allows_quasi_random_moves():
    mix = np.array([[1.0, 0, 1], [1, 2, 0]])
    model = models.sde(lambda k: jnp.zeros(2), lambda *_: 0, lambda *_: mix, first, 4, 0.5)
    sweep = jaxips.sweep(0, model, [None], 10_000, repeats=16, sampling="rqmc")
    assert_agrees(sweep.expectation(lambda x: jnp.outer(x, x))[0], 2 * mix @ mix.T)
    assert_agrees(sweep.probability(above=3), stats.norm.sf(3, scale=2))


@pytest.mark.slow
def test_the_models_can_be_built_under_vmap():
    mean_square = lambda sigma: jaxips.simulate(0, models.pmd_white_noise(2, sigma=sigma), None, 9)
    runs = jax.vmap(mean_square)(jnp.array([0.5, 1.0]))
    assert np.isfinite(runs.scores).all() and (runs.scores[1] != runs.scores[0]).all()


def plane(drift=lambda *_: 0, diffusion=lambda *_: 1, dt=1, **options):
    return models.sde(lambda key: jnp.zeros(2), drift, diffusion, first, 3, dt, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: plane(drift=lambda *_: jnp.zeros(3)), "drift must return the state's shape"),
        (lambda: plane(drift=lambda x, time: (x[0], x[1])), "drift must return one"),
        (lambda: plane(drift=lambda x, time: np.sin(x)), "cannot trace drift"),
        (lambda: plane(diffusion=lambda *_: jnp.ones((3, 2))), "diffusion must return"),
        (lambda: plane(diffusion=1.0), "diffusion must be a function"),
        (lambda: plane(dt=0), "dt"),
        (lambda: plane(substeps=0), "substeps"),
        (lambda: models.ornstein_uhlenbeck(rate=0), "rate"),
        (lambda: models.pmd_white_noise(omega=np.inf), "omega"),
        (lambda: models.biased_fiber(1, axis="round"), "axis"),
        (lambda: models.drifted_walk(np.nan), "drift"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_matrix_diffusion_keeps_the_highest_precision_on_cuda():
    drift, mixing = lambda x, time: -x, lambda x, time: jnp.outer(x, jnp.ones(4))
    model = jaxips.models.sde(lambda key: jnp.ones(3), drift, mixing, lambda x, t: x[0], 2, 0.1)
    step = jax.jit(model.step).trace(jax.random.key(0), jnp.ones(3), 0)
    lines = step.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
