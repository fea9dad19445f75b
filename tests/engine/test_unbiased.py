"""Unbiasedness where a bias would show: a few particles, many runs, and a chain solved exactly."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips.engine.resampling import SCHEMES
from tests.stats import assert_mean

START = np.array([0.6, 0.3, 0.1])
MOVES = np.array(
    [
        [[0.7, 0.2, 0.1], [0.5, 0.3, 0.2], [0.3, 0.3, 0.4]],
        [[0.8, 0.15, 0.05], [0.4, 0.4, 0.2], [0.2, 0.3, 0.5]],
    ]
)
N_STEPS, RUNS = 5, 100_000


def pick(u, chances):
    return (u > jnp.cumsum(chances)[:2]).sum()


CHAIN = jaxips.Model(
    init=lambda key: pick(jax.random.uniform(key), START),
    step=jaxips.UniformStep(lambda u, x, t: pick(u[0], jnp.asarray(MOVES)[t % 2, x]), 1),
    score=lambda x, t: x + 0.1 * t,
    n_steps=N_STEPS,
)
POTENTIALS = {
    "increment": jaxips.Increment(np.linspace(0.4, 1.0, N_STEPS)),
    "level": jaxips.Level(0.4),
    "general": jaxips.Potential(lambda parent, x, t, c: c * (x - 0.5 * parent) * (t + 1), (0.15,)),
}
RULES = {
    "always": {},
    "every 2": {"select_every": 2},
    "every 7": {"select_every": 7},
    "ess 0": {"ess_threshold": 0},
    "ess 0.5": {"ess_threshold": 0.5},
    "ess 0.9": {"ess_threshold": 0.9},
    "ess 1": {"ess_threshold": 1},
}


def laws(alive=1.0):
    found = [START]
    for t in range(N_STEPS):
        found.append((found[-1] * alive) @ MOVES[t % 2])
    return np.array(found)


def exact():
    """E[1], E[X²], a tail, and E[X_t; tail] at each time."""
    back = [np.array([0.0, 0.0, 1.0])]
    for t in reversed(range(N_STEPS)):
        back.insert(0, MOVES[t % 2] @ back[0])
    final = laws()[-1]
    return np.array([1, final @ [0, 1, 4], final[2], *(laws() * np.array(back)) @ np.arange(3)])


def position(x, t):
    return x


def many_runs(potential, n_particles, **options):
    run = lambda key: jaxips.simulate(
        key, CHAIN, potential, n_particles, record=position, **options
    )
    return jax.tree.map(np.asarray, jax.vmap(run)(jax.random.split(jax.random.key(0), RUNS)))


def estimates(runs):
    w, x = np.exp(runs.log_weights), runs.states
    line, along = np.broadcast_to(np.arange(w.shape[1]), w.shape), []
    for t in reversed(range(N_STEPS + 1)):
        at_t = np.take_along_axis(runs._history.records[:, t], line, 1)
        along.insert(0, (w * (x == 2) * at_t).sum(1))
        line = np.take_along_axis(runs._history.parents[:, t], line, 1)
    return np.stack([w.sum(1), (w * x**2).sum(1), (w * (x == 2)).sum(1), *along], 1)


# Each is a program to compile. Every scheme meets every potential, and every rule meets a potential
# that telescopes and one that does not, which are the pairs that share any code.
CASES = [
    ("systematic", "increment", "always", 2),
    ("multinomial", "level", "always", 3),
    ("residual", "general", "ess 0.9", 5),
    ("stratified", "increment", "every 2", 3),
    ("systematic", "general", "every 2", 2),
    ("systematic", "increment", "every 7", 2),
    ("multinomial", "general", "every 7", 2),
    ("systematic", "increment", "ess 0", 2),
    ("systematic", "level", "ess 0", 2),
    ("multinomial", "increment", "ess 0.9", 3),
    ("residual", "increment", "ess 1", 3),
    ("stratified", "general", "ess 1", 2),
    ("residual", "level", "ess 0.5", 10),
    ("systematic", "increment", "ess 0.5", 10),
    ("stratified", "level", "ess 0.9", 5),
]
N_SAMPLED = 4  # They meet every scheme, potential and kind of rule. The rest are long checks.


def test_the_cases_leave_out_no_pair():
    assert {case[:2] for case in CASES} == set(itertools.product(SCHEMES, POTENTIALS))
    met = {(POTENTIALS[potential].telescopes, rule) for _, potential, rule, _ in CASES}
    assert met == set(itertools.product([True, False], RULES))


@pytest.mark.parametrize(("scheme", "potential", "rule", "n_particles"), CASES[:N_SAMPLED])
@pytest.mark.heavy
def test_every_scheme_potential_and_rule(scheme, potential, rule, n_particles):
    runs = many_runs(POTENTIALS[potential], n_particles, resampling=scheme, **RULES[rule])
    assert_mean(estimates(runs), exact(), max_rel_error=0.02)
    fixed = {"always": [1] * 5, "every 2": [1, 0, 1, 0, 1], "every 7": [1, 0, 0, 0, 0], "ess 0": 0}
    if rule in fixed:
        assert (runs.selected == np.array(fixed[rule], bool)).all()
    else:
        due = runs.ess < np.float32(RULES[rule]["ess_threshold"] * n_particles)
        np.testing.assert_array_equal(runs.selected, due)


@pytest.mark.slow
@pytest.mark.parametrize("potential", [None, POTENTIALS["increment"], POTENTIALS["level"]])
def test_quasi_random_moves(potential):
    runs = many_runs(potential, 4, sampling="rqmc", select_every=2)
    assert_mean(estimates(runs), exact(), max_rel_error=0.02)


@pytest.mark.slow
def test_crude_monte_carlo():
    assert_mean(estimates(many_runs(None, 2)), exact(), max_rel_error=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"select_every": 3}])
def test_killing_estimates_survival_and_extinctions_count_as_zero(options):
    runs = many_runs(jaxips.Potential(lambda p, x, t: jnp.where(x == 2, -jnp.inf, 0)), 2, **options)
    survival = laws(alive=np.array([1, 1, 0]))[-1]
    assert (runs.status == jaxips.Status.EXTINCT).mean() > 0.02
    assert_mean(estimates(runs)[:, [0, 2]], [survival.sum(), survival[2]])
    assert_mean(np.exp(runs.log_normalizer), survival.sum())


def test_the_normalizer_and_a_wrong_estimator():
    potential = POTENTIALS["increment"]
    runs = many_runs(potential, 2, resampling="systematic")
    tilt = np.exp(potential.alpha[-1] * (np.arange(3) + 0.1 * (N_STEPS - 1)))
    assert_mean(np.exp(runs.log_normalizer), laws()[-2] @ tilt)
    # Weights scaled to sum to one are consistent but biased, and these tests must see that.
    total = np.log(np.exp(runs.log_weights).sum(1, keepdims=True))
    wrong = dataclasses.replace(runs, log_weights=runs.log_weights - total)
    with pytest.raises(AssertionError, match="exact"):
        assert_mean(estimates(wrong), exact())
