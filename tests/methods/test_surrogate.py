"""Answers in a few hundred calls, whose error bar does not rest on the stand-in being right."""

import math

import numpy as np
import pytest
from scipy import special

import jaxips
from experiments.studies.few_call_problems import generated
from experiments.studies.few_calls import counted
from experiments.studies.public_problems import one_step_external
from jaxips.methods.surrogate import correct, regression
from tests.stats import Z, assert_agrees

pytestmark = pytest.mark.slow
EXACT = special.ndtr(-4)


def of(step, *args):
    return jaxips.ExternalModel(lambda rng, *args: 0.0, step, lambda x, t, *args: x, 1, args)


def plane(rng, x, t, level=4.0):
    return rng.normal(size=2).sum() / math.sqrt(2) - level


def test_several_ways_take_a_few_hundred_calls_as_the_model_counts_them():
    found = counted(one_step_external()["four-branch"], 0)
    assert found.reliable and found.errors_off < Z and found.rel_error <= 0.05
    assert found.steps <= 400


@pytest.mark.parametrize("seed", [2, 4, 9], ids=["kink", "jump", "count"])
def test_a_score_need_not_be_smooth(seed):
    model, event, exact, _ = generated(seed)[1]
    answer = jaxips.estimate(0, model, **event, method="surrogate")
    assert answer.reliable
    assert_agrees(answer, exact, max_rel_error=0.05)


def test_a_small_budget_picks_it_and_the_answer_says_what_it_rests_on(tmp_path):
    answer = jaxips.estimate(0, of(plane), above=0, max_model_steps=300)
    assert answer.method == "surrogate" and answer.model_steps <= 300 and answer.reliable
    assert_agrees(answer, EXACT, max_rel_error=0.05)
    assert "narrow" in str(answer)
    jaxips.save(tmp_path / "answer.npz", answer)
    assert str(jaxips.load(tmp_path / "answer.npz")) == str(answer)
    with pytest.raises(ValueError, match="keeps no paths"):
        answer.conditional()


@pytest.fixture
def misled(monkeypatch):
    """A stand-in whose edge is off, by a third of the probability."""
    guess = regression.StandIn._guess

    def shifted(self, z):
        mean, spread = guess(self, z)
        return mean - 0.1 / self._unit, spread + 0.05 / self._unit

    monkeypatch.setattr(regression.StandIn, "_guess", shifted)


def test_fresh_calls_correct_a_wrong_stand_in(misled):
    answer = jaxips.estimate(0, of(plane), above=0, method="surrogate", max_model_steps=600)
    assert_agrees(answer, EXACT, max_rel_error=0.07)


def test_negative_control_the_stand_in_alone_is_wrong(misled, monkeypatch):
    monkeypatch.setattr(correct.Correction, "value", property(lambda self: 1.0))
    answer = jaxips.estimate(0, of(plane), above=0, method="surrogate", max_model_steps=600)
    assert abs(answer.value - EXACT) > Z * answer.std_error


def test_calls_that_fail_are_harmless_only_far_from_the_event():
    def failing(low, high):
        step = lambda rng, x, t: math.nan if low < (y := plane(rng, x, t)) < high else y
        return jaxips.estimate(0, of(step), above=0, max_model_steps=400)

    far, near = failing(-math.inf, -8), failing(0.1, 0.3)
    assert far.reliable
    assert_agrees(far, EXACT, max_rel_error=0.05)
    assert "count as misses" in " ".join(near.reasons)


def test_a_model_with_nothing_to_steer_is_refused():
    seeded = of(lambda rng, x, t: np.random.default_rng(rng.integers(2**63)).normal())
    with pytest.raises(ValueError, match="has 0"):
        jaxips.estimate(0, seeded, above=4, method="surrogate")


def test_a_checkpoint_keeps_every_call(tmp_path):
    calls = []
    model = of(lambda rng, x, t: calls.append(None) or plane(rng, x, t))
    ask = lambda: jaxips.estimate(0, model, above=0, max_model_steps=200, checkpoint=tmp_path)
    first, paid = ask(), len(calls)
    assert ask().value == first.value
    assert len(calls) - paid <= 16  # Those that show it to be the same model.


def test_a_derivative_and_a_curve_gain_from_it():
    model = of(plane, 4.0)
    answer = jaxips.estimate(0, model, above=0, method="surrogate", sensitivity=True)
    exact, found = -math.exp(-8) / math.sqrt(2 * math.pi) / EXACT, answer.sensitivity
    assert answer.reliable and answer.model_steps < 600
    assert abs(found.value[0] - exact) < Z * found.std_error[0] < 0.25 * -exact
    curve = jaxips.curve(0, model, above=[-1, 0, 1], max_model_steps=900)
    assert_agrees(curve, special.ndtr([-3, -4, -5]), max_rel_error=0.1)
