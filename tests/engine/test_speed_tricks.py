"""Each trick against the plain JAX that it stands in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxips
from jaxips.engine.cpu import polynomials, reductions, threefry, trig
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.cpu.erf_inv import erf_inv
from jaxips.engine.cpu.fence import zero_after
from jaxips.engine.cpu.pairs import paired, unpaired
from jaxips.engine.cpu.scalarize import scalarize
from jaxips.engine.keys import as_key
from jaxips.engine.traced import chain, quasi
from jaxips.engine.traced.spread import shown_by_result
from jaxips.engine.traced.template import state_template
from jaxips.results import groups


def test_unrolled_generator_gives_the_stock_bits(precision, cpu):
    def draws(key):
        first, second = jax.random.split(jax.random.fold_in(key, 7))
        bits = [jax.random.bits(first, (3, 5), dtype) for dtype in ("uint8", "uint32", None)]
        return bits, jax.random.uniform(second, (11,)), jax.random.randint(second, (), 0, 99)

    key = jax.random.key(123)
    assert threefry.unrolled(key).dtype != key.dtype
    both = jax.jit(lambda key: (draws(threefry.unrolled(key)), draws(key)))
    jax.tree.map(np.testing.assert_array_equal, *both(key))


def test_stock_generator_is_kept_where_the_bits_would_differ():
    other = jax.random.key(0, impl="rbg")
    assert threefry.unrolled(other) is other
    with jax.threefry_partitionable(False):
        key = jax.random.key(0)
        assert threefry.unrolled(key) is key


def small_array_gymnastics(key, x):
    keys = jax.random.split(key, 3)
    u, n = (
        jax.random.uniform(keys[0], (3,)),
        jax.random.normal(jax.random.fold_in(keys[1], 4), (2, 3)),
    )
    matrix = jnp.outer(u, x) + np.arange(9.0).reshape(3, 3)
    first, rest = jnp.split(x, [1])
    return {
        "products": (matrix @ x, x @ matrix.T, n @ matrix, jnp.cross(u, x), jnp.dot(x, u)),
        "moves": (x[::-1], x[::2], jnp.roll(x, 1), jnp.concatenate([rest, first]), n.T.reshape(6)),
        "stacks": (jnp.stack([x, u], 1), jnp.unstack(n, axis=1), x[None, :] + u[:, None]),
        "sums": (n.sum(0), n.max(1), matrix.min(), (x > 0).any(), (x > 0).all(), x.prod()),
        "functions": (jnp.sin(5 * x), jnp.cos(x[0]), jax.nn.relu(x), jnp.where(x > 0, x**2, -1)),
        "whole": (jnp.sort(x), x.at[1].set(u[0]), x[jnp.argmax(u)], jnp.tile(x, 5).sum()),
        "control": jax.lax.cond(x[0] > 0, jax.random.normal, jax.random.uniform, keys[2]),
        "words": (jax.random.key_data(keys), jax.random.bernoulli(keys[2], 0.5, (2,))),
    }


def test_scalarize_changes_no_result(precision):
    keys = jax.random.split(jax.random.key(0), 50)
    x = jax.random.normal(jax.random.key(1), (50, 3))
    expected = jax.jit(jax.vmap(small_array_gymnastics))(keys, x)
    rewritten = jax.jit(jax.vmap(scalarize(small_array_gymnastics)))
    assert "dot_general" not in str(jax.make_jaxpr(rewritten)(keys, x))
    tolerance = max(200 * np.finfo(precision).eps, 1e-11)  # As far as XLA's erf_inv is right.

    def check(found, right):
        assert found.dtype == right.dtype
        np.testing.assert_allclose(found, right, rtol=tolerance, atol=tolerance)

    jax.tree.map(check, rewritten(keys, x), expected)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_polynomial_sine_is_within_two_ulps(name, precision):
    rng = np.random.default_rng(0)
    near_zeros = np.arange(-600, 600) * np.pi / 2
    x = np.concatenate([rng.uniform(-1000, 1000, 10**5), rng.normal(size=10**5), near_zeros])
    x = x.astype(precision)
    function = jax.jit(jax.vmap(getattr(trig, name)))
    for angles in (x, np.append(x[1:], 1e30).astype(precision)):
        exact = getattr(np, name)(angles.astype(np.longdouble))
        ulps = np.abs(np.asarray(function(angles)) - exact) / np.spacing(
            np.abs(exact).astype(precision)
        )
        assert ulps.max() <= 2.5
    assert np.isnan(function(np.full_like(x, np.inf))).all()


def test_polynomial_erf_inv_holds_to_the_last_number_below_one(precision):
    info = np.finfo(precision)
    ends = [1 - np.geomspace(info.epsneg, 0.5, 10**4), np.geomspace(1e-30, 0.5, 10**4)]
    x = np.concatenate([np.linspace(-0.999, 0.999, 10**5), *ends, -ends[0]]).astype(precision)
    tolerance = 1e-6 if info.bits == 32 else 1e-12
    np.testing.assert_allclose(jax.jit(erf_inv)(x), special.erfinv(x.astype(float)), rtol=tolerance)
    edges = np.array([-1, 1, 0, 1.5, np.inf, np.nan], precision)
    np.testing.assert_array_equal(jax.jit(erf_inv)(edges), special.erfinv(edges))
    slope = np.sqrt(np.pi) / 2 * np.exp(special.erfinv(0.9) ** 2)
    assert jax.grad(erf_inv)(jnp.asarray(0.9, precision)) == pytest.approx(slope, rel=1e-5)


def test_polynomial_exp_is_within_two_ulps_down_to_the_least_normal_number(precision):
    info = np.finfo(precision)
    x = -np.geomspace(1e-9, -np.log(info.tiny) - 1e-3, 10**5).astype(precision)
    exact = np.exp(x.astype(np.longdouble))
    np.testing.assert_allclose(jax.jit(polynomials.exp)(x), exact, rtol=2 * info.eps)
    edges = np.array([0, -1000, info.min, -np.inf], precision)
    np.testing.assert_array_equal(jax.jit(polynomials.exp)(edges), [1, 0, 0, 0])
    assert jax.jit(jax.grad(polynomials.exp))(-1.0) == pytest.approx(np.exp(-1))


def test_folded_reductions_miss_no_element():
    n = reductions.LONG + 21
    reduce = lambda x: (reductions.total(x, 2), reductions.largest(x), reductions.count(x < 0))
    reduce = jax.jit(reduce)
    for place in (0, n // 4, n // 2, n - 22, n - 21, n - 1):
        x = np.where(np.arange(n) == place, 3, -1).astype(np.float32)
        assert reduce(x) == (n + 8, 3, n - 1)


@pytest.mark.heavy  # Only optimised code stores words in halves.
def test_each_particle_draws_the_stock_bits_of_its_own_key():
    def init(key):
        first, second = jax.random.split(key)
        later = jax.random.fold_in(jax.random.split(second)[1], 5)
        shapes = {(): first, (2,): key, (3,): second, (1,): later}
        return [jax.random.bits(own, shape) for shape, own in shapes.items()]

    model = jaxips.Model(init, lambda key, x, t: x, lambda x, t: 0.0, 1)
    keys = jax.random.wrap_key_data(np.uint32([[5, 2**32 - 2], [5, 2**32 - 1], [5, 0]]))
    made = lambda key: chain.Chain(model, state_template(model, key), 3)
    start = lambda key: (own := made(key)).states(own.start(key))
    found, right = jax.jit(lambda keys: (start(keys[0]), jax.vmap(init)(keys)))(keys)
    jax.tree.map(np.testing.assert_array_equal, found, right)


def test_pairs_give_back_the_bits_of_each_column():
    odd = tuple(np.float32([[np.inf, -0.0], [np.nan, 1e-42], [1, 2]]))
    columns = [
        odd,
        odd[:2],
        odd[:1],
        odd[0],
        tuple(np.int32([[1], [2]])),
        (np.complex64([1j]),) * 2,
    ]
    assert len(jax.tree.leaves(paired(columns))) == 9
    back = jax.jit(unpaired)(jax.jit(paired)(columns))
    bits = lambda tree: jax.tree.map(lambda x: (x.dtype, np.asarray(x).tobytes()), tree)
    assert bits(back) == bits(columns)


def test_runs_with_one_key_still_share_their_noise():
    assert jax.vmap(zero_after, out_axes=None)(np.ones((3, 5), np.int32)) == 0


@pytest.mark.parametrize(
    ("score", "shown"),
    [
        (lambda x, y: jnp.linalg.norm(x) - y**2, [True, True]),
        (lambda x, y: x @ x + y**0, [True, False]),
        (lambda x, y: x[0] + jnp.nan_to_num(y), [False, False]),
        (lambda x, y: x.astype(int).sum() + jnp.where(y > 0, y, 0), [False, False]),
        (lambda x, y: jnp.nansum(x) + jnp.full(0, y).sum(), [False, False]),
    ],
)
def test_only_a_nan_that_must_spoil_the_score_is_left_to_it(score, shown):
    assert shown_by_result(jax.make_jaxpr(score)(np.ones(3), 1.0).jaxpr) == shown


@pytest.mark.parametrize("dtype", ["uint32", "uint64"])
def test_bits_pass_the_fence_unchanged(dtype, float64):
    # One word in 256 reads as a NaN or a subnormal number, which arithmetic would alter.
    draw = lambda key: jax.random.bits(key, (3,), dtype)
    keys = jax.random.split(jax.random.key(0), 10**4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(scalarize(draw)))(keys), jax.vmap(draw)(keys))


@pytest.mark.parametrize("seed", [0, 7, -1, 2**31 - 1, 2**31, np.uint8(3)])
def test_a_seed_stands_for_the_key_that_jax_makes_of_it(seed, precision):
    assert as_key(seed) == jax.random.key(seed)


def test_a_program_is_compiled_once_for_each_size_and_may_be_traced(compilations):
    scaled = Compiled(lambda factor, x: factor * x, 1)
    for n in (3, 2**17, 3, 2**17):  # One core, and all.
        np.testing.assert_array_equal(scaled(2, np.ones(n, np.float32)), 2)
    assert len(compilations) == 2
    assert jax.jit(jax.grad(lambda x: scaled(3, x)))(1.0) == 3


def test_a_run_is_the_same_without_the_tricks(float64, monkeypatch):
    fibre = jaxips.models.pmd_fiber(5)
    run = lambda step: jaxips.simulate(
        0, jaxips.Model(fibre.init, step, fibre.score, 5, fibre.args), jaxips.Increment(2), 200
    )
    tuned = run(fibre.step)
    monkeypatch.setattr(chain.threefry, "can_unroll", lambda: False)
    plain = run(lambda *args: fibre.step(*args))
    np.testing.assert_allclose(tuned.states, plain.states, atol=1e-12)
    np.testing.assert_array_equal(tuned.families, plain.families)


def test_ordered_sums_for_a_gpu_match_the_scatter_for_a_cpu():
    rng = np.random.default_rng(0)
    labels = np.sort(rng.integers(0, 30, 1000) ** 2).astype(np.int32)
    x = rng.normal(size=(1000, 2)).astype(np.float32)
    exact = np.stack([x[labels == label].sum(0) for label in np.unique(labels)])
    last = np.asarray(groups.last_of_each(labels))
    for sums in (groups.running(jnp.add, x, labels), groups.totals(x, labels)):
        np.testing.assert_allclose(np.asarray(sums)[last], exact, atol=1e-4)


def test_coarse_order_nearly_sorts_whatever_the_values():
    values = np.random.default_rng(0).normal(size=5000).astype(np.float32)
    order = jax.jit(quasi.coarse_order)
    assert np.diff(values[order(values)]).min() > -1e-4
    for hard in (np.zeros_like(values), np.where(values > 1, np.nan, -np.inf * values)):
        np.testing.assert_array_equal(np.sort(order(hard.astype(np.float32))), np.arange(5000))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda dx, y, x: dx)


def test_derivatives_through_simulate_are_those_of_plain_jax():
    def step(key, x, t, a):
        return jnp.sin(a * x) + jnp.cos(x + a) + straight_through(a) + jnp.stack([a, 1, 1]).max()

    def simulated(a):
        model = jaxips.Model(lambda key, a: 0.3, step, lambda x, t, a: x, 2, (a,))
        return jaxips.simulate(0, model, jaxips.Increment(1), 4).scores.mean()

    plain = lambda a: step(None, step(None, 0.3, 0, a), 1, a)
    slopes = lambda f: jax.jit(lambda a: (jax.grad(f)(a), jax.jacfwd(f)(a)))(1.0)
    np.testing.assert_allclose(slopes(simulated), slopes(plain), rtol=1e-5)


def test_a_step_may_ask_for_the_older_numbering_of_draws():
    def draws(key):
        with jax.threefry_partitionable(False):
            first, second = jax.random.split(key)
            return jax.random.bits(first, (3,)), jax.random.bits(second, (20,))

    key = jax.random.key(1)
    for each in (key, threefry.unrolled(key)):
        found = jax.jit(scalarize(draws))(each)
        jax.tree.map(np.testing.assert_array_equal, found, jax.jit(draws)(key))


def test_a_product_in_float16_does_not_overflow_on_the_way(cpu):
    x = jnp.array([[300, 300], [300, -300]], jnp.float16)
    assert jax.jit(scalarize(jnp.dot))(*x) == 0


def test_a_long_run_needs_no_implicit_promotion(precision):
    run = lambda: jaxips.simulate(
        0, jaxips.models.pmd_fiber(2), jaxips.Increment(1), reductions.LONG + 1
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(run).states.dtype == precision


@pytest.mark.parametrize("pick", [lambda x: x["a"], lambda x: x["b"][1]])
def test_a_score_in_the_state_saves_a_gather_and_keeps_the_weights(pick):
    init = lambda key: {"a": 1e4, "b": jnp.full(2, 1e4)}
    step = lambda key, x, t: jax.tree.map(lambda y: y + jax.random.normal(key, y.shape), x)

    def run(score):
        model = jaxips.Model(init, step, lambda x, t: score(x), 3)
        simulate = lambda: jaxips.simulate(0, model, jaxips.Increment([2, 1, 0.5]), 100)
        program = jax.jit(simulate).lower().compile()
        return program().log_weights, program.as_text().count(" gather(")

    (read, fewer), (fetched, more) = run(pick), run(lambda x: jnp.abs(pick(x)))
    assert fewer == more - 1
    np.testing.assert_allclose(read, fetched, atol=1e-5)
