"""Every kind of key, in every call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips.engine.keys import as_key
from tests.stats import assert_agrees

KINDS = ["rbg", "unsafe_rbg", "threefry4x32", "philox2x32", "philox4x32"]
WALK = jaxips.Model(
    lambda key: 0.0, lambda key, x, t: x + jax.random.normal(key), lambda x, t: x, 3
)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_key_gives_a_run_of_its_own_that_key_data_repeats(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    run = lambda key: jaxips.simulate(key, WALK, None, 8)
    together = jax.vmap(run)(keys)
    assert len(np.unique(together.scores)) == 24
    for key in (keys[2], jax.random.key_data(keys[2]), together.key_data[2]):
        np.testing.assert_allclose(run(key).scores, together.scores[2], atol=1e-5)
    with jax.default_prng_impl(kind):
        assert as_key(5) == as_key(jax.random.key(5)) == as_key(jax.random.PRNGKey(5))
        assert as_key(5).dtype == jax.random.key(5, impl="threefry2x32").dtype


def test_every_word_of_a_key_counts():
    words = np.vstack([np.zeros(4), np.eye(4)]).astype(np.uint32)
    assert len(np.unique(jax.random.key_data(jax.vmap(as_key)(words)), axis=0)) == 5


@pytest.mark.slow
def test_first_passage_with_a_key_that_draws_a_batch_from_its_first():
    bet = lambda key, x, t: x + jnp.where(jax.random.bernoulli(key, 0.4), 1, -1)
    gambler = jaxips.Model(lambda key: 1, bet, lambda x, t: x, 10_000)
    key, ruined = jax.random.key(0, impl="rbg"), lambda x, t: x <= 0
    found = jaxips.first_passage(key, gambler, above=12, stop=ruined, n_particles=20_000)
    assert_agrees(found, 0.5 / (1.5**12 - 1))
