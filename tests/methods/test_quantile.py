import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.chains import sum_of
from jaxips.methods.attempt import PotentialSampler
from jaxips.methods.goal import Goal, Span
from jaxips.methods.locate import Locator
from jaxips.methods.steering.scout import Scout
from jaxips.results.tail import Tail
from tests.stats import Z

WALK = jaxips.models.gaussian_walk(15)
LAW = stats.norm(scale=math.sqrt(15))


def shaped(key, x, t, low, high, grain, power):
    """One normal draw, which may be clipped, rounded down to a grain or given a heavy tail."""
    z = jnp.clip(jax.random.normal(key), low, high)
    z = jnp.where(power > 0, jnp.exp(power * z), z)
    return jnp.where(grain > 0, grain * jnp.floor(z / jnp.maximum(grain, 1e-9)), z)


def one_draw(low=-np.inf, high=np.inf, grain=0.0, power=0.0):
    return jaxips.Model(start, shaped, score, 1, (low, high, grain, power))


def start(key, *args):
    return 0.0


def score(x, t, *args):
    return x


def assert_right(result, chance, asked, rel_error=0.05):
    """The true probability at the level found is the one asked for. A bias of 20% fails."""
    assert result.reliable, result
    assert result.answer.rel_error <= rel_error
    assert abs(math.log(chance(result.value) / asked)) < Z * result.answer.rel_error, result
    low, high = result.interval()
    assert low <= result.value <= high
    width = abs(math.log(chance(high) / chance(low)))
    assert 0.6 < width / (3.92 * result.answer.rel_error) < 1.6


@pytest.fixture(scope="module")
def billionth():
    return jaxips.quantile(0, WALK, 1e-9, rel_error=0.03)


def test_a_weighted_tail_is_inverted_exactly():
    tail = Tail(np.array([1.0, 3, 2, 2, np.nan]), np.log([0.5, 0.1, 0.1, 0.2, 0.1]))
    levels = tail.level(np.log([0.05, 0.11, 0.39, 0.41, 0.95]))
    assert levels.tolist() == [3, 2, 2, 1, -np.inf]
    assert math.exp(tail.log_chance(2)) == pytest.approx(0.4)


@pytest.mark.slow
def test_the_level_of_one_in_a_billion_costs_little_more_than_a_plain_shift(billionth):
    assert_right(billionth, LAW.sf, 1e-9, 0.03)
    beyond = LAW.expect(lb=billionth.value, conditional=True)
    assert abs(billionth.answer.shortfall.value - beyond) < Z * billionth.answer.shortfall.std_error
    plan = jaxips.estimate(0, WALK, above=LAW.isf(1e-9)).potential
    assert billionth.model_steps < 1.6 * (plan.model_steps + 15 * plan.variance / 0.03**2)


def test_the_check_fails_on_a_tail_that_is_a_fifth_too_low(monkeypatch):
    level = Tail.level
    monkeypatch.setattr(Tail, "level", lambda tail, log_p: level(tail, log_p - math.log(0.8)))
    with pytest.raises(AssertionError):
        assert_right(jaxips.quantile(0, WALK, 1e-9, rel_error=0.03), LAW.sf, 1e-9)


def test_it_prints_saves_and_loads(billionth, tmp_path):
    assert f"{billionth.value:.5g} ± " in repr(billionth)
    assert "exceeded with probability 1e-09" in repr(billionth)
    jaxips.save(tmp_path / "level.npz", billionth)
    loaded = jaxips.load(tmp_path / "level.npz")
    assert (repr(loaded), loaded.interval(0.9)) == (repr(billionth), billionth.interval(0.9))


@pytest.mark.parametrize(
    ("asked", "lower", "chance", "rarer"),
    [
        (1e-6, True, LAW.cdf, 1e-6),
        (1e-60, False, LAW.sf, 1e-60),
        (0.3, False, LAW.sf, 0.3),
        (0.999, False, LAW.cdf, 1e-3),
        (0.7, True, LAW.sf, 0.3),
    ],
)
def test_either_side_and_any_probability(asked, lower, chance, rarer):
    result = jaxips.quantile(1, WALK, asked, lower=lower, rel_error=0.03)
    assert_right(result, chance, rarer, 0.03)


def test_a_heavy_tail():
    result = jaxips.quantile(0, one_draw(power=5.0), 1e-9, rel_error=0.03)
    assert_right(result, stats.lognorm(5).sf, 1e-9)


@pytest.mark.parametrize(
    ("model", "asked", "lower", "exact"),
    [
        (one_draw(grain=1.0), 1e-6, False, 4),
        (one_draw(grain=1.0), 1e-6, True, -5),
        (one_draw(high=3.0), 1e-9, False, 3),
        (one_draw(low=0.0), 1e-9, True, 0),
        (one_draw(low=4.0), 1e-3, False, 4),
    ],
    ids=["whole", "whole below", "top", "bottom at zero", "nearly always the least"],
)
def test_an_atom_is_found_exactly(model, asked, lower, exact):
    result = jaxips.quantile(0, model, asked, lower=lower)
    assert result.reliable, result
    assert (result.value, result.std_error, result.interval()) == (exact, 0, (exact, exact))


def test_what_lies_beyond_a_large_atom_is_not_overlooked():
    result = jaxips.quantile(0, one_draw(low=4.0), 1e-9, rel_error=0.03)
    assert_right(result, stats.norm.sf, 1e-9)


def test_an_interval_holds_both_values_where_the_probability_cannot_decide():
    assert jaxips.quantile(0, one_draw(grain=1.0), stats.norm.sf(5)).interval(0.9999) == (4, 5)


def test_one_value_in_several_roundings_is_one_atom():
    heights = np.float32([2.6, 2.6999998, 2.7, 2.7000003, 2.8])
    span = Goal(0.1, 1, 40).span(Tail(heights, np.zeros(5)), float(heights[2]))
    assert heights[0] < span.start < heights[1] < heights[3] < span.end < heights[4]


@pytest.mark.parametrize("aim", [5.0, 26.0])
def test_a_poor_first_aim_is_mended_and_the_plan_is_checked_at_the_level(aim, monkeypatch):
    monkeypatch.setattr(Locator, "run", lambda self, _: setattr(self, "aim", Span(aim, aim)))
    checked, check = [], Scout._check
    monkeypatch.setattr(
        Scout, "_check", lambda self, pilot: checked.append(self.ground.event) or check(self, pilot)
    )
    result = jaxips.quantile(0, WALK, 1e-9, rel_error=0.03)
    assert_right(result, LAW.sf, 1e-9)
    assert checked[-2].above <= checked[-1].above == pytest.approx(result.value, rel=1e-5)


@pytest.mark.slow
def test_two_ways_both_count():
    model = jaxips.Model(WALK.init, WALK.step, lambda x, t, *args: jnp.abs(x), 15, WALK.args)
    result = jaxips.quantile(0, model, 1e-9, rel_error=0.03)
    assert_right(result, lambda x: 2 * LAW.sf(x), 1e-9)
    assert len(result.answer.ways) == 2


@pytest.mark.slow
@pytest.mark.heavy
def test_a_count():
    result = jaxips.quantile(0, sum_of(lambda key: jax.random.poisson(key, 3.0), 20), 1e-6)
    assert result.reliable
    assert result.value == stats.poisson(60).isf(1e-6)


@pytest.mark.slow
def test_an_external_model_under_a_given_potential():
    step = lambda rng, x, t: x + rng.normal(size=x.shape)
    model = jaxips.ExternalModel(lambda rng, n: np.zeros(n), step, score, 5, batched=True)
    result = jaxips.quantile(0, model, 1e-4, potential=jaxips.Increment(1.5), rel_error=0.04)
    assert result.answer.method == "selection"
    assert_right(result, stats.norm(scale=math.sqrt(5)).sf, 1e-4)


@pytest.mark.slow
def test_selection_alone_climbs_to_the_level(monkeypatch):
    monkeypatch.setattr("jaxips.engine.draws.reading._MOST_DRAWS", 0)  # So none is steered.
    unread = jaxips.Model(lambda key: 0.0, lambda *xs: WALK.step(*xs), lambda x, t: x, 15)
    result = jaxips.quantile(0, unread, 1e-9, rel_error=0.04)
    assert result.answer.method == "selection"
    assert_right(result, LAW.sf, 1e-9)


def test_a_small_budget_is_kept_and_flagged():
    result = jaxips.quantile(0, WALK, 1e-30, max_model_steps=8000, method="steering")
    assert result.model_steps <= 8000
    assert not result.reliable
    assert "max_model_steps" in repr(result)


@pytest.mark.slow
def test_ctrl_c_returns_what_there_is_and_a_checkpoint_resumes(tmp_path, monkeypatch):
    whole, draw = jaxips.quantile(0, WALK, 1e-9), PotentialSampler.draw

    def cut_short(self, *sizes):
        for done, batch in enumerate(draw(self, *sizes)):
            yield batch
            if done == 1:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PotentialSampler, "draw", cut_short)
        with pytest.warns(UserWarning, match="quantile was interrupted"):
            part = jaxips.quantile(0, WALK, 1e-9, checkpoint=tmp_path)
    assert part.answer.interrupted
    assert not part.reliable
    assert whole.std_error < part.std_error
    assert abs(part.value - LAW.isf(1e-9)) < Z * part.std_error < 0.5
    resumed = jaxips.quantile(0, WALK, 1e-9, checkpoint=tmp_path)
    assert resumed.value == pytest.approx(whole.value, rel=1e-5)
    with pytest.raises(ValueError, match="probability"):
        jaxips.quantile(0, WALK, 1e-8, checkpoint=tmp_path)


def test_ctrl_c_before_any_level(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Locator, "run", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        result = jaxips.quantile(0, WALK, 1e-9)
    assert math.isnan(result.value) and result.interrupted
    assert result.interval() == (-np.inf, np.inf)
    assert "NOT reliable" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 0}, "probability"),
        ({"probability": 1}, "probability"),
        ({"probability": [0.1, 0.2]}, "probability"),
        ({"lower": "yes"}, "lower"),
        ({"method": "best"}, "method"),
        ({"rel_error": 2}, "rel_error"),
        ({"max_model_steps": 2000}, "max_model_steps"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxips.quantile(0, WALK, **{"probability": 1e-3} | options)
