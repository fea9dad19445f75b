"""What a steered answer tells, and everywhere that its plan can go."""

import dataclasses
import functools
import math
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.chains import sum_of
from jaxips import Increment, plot, simulate
from jaxips.engine.checkpoints import slices
from jaxips.potentials.warps import GRID
from tests.engine.simulators import assert_same
from tests.engine.test_checkpoints import jax_steps  # noqa: F401
from tests.stats import Z, assert_agrees
from tests.steering.plans import as_read, assert_chance, shifting
from tests.steering.two_ways import EDGES, EXACT, LEAN, LEVEL, MODEL, STEPS, estimate, position

N, slow = 2**14, pytest.mark.slow
SHARES = stats.norm.sf(EDGES) / EXACT
ENDS = math.sqrt(STEPS) * stats.norm.pdf(EDGES) / stats.norm.sf(EDGES) * [1, -1]  # Mean, by way.
BY_HAND = shifting(as_read(MODEL), 2.5, -2.7)


@functools.cache
def answer_by(method):
    return estimate(method=method)


def assert_tells_the_ways(answer):
    assert answer.method == "steering" and answer.reliable, answer
    assert_agrees(answer, EXACT, max_rel_error=answer.target_rel_error)
    assert len(answer.ways) == 2
    for way, share, end in zip(answer.ways, SHARES, ENDS, strict=True):
        families = share * answer.effective_families
        assert abs(way.share - share) < Z * share * (1 - share) / math.sqrt(families * (1 - share))
        # Given its end, a walk is a bridge, whose spread is at most 1 here.
        np.testing.assert_allclose(way.path, np.linspace(0, end, STEPS + 1), atol=Z / families**0.5)
    assert_agrees(answer.shortfall, SHARES @ (ENDS * [1, -LEAN]), max_rel_error=0.01)


def test_the_default_steers_and_tells_the_ways_and_the_shortfall():
    answer = answer_by("auto")
    assert_tells_the_ways(answer)
    assert re.search(r"steering; 2 ways: [\d.]+%, [\d.]+%", str(answer))
    assert answer.potential.kind == "steering, 2 ways"
    assert 0 < answer.potential.model_steps < answer.model_steps


def test_the_walk_at_1e_12_is_cheap():
    answer = jaxips.estimate(0, jaxips.models.gaussian_walk(), above=27.25, method="steering")
    assert answer.reliable
    assert_agrees(answer, jaxips.theory.walk_tail(27.25), max_rel_error=0.05)
    assert answer.model_steps <= 2e5
    assert (answer.model_steps - answer.potential.model_steps) / 15 * answer.rel_error**2 < 12


def test_the_plot_of_the_ways():
    answer, ax = answer_by("auto"), plt.subplots()[1]
    assert plot.ways(answer, ax=ax) is ax
    for line, way in zip(ax.lines, answer.ways, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), way.path)
        assert float(line.get_label().rstrip("%")) == pytest.approx(100 * way.share, rel=0.01)
    assert ax.lines[0].get_linewidth() > ax.lines[1].get_linewidth()
    assert (
        plot.ways(answer, max_ways=1).get_legend().get_texts()[-1].get_text().startswith("1 more")
    )
    bare = tuple(dataclasses.replace(way, path=None) for way in answer.ways)
    for ways, message in (((), "no particle hit"), (bare, "record=")):
        with pytest.raises(ValueError, match=message):
            plot.ways(dataclasses.replace(answer, ways=ways))
    plt.close("all")


@slow
@pytest.mark.parametrize("method", ["auto", "selection"])
def test_a_program_from_before_there_was_a_choice_works_with_either_method(method, tmp_path):
    walk, exact = jaxips.models.gaussian_walk(), jaxips.theory.walk_tail(15)
    answer = jaxips.estimate(0, walk, above=15, record=position, method=method)
    assert answer.method == method.replace("auto", "steering")
    assert answer.ways[0].share > 0.99
    assert_agrees(answer.shortfall, 15**0.5 * stats.norm.pdf(15**0.5) / exact)
    jaxips.save(tmp_path / "answer.npz", answer)
    loaded = jaxips.load(tmp_path / "answer.npz")
    assert str(loaded) == str(answer)

    potential, run = loaded.potential, loaded.run
    assert 0 < potential.variance < 200 and potential.model_steps > 0
    assert potential.kind in str(potential) and potential.features is None
    plot.density(run.density(np.arange(15.0, 20)))
    plot.conditional(run.conditional(above=15), n_paths=3)
    plot.tail(run, np.arange(15.0, 20))
    plot.genealogy(run)
    plot.diagnostics(run)
    plot.ways(loaded)
    plt.close("all")
    assert_agrees(simulate(1, walk, potential, 50_000).probability(above=15), exact)
    swept = jaxips.sweep(2, walk, [potential, Increment(1)], 50_000)
    assert_agrees(swept.probability(above=15), exact)
    assert_agrees(
        swept.stitch([14.0, 15.0]), jaxips.theory.walk_tail(14) - exact, max_rel_error=0.1
    )
    again = jaxips.estimate(3, walk, above=15, potential=potential)
    assert again.reliable and again.method == answer.method
    assert_agrees(again, exact, max_rel_error=0.05)


def test_a_stored_answer_opens_and_its_plan_still_works(tmp_path):
    answer = jaxips.load(Path(__file__).parents[1] / "data" / "steered-answer-format-1.npz")
    assert_tells_the_ways(answer)
    run = simulate(0, MODEL, answer.potential, N)
    assert_chance(run, run.scores >= LEVEL, EXACT)


def test_the_weights_undo_the_spread_and_the_warp_of_a_plan_that_was_saved(tmp_path):
    knots = (GRID + 0.3 * np.sin(GRID))[None].astype(np.float32)
    plan = shifting(as_read(MODEL), 2.3, -2.5, spread=1.1)
    jaxips.save(tmp_path / "plan.npz", dataclasses.replace(plan, _knots=knots))
    run = simulate(0, MODEL, jaxips.load(tmp_path / "plan.npz"), 2 * N)
    assert_chance(run, run.scores >= LEVEL, EXACT)


@slow
def test_a_plan_under_jit_and_vmap_over_keys_and_args():
    def study(key, sigma, plan):
        run = simulate(key, dataclasses.replace(MODEL, args=(sigma,)), plan, N)
        return run.probability(above=LEVEL)

    keys, sigmas = jax.random.split(jax.random.key(0)), np.array([1.0, 1.1])
    found = jax.jit(jax.vmap(study, (0, 0, None)))(keys, sigmas, BY_HAND)
    assert_agrees(found, stats.norm.sf(EDGES / sigmas[:, None]).sum(1))


@slow
def test_a_steered_run_resumes_and_refuses_another_plan(tmp_path, monkeypatch, jax_steps):  # noqa: F811
    call = lambda plan, **options: simulate(0, MODEL, plan, N, **options)
    save = slices._save

    def save_and_stop(file, t, *rest):
        save(file, t, *rest)
        if t == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(slices, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(slices, "_save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        call(BY_HAND, checkpoint=tmp_path)
    assert_same(call(BY_HAND, checkpoint=tmp_path), call(BY_HAND), rounding=1e-4)
    assert jax_steps == list(range(STEPS))
    with pytest.raises(ValueError, match="potential was SteeringPlan"):
        call(shifting(as_read(MODEL), 2.5, -2.6), checkpoint=tmp_path)


@slow
def test_a_steered_estimate_is_read_back_and_refuses_another_method(tmp_path, jax_steps):  # noqa: F811
    first = estimate(checkpoint=tmp_path)
    assert first.value == pytest.approx(answer_by("auto").value, rel=1e-4)
    assert jax_steps
    jax_steps.clear()
    assert estimate(checkpoint=tmp_path).value == first.value
    assert not jax_steps
    with pytest.raises(ValueError, match="was auto and is now selection"):
        estimate(checkpoint=tmp_path, method="selection")


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_plan_lowers_for_cuda_with_nothing_a_gpu_would_suffer(backend, monkeypatch):
    def draw(key):
        keys = jax.random.split(key, 3)
        count = jax.random.poisson(keys[0], 2.0)
        return count + jax.random.gamma(keys[1], 2.0) + jax.random.normal(keys[2], (40,)).sum()

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    model = sum_of(draw, 3)
    study = lambda key, plan: simulate(key, model, plan, 5000).probability(above=7).value
    inputs = jax.random.key(0), shifting(as_read(model), 0.1, 0.2)
    text = jax.export.export(jax.jit(study), platforms=["cuda"])(*inputs).mlir_module()
    assert not re.search("callback|infeed|outfeed|is_host_transfer", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@slow
def test_memory_does_not_grow_with_the_number_of_draws():
    def peak(n_steps):
        model = dataclasses.replace(MODEL, n_steps=n_steps)
        plan = shifting(as_read(model), 0.1, -0.1)
        run = jax.jit(lambda key, plan: jaxips.simulate(key, model, plan, 10**6))
        sizes = run.lower(jax.random.key(0), plan).compile().memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    assert peak(1000) < 1.01 * peak(10) < 100 * 10**6


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (dataclasses.replace(MODEL, n_steps=5), {}, "n_steps=4, and the model has n_steps=5"),
        (sum_of(jax.random.exponential, STEPS), {}, "step draws normal, and .* draws exponential"),
        (sum_of(lambda key: jax.random.normal(key, (2,))[0], STEPS), {}, r"draws normal\[2\]"),
        (
            dataclasses.replace(MODEL, init=lambda key, sigma: jax.random.normal(key)),
            {},
            "init draws nothing, and .* draws normal",
        ),
        (
            sum_of(lambda key: jax.random.normal(key) + jax.random.normal(key), STEPS),
            {},
            "draws normal; normal",
        ),
        (jaxips.models.gaussian_walk(STEPS), {"sampling": "rqmc"}, 'sampling="random"'),
        (
            jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: rng.gamma(2), position, STEPS),
            {},
            "steering plan",
        ),
    ],
)
def test_a_plan_for_other_draws_is_refused_by_name(model, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(0, model, BY_HAND, 16, **options)
