"""Steering plans made by hand, and the weighted means of their runs."""

import jax
import numpy as np

from jaxips.engine.draws import freshness
from jaxips.engine.draws.fed import Fed
from jaxips.engine.runners.opening import open_runner
from jaxips.potentials.steering import SteeringPlan
from jaxips.pytree import Fixed
from tests.stats import assert_mean


def surveyed(model):
    """A model's draws as a scout sees them, once it has compared their keys."""
    with open_runner(model) as runner:
        return runner.paths(np.random.default_rng(0)).draws


def as_if_fresh(model):
    """A model's draws with no look at their keys, which compiles nothing."""
    found = jax.eval_shape(lambda key: Fixed(Fed(model, key).sites(key)), jax.random.key(0)).value
    return freshness.place(found, freshness.hopeful(found))


def shifting(draws, *shifts, spread=1.0):
    """A plan of equal laws. Each shift is a path's z, or one number for all of it."""
    centres = np.stack([np.broadcast_to(np.float32(shift), draws.size) for shift in shifts])
    ways = np.arange(len(shifts), dtype=np.int32)
    log_shares = np.full(len(shifts), -np.log(len(shifts)))
    return SteeringPlan(centres, np.full_like(centres, spread), log_shares, ways, 10.0, 0.0, draws)


def assert_chance(run, hits, exact, **options):
    """The weights of the particles that `hits` marks add up to `exact`."""
    weights = np.exp(np.asarray(run.log_weights, float))
    assert_mean(weights.size * weights * np.asarray(hits), exact, **options)
