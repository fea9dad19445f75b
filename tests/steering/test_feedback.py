"""Steering by feedback from the state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies import trial_chains
from experiments.studies.chains import FIBRE_TAILS
from jaxips.methods.steering.policy import Policy
from jaxips.potentials.steering import feedback_of
from tests.stats import assert_agrees

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
FIBRE, EXACT = jaxips.models.pmd_fiber(), FIBRE_TAILS["cosine"]


@pytest.fixture(scope="module")
def answer():
    return jaxips.estimate(0, FIBRE, above=7, method="steering")


def test_a_ring_of_ways_is_followed_by_feedback(answer):
    assert answer.reliable and "feedback" in answer.potential.kind
    assert_agrees(answer, EXACT[7], max_rel_error=0.05)
    assert answer.model_steps < 1e6


def test_its_sample_is_not_cut_close(answer):
    assert answer.run.scores.size >= 2 * answer.potential.variance / 0.05**2


def test_any_feedback_is_unbiased(answer):
    centres, scales, gains = feedback_of(answer.potential)
    noise = 0.01 * np.random.default_rng(0).standard_normal(gains.shape, np.float32)
    other = dataclasses.replace(answer.potential, _feedback=(centres, scales, 0.8 * gains + noise))
    runs = jaxips.sweep(1, FIBRE, [other], 8192, repeats=8)
    assert_agrees(runs.probability(above=7)[0], EXACT[7], max_rel_error=0.03)


def test_cubics_begin_as_the_same_pushes_and_are_unbiased(answer):
    policy = Policy.thawed(answer.potential._draws, feedback_of(answer.potential)).with_cubics()
    centres, scales, gains = policy.feedback
    n_terms = feedback_of(answer.potential).gains.shape[-1]
    np.testing.assert_allclose(gains[..., :n_terms], feedback_of(answer.potential).gains, atol=1e-4)
    assert gains.shape[-1] > n_terms and not gains[..., n_terms:].any()
    gains[..., n_terms:] = 0.002 * np.random.default_rng(0).normal(size=gains[..., n_terms:].shape)
    cubic = dataclasses.replace(answer.potential, _feedback=(centres, scales, gains))
    assert_agrees(jaxips.simulate(1, FIBRE, cubic, 2**16).probability(above=7), EXACT[7])


def test_feedback_saves_loads_and_lowers_for_cuda(answer, tmp_path):
    jaxips.save(tmp_path / "answer.npz", answer)
    loaded = jaxips.load(tmp_path / "answer.npz").potential
    run = jax.jit(lambda key, plan: jaxips.simulate(key, FIBRE, plan, 256).log_weights)
    key = jax.random.key(1)
    np.testing.assert_array_equal(run(key, loaded), run(key, answer.potential))
    assert run.trace(key, loaded).lower(lowering_platforms=("cuda",)).as_text()


def test_a_neighbour_starts_from_the_feedback(answer):
    near = jaxips.estimate(1, FIBRE, above=6, start=answer)
    assert near.reliable and "feedback" in near.potential.kind
    assert_agrees(near, EXACT[6], max_rel_error=0.05)


def test_a_model_with_another_state_is_refused(answer):
    step = lambda key, x, t, sigma: jnp.append(FIBRE.step(key, x[:3], t, sigma), 0)
    wider = dataclasses.replace(FIBRE, init=lambda key, sigma: jnp.zeros(4), step=step)
    with pytest.raises(ValueError, match="state of 3 numbers"):
        jaxips.simulate(0, wider, answer.potential, 16)


def test_an_external_model_is_refused(answer):
    model = jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: x, lambda x, t: x, 15)
    with pytest.raises(ValueError, match="feedback from the state"):
        jaxips.simulate(0, model, answer.potential, 16)


def test_feedback_steers_draws_that_have_no_gradient():
    model, event, exact, _ = trial_chains.dice(155)
    answers = [jaxips.estimate(seed, model, **event, method="steering") for seed in range(3)]
    assert any("feedback" in found.potential.kind for found in answers)  # Else a mixture serves.
    for found in answers:
        assert found.reliable
        assert_agrees(found, exact, max_rel_error=0.05)


def test_feedback_that_follows_the_score_past_a_likelier_way_is_not_taken():
    """Five or more large steps are the likelier way, but count only at the end."""

    def step(key, state, t):
        z = jax.random.normal(key, (2,))
        return state + jnp.stack([jnp.round(z[0]), z[1] > 2])

    score = lambda x, t: jnp.where((t == 10) & (x[1] >= 5), 20, x[0])
    model = jaxips.Model(lambda key: jnp.zeros(2), step, score, 10)
    found = jaxips.estimate(0, model, above=20)
    exact = stats.binom.sf(4, 10, stats.norm.sf(2))  # The other way adds a thousandth.
    assert found.reliable
    assert_agrees(found, exact, max_rel_error=0.05)
