"""Steering plans made by hand, and the weighted means of their runs."""

import numpy as np

from jaxips.engine.draws.census import census_of
from jaxips.engine.draws.fed import reading_of
from jaxips.engine.runners.opening import open_runner
from jaxips.potentials.steering import SteeringPlan
from tests.stats import assert_mean


def surveyed(model):
    """A model's draws as a scout sees them, once they have passed the proof."""
    with open_runner(model) as runner:
        return runner.paths(np.random.default_rng(0)).draws


def as_read(model):
    """A model's draws as its program shows them, with no proof, which compiles nothing."""
    return reading_of(model).draws({}, census_of(model))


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
