"""`sensitivity=` and `log_probability`."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.sensitivity_problems import NAMED, generated, position, zero
from jaxips.cli import main
from jaxips.engine.traced.pullback import smooth_leaves
from jaxips.methods.sensitivity import pathwise
from jaxips.methods.sensitivity.of_answer import AnswerProbe
from jaxips.methods.sensitivity.readings import Reading, is_strained
from tests.methods.numpy_models import affine, hazard, one_step
from tests.stats import Z

AFFINE = one_step(affine, 0.0, 1.0)


def assert_slopes(result, exact, most=0.06):
    """Within Z standard errors, which must be at most this share of each derivative."""
    flat = lambda tree: np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
    value, error = flat(result.sensitivity.value), flat(result.sensitivity.std_error)
    assert result.reliable, result
    assert np.all(error <= most * np.abs(exact)), f"too noisy to test: {result}"
    assert np.all(abs(value - exact) <= Z * error), f"{result}\nexact: {exact}"


@pytest.fixture(scope="module")
def answer():
    return jaxips.estimate(0, AFFINE, above=5, sensitivity=True)


def test_a_mean_and_a_spread(answer):
    assert_slopes(answer, [hazard(5), 5 * hazard(5)])
    with pytest.raises(AssertionError):  # The slope of P over a whole step, which is 25% more.
        assert_slopes(answer, np.sinh(1.2) / 1.2 * np.array([hazard(5), 5 * hazard(5)]))
    assert "d log / d args[1] = " in str(answer)


def test_the_value_is_that_of_a_plain_call(answer):
    plain = jaxips.estimate(0, AFFINE, above=5)
    assert (plain.value, plain.sensitivity) == (answer.value, None)
    unsharpened = plain.potential.model_steps + 400 * 5.7  # With the variance of a plain shift.
    assert plain.model_steps < answer.model_steps < 5 * unsharpened


def test_a_prefix_picks_leaves_and_the_rest_are_none():
    score = lambda z, tree, name, n: tree["a"] + tree["b"].sum() + z[0]
    model = one_step(score, {"a": 0.0, "b": np.zeros(1)}, "name", 3)
    picked = ({"a": False, "b": True}, True, True)
    result = jaxips.estimate(0, model, below=-4, sensitivity=picked)
    tree, *rest = result.sensitivity.value
    assert (tree["a"], tree["b"].shape, rest) == (None, (1,), [None, None])
    assert_slopes(result, [-hazard(4)])


def test_a_comparison_with_a_discrete_score():
    """P = p, whose logarithm bends so much that the first step would be 12% off."""
    model = one_step(lambda z, p: 1.0 * (stats.norm.cdf(z[0]) < p), 1e-3)
    assert_slopes(jaxips.estimate(0, model, above=0.5, sensitivity=True), [1e3], most=0.08)


@pytest.mark.slow
def test_a_step_does_not_take_a_weak_chance_below_zero():
    problem = generated(2022)[1]
    found = problem.solve(2022).sensitivity
    assert abs(found.value[0] - problem.exact()[0]) < Z * found.std_error[0] < problem.exact()[0]


def test_a_common_event():
    assert_slopes(jaxips.estimate(0, AFFINE, above=0.5, sensitivity=(True, False)), [hazard(0.5)])


def started(key, start, rate):
    return start


def counts(key, x, t, start, rate):
    return x + jax.random.bernoulli(key, rate)


@pytest.mark.slow
def test_a_law_under_selection():
    model = jaxips.Model(started, counts, position, 12, (0.0, 0.2))
    options = {"potential": jaxips.Increment(2.0), "sensitivity": (False, True)}
    exact = 12 * stats.binom.pmf(8, 11, 0.2) / stats.binom.sf(8, 12, 0.2)
    assert_slopes(jaxips.estimate(0, model, above=8.5, **options), [exact])


def test_an_idle_parameter_gives_a_zero_that_is_not_silent():
    result = jaxips.estimate(0, one_step(lambda z, a: z[0], 2.0), above=4, sensitivity=True)
    assert result.reliable
    assert result.sensitivity.value[0] == 0 < result.sensitivity.std_error[0]
    assert "moved no path in or out" in str(result)


@pytest.mark.parametrize(
    ("score", "at", "reason"),
    [
        (lambda z, a: z[0] + 0.2 * np.floor(a), 2.0, "changes by jumps"),
        (lambda z, a: z[0] + 0.2 * np.floor(a), 2.5, "changes by jumps"),
        (lambda z, a: z[0] + (a**0.5 if a >= 0 else np.nan), 0.0, "fails when a parameter moves"),
    ],
)
def test_what_has_no_derivative_is_flagged(score, at, reason):
    result = jaxips.estimate(0, one_step(score, at), above=5, sensitivity=True)
    assert reason in " ".join(result.reasons)
    assert str(result).endswith("; NOT reliable")


def test_the_error_at_a_kink_spans_both_slopes():
    model = one_step(lambda z, a: z[0] + max(a, 0), 0.0)
    found = jaxips.estimate(0, model, above=5, sensitivity=True).sensitivity
    assert max(abs(found.value[0] - np.array([0, hazard(5)]))) < 3 * found.std_error[0]


def test_a_plan_that_does_not_serve_nearby_gives_way_to_new_estimates(monkeypatch):
    shares = np.full(1000, 1e-3)
    gains_few = np.append(shares[:-1], 0.5)
    centre = Reading(0, shares, shares, True)
    assert is_strained(Reading(np.log(1.499), gains_few / 1.499, shares, True), centre)
    assert not is_strained(Reading(1, shares, shares, True), centre)
    reading = AnswerProbe._reading
    doubted = lambda self, runs: reading(self, runs)._replace(is_sound=False, log_value=-14)
    unsound = lambda self, runs: (doubted if len(runs) > 3 else reading)(self, runs)
    monkeypatch.setattr(AnswerProbe, "_reading", unsound)
    assert_slopes(jaxips.estimate(0, AFFINE, above=5, sensitivity=(True, False)), [hazard(5)])


def test_the_budget_holds_and_its_end_is_flagged():
    model = one_step(lambda z, a: z[0] + a.sum(), np.zeros(30))
    result = jaxips.estimate(0, model, above=4, sensitivity=True, max_model_steps=12_000)
    assert result.model_steps <= 12_000
    assert np.isnan(result.sensitivity.value[0][-1])
    assert "before every derivative" in " ".join(result.reasons)


def test_a_checkpoint_resumes_with_few_new_calls(answer, tmp_path):
    calls = []
    model = one_step(lambda z, *args: calls.append(z.size) or affine(z, *args), 0.0, 1.0)
    ask = lambda: jaxips.estimate(0, model, above=5, sensitivity=(True, False), checkpoint=tmp_path)
    first, n = ask(), sum(calls)
    assert ask().sensitivity.value == first.sensitivity.value
    assert sum(calls) - n < n / 4


@pytest.mark.parametrize(
    ("args", "asked", "message"),
    [
        ((0, 1), True, "write 1.0 in place of 1"),
        ((0.0, 1.0), (True,), "one entry for each of the model's 2 args"),
        ((0.0, 1.0), "all", "must be True, False"),
        ((np.inf, 1.0), True, "infinite or NaN"),
    ],
)
def test_bad_requests(args, asked, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxips.estimate(0, one_step(affine, *args), above=5, sensitivity=asked)


def every_route(key, x, t, plain, clipped, compared, counted, late, unseen, name):
    y, flag = x
    y += plain * jax.random.normal(key) + jax.nn.relu(jnp.clip(clipped, 0, 1)) + flag[0]
    y += (jax.random.uniform(key) < compared) + jax.random.poisson(key, counted)
    _, late = jax.lax.scan(lambda c, _: ((c[1], late), jnp.floor(c[0])), (0.0, 0.0), length=3)
    return y, (late.sum(), unseen > 0)


def test_leaves_that_reach_the_score_by_a_jump_are_told_from_the_rest():
    start, args = lambda key, *args: (0.0, (0.0, False)), (*[0.5] * 6, "name")
    model = jaxips.Model(start, every_route, lambda x, t, *args: x[0], 3, args)
    assert smooth_leaves(model, jax.random.key(0)) == {0, 1, 5}


SPREADS = np.linspace(0.5, 1.5, 200).reshape(4, 50)
LENGTH = np.linalg.norm(SPREADS)


def weighted(key, x, t, spreads, cut):
    """A coin decides whether a path counts at all, so `cut` has no pathwise derivative."""
    noise, coin = jax.random.split(key)
    lost = (t == 0) & (jax.random.uniform(coin) > cut)
    return x + spreads[t] @ jax.random.normal(noise, (50,)) - 1000 * lost


@pytest.mark.slow
def test_many_smooth_parameters_share_a_gradient_and_a_rough_one_gets_a_difference():
    model = jaxips.Model(zero, weighted, position, 4, (SPREADS, 0.7))
    result = jaxips.estimate(0, model, above=4 * LENGTH, sensitivity=True)
    found, exact = result.sensitivity, 4 * hazard(4) * SPREADS / LENGTH**2
    assert result.reliable
    assert not found.step[0].any()
    assert np.mean(abs(found.value[0] - exact) < 2 * found.std_error[0]) > 0.88
    assert np.linalg.norm(found.value[0] - exact) < 0.2 * np.linalg.norm(exact)
    assert abs(found.value[1] - 1 / 0.7) < Z * found.std_error[1] < 0.5 / 0.7


@jax.custom_jvp
def lying(x):
    return x


lying.defjvp(lambda values, tangents: (values[0], 3 * tangents[0]))


@pytest.mark.slow
def test_a_wrong_gradient_is_caught_by_the_difference_along_it(monkeypatch):
    step = lambda key, x, t, means: lying(means.sum()) + jax.random.normal(key)
    found, gradient = [], pathwise.gradient
    monkeypatch.setattr(pathwise, "gradient", lambda *xs: found.append(gradient(*xs)) or found[0])
    model = jaxips.Model(zero, step, position, 1, (np.zeros(5),))
    assert_slopes(jaxips.estimate(0, model, above=4, sensitivity=True), [hazard(4)] * 5)
    assert found[0].value.mean() > 2 * hazard(4)


def test_log_probability_under_grad(answer):
    loss = lambda mean, spread: jaxips.log_probability(0, one_step(affine, mean, spread), above=5)
    value, slope = jax.value_and_grad(lambda x: 2 * loss(0.0, x**2))(1.0)
    assert value == pytest.approx(2 * answer.log_value) == 2 * loss(0.0, 1.0)
    assert slope == pytest.approx(4 * 5 * hazard(5), rel=Z * 0.05)
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(loss)(0.0, 1.0)


def test_log_probability_refuses_what_it_cannot_vouch_for():
    stair = lambda a: one_step(lambda z, a: z[0] + np.floor(a), a)
    with pytest.raises(RuntimeError, match="changes by jumps"):
        jax.grad(lambda a: jaxips.log_probability(0, stair(a), above=5))(1.0)

    def closes_over(mean):
        step = lambda key, x, t: mean + jax.random.normal(key)
        return jaxips.log_probability(0, jaxips.Model(zero, step, position, 1), above=3)

    with pytest.raises(TypeError, match="not among its args"):
        jax.grad(closes_over)(0.0)


def gamble(rng, x, t, p):
    return np.maximum(x + np.where(rng.random(len(x)) < p, 1, -1), 0)


GAMBLER = jaxips.ExternalModel(
    lambda rng, n, p: np.ones(n), gamble, position, 1000, (0.3,), batched=True
)


def slope_of(log_value):
    return (log_value(0.3 + 1e-6) - log_value(0.3 - 1e-6)) / 2e-6


@pytest.mark.slow
def test_a_first_passage():
    options = {"stop": lambda x, t: x <= 0, "sensitivity": True, "rel_error": 0.1}
    result = jaxips.first_passage(0, GAMBLER, above=7, **options)
    exact = slope_of(lambda p: np.log((1 / p - 2) / ((1 / p - 1) ** 7 - 1)))
    assert_slopes(result, [exact], most=0.1)
    assert "d log / d args[0]" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "method"), [(3, "direct"), (10, "splitting")])
def test_a_mean_time(level, method):
    model = NAMED["the arrivals of a queue, for its mean time"].model
    options = {"home": lambda x, t: x[0] == 0, "clock": lambda x: x[1], "rel_error": 0.1}
    result = jaxips.mean_passage_time(0, model, above=level, sensitivity=True, **options)
    log_time = lambda rate: np.log(np.cumsum((rate + 0.2) ** -np.arange(1.0, level + 1)).sum())
    assert result.method == method
    assert_slopes(result, [slope_of(log_time)], most=0.11)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    file = tmp_path / "shifted.py"
    file.write_text("from tests.methods.test_sensitivity import AFFINE")
    words = [f"{file}:AFFINE", "--sensitivity", "--no-cache"]
    monkeypatch.setattr(jax.config, "update", lambda *setting: None)
    assert main([*words, "--above", "5", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    first = record["sensitivity"][0]
    assert first["name"] == "args[0]"
    assert abs(first["value"] - hazard(5)) < Z * first["std_error"] < 1.3
    assert record["drivers"] == [{"name": "rng.standard_normal, call 1 in step", "share": 1}]
    with pytest.raises(SystemExit):
        main([*words, "--quantile", "1e-3"])
