"""Plans whose laws have warps of their own, which may change in the course of a path."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.warp import Warps, straight
from jaxips.potentials.warps import GRID
from jaxips.results.run import records_of
from tests.engine.simulators import batched_walk, position
from tests.stats import assert_agrees
from tests.steering.plans import surveyed

WALK = jaxips.Model(
    lambda key: 0.0, lambda key, x, t: x + jax.random.normal(key), lambda x, t: x, n_steps=3
)


def patchwork(draws):
    knots = np.stack([1.1 * GRID + 0.3 * np.sin(2 * GRID), GRID + 0.5 * np.tanh(GRID) + 1])
    knots = np.concatenate([knots[:, None], straight(draws)[None]]).astype(np.float32)
    centres = np.float32([[2, 2, 1], [0.5, 1, 2.5], [2, 1.5, 2]])
    warps = Warps(knots, np.int32([[0, 0, 1], [1, 1, 2], [2, 0, 0]]), draws)
    return Mixture(centres, np.full_like(centres, 1.2), np.array([0.5, 0.3, 0.2]), warps)


@pytest.mark.parametrize("model", [WALK, batched_walk(3, 4096)], ids=["traced", "external"])
def test_the_engine_and_the_scout_give_the_weights_that_undo_them(model):
    draws = surveyed(model)
    mixture = patchwork(draws)
    plan = mixture.frozen(draws, 10.0, 0)
    run = jaxips.simulate(0, model, plan, 2**14, record=position)
    assert_agrees(run.probability(above=6), stats.norm.sf(6 / 3**0.5), max_rel_error=0.02)
    z = np.diff(np.asarray(records_of(run), np.float32), axis=0).T
    for own in (mixture, Mixture.thawed(plan)):
        gaps = own.log_weights(z) - np.log(len(z)) - run.log_weights
        assert np.mean(np.abs(gaps) < 1e-3) > 0.999  # Rounding may put a z across a knot.


def test_laws_keep_their_weights_when_mixtures_are_added():
    draws, rng = surveyed(WALK), np.random.default_rng(0)
    parts = patchwork(draws), Mixture.unshifted(draws)
    both, z = parts[0] + parts[1], rng.normal(1, 1, (64, 3)).astype(np.float32)
    densities = lambda x: x.terms(z) - np.log(x.shares)
    np.testing.assert_allclose(densities(both), np.hstack([*map(densities, parts)]), atol=1e-4)
    assert len(both.warps.knots) == 3


def test_a_stored_plan_opens_whole():
    draws = surveyed(WALK)
    stored = jaxips.load(Path(__file__).parents[1] / "data" / "warped-plan-format-1.npz")
    plan = patchwork(draws).frozen(draws, 10.0, 0)
    for field in dataclasses.fields(plan):
        np.testing.assert_equal(getattr(stored, field.name), getattr(plan, field.name))


def test_they_lower_for_cuda():
    draws = surveyed(WALK)
    run = jax.jit(lambda key, plan: jaxips.simulate(key, WALK, plan, 256).log_weights)
    traced = run.trace(jax.random.key(0), patchwork(draws).frozen(draws, 10.0, 0))
    assert "while" in traced.lower(lowering_platforms=("cuda",)).as_text()
