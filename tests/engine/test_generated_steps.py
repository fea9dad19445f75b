"""The CPU's rewriting against plain JAX, on steps made of operations drawn at random.

With JAXIPS_TEST_SEEDS=n, it tries every operation in every type, with n seeds.
"""

import contextlib
import functools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxips.engine.cpu.scalarize import scalarize
from jaxips.engine.cpu.threefry import STOCK, unrolled

SEEDS = int(os.environ.get("JAXIPS_TEST_SEEDS", 1))
EVERYTHING = "JAXIPS_TEST_SEEDS" in os.environ
SHAPES = [(), (1,), (2,), (3,), (2, 2), (2, 3), (3, 1), (3, 3), (2, 1, 2), (10,)]
EXACT = ["bool", "int8", "uint8", "int32", "uint32"]
FLOATS = ["float16", "bfloat16", "float32", "complex64"]


@jax.custom_jvp
def own_slope(x):
    return x + x


own_slope.defjvps(lambda dx, y, x: dx)


def axis(rng, x):
    return int(rng.integers(max(x.ndim, 1)))


def some_axes(rng, x):
    return tuple(np.flatnonzero(rng.random(x.ndim) < 0.7).tolist())


def older_draws(rng, key, x, y):
    with jax.threefry_partitionable(False):
        return jax.random.uniform(jax.random.split(key)[1], x.shape, x.dtype)


def unary(function):
    return lambda rng, key, x, y: function(x)


def binary(function):
    return lambda rng, key, x, y: function(x, y)


def reduction(function):
    return lambda rng, key, x, y: function(x, some_axes(rng, x))


UNARY = """
    abs acos asin atan bitwise_not cbrt ceil cosh erf erfc exp exp2 expm1 floor
    is_finite log log1p logistic neg round rsqrt sign sinh sqrt square stop_gradient tan tanh
"""
BINARY = """
    add atan2 bitwise_and bitwise_or bitwise_xor div eq ge gt le lt max min mul ne pow rem
    shift_left shift_right_arithmetic shift_right_logical sub
"""
REDUCTIONS = "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
NO_SLOPE = binary(lax.nextafter)
ELEMENTWISE = [
    NO_SLOPE,
    *(unary(getattr(lax, name)) for name in UNARY.split()),
    *(binary(getattr(lax, name)) for name in BINARY.split()),
]
OPERATIONS = [
    *ELEMENTWISE,
    *map(unary, (lax.sin, lax.cos, lax.erf_inv)),
    *(reduction(getattr(lax, name)) for name in REDUCTIONS.split()),
    *map(unary, (own_slope, jax.nn.relu, jnp.ravel, jnp.squeeze, jnp.transpose, jnp.flip)),
    *map(binary, (jnp.vdot, jnp.outer, jnp.logaddexp, lambda x, y: x @ y.T)),
    # The products are exact and cancel, but are too large for float16.
    lambda rng, key, x, y: jnp.dot(*(jnp.asarray([512, s], x.dtype) for s in (512, -512))) + x,
    lambda rng, key, x, y: jnp.tensordot(x, y, [[axis(rng, x)]] * 2),
    lambda rng, key, x, y: jnp.stack([x, x]).max(0) + jnp.stack([x, y, y]).min(0),
    lambda rng, key, x, y: x**3 + lax.clamp(y, x, y + y),
    lambda rng, key, x, y: jnp.where(x == y, x, rng.normal(size=x.shape).astype(x.dtype)),
    lambda rng, key, x, y: x.astype(rng.choice(["float16", "float32", "bool"])),
    lambda rng, key, x, y: lax.bitcast_convert_type(x, jnp.uint8),
    lambda rng, key, x, y: jnp.concatenate([x, y], axis(rng, x))[::2],
    lambda rng, key, x, y: jnp.stack([x, y], axis(rng, x)),
    lambda rng, key, x, y: jnp.unstack(x, axis=axis(rng, x))[-1],
    lambda rng, key, x, y: jnp.split(x, [1], axis(rng, x))[0] + x[..., None].sum(-1),
    lambda rng, key, x, y: lax.reshape(x, (x.size,), rng.permutation(x.ndim).tolist()),
    lambda rng, key, x, y: jax.grad(lambda x: (jnp.sin(x) * x * y).sum())(x),
    lambda rng, key, x, y: x + jax.random.normal(jax.random.fold_in(key, 3), x.shape, x.dtype),
    lambda rng, key, x, y: jax.random.bits(jax.random.split(key, 3)[2], x.shape, x.dtype),
    lambda rng, key, x, y: jax.random.key_data(
        jax.random.wrap_key_data(jax.random.key_data(key)[::-1], impl=STOCK)
    ),
    older_draws,
]


def apply(seed, i, shape, dtype, key, numbers):
    """Operation i, on operands that reach it as parts and never whole."""
    rng, size = np.random.default_rng([seed, i]), math.prod(shape)
    x, y = (numbers[start : start + size].astype(dtype) for start in rng.integers(6, size=2))
    x, y = x.reshape(shape), jnp.flip(y.reshape(shape))
    return OPERATIONS[i](rng, key, x, y)


def generated_steps(seed, dtype, chosen):
    """A step for each operation that the type allows, at a shape drawn among those it allows."""
    rng, steps = np.random.default_rng(seed), {}
    for i in chosen:
        for shape in rng.permutation(np.array(SHAPES, object))[:4]:
            step = functools.partial(apply, seed, i, shape, dtype)
            with contextlib.suppress(TypeError, ValueError, IndexError, OverflowError):
                jax.eval_shape(step, jax.random.key(0), np.zeros(16))
                steps[i] = step
                break
    return steps


def assert_close(path, found, right, dtype):
    assert (found.dtype, found.shape) == (right.dtype, right.shape), path
    if not jnp.issubdtype(right.dtype, jnp.inexact):
        np.testing.assert_array_equal(found, right, err_msg=str(path))
        return
    floats = [x for x in (right.dtype, dtype) if jnp.issubdtype(x, jnp.inexact)]
    eps = max(float(jnp.finfo(x).eps) for x in floats)
    tolerance = 4 * eps if eps > 1e-4 else max(100 * eps, 1e-10)
    found, right = (np.asarray(x).astype(complex) for x in (found, right))
    np.testing.assert_allclose(found, right, rtol=tolerance, atol=tolerance, err_msg=str(path))


def compare(seed, dtype, share, with_slopes=False):
    """Try a `share` of the operations that have a rule of their own, and a few of the others."""
    rng = np.random.default_rng(seed)
    numbers = rng.integers(1, 7, (8, 16)) if dtype in EXACT else rng.uniform(-0.9, 0.9, (8, 16))
    numbers = numbers % 2 if dtype == "bool" else numbers
    chances = np.where(np.arange(len(OPERATIONS)) < len(ELEMENTWISE), 0.1, share)
    chosen = np.flatnonzero(EVERYTHING | (rng.random(len(chances)) < chances)).tolist()
    steps = generated_steps(seed, dtype, chosen)
    assert len(steps) > 3

    def outcome(i, step, keys, numbers):
        values = lambda numbers: jax.vmap(step)(keys, numbers)
        if not with_slopes or OPERATIONS[i] is NO_SLOPE:
            return values(numbers)
        result, pull_back = jax.vjp(values, numbers)
        if result.dtype != dtype:
            return result
        return result, pull_back(np.arange(result.size).reshape(result.shape) % 3 - 0.5)

    # Unoptimised code compiles several times as fast, and the rewriting is what is on trial.
    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def both(keys, numbers):
        found = {i: outcome(i, scalarize(s), unrolled(keys), numbers) for i, s in steps.items()}
        return found, {i: outcome(i, step, keys, numbers) for i, step in steps.items()}

    found, right = both(jax.random.split(jax.random.key(seed), 8), numbers)
    jax.tree.map_with_path(lambda *each: assert_close(*each, dtype), found, right)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Casting")
@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("dtype", EXACT + FLOATS)
def test_values_are_those_of_plain_jax(dtype, seed):
    share = 1 if dtype == "float16" else 0.2
    compare(10 * seed + (EXACT + FLOATS).index(dtype), dtype, share)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_values_and_derivatives_in_float64(seed, float64):
    compare(1000 + seed, "float64", 1, with_slopes=True)
