"""A rare draw that changes the regime is found, though inflated noise hides what it is worth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxips
from experiments.studies.chains import sum_of
from experiments.studies.trial_chains import worn_part
from jaxips.methods import choice
from jaxips.methods.steering import triggers
from jaxips.methods.steering.regimes import Regimes
from jaxips.methods.steering.scout import Scout
from tests.stats import assert_agrees

pytestmark = pytest.mark.slow


class FoundError(Exception):
    pass


def examined(monkeypatch, function, model, **event):
    """What `function(ground, typical)` gives at the start of a call."""

    def begin_search(scout):
        ground = scout.ground
        raise FoundError(function(ground, ground.run(ground.normals(64))))

    monkeypatch.setattr(Scout, "begin_search", begin_search)
    with pytest.raises(FoundError) as found:
        jaxips.estimate(0, model, **event)
    return found.value.args[0]


def test_the_worn_part_agrees_with_crude_monte_carlo():
    model, event, exact, _ = worn_part(32, wear=0.01)
    assert_agrees(jaxips.simulate(0, model, None, 2**14).probability(**event), exact)


def test_a_trigger_and_its_edge_are_found(monkeypatch):
    (found,) = examined(monkeypatch, triggers.find, worn_part(32).model, above=32)
    assert found.places.tolist() == list(range(0, 80, 2))
    assert 0 <= special.ndtri(3e-9) - found.edge <= 5 / 7**2


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jax.random.pareto(key, 1.5),
        lambda key: jax.random.poisson(key, 0.5),
        lambda key: jnp.argmax(jax.random.gumbel(key, (3,)) + jnp.array([0, 1, -4])),
    ],
)
def test_a_long_tail_or_a_race_is_no_trigger(draw, monkeypatch):
    assert not examined(monkeypatch, triggers.find, sum_of(draw, 10), above=1e4)


def test_a_trigger_that_adds_nothing_is_dropped(monkeypatch):
    def matters(ground, typical):
        regimes = Regimes(ground, triggers.find(ground, typical))
        before = bool(regimes)
        regimes.weigh()
        return before, bool(regimes)

    assert examined(monkeypatch, matters, worn_part(32, wear=1e-15).model, above=32) == (
        True,
        False,
    )


@pytest.mark.heavy
@pytest.mark.parametrize("wear", [1e-11], ids=["half without it"])
def test_an_event_that_comes_by_a_trigger_is_right(wear):
    model, event, exact, _ = worn_part(32, wear)
    answer = jaxips.estimate(0, model, **event, rel_error=0.02)
    assert answer.reliable and answer.method == "steering"
    assert_agrees(answer, exact, max_rel_error=0.02)


def rare_start_that_first_looks_poor():
    def step(rng, x, t):
        chance = np.where(x[:, 1], t >= 4, 0.3)
        return x + np.outer(rng.random(len(x)) < chance, [1, 0])

    init = lambda rng, n: np.outer(rng.random(n) < 1e-6, [0.0, 1.0])
    return jaxips.ExternalModel(init, step, lambda x, t: x[:, 0], 24, batched=True)


def test_the_part_that_needs_no_rare_start_is_found_too():
    answer = jaxips.estimate(0, rare_start_that_first_looks_poor(), above=19.5, rel_error=0.015)
    assert answer.reliable
    assert_agrees(answer, 1e-6 + stats.binom.sf(19, 24, 0.3), max_rel_error=0.015)


def test_selection_is_doubted_where_the_budget_left_a_trigger_unweighed():
    model = rare_start_that_first_looks_poor()
    answer = jaxips.estimate(0, model, above=19.5, method="selection", max_model_steps=1e6)
    assert not answer.reliable and "another regime" in " ".join(answer.reasons), answer


@pytest.mark.heavy
def test_selection_does_not_pass_off_half_of_an_event_as_the_whole(monkeypatch):
    monkeypatch.setattr(choice, "_GUARDING_VARIANCE", -1)  # Steering makes no final runs.
    model, event, _, _ = worn_part(32, wear=1e-11)
    answer = jaxips.estimate(0, model, **event, method="selection", rel_error=0.003)
    assert not answer.reliable and "another regime" in " ".join(answer.reasons), answer
    assert answer.model_steps < 1e8  # That precision would take over 2e8 steps, in vain.
