"""The checks that a steered simulator is the simulator, each also shown a fault put in for it."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxips
from experiments.studies import numpy_programs
from experiments.studies.costly import chain
from jaxips.engine.generator import fed as fed_module
from jaxips.engine.generator import layout, quantiles, rows, steered
from jaxips.engine.generator.proof import _agrees
from jaxips.engine.generator.quantiles import QUANTILES
from tests.engine.simulators import external_walk
from tests.stats import assert_agrees
from tests.steering.test_external_generator import LAWS, fed
from tests.steering.test_external_runs import shifting, survey

tail = stats.norm.sf


@pytest.fixture
def rounded_chances(monkeypatch):
    """The binomial law goes by 1 − p, which is 1 for a small enough p."""
    monkeypatch.setattr(quantiles, "beta_above", lambda a, b, p: special.betainc(b, a, 1 - p))
    _agrees.cache_clear()
    yield
    _agrees.cache_clear()


def test_a_binomial_law_of_very_many_trials():
    model = external_walk(1, lambda rng, x, t: rng.binomial(10**18, 1e-18))
    z = np.array([-2, -0.5, -0.2, 0.5, 3, 7])
    assert (quantiles.binomial(z, 10**18, 1e-18) == stats.poisson.isf(tail(z), 1)).all()
    if np.random.default_rng(0).binomial(10**18, 1e-18, 100).any():  # NumPy 2.0 gives only zeros.
        answer = jaxips.estimate(0, model, above=9)
        assert answer.reliable
        assert_agrees(answer, stats.poisson.sf(8, 1), max_rel_error=0.05)


def test_a_law_that_is_wrong_at_its_parameters_is_left_alone(rounded_chances):
    assert quantiles.binomial(-0.2, 10**18, 1e-18) == 0  # It should be 1.
    model = external_walk(1, lambda rng, x, t: -rng.binomial(10**18, 1e-18) + rng.normal())
    assert survey(model).draws.left_alone == ("draw 1 of step, rng.binomial",)
    counts = np.random.default_rng(0).binomial(10**18, 1e-18, 10**6)
    run = jaxips.simulate(0, model, shifting(model, 3), 8192)
    assert_agrees(run.probability(above=3), tail(3 + counts).mean())


def test_a_wrong_law_that_no_survey_met_is_left_alone_where_it_is_met(rounded_chances):
    rng = fed([50, 50], "binomial")
    assert rng.binomial([10, 10**18], [0.5, 1e-18]).max() < 10 and not rng.tape.fed_all
    assert fed(50, "binomial").binomial(10, 0.5) == 10


@pytest.mark.parametrize("name", LAWS)
def test_a_slightly_wrong_law_of_any_sampler_is_left_alone(name, monkeypatch):
    def is_steered():
        rng = fed(0.0, name)
        getattr(rng, name)(*LAWS[name][0])
        return rng.tape.fed_all

    assert is_steered()
    right = QUANTILES[name]
    monkeypatch.setitem(QUANTILES, name, lambda z, *args, **more: right(z + 0.15, *args, **more))
    assert not is_steered()


@pytest.mark.parametrize(
    ("name", "args", "law"),
    [
        ("poisson", (1e9,), stats.poisson(1e9)),
        ("binomial", (10**10, 0.2), stats.binom(10**10, 0.2)),
        ("negative_binomial", (1e9, 0.3), stats.nbinom(1e9, 0.3)),
        ("negative_binomial", (2.5, 1e-9), stats.nbinom(2.5, 1e-9)),
    ],
)
def test_the_tails_of_wide_laws_of_counts(name, args, law):
    z = np.array([-4.0, -1, 2, 4])
    for k in (QUANTILES[name](z, *args), [QUANTILES[name](each, *args) for each in z.tolist()]):
        np.testing.assert_allclose(law.cdf(k), special.ndtr(z), rtol=3e-4)


def redrawing(rng, x, t):
    z = rng.normal(size=len(x))
    while (is_out := abs(z) >= 3).any():
        z[is_out] = rng.normal(size=is_out.sum())
    return x + z


def truncated_sum_above(level):
    """Of ten normals within ±3, by convolution on a grid."""
    width = 0.005
    chances = np.diff(special.ndtr(np.linspace(-3, 3, 1201))) / (1 - 2 * tail(3))
    total = np.fft.irfft(np.fft.rfft(chances, 2**14) ** 10)
    sums = -30 + width * (np.arange(2**14) + 5)
    return total @ np.clip((sums - level) / width + 0.5, 0, 1)


@pytest.mark.slow
def test_a_batch_that_draws_again_on_a_shrinking_array():
    answer = jaxips.estimate(0, chain(redrawing, 10), above=13)
    assert answer.reliable
    assert_agrees(answer, truncated_sum_above(13), max_rel_error=0.05)


def backwards_if_large(rng, x, t):
    """No survey has so large a batch."""
    z = rng.normal(size=len(x))
    return x + (z[::-1] if len(x) > 6 else z)


def by_rank_far_out(rng, x, t):
    """Those beyond 3, which no survey's usual paths are, take their numbers in order of rank."""
    z, far = rng.normal(size=len(x)), np.flatnonzero(x > 3)
    z[far] = z[far[np.argsort(x[far])]]
    return x + z


@pytest.mark.parametrize("step", [backwards_if_large, by_rank_far_out])
def test_rows_that_take_each_others_numbers(step, monkeypatch):
    model = chain(step, 2)
    run = lambda: jaxips.simulate(0, model, shifting(model, 3.5), 4096).probability(above=7)
    assert_agrees(run(), tail(7 / math.sqrt(2)), max_rel_error=0.05)
    monkeypatch.setattr(rows, "own_their_numbers", lambda *args: (True, 0))
    assert run().value > 3 * tail(7 / math.sqrt(2))


def test_rows_whose_wrong_numbers_often_give_the_right_state():
    sizes = []
    step = lambda rng, x, t: sizes.append(len(x)) or np.sign(backwards_if_large(rng, x, t))
    model = chain(step, 1)
    plan = shifting(model, 0.1)
    for key in range(12):
        jaxips.simulate(key, model, plan, 256)
        assert sizes[-256:] == [1] * 256


def test_a_scout_sees_it_too_and_counts_its_checks():
    steps = []
    model = chain(lambda rng, x, t: steps.append(len(x)) or backwards_if_large(rng, x, t), 2)
    answer = jaxips.estimate(0, model, above=7)
    assert answer.reliable and answer.method == "steering"
    assert_agrees(answer, tail(7 / math.sqrt(2)), max_rel_error=0.05)
    assert answer.model_steps == sum(steps) < 10_000


def test_a_shrinking_array_is_caught_though_it_passes_for_regular(monkeypatch):
    for module in (layout, steered):
        monkeypatch.setattr(module, "is_regular", lambda sites: True)
    sizes = []
    model = chain(lambda rng, x, t: sizes.append(len(x)) or redrawing(rng, x, t), 1)
    run = jaxips.simulate(0, model, shifting(model, 2.7), 4096)
    assert sizes[-4097:] == [4096] + [1] * 4096
    exact = (tail(2.5) - tail(3)) / (1 - 2 * tail(3))
    assert_agrees(run.probability(above=2.5), exact, max_rel_error=0.25)


def test_an_adaptive_solver_keeps_its_batches():
    sizes = []

    def step(rng, x, t):
        sizes.append(len(x))
        kicked = x + rng.normal(size=len(x))
        return integrate.solve_ivp(lambda t, y: np.sin(y), (0, 1), kicked, rtol=1e-6).y[:, -1]

    model = chain(step, 2)
    plan = shifting(model, 1)
    sizes.clear()
    jaxips.simulate(0, model, plan, 1024)
    assert sum(sizes) < 1.03 * 2048


def test_a_sample_of_generated_programs(precision):
    first = 0 if precision == "float32" else 15
    counts, wrong = numpy_programs.study(range(first, first + 15))
    assert not wrong and counts["programs agree"] >= 8


def test_negative_control_the_study_sees_a_wrong_law_and_a_wrong_row(rounded_chances, monkeypatch):
    monkeypatch.setattr(fed_module, "has_numpys_law", lambda *args: True)
    draw = numpy_programs.Draw("binomial", (10**18, 1e-18), {})
    assert numpy_programs.draw_agrees(draw, 0) is False
    part = numpy_programs.in_blocks, numpy_programs.Draw("normal", (0, 1), {})
    program = numpy_programs.Program([part], batched=True)
    assert numpy_programs.program_agrees(program, 0)
    monkeypatch.setattr(rows, "own_their_numbers", lambda *args: (True, 0))
    assert numpy_programs.program_agrees(program, 0, 1024) is False


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("draw", "level"),
    [
        (lambda rng, n: rng.random(n, np.float32), 29),
        (lambda rng, n: rng.random(n), 68),
        (lambda rng, n: rng.random(n).astype(np.float32), 29),
    ],
)
def test_a_tail_that_rounding_has_cut_is_not_reliable(draw, level):
    model = chain(lambda rng, x, t: x - np.log(1 - draw(rng, len(x))), 2)
    answer = jaxips.estimate(0, model, above=level, max_model_steps=2e5)
    assert not answer.reliable and "Rounding cuts the tail" in str(answer)


def test_an_event_of_the_last_few_floats_below_1_is_not_reliable():
    answer = jaxips.estimate(0, chain(lambda rng, x, t: 1 - rng.random(len(x)), 1), below=1.2e-16)
    assert not answer.reliable and "Rounding cuts the tail" in str(answer)


@pytest.mark.parametrize(("dtype", "level"), [(np.float64, 29), (np.float32, 12)])
def test_the_same_tail_short_of_the_cut_is_right(dtype, level):
    model = chain(lambda rng, x, t: x - np.log(1 - rng.random(len(x), dtype)), 2)
    answer = jaxips.estimate(0, model, above=level)
    assert answer.reliable
    assert_agrees(answer, stats.gamma.sf(level, 2), max_rel_error=0.05)
