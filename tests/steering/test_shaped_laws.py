"""Laws that are wide along a sphere of ways, narrow across an edge, or laid along a valley."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.methods import by_steering
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.oblique import Oblique
from jaxips.potentials.steering import narrows_of
from tests.engine.simulators import position
from tests.stats import assert_agrees
from tests.steering.plans import assert_chance, surveyed


def one_step(function, n):
    step = lambda rng, x, t: function(rng.standard_normal((len(x), n)))
    return jaxips.ExternalModel(lambda rng, m: np.zeros(m), step, position, 1, batched=True)


def walk(kind):
    if kind == "traced":
        return jaxips.Model(lambda key: 0.0, lambda k, x, t: x + jax.random.normal(k), position, 4)
    return jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: x + rng.normal(), position, 4)


@pytest.mark.parametrize("kind", ["traced", "external"])
def test_an_axis_that_spans_several_steps_is_undone_by_the_weights(kind):
    model, centres = walk(kind), np.full((2, 4), 2.1, np.float32)
    axes, widths = np.full((2, 1, 4), 0.5), np.array([[0.25], [1.5]])
    law = Oblique(Mixture.around(centres, np.log([0.8, 0.2])), axes, widths)
    run = jaxips.simulate(0, model, law.frozen(surveyed(model), 1.0, 0), 4000)
    assert_chance(run, np.asarray(run.scores) >= 8, stats.norm.sf(4), max_rel_error=0.02)


@pytest.mark.parametrize("n", [3, 12])
def test_a_sphere_of_ways_is_covered_by_one_wide_law(n):
    model = one_step(lambda z: (z[:, :n] ** 2).sum(1), n + 2)
    answer = jaxips.estimate(0, model, above=stats.chi2.isf(1e-7, n), rel_error=0.03)
    assert answer.reliable and answer.model_steps < 5e4 and len(answer.ways) == 1
    assert_agrees(answer, 1e-7, max_rel_error=0.03)


def test_a_valley_between_the_ways_of_skewed_draws_is_not_left_out():
    """A sum of three exponential draws is large in any split of it among them."""
    model = one_step(lambda z: -stats.norm.logsf(z).sum(1), 3)
    answer = jaxips.estimate(0, model, above=stats.gamma.isf(1e-8, 3), rel_error=0.025)
    assert answer.reliable and answer.model_steps < 24_000
    assert_agrees(answer, 1e-8, max_rel_error=0.025)


PLANE, BEYOND_IT = one_step(lambda z: z @ [0.6, 0.8], 2), stats.norm.sf(4)


def test_costly_paths_get_a_law_that_is_narrow_across_the_edge():
    answer = jaxips.estimate(0, PLANE, above=4, rel_error=0.02)
    assert answer.reliable and answer.model_steps < 7000  # A plain shift would take 12,000.
    assert_agrees(answer, BEYOND_IT, max_rel_error=0.02)


@pytest.mark.slow
def test_a_flat_edge_in_many_draws_takes_few_steps_and_leaves_a_plan_for_other_levels():
    answer = jaxips.estimate(0, jaxips.models.gaussian_walk(), above=27.25)
    assert answer.reliable and answer.model_steps <= 6e4 and not narrows_of(answer.potential)
    assert_agrees(answer, stats.norm.sf(27.25, scale=15**0.5))


def test_the_plan_as_it_was_checked_takes_over_if_the_narrow_one_is_doubted(monkeypatch):
    estimate = by_steering.BySteering.estimate

    def doubting(self, **more):
        return estimate(self, **more | {"unexplained": bool(narrows_of(self.sampler.potential))})

    monkeypatch.setattr(by_steering.BySteering, "estimate", doubting)
    answer = jaxips.estimate(0, PLANE, above=4)
    assert answer.reliable and answer.n_hits < 0.6 * len(answer.run.scores)  # As under a shift.
    assert_agrees(answer, BEYOND_IT, max_rel_error=0.05)


@pytest.mark.slow
def test_a_budget_that_is_too_small_for_a_scout_still_gives_a_value():
    model = one_step(lambda z: (z**2).sum(1), 4)
    answer = jaxips.estimate(0, model, above=stats.chi2.isf(1e-5, 4), max_model_steps=4100)
    assert answer.method == "surrogate" and answer.model_steps <= 4100
    assert_agrees(answer, 1e-5, max_rel_error=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_way_behind_a_jump_of_the_score_is_not_lost_to_its_neighbour(seed):
    """Every slope points to the plane at 6.4, which holds a twentieth of the event."""
    turn = stats.ortho_group.rvs(6, random_state=seed)[:, :2]
    model = one_step(lambda z: z @ turn[:, 0] - np.where(z @ turn[:, 1] > 3, 4.7, 6.4), 6)
    exact = stats.norm.sf(3) * stats.norm.sf(4.7) + stats.norm.cdf(3) * stats.norm.sf(6.4)
    answer = jaxips.estimate(seed, model, above=0)
    assert answer.reliable
    assert_agrees(answer, exact, max_rel_error=0.05)
