import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import Increment, Level, Model, Potential, simulate, theory
from tests.stats import Z, assert_agrees

WALK, FIBRE = jaxips.models.gaussian_walk(), jaxips.models.pmd_fiber()
N = 20_000


def same(a, b):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, a, b)))


def test_the_same_key_gives_the_same_bits_in_any_form(precision):
    run = lambda key: simulate(key, WALK, Increment(0.8), N)
    first = run(jax.random.key(5))
    assert first.log_weights.dtype == precision
    for key in (5, np.int64(5), jax.random.PRNGKey(5), jax.random.key(5)):
        assert same(run(key), first)
    assert not same(run(6), first)
    assert not same(run(5 + 2**32), first)
    assert_agrees(first.probability(above=12), theory.walk_tail(12))


@pytest.mark.slow
def test_another_kind_of_key():
    run = simulate(jax.random.key(0, impl="rbg"), WALK, Increment(0.8), N)
    assert_agrees(run.probability(above=12), theory.walk_tail(12))


@pytest.mark.slow
def test_jit_and_vmap_over_keys_alpha_and_args(float64):
    def study(key, alpha, sigma):
        model = jaxips.models.pmd_fiber(sigma=sigma)
        run = simulate(key, model, Increment(alpha), 500, record=lambda r, t: r)
        p = run.probability(above=8 * sigma)
        path, mean = run.conditional(above=4 * sigma), run.expectation(lambda r: r)
        density = run.density(jnp.arange(1.0, 5.0))
        return p.value, p.interval(), p.reliable, mean.std_error, path.mean, density.value

    inputs = (
        jax.random.split(jax.random.key(0), 3),
        jnp.array([1.0, 2, 3]),
        jnp.array([0.5, 0.4, 0.6]),
    )
    batch = jax.jit(jax.vmap(study))(*inputs)
    for found, single in zip(
        jax.tree.leaves(batch), jax.tree.leaves(study(*(x[1] for x in inputs))), strict=True
    ):
        np.testing.assert_allclose(found[1], single, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_vmap_over_a_potential_itself():
    runs = jax.vmap(lambda p: simulate(0, WALK, p, N))(Increment(jnp.array([0.6, 0.9])))
    assert_agrees(runs.probability(above=12), theory.walk_tail(12), max_rel_error=0.05)


def test_new_values_do_not_recompile(compilations):
    def study(seed, alpha, sigma, above):
        run = simulate(seed, jaxips.models.pmd_fiber(sigma=sigma), Increment(alpha), N)
        return str(run.probability(above=above))

    study(0, 2.0, 0.5, 5.0)
    key = jax.random.key(2)
    compilations.clear()
    study(1, 3, 0.4, 4)
    study(key, np.float32(1), 1, np.float64(2))
    assert not compilations
    jax.jit(lambda x: x * 3.25)(1.0)
    assert compilations


def test_increment_and_level_do_not_share_a_program():
    assert not same(*(simulate(0, WALK, p, N).scores for p in (Increment(0.1), Level(0.1))))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize(
    "options",
    [{}, {"resampling": "residual", "ess_threshold": 0.5}, {"sampling": "rqmc"}],
)
def test_lowers_for_cuda_with_nothing_a_gpu_would_suffer(backend, options, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    model = dataclasses.replace(FIBRE, score=lambda *args: FIBRE.score(*args))  # A fresh trace.

    def study(key, alpha):
        run = simulate(key, model, Increment(alpha), 5000, **options)
        return run.probability(above=7).value, run.density(jnp.arange(8.0)).std_error

    text = jax.export.export(jax.jit(study), platforms=["cuda"])(
        jax.random.key(0), 2.0
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("callback|infeed|outfeed|is_host_transfer", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    if backend == "gpu" and not options:
        # The only scatter counts children, in whole numbers, and no branch waits on the host.
        assert text.count('"stablehlo.scatter"') == 1
        assert "jaxips_unrolled" not in text


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def peak(n_steps):
        model = jaxips.models.gaussian_walk(n_steps)
        run = jax.jit(lambda key: simulate(key, model, Increment(1), 10**6))
        sizes = run.lower(jax.random.key(0)).compile().memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    assert peak(1000) < 1.01 * peak(10) < 100 * 10**6


@pytest.mark.slow
def test_progress_bar_under_jit_and_vmap(capsys):
    run = lambda key: simulate(key, WALK, None, 10, progress=True).scores
    jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3)).block_until_ready()
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "15/15" in shown
    assert shown.count("\n") == 1


@pytest.mark.parametrize("n_particles", [2e4, np.int64(N), np.array(N)])
def test_sizes_as_people_write_them(n_particles):
    assert simulate(0, WALK, Increment(1), n_particles).scores.shape == (N,)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        *(({"n_particles": n}, "n_particles") for n in (0, -1, 2.5, "9", True, np.nan, None)),
        ({"key": 1.5}, "key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "key"),
        ({"model": jaxips.models.gaussian_walk}, "model"),
        ({"potential": 1.0}, "potential"),
        ({"potential": Increment(np.ones(14))}, r"alpha.*15 steps.*\(14,\)"),
        ({"potential": Level(np.ones((15, 1)))}, "beta"),
        ({"resampling": "best"}, "resampling"),
        ({"select_every": 0}, "select_every"),
        ({"ess_threshold": 500}, "ess_threshold"),
        ({"record": True}, "record"),
        ({"sampling": "sobol"}, "sampling"),
        ({"model": Model(abs, abs, abs, 1), "sampling": "rqmc"}, "UniformStep"),
        ({"n_particles": 10**11}, r"n_particles=100,000,000,000 needs about [\d.]+ TB"),
        (
            {"n_particles": 10**6, "record": lambda x, t: jnp.full(10**6, x)},
            r"with this record needs about [\d.]+ TB",
        ),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, name):
    arguments = {"key": 0, "model": WALK, "potential": Increment(1), "n_particles": 10}
    with pytest.raises((TypeError, ValueError), match=name):
        simulate(**arguments | changes)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: simulate(0, model, None, 1),
        lambda model: jaxips.sweep(0, model, [None], 1),
        lambda model: simulate(0, jaxips.ExternalModel(min, min, min, model.n_steps), None, 1),
        lambda model: jaxips.estimate(0, model, above=1),
        lambda model: jaxips.tune(0, model, above=1, method="steering"),
        lambda model: jaxips.quantile(0, model, 1e-6),
    ],
)
def test_a_chain_too_long_for_the_memory_is_refused_with_its_size(call):
    with pytest.raises(MemoryError, match=r"n_steps=1,000,000,000,000 needs about 49 TB"):
        call(Model(lambda key: 0.0, lambda key, x, t: x, lambda x, t: x, 10**12))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda run: run.probability(above=2, below=2), "above must be less than below"),
        (lambda run: run.probability(above=np.nan), "above must not be NaN"),
        (lambda run: run.probability(below=[1, np.nan]), "below must not be NaN"),
        (lambda run: run.probability(above=[1, 2], below=[3, 4, 5]), "shape"),
        (lambda run: run.probability(), "above=, below="),
        (lambda run: run.probability(above=1).interval(95), "level"),
        (lambda run: run.density([0, 2, 1]), "edges must increase"),
        (lambda run: run.density(30), "edges"),
        (lambda run: run.conditional(above=1), "record="),
        (lambda run: Increment(np.nan), "alpha must not be NaN"),
        (lambda run: Level(np.inf), "beta must be finite"),
    ],
)
def test_bad_events_are_refused_by_name(call, name):
    with pytest.raises(ValueError, match=name):
        call(simulate(0, WALK, Increment(1), N))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["increment", "level", "general"])
def test_offsets_of_ten_thousand_change_nothing(kind):
    model = Model(
        lambda key, c: 0.0,
        lambda key, x, t, c: x + jax.random.normal(key),
        lambda x, t, c: x + c,
        15,
    )
    log_weight = lambda parent, x, t, c: 0.7 * (x - parent) + c
    for offset in (1e4, -1e4):
        potential = {"increment": Increment(0.7), "level": Level(0.07)}.get(kind)
        potential = potential or Potential(log_weight, (offset,))
        run = simulate(0, dataclasses.replace(model, args=(offset,)), potential, 2e5)
        assert_agrees(run.probability(above=10 + offset), theory.walk_tail(10))


def test_extinction_is_an_unreliable_zero():
    run = simulate(0, WALK, Potential(lambda parent, x, t: jnp.where(t == 3, -jnp.inf, 0)), 50)
    p = run.probability(above=0)
    assert run.status == jaxips.Status.EXTINCT
    assert (p.value, p.std_error, p.reliable) == (0, 0, False)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((run, p, p.interval())))
    assert "killed every particle" in str(p)
    assert "EXTINCT" in str(run)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_probability_below_the_range_of_float32():
    run = simulate(0, jaxips.models.gaussian_walk(100), Increment(1.5), 5e5)
    for p in (run.probability(above=150), jax.jit(lambda run: run.probability(above=150))(run)):
        assert 0 < p.rel_error < 0.08
        assert abs(p.log_value - stats.norm.logsf(15)) < Z * p.rel_error
        assert re.match(r"Estimate: [34]\.\d+e-51 ± .*\[[234]\.\d+e-51, [345]\.\d+e-51\]", str(p))
