"""The built-in models are right where integers overflow and float32 rounds."""

import math

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from scipy import stats

import jaxips
from jaxips.models import jump_process, ornstein_uhlenbeck
from jaxips.models.jumps import _Midway
from jaxips.models.wide import without_overflow
from tests.stats import assert_agrees

A, B, C = 70_000, 2**30, 3
TABLE = jnp.array([2.0, 3.0, 5.0, 7.0])
# Each function of the counts, and its value by Python's integers.
TEXTBOOK = {
    "product": (lambda x: x[0] * x[1] * 1e-9, A * B * 1e-9),
    "dimers": (lambda x: x[1] * (x[1] - 1) // 2, math.comb(B, 2)),
    "trimers": (lambda x: x[0] * (x[0] - 1) * (x[0] - 2) / 6, math.comb(A, 3)),
    "hill": (lambda x: x[0] ** 4 / (1e19 + x[0] ** 4), A**4 / (1e19 + A**4)),
    "orders": (lambda x: jnp.prod(x ** jnp.array([2, 1, 0])), A * A * B),
    "form": (lambda x: x @ jnp.ones((3, 3), int) @ x, (A + B + C) ** 2),
    "index": (lambda x: TABLE[x[2]] * (x[0] * x[0]), 7 * A * A),
    "computed index": (lambda x: TABLE[x[1] + 1 - x[1]], 3),
    "exact": (lambda x: (x[1] + 3) % 2 + (x[1] + 5 - 2**30) + (x[1] + 1 > x[1]), 7),
    "compared": (lambda x: jnp.where(x[0] * x[1] > 5, jnp.maximum(x[0] * x[1], 9), 0), A * B),
    "gathered": (lambda x: jnp.outer(x, x)[x[2] - 2].max(), B * B),
    "scattered": (lambda x: x.at[0].set(x[1] * 8).at[0].add(x[1] * 4)[0], 12 * B),
    "branch": (lambda x: lax.cond(x[2] > 0, lambda: x[0] * x[1], lambda: x[0]), A * B),
    "scan": (lambda x: lax.fori_loop(0, 3, lambda i, p: p * (x[0] - i), x[2]), 3 * math.perm(A, 3)),
    "while": (lambda x: lax.fori_loop(0, x[2], lambda i, p: p * x[0], x[2]), 3 * A**3),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_arithmetic_on_counts_does_not_overflow(name, precision):
    function, exact = TEXTBOOK[name]
    wide = jax.jit(lambda x: without_overflow(lambda x: jnp.asarray(function(x), float), x))
    assert float(wide(jnp.array([A, B, C], jnp.int32))) == pytest.approx(exact, rel=1e-6)


def test_a_rate_and_a_score_of_two_large_counts():
    model = jump_process(
        [A, A, 0],
        [[0, 0, 1]],
        lambda x: x[0] * x[1] * (3 / A**2),
        lambda x: x[2] * x[0] * x[1] / float(A * A),
        duration=1,
        n_steps=2,
    )
    answer = jaxips.estimate(0, model, above=2.5, rel_error=0.02)
    assert answer.reliable
    assert_agrees(answer, stats.poisson.sf(2, 3))


def test_a_large_whole_number_of_python():
    build = lambda rates, *args: jump_process(A, [1], rates, rates, duration=1, args=args)
    model = build(lambda x, volume: x[0] * x[0] / volume**2, A)
    assert jax.jit(model.score)(jnp.array([A]), 0, *model.args) == pytest.approx(1)
    with pytest.raises(ValueError, match="Write it as a float"):
        build(lambda x: x[0] / A**2)


def test_counts_that_outgrow_their_type_are_an_error():
    model = jump_process([B], [[B // 2]], lambda x: 5.0, lambda x: x[0], duration=4, n_steps=1)
    with pytest.raises(jaxips.ModelError, match=r"beyond 2\*\*31"):
        model.step(jax.random.key(0), jnp.array([B]), 0)


def test_waits_far_shorter_than_a_step_add_up():
    """In float32, 1 − 1e-8 is 1."""
    jumps = jump_process([0], [[1]], lambda x: 1e8, lambda x: x[0], duration=1).step.jumps
    jump = lambda now, _: (jumps._jump(now, 0, jnp.float32(1e-8), ()), None)
    start = _Midway(jnp.zeros(1, jnp.int32), None, jnp.float32(1), jnp.float32(0))
    assert float(lax.scan(jump, start, length=10**5)[0].left) == pytest.approx(0.999, abs=1e-6)


def test_a_jump_too_rare_for_the_precision_is_named():
    build = lambda: jump_process([0], [[1], [9]], lambda x: [1, 1e-9], lambda x: x[0], duration=1)
    with pytest.warns(UserWarning, match="Jump 1 .*float32.*jax_enable_x64"):
        build()


def test_a_slow_relaxation_keeps_its_rate():
    model = ornstein_uhlenbeck(dt=2e-7, rate=1.0)
    move = lambda x, _: (model.step.move(jnp.array([0.5]), x, 0, *model.args), None)
    starts = jnp.linspace(1, 2, 1000)
    ends = lax.scan(move, starts, length=100)[0]
    assert float(jnp.mean(1 - ends / starts)) == pytest.approx(2e-5, rel=0.05)
