"""Parts of the scout."""

import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies import chains, hard_chains
from jaxips.engine.draws.paths import Paths
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.event import Event
from jaxips.methods.steering import wander
from jaxips.methods.steering.ground import Ground
from jaxips.methods.steering.refine import Refiner
from tests.stats import assert_agrees, assert_mean
from tests.steering.plans import as_read


class Chaos(Paths):
    """The last draw, plus a number that the least change in the others throws anywhere."""

    draws = as_read(jaxips.models.gaussian_walk(12))

    def scores(self, z, seeds):
        return z[:, -1] + np.sin(1e9 * z[:, :-1].sum(1, dtype=float))


def assert_inflated_hits_become_typical():
    with open_runner(jaxips.models.gaussian_walk()) as runner:
        ground = Ground(Chaos(), Event(5.0, np.inf), np.random.default_rng(0), runner.meter, False)
        points = ground.run(3 * ground.normals(20_000))
        hits = points.pick(ground.beyond(points.scores)).pick(slice(500))
        z = wander.Wanderers(ground, hits).move(500, ground.beyond).z
    edges = 5 - np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    assert_mean(z[:, -1], stats.norm.pdf(edges).sum() / stats.norm.sf(edges).sum())
    assert_mean((z[:, :-1] ** 2).mean(1), 1)


def test_hits_wander_under_chaos_too(monkeypatch):
    assert_inflated_hits_become_typical()
    monkeypatch.setattr(wander, "_USELESS_STRIDE", 0)  # The control: nudges alone.
    with pytest.raises(AssertionError):
        assert_inflated_hits_become_typical()


@pytest.mark.slow
def test_one_way_of_very_many_draws_is_not_split(monkeypatch):
    sizes, pilot = [], Refiner.pilot
    counted = lambda self, mixture, n: sizes.append(len(mixture)) or pilot(self, mixture, n)
    monkeypatch.setattr(Refiner, "pilot", counted)
    model = hard_chains.walks(1000, lambda x, t: x.sum() / 1000**0.5, 15)
    jaxips.tune(1, model, above=5 * 15**0.5, method="steering")
    assert set(sizes) == {1}


@pytest.mark.slow
@pytest.mark.heavy
def test_a_plan_covers_a_crossing_at_any_time():
    """Descents in the double well gather at one time. Plans made from them alone miss the rest."""
    model, event, exact, _ = chains.double_well()
    for seed in range(3):
        answer = jaxips.estimate(seed, model, **event, rel_error=0.03)
        assert answer.reliable and answer.method == "steering" and answer.model_steps < 1e7
        assert_agrees(answer, exact)
