"""Models whose code is drawn at random, to try the reading of programs on.

A state lists every number that the last step drew, so that two runs can be compared in full.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.extend.random import threefry_2x32

from jaxips import Model


class Scene(NamedTuple):
    """What a piece of code can see."""

    key: jax.Array
    kept: jax.Array  # The key in the state.
    size: Any  # A positive parameter, which each `vmap` varies.
    x: Any  # A normal number of the state.
    t: Any


Code = Callable[[Scene], jax.Array]  # Returns a vector.
Maker = Callable[[np.random.Generator, int], Code]

_SHAPES = [(), (), (), (1,), (2,), (3,), (2, 2)]
_PLAIN = {
    "normal": lambda k, a, shape, dtype: random.normal(k, shape, dtype),
    "uniform": lambda k, a, shape, dtype: random.uniform(k, shape, dtype, -a, 2 * a),
    "by hand": lambda k, a, shape, dtype: -jnp.log(1 - random.uniform(k, shape, dtype)) * a,
    "exponential": lambda k, a, shape, dtype: random.exponential(k, shape, dtype),
    "weibull": lambda k, a, shape, dtype: random.weibull_min(k, a, 1 + a, shape, dtype),
    "bernoulli": lambda k, a, shape, dtype: random.bernoulli(k, 1 / (1 + a), shape),
}
_RARER = {
    "complex": lambda k, a, shape, dtype: random.normal(k, shape, jnp.complex64).imag,
    "narrow": lambda k, a, shape, dtype: random.normal(k, shape, jnp.bfloat16),
    "gumbel": lambda k, a, shape, dtype: random.gumbel(k, shape, dtype),
    "fine gumbel": lambda k, a, shape, dtype: random.gumbel(k, shape, dtype, mode="high"),
    "fine coin": lambda k, a, shape, dtype: random.bernoulli(k, 1 / (1 + a), shape, mode="high"),
    "laplace": lambda k, a, shape, dtype: random.laplace(k, shape, dtype),
    "logistic": lambda k, a, shape, dtype: random.logistic(k, shape, dtype),
    "cauchy": lambda k, a, shape, dtype: random.cauchy(k, shape, dtype),
    "pareto": lambda k, a, shape, dtype: random.pareto(k, a.astype(dtype), shape, dtype),
    "rayleigh": lambda k, a, shape, dtype: a * random.rayleigh(k, 1.0, shape, dtype),
    "truncated": lambda k, a, shape, dtype: random.truncated_normal(k, -1 / a, a, shape, dtype),
    "categorical": lambda k, a, shape, dtype: random.categorical(k, a * jnp.arange(3.0) / 4),
    "die": lambda k, a, shape, dtype: random.randint(k, shape, -2, 4),
    "shuffle": lambda k, a, shape, dtype: random.permutation(k, a * jnp.arange(4.0))[:2],
    "seed": lambda k, a, shape, dtype: random.randint(k, shape, 0, (a * 1e8).astype(int)) % 2,
    "bits": lambda k, a, shape, dtype: random.bits(k, shape, jnp.uint32) >> 20,
    "cipher": lambda k, a, shape, dtype: _by_cipher(k),
}
_REJECTING = {
    "gamma": lambda k, a, shape, dtype: random.gamma(k, a, shape, dtype),
    "poisson": lambda k, a, shape, dtype: random.poisson(k, 4 * a, shape),
    "binomial": lambda k, a, shape, dtype: random.binomial(k, 30.0, 1 / (1 + a), shape),
}


def _by_cipher(key: jax.Array) -> jax.Array:
    words = threefry_2x32(random.key_data(key), jnp.zeros(2, jnp.uint32))
    return (words[0] ^ words[1]) >> 20


def _one_of(rng: np.random.Generator, options: Any) -> Any:
    return list(options)[rng.integers(len(options))]


def _draw(rng: np.random.Generator, depth: int) -> Code:
    family = [_PLAIN, _RARER, _REJECTING][rng.choice(3, p=[0.68, 0.3, 0.02])]
    sampler, shape = _one_of(rng, family.values()), _one_of(rng, _SHAPES)
    dtype = jnp.float32 if rng.random() < 0.2 else float
    return lambda s: sampler(s.key, s.size, shape, dtype).ravel().astype(float)


def _key(rng: np.random.Generator, i: int) -> Callable[[Scene], jax.Array]:
    """How the i-th of three pieces of code gets its key. Most ways are sound."""
    if rng.random() < 0.7:
        return lambda s: random.split(s.key, 3)[i]
    j = int(rng.integers(3))
    return _one_of(
        rng,
        [
            lambda s: s.key,
            lambda s: s.key,
            lambda s: random.split(s.key, 3)[j],
            lambda s: random.split(s.key, (2, 2))[1, j % 2],
            lambda s: random.fold_in(s.key, j),
            lambda s: random.fold_in(s.key, s.t + j),
            lambda s: random.fold_in(random.split(s.key, 3)[i], 3 * s.t + j),
            lambda s: random.fold_in(s.key, (s.x > 0).astype(int)),
            lambda s: random.split(s.key, 3)[(s.x > 0).astype(int)],
            lambda s: jnp.where(s.x > 0, *random.split(random.split(s.key, 3)[i])),
            lambda s: random.wrap_key_data(random.key_data(random.split(s.key, 3))[i]),
            lambda s: random.key(7),
            lambda s: random.fold_in(random.key(7), (s.x > 0).astype(int)),
            lambda s: s.kept,
            lambda s: random.fold_in(s.kept, s.t),
            lambda s: random.split(s.kept)[1],
        ],
    )


def _in_turn(rng: np.random.Generator, depth: int) -> Code:
    parts = [(_key(rng, i), _code(rng, depth - 1)) for i in range(2 + (rng.random() < 0.25))]
    if rng.random() < 0.2:  # The same code again, as for common random numbers.
        parts[1] = _one_of(rng, [parts[0], (parts[1][0], parts[0][1])])
    return lambda s: jnp.concatenate([code(s._replace(key=key(s))) for key, code in parts])


def _mapped(rng: np.random.Generator, depth: int) -> Code:
    code, n = _code(rng, depth - 1), int(rng.integers(1, 4))
    axes = _one_of(rng, [(0, 0), (0, 0), (0, None), (0, None), (None, 0)])
    folds = rng.random() < 0.3

    def run(s: Scene) -> jax.Array:
        counted = lambda: jax.vmap(random.fold_in, (None, 0))(s.key, jnp.arange(n))
        keys = s.key if axes[0] is None else counted() if folds else random.split(s.key, n)
        sizes = s.size if axes[1] is None else s.size * 1.7 ** jnp.arange(n)
        return jax.vmap(lambda key, a: code(s._replace(key=key, size=a)), axes)(keys, sizes).ravel()

    return run


def _turns(rng: np.random.Generator) -> Callable[..., Any]:
    """From the loop's first key, its carried key and its count: a turn's key, and the next."""
    return _one_of(
        rng,
        [
            lambda first, key, i: tuple(random.split(key)),
            lambda first, key, i: tuple(random.split(key))[::-1],
            lambda first, key, i: (key, random.fold_in(key, 9)),
            lambda first, key, i: (random.fold_in(key, i),) * 2,
            lambda first, key, i: (random.fold_in(first, i), key),
            lambda first, key, i: (random.fold_in(first, 2 * i + 1), key),
            lambda first, key, i: (random.fold_in(first, i // 2), key),
            lambda first, key, i: (random.split(first, 4)[i], key),
            lambda first, key, i: (first, key),
            lambda first, key, i: (random.split(random.split(key)[0])[0], random.split(key)[0]),
        ],
    )


def _after(rng: np.random.Generator) -> Callable[..., jax.Array]:
    """What may be drawn from the key that a loop ends with."""
    code = _draw(rng, 0) if rng.random() < 0.3 else lambda s: jnp.zeros(0)
    return lambda s, key: code(s._replace(key=key))


def _scanned(rng: np.random.Generator, depth: int) -> Code:
    code, n, reverse = _code(rng, depth - 1), int(rng.integers(1, 4)), bool(rng.random() < 0.4)
    turns, after = _turns(rng) if rng.random() < 0.6 else None, _after(rng)

    def run(s: Scene) -> jax.Array:
        def turn(carry: Any, row: Any) -> Any:
            own, key = turns(s.key, *carry) if turns else (row, carry[0])
            return (key, carry[1] + 1), code(s._replace(key=own))

        rows = None if turns else random.split(s.key, n)
        (key, _), drawn = lax.scan(turn, (s.key, 0), rows, n, reverse)
        return jnp.append(drawn, after(s, key))

    return run


def _looped(rng: np.random.Generator, depth: int) -> Code:
    code, turns, after = _code(rng, depth - 1), _turns(rng), _after(rng)
    by_draws = rng.random() < 0.5

    def run(s: Scene) -> jax.Array:
        def turn(carry: Any) -> Any:
            key, i, drawn, _ = carry
            own, key = turns(s.key, key, i)
            new = code(s._replace(key=own))
            return key, i + 1, drawn.at[i].set(new), new[0] < 0.4321 if by_draws else s.x < i

        blank = jnp.zeros((3, *jax.eval_shape(code, s).shape))
        key, _, drawn, _ = lax.while_loop(
            lambda c: (c[1] < 3) & c[3], turn, (s.key, 0, blank, s.x < 1)
        )
        return jnp.append(drawn, after(s, key))

    return run


def _branched(rng: np.random.Generator, depth: int) -> Code:
    first, second, by_size = _code(rng, depth - 1), _draw(rng, 0), rng.random() < 0.3

    def run(s: Scene) -> jax.Array:
        other = lambda s: jnp.resize(second(s), jax.eval_shape(first, s).shape)
        return lax.cond(s.x > (s.size - 1.5 if by_size else 0), first, other, s)

    return run


def _wrapped(rng: np.random.Generator, depth: int) -> Code:
    code = _code(rng, depth - 1)

    def in_the_old_layout(s: Scene) -> jax.Array:
        with jax.threefry_partitionable(False):
            return code(s)

    return _one_of(rng, [jax.jit(code), jax.checkpoint(code), in_the_old_layout])


_MAKERS: list[Maker] = [_in_turn, _mapped, _mapped, _scanned, _looped, _branched, _wrapped]


def _code(rng: np.random.Generator, depth: int) -> Code:
    return (_draw if depth <= 0 or rng.random() < 0.45 else _one_of(rng, _MAKERS))(rng, depth)


def program(seed: int, n_steps: int = 2) -> Model:
    """A model whose state is a key, a normal number, and all that was last drawn."""
    rng = np.random.default_rng(seed)
    body, end = _one_of(rng, _MAKERS[:1] * 2 + _MAKERS)(rng, 2 + (seed % 5 == 0)), _draw(rng, 0)
    first, last, scores = int(rng.random() < 0.85), _key(rng, 1), rng.random() < 0.2
    body = jax.jit(body)  # So that it is traced once.
    keeps = _one_of(
        rng,
        [
            lambda s: s.kept,
            lambda s: random.split(s.kept)[0],
            lambda s: random.split(s.kept)[0],
            lambda s: random.fold_in(s.key, 5),
            lambda s: random.split(s.key, 3)[0],
        ],
    )

    key, number = random.key(0), jnp.zeros(())
    width = jax.eval_shape(body, Scene(key, key, number, number, jnp.int32(0))).shape

    def init(key: jax.Array, size: Any) -> Any:
        keys = random.split(key)
        return keys[first], random.normal(keys[0]), jnp.zeros(width)

    def step(key: jax.Array, state: Any, t: Any, size: Any) -> Any:
        scene = Scene(key, state[0], size, state[1], t)
        return keeps(scene), state[1], body(scene)

    def score(state: Any, t: Any, size: Any) -> Any:
        scene = Scene(state[0], state[0], size, state[1], t)
        return end(scene._replace(key=last(scene)))[0] if scores else state[1]

    return Model(init, step, score, n_steps, (1.3,))
