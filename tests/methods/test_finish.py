import math

import jax
import numpy as np

from jaxips.methods.event import Evidence
from jaxips.methods.finish import FinalRuns
from jaxips.results.tally import Sample, tally


class Coins:
    """One particle in ten hits, and each costs `true_cost` steps where one was forecast."""

    cost, most_particles = 1, 256

    def __init__(self, true_cost):
        self.true_cost, self.rng = true_cost, np.random.default_rng(0)

    def draw(self, size, repeats, done):
        for _ in range(repeats):
            hits = (self.rng.random(size) < 0.1).astype(np.float32)
            sample = Sample(hits, np.full(size, -math.log(size), np.float32), np.arange(size))
            sums = jax.tree.map(lambda x: np.asarray(x)[None], tally(sample, hits))
            yield sums, size * self.true_cost


def steps_taken(true_cost, budget):
    pilots = Evidence(
        n_particles=1000, log_sum=math.log(100), log_squares=math.log(100), n_hits=100
    )
    runs = FinalRuns(Coins(true_cost))
    runs.draw(pilots, rel_error=0.05, budget=budget, blind=1, fewest=1)
    return runs.steps


def test_runs_that_cost_more_than_forecast_stop_at_the_budget():
    assert steps_taken(1, budget=1e5) < 1e4
    assert 1e5 - 256 * 50 < steps_taken(50, budget=1e5) <= 1e5


def found(chance, n_hits=100, n_paths=1000):
    """The evidence of equal hits, whose relative error is 1 / √n_hits."""
    return Evidence().add_paths(np.full(n_hits, math.log(chance * n_paths / n_hits)), n_paths)


def test_a_pilot_is_above_another_only_by_three_errors_that_are_known():
    assert found(1.6e-9).is_above(found(1e-9))  # Three errors make a factor of 1.53.
    assert not found(1.45e-9).is_above(found(1e-9))
    assert not found(1e-9).is_above(found(1.6e-9))
    assert not found(1e-7, n_hits=3).is_above(found(1e-9))
