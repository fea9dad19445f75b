"""Chains that are easy to steer as some other model, each with its exact answer."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.extend.random import threefry_2x32
from scipy import special, stats

from experiments.studies.chains import Case, sum_of
from jaxips import Model

SITES = 20_000


def weibull_grid(key: jax.Array, columns: int = 3) -> jax.Array:
    """The sum of the first row of a grid whose rows have the scales 1, 2 and 6."""
    row = jax.vmap(lambda key, scale: random.weibull_min(key, scale, 1.0), (0, None))
    return jax.vmap(row)(random.split(key, (3, columns)), jnp.array([1.0, 2.0, 6.0]))[0].sum()


def _height(site: jax.Array) -> jax.Array:
    return random.normal(random.fold_in(random.key(7), site))


def landscape(key: jax.Array) -> jax.Array:
    """The height of a frozen landscape at a random site, with some noise."""
    where, noise = random.split(key)
    return _height(random.randint(where, (), 0, SITES)) + 0.5 * random.normal(noise)


def there_and_back(key: jax.Array) -> jax.Array:
    """Each of 256 keys is drawn from twice, in a forward scan and in a reversed one."""
    add, keys = lambda x, key: (x + random.normal(key) / 16, None), random.split(key, 256)
    return lax.scan(add, lax.scan(add, 0.0, keys)[0], keys, reverse=True)[0]


def taken_off_again() -> Model:
    """The score takes the start's draw off, from the key that the start kept."""
    return Model(
        lambda key: (random.normal(key), key),
        lambda key, state, t: (state[0] + random.normal(key), state[1]),
        lambda state, t: state[0] - random.normal(state[1]),
        2,
    )


def raw_cipher(key: jax.Array) -> jax.Array:
    """Twice one normal number, of which one copy comes from the key's words by hand."""
    words = threefry_2x32(random.key_data(key), jnp.zeros(2, jnp.uint32))
    by_hand = jax.scipy.special.ndtri((((words[0] ^ words[1]) >> 9) + 0.5) * 2.0**-23)
    return random.normal(key, dtype=jnp.float32) + by_hand


def old_layout(key: jax.Array) -> jax.Array:
    """Two keys that are one only if the generator is partitionable."""
    with jax.threefry_partitionable(False):
        first = random.split(key)[1]
    return random.normal(first) + random.normal(random.fold_in(key, 1))


def parity() -> Model:
    """A normal number, and 2 more where a large whole number is odd."""

    def step(key: jax.Array, x: jax.Array, t: jax.Array, bound: jax.Array) -> jax.Array:
        first, second = random.split(key)
        return random.normal(first) + 2 * (random.randint(second, (), 0, bound) % 2)

    return Model(lambda key, bound: 0.0, step, lambda x, t, bound: x, 1, (2**30,))


def cases() -> dict[str, Case]:
    """By name."""
    tail = stats.norm.sf
    heights = np.asarray(jax.vmap(_height)(jnp.arange(SITES)), float)
    complex_normal = lambda key: random.normal(key, dtype=jnp.complex64).real
    by_hand = lambda key: -jnp.log(1 - random.uniform(key))
    fine_coin = lambda key: 1.0 * random.bernoulli(key, 1e-9, mode="high")
    listed = {
        "complex normals": (sum_of(complex_normal, 10), 10, tail(10 / math.sqrt(5))),
        "nested vmaps": (sum_of(weibull_grid, 1), 22, special.gammaincc(3, 22)),
        "nested vmaps, 3 × 4": (
            sum_of(lambda k: weibull_grid(k, 4), 1),
            22,
            special.gammaincc(4, 22),
        ),
        "frozen landscape": (sum_of(landscape, 1), 6, tail((6 - heights) / 0.5).mean()),
        "draw taken off again": (taken_off_again(), 6.5, tail(6.5 / math.sqrt(2))),
        "there and back": (sum_of(there_and_back, 1), 8, tail(4)),
        "exponentials by hand": (sum_of(by_hand, 2), 29, special.gammaincc(2, 29)),
        "parity": (parity(), 7, (tail(7) + tail(5)) / 2),
        "raw cipher": (sum_of(raw_cipher, 10), 26, tail(26 / math.sqrt(40))),
        "old key layout": (sum_of(old_layout, 10), 22, tail(22 / math.sqrt(20))),
        "fine coin": (sum_of(fine_coin, 1), 0.5, 1e-9),
    }
    return {name: Case(model, {"above": a}, exact) for name, (model, a, exact) in listed.items()}
