"""What the program alone shows of its keys. Nothing here is compiled but a few indices."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random
from jax.random import fold_in, normal, split

from experiments.studies.chains import itself
from jaxips import Model
from jaxips.engine.draws.fed import reading_of
from tests.steering.plans import as_read


def chain(key, n=3, draw=lambda used, kept: normal(used)):
    def turn(key, _):
        kept, used = split(key)
        return kept, draw(used, kept)

    key, drawn = lax.scan(turn, key, length=n)
    return key, drawn.sum()


def endless(turn, key):
    """Sums `turn(key, i)`, which also gives the next key, for as long as the draws say."""

    def body(carry):
        key, drawn = turn(*carry[:2])
        return key, carry[1] + 1, carry[2] + drawn

    key, _, total = lax.while_loop(lambda carry: carry[2] < 1, body, (key, 0, 0.0))
    return key, total


def split_off(key, i):
    key, used = split(key)
    return key, normal(used)


def drawing_on(key, total):
    return total + normal(split(key)[1])


def deep(key):
    return jax.vmap(jax.vmap(jax.vmap(normal)))(split(key, (2, 2, 2))).sum()


# Each with the normal numbers that one step should take; 0 if none may be steered.
BY_KEY = None  # Its keys may meet, so each draw finds its numbers by its key.
STEPS = {
    "a long chain": (lambda k, x, t: chain(k, 50_000)[1], 50_000),
    "a draw after a chain": (lambda k, x, t: drawing_on(*chain(k)), 4),
    "one chain twice": (lambda k, x, t: chain(k)[1] - chain(k)[1], 3),
    "a chain that draws from what it hands on": (
        lambda k, x, t: chain(k, draw=lambda used, kept: normal(kept))[1],
        3,
    ),
    "a chain that looks ahead": (
        lambda k, x, t: chain(k, draw=lambda _, kept: normal(split(split(kept)[0])[1]))[1],
        BY_KEY,
    ),
    "a key that a chain reaches later": (
        lambda k, x, t: chain(k)[1] + normal(split(split(k)[0])[1]),
        BY_KEY,
    ),
    "a draw after a loop": (lambda k, x, t: drawing_on(*endless(split_off, k)), 61),
    "a loop's counter": (
        lambda k, x, t: endless(lambda key, i: (key, normal(fold_in(k, i))), k)[1],
        60,
    ),
    "a counter that meets itself far on": (
        lambda k, x, t: endless(
            lambda key, i: (key, normal(fold_in(k, i)) + normal(fold_in(k, i + 1000))), k
        )[1],
        BY_KEY,
    ),
    "one key in every turn of a loop": (
        lambda k, x, t: endless(lambda key, i: (key, normal(k)), k)[1],
        BY_KEY,
    ),
    "even and odd times": (
        lambda k, x, t: normal(fold_in(k, 2 * t)) + normal(fold_in(k, 2 * t + 1)),
        2,
    ),
    "a time that may be any index": (
        lambda k, x, t: normal(fold_in(k, t)) + normal(split(k)[1]),
        BY_KEY,
    ),
    "a fold that is a split": (lambda k, x, t: normal(fold_in(k, 1)) + normal(split(k)[1]), 1),
    "keys by a counter": (
        lambda k, x, t: lax.fori_loop(0, 4, lambda i, y: y + normal(split(k, 4)[i]), 0.0),
        4,
    ),
    "a key that the state picks": (lambda k, x, t: normal(split(k, 4)[(x > 0).astype(int)]), 1),
    "three vmaps": (lambda k, x, t: deep(k), 8),
    "either law from one key": (
        lambda k, x, t: lax.cond(x > 0, normal, lambda k: random.gamma(k, 2.0), k),
        2,
    ),
    "one law in either branch": (lambda k, x, t: lax.cond(x > 0, normal, normal, k), 2),
    "and again outside": (lambda k, x, t: lax.cond(x > 0, normal, normal, k) + normal(k), 1),
    "one count twice": (lambda k, x, t: 1.0 * random.poisson(k, 2.0) + random.poisson(k, 2.0), 1),
    "two counts from one key": (
        lambda k, x, t: 1.0 * random.poisson(k, 2.0) + random.poisson(k, 3.0),
        0,
    ),
    "a child of a key that a sampler splits": (
        lambda k, x, t: random.poisson(k, 2.0) + normal(split(k)[1]),
        0,
    ),
    "a key made again from its words": (
        lambda k, x, t: normal(k) + normal(random.wrap_key_data(random.key_data(k) ^ 0)),
        0,
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_numbers_that_a_step_takes(name):
    step, expected = STEPS[name]
    model = Model(lambda key: 0.0, step, itself, 3)
    assert bool(reading_of(model).pooled) == (expected is BY_KEY)
    if expected is not BY_KEY:
        draws = as_read(model)
        assert draws.size == 3 * expected and bool(draws.left_alone) == (expected == 0)


def carrying(step, score=lambda s, t: s[0]):
    init = lambda key: (0.0, *split(key))
    return as_read(Model(init, lambda key, s, t: step(key, *s[1:], t), score, 100))


def test_a_kept_key_is_fresh_if_the_time_is_folded_in():
    assert carrying(lambda key, a, b, t: (normal(fold_in(a, t)), a, b)).size == 100


def test_a_key_that_waits_in_the_state_is_not_fresh():
    assert carrying(lambda key, a, b, t: (normal(key) + normal(b), key, a)).size == 0


def test_a_key_that_the_score_draws_from_again_is_not_fresh():
    step = lambda key, a, b, t: (normal(key), key, b)
    assert carrying(step).size == 100
    assert carrying(step, lambda s, t: s[0] - normal(s[1])).size == 0


def test_a_plan_that_shares_numbers_is_refused_by_a_model_that_does_not():
    twice = Model(lambda key: 0.0, lambda k, x, t: normal(k) + normal(k), itself, 3)
    apart = Model(twice.init, lambda k, x, t: sum(map(normal, split(k))), itself, 3)
    with pytest.raises(ValueError, match="from one key"):
        reading_of(apart).supplies("step", as_read(twice).step)


def test_a_site_knows_its_line():
    def step(key, x, t):
        return x + random.pareto(key, jnp.float32(2))

    (spot,) = reading_of(Model(lambda key: 0.0, step, itself, 3)).spots
    assert spot.source.endswith(f"test_provenance.py:{step.__code__.co_firstlineno + 1}")
