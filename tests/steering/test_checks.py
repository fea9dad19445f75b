"""Where a method fails, the answer says so, or comes from the other method."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies import hard_chains
from experiments.studies.chains import sum_of
from jaxips import estimate
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.by_selection import BySelection
from jaxips.methods.by_steering import BySteering
from jaxips.methods.by_subsets import BySubsets
from jaxips.methods.event import Evidence
from jaxips.methods.steering import shortcuts
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.scout import Scout
from jaxips.methods.task import Task
from jaxips.model import normal_from, open_uniform
from tests.stats import Z, assert_agrees
from tests.steering.plans import as_read, shifting

WALK, CASES, tail = jaxips.models.gaussian_walk(), hard_chains.cases(), stats.norm.sf
pytestmark = pytest.mark.slow


def assert_right(answer, exact):
    assert answer.reliable, answer
    assert_agrees(answer, exact, max_rel_error=0.05)


def assert_doubted(answer, words):
    assert not answer.reliable and words in " ".join(answer.reasons), answer


def unsteered_normal(key):
    return normal_from(open_uniform(jax.random.bits(key)))


@pytest.mark.parametrize(
    "name",
    [
        "late way",
        "8 Pareto steps",
        "rare switch",
        "one step",
        "flat score",
        "thin band",
        "100 cells",
        pytest.param("survival", marks=pytest.mark.heavy),
    ],
)
def test_the_default_is_right_on_a_hard_chain(name):
    model, event, exact, _ = CASES[name]
    assert_right(estimate(0, model, **event), exact)


def test_a_plan_that_misses_part_of_the_event_is_not_reliable(monkeypatch):
    """The ways to a large norm form a sphere, which shifts cannot cover on a small budget."""
    model, event, _, _ = CASES["every direction"]
    monkeypatch.setattr(shortcuts, "widened", lambda *_: None)
    answer = estimate(0, model, **event, method="steering", max_model_steps=2e6)
    assert answer.n_hits
    assert_doubted(answer, "misses part of the event")


def test_a_plan_that_tune_warned_of_is_not_trusted_later():
    with pytest.warns(UserWarning, match="best potential so far"):
        plan = jaxips.tune(0, WALK, above=27.25, method="steering", max_model_steps=6000)
    assert math.isnan(plan.variance)
    assert not estimate(1, WALK, above=10, potential=plan, max_model_steps=1e6).reliable


def test_a_given_plan_whose_weights_have_a_heavy_tail_is_not_reliable():
    narrow = shifting(as_read(WALK), 1.2, 1.2, spread=0.4)
    answer = estimate(0, WALK, above=18, potential=narrow, max_model_steps=1e6)
    assert answer.n_hits > 1000 and not answer.reliable


def test_the_scout_guards_selection_against_a_way_that_looks_poor_until_far_out():
    model, event, exact, _ = CASES["late way"]
    answer = estimate(0, model, **event, method="selection", pilot_particles=4096, rel_error=0.1)
    assert answer.method == "selection" and answer.value < exact / 5
    assert_doubted(answer, "The scout found a way")


def test_selection_that_is_far_below_the_scout_spends_little_on_its_final_runs(monkeypatch):
    finish, steps = BySelection.finish, []

    def outrun(self, budget, rival):
        finish(self, budget, Evidence().add_paths(np.zeros(100), 100))  # A chance of one.
        steps.extend([self.pilot_steps, self.final.steps])

    monkeypatch.setattr(BySelection, "finish", outrun)
    estimate(0, WALK, above=15, potential=jaxips.Increment(1), rel_error=1e-3, max_model_steps=1e7)
    assert 0 < steps[1] <= steps[0] / 2


def test_the_default_selects_where_nothing_can_be_steered():
    answer = estimate(0, sum_of(unsteered_normal, 8), above=12, pilot_particles=4096)
    assert answer.method == "selection"
    assert_right(answer, tail(12 / math.sqrt(8)))


def test_the_default_falls_back_when_the_steered_runs_fail_a_check(monkeypatch):
    findings = BySteering.findings
    monkeypatch.setattr(BySteering, "findings", lambda self: findings(self)._replace(tail_index=2))
    assert_doubted(estimate(0, WALK, above=15, method="steering"), "carry most of the variance")
    answer = estimate(0, WALK, above=15)
    assert answer.method == "selection"
    assert_right(answer, jaxips.theory.walk_tail(15))


def test_where_the_methods_disagree_the_higher_value_is_given_and_doubted(monkeypatch):
    """Steering sees only the first of two walks, and the second is far likelier to get there."""
    monkeypatch.setattr(BySubsets, "run", lambda *_: None)  # It would settle that, in a minute.

    def step(key, x, t):
        first, second = jax.random.split(key)
        return x + jnp.stack([jax.random.normal(first), 1.1 * unsteered_normal(second)])

    model = jaxips.Model(lambda key: jnp.zeros(2), step, lambda x, t: x.max(), 12)
    answer = estimate(0, model, above=20, rel_error=0.1)
    exact = tail(20 / math.sqrt(12)) + tail(20 / 1.1 / math.sqrt(12))
    assert abs(answer.value - exact) < Z * answer.std_error
    assert_doubted(answer, "disagree")


def test_a_scout_that_gave_way_goes_on_before_selection_spends_the_budget(monkeypatch):
    explore, prepare = BySteering.explore, BySelection.prepare

    def give_way(self, budget, patient, guards=False):
        return explore(self, budget if patient else 0, patient, guards)

    monkeypatch.setattr(BySteering, "explore", give_way)
    # Crude Monte Carlo, whose hits are too few for this budget.
    monkeypatch.setattr(BySelection, "prepare", lambda self, potential: prepare(self, None))
    answer = estimate(0, WALK, above=15, max_model_steps=2e7)
    assert_right(answer, jaxips.theory.walk_tail(15))
    assert answer.method == "steering" and answer.model_steps < 1e7


def test_a_plan_that_has_lost_the_way_of_an_earlier_pilot_is_not_sound(monkeypatch):
    """The first pilot goes up, and every later one down, which is 500 times less likely."""
    model = jaxips.Model(
        WALK.init, WALK.step, lambda x, t, *_: jnp.maximum(x, -0.75 * x), 4, WALK.args
    )
    toward = lambda sign: Mixture.around(np.full((1, 4), sign, np.float32), np.zeros(1))

    def start(self, search):
        self.refiner.pilot(toward(2), 256)
        return toward(-2.7)

    monkeypatch.setattr(Scout, "_start", start)
    monkeypatch.setattr(Scout, "_lead", lambda *given: False)
    assert_right(estimate(0, model, above=8, method="steering"), tail(4) + tail(4 / 0.75))
    monkeypatch.setattr(Scout, "hedges", lambda *given: False)  # That was the last resort's work.
    answer = estimate(0, model, above=8, method="steering")
    assert answer.value < tail(4) / 100 and not answer.reliable


def test_a_sound_plan_is_kept_when_the_next_fails_the_check():
    with open_runner(WALK) as runner:
        (own := Scout(Task(runner, 0, above=27.25))).run(0.05, 1e7, patient=True)
        sound = own.law
        with own._unless_worse():
            pilot = own.refiner.pilot(
                Mixture(sound.centres, sound.variances / 9, sound.masses), 256
            )
            own.law, own.evidence = pilot.law, pilot.evidence
            own._check(pilot)
            assert not own.is_sound
    assert own.is_sound and own.law is sound and own.plan().variance < 15
