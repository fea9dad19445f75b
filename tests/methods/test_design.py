"""`design` and its plot."""

import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.design_problems import PROBLEMS, short_column
from tests.methods.numpy_models import one_step
from tests.stats import assert_agrees

BETA = stats.norm.isf(1e-6)


def strength(start):
    return one_step(lambda z, a: a - z[0], start)


def solve(model, cost=lambda *args: sum(args), bounds=(-4.0, 8.0), **options):
    options = {"below": 0, "probability": 1e-6} | options
    return jaxips.design(0, model, cost, bounds=bounds, **options)


def assert_met(design, exact):
    """The design aims 2.5% under its target, with an error of 2.5%."""
    assert design.reliable, design
    np.testing.assert_allclose(exact, design.probability / 1.025, rtol=0.1)
    for answer, own in zip(design.answers, np.atleast_1d(exact), strict=True):
        assert_agrees(answer, own, max_rel_error=0.05)


@pytest.mark.parametrize("start", [7.5, -4.0])
def test_from_far_too_safe_and_from_certain_failure(start):
    design = solve(strength(start))
    assert_met(design, stats.norm.sf(design.args[0]))
    assert (design.history[0].args, design.cost) == ((start,), design.args[0])
    assert "reliable" in str(design)
    costs = jaxips.plot.design(design).lines[0].get_xdata()
    np.testing.assert_array_equal(costs, [iterate.cost for iterate in design.history])


def test_an_optimum_that_only_curvature_fixes_with_a_fixed_entry():
    model = one_step(
        lambda z, x: x[2] - z[0] / x[0] - 2 * z[1] / x[1], np.array([4, 2, 5.0]), n_draws=2
    )
    bounds = (np.array([0.5, 0.5, 5]),), (np.array([6, 6, 5]),)
    design = solve(model, lambda x: x[:2].sum(), bounds)
    a, b, fixed = design.args[0]
    assert_met(design, stats.norm.sf(5 / np.hypot(1 / a, 2 / b)))
    assert fixed == 5
    assert design.cost == pytest.approx(BETA / 5 * (1 + 2 ** (2 / 3)) ** 1.5, rel=0.01)


def test_two_constraints_with_their_own_events_and_targets():
    first = one_step(lambda z, a, b, name: a - z[0], 6.0, 6.0, "name")
    second = one_step(lambda z, a, b, name: z[0] - b + a / 2, 6.0, 6.0, "name")
    options = {"below": [0, None], "above": [None, 0], "probability": [1e-6, 1e-3]}
    bounds = (0.0, 0.0, None), (np.inf, 10.0, None)
    design = solve([first, second], lambda a, b, name: a + b, bounds, **options)
    a, b, _ = design.args
    assert_met(design, stats.norm.sf([a, b - a / 2]))


def test_a_way_that_opens_as_the_design_moves_is_found():
    """At the start the second way is 1e-13 of the first."""
    model = one_step(lambda z, a: np.minimum(6 + 0.1 * a - z[0], 2 * a - z[1]), 5.0, n_draws=2)
    design = solve(model)
    assert_met(design, stats.norm.sf([6 + 0.1 * design.args[0], 2 * design.args[0]]).sum())


def test_a_target_that_the_bounds_cannot_meet():
    design = solve(strength(2.0), bounds=(0.0, 3.0))
    assert not design.reliable
    assert "cannot be met" in str(design)
    assert design.args[0] == pytest.approx(3)


def test_a_target_that_does_not_bind():
    design = solve(strength(7.0), bounds=(6.0, 8.0))
    assert design.reliable
    assert design.args[0] == pytest.approx(6)


def test_the_budget_holds_and_its_end_is_flagged():
    design = solve(strength(7.5), max_model_steps=9000, method="steering")
    assert design.model_steps <= 9000
    assert not design.reliable


def test_a_surrogate_meets_a_budget_that_steering_cannot():
    design = solve(strength(7.5), max_model_steps=9000)
    assert design.reliable and design.model_steps <= 9000
    assert design.args[0] == pytest.approx(4.7534, rel=0.01)  # Φ(−4.7534) is 1e-6.


def test_ctrl_c_keeps_the_history_and_a_checkpoint_goes_on(tmp_path):
    armed = [True]

    def score(z, a):
        if armed and a < 5:
            raise KeyboardInterrupt
        return a - z[0]

    with pytest.warns(UserWarning, match="interrupted"):
        part = solve(one_step(score, 6.0), checkpoint=tmp_path, rel_error=0.1)
    assert (len(part.history), part.answers, part.reliable) == (1, (), False)
    armed.clear()
    whole = solve(one_step(score, 6.0), checkpoint=tmp_path, rel_error=0.1)
    assert part.interrupted and not whole.interrupted
    assert whole.args == solve(one_step(score, 6.0), rel_error=0.1).args


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (8.0, 0.0)}, "low <= high"),
        ({"bounds": (5.0, 5.0)}, "nothing free"),
        ({"bounds": [(0.0, 8.0)]}, "must be a pair"),
        ({"bounds": ((0.0, 0.0), (8.0, 8.0))}, "one entry for each"),
        ({"model": strength(5)}, "Write 1.0"),
        ({"model": [strength(5.0), one_step(min, 5.0, 1.0)]}, "args of one structure"),
        ({"probability": [1e-3, 1e-4]}, "2 entries, for 1 models"),
        ({"probability": 2}, "probability must be"),
        ({"cost": lambda a: [a, a]}, "one finite number"),
        ({"max_model_steps": 500}, "too small for a design"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"model": strength(5.0)} | options)


def test_bounds_in_the_order_of_scipy_are_refused():
    model = one_step(lambda z, a, b: a + b - z[0], 0.8, 2.0)
    with pytest.raises(ValueError, match="all the lows"):
        solve(model, bounds=[(0.5, 3), (1.5, 2.5)])


@pytest.mark.slow
def test_the_short_column_in_1500_calls():
    problem, calls = PROBLEMS["short column, 0.00621"], []

    def step(rng, x, t, b, h):
        calls.append(None)
        return short_column(rng.standard_normal(3), b, h)

    model = jaxips.ExternalModel(lambda *_: 0.0, step, lambda x, *_: x, 1, (5.0, 15.0))
    design = problem._replace(models=[model]).solve(0, max_model_steps=1500)
    assert design.reliable and len(calls) <= 1500
    assert design.cost == pytest.approx(problem.cost(*problem.optimum), rel=0.01)
