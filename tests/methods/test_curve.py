"""`curve` and its plot."""

import numpy as np
import pytest
from scipy import stats

import jaxips
from tests.methods.numpy_models import affine, hazard, one_step
from tests.stats import Z, assert_agrees

AFFINE = one_step(affine, 0.0, 1.0)


def assert_right(curve, exact):
    assert curve.reliable.all(), curve
    assert_agrees(curve, exact, max_rel_error=0.05)


def n_anchors(curve):
    return sum(answer is not None for answer in curve.answers)


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_levels_in_any_order_share_their_runs(side, sign):
    levels = np.random.default_rng(0).permutation(np.linspace(3, 6, 16))
    curve = jaxips.curve(0, AFFINE, **{side: sign * levels})
    assert_right(curve, stats.norm.sf(levels))
    assert n_anchors(curve) < len(curve) / 2
    assert curve.model_steps == sum(x.model_steps for x in curve.answers if x is not None)
    assert f"{side} = {sign * levels[0]:.6g}: " in str(curve)
    line = jaxips.plot.curve(curve).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), curve.value[np.argsort(sign * levels)])


def test_args_borrow_the_runs_of_their_anchors():
    spreads = np.linspace(0.8, 1.1, 12)
    curve = jaxips.curve(0, AFFINE, below=-4.5, args=[(0.0, x) for x in spreads])
    assert_right(curve, stats.norm.sf(4.5 / spreads))
    assert n_anchors(curve) < len(curve) / 2
    assert curve.label == "args[1]"


def test_a_way_that_opens_between_two_anchors_is_found():
    score = lambda z, c: np.maximum(z[0] + 0.1 * c, 1.3 * np.exp(-((c / 0.3) ** 2)) * z[1])
    c = np.linspace(-1, 1, 5)
    curve = jaxips.curve(0, one_step(score, 0.0, n_draws=2), above=5, args=[(x,) for x in c])
    exact = stats.norm.sf(5 - 0.1 * c) + stats.norm.sf(5 / 1.3 * np.exp((c / 0.3) ** 2))
    assert exact[2] > 100 * exact[[0, -1]].max()
    assert_right(curve, exact)


def test_anchors_that_each_see_one_of_two_ways_do_not_lend():
    """In the middle they would agree, on half of the truth."""
    means, model = np.array([-0.9, 0, 0.9]), one_step(lambda z, a: abs(z[0] + a), 0.0)
    curve = jaxips.curve(0, model, above=5.5, args=[(x,) for x in means])
    assert_right(curve, stats.norm.sf(5.5 - means) + stats.norm.sf(5.5 + means))


def test_impossible_levels_are_flagged_within_the_budget():
    model = one_step(lambda z: np.minimum(z[0], 4))
    curve = jaxips.curve(0, model, above=[2, 3, 5, 6, 7], max_model_steps=60_000)
    assert curve.reliable.tolist() == [True, True, False, False, False]
    assert curve.model_steps <= 60_000


def test_each_point_may_have_its_derivatives():
    curve = jaxips.curve(0, AFFINE, above=[3, 3.1, 3.2], sensitivity=(True, False), rel_error=0.1)
    found = curve.answers[1].sensitivity
    assert abs(found.value[0] - hazard(3.1)) < Z * found.std_error[0] < 1.5


def test_ctrl_c_keeps_the_finished_points_and_a_checkpoint_goes_on(tmp_path):
    armed = [True]

    def score(z, spread):
        if armed and spread == 0.95:
            raise KeyboardInterrupt
        return spread * z[0]

    spreads = np.array([0.9, 0.95, 1.0])
    options = {"above": 4, "args": [(x,) for x in spreads], "checkpoint": tmp_path}
    with pytest.warns(UserWarning, match="interrupted"):
        part = jaxips.curve(0, one_step(score, 1.0), **options)
    assert part.reliable.tolist() == [True, False, True]
    assert "before it came to this point" in str(part)
    armed.clear()
    whole = jaxips.curve(0, one_step(score, 1.0), **options)
    assert_right(whole, stats.norm.sf(4 / spreads))
    assert whole.value[0] == part.value[0] and part.interrupted and not whole.interrupted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 3}, "Exactly one of"),
        ({"above": [3, 4], "args": [(0.0, 1.0)]}, "Exactly one of"),
        ({"above": []}, "empty"),
        ({"above": 3, "args": [0.5, 0.6]}, "sequence of tuples"),
        ({"above": [3, 4], "max_model_steps": 200}, "too small for 2 points"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxips.curve(0, AFFINE, **options)
