"""The walk and the fibre against their known values, and error bars against their promise."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies.chains import FIBRE_TAILS
from jaxips import Increment, Level, models, simulate, sweep, theory
from tests.stats import Z, assert_agrees, assert_mean, coverage

pytestmark = pytest.mark.slow
WALK, N = models.gaussian_walk(), 20_000

FIBRES = {
    **{axis: list(tails.values()) for axis, tails in FIBRE_TAILS.items()},
    "isotropic": theory.random_flight_tail(np.array([3, 5, 6, 7])),
}


@pytest.mark.parametrize(("scheme", "a", "alpha", "n"), [("multinomial", 15, 0.986, 4000)])
@pytest.mark.heavy
def test_variance_and_coverage_over_500_runs(scheme, a, alpha, n):
    exact = theory.walk_tail(a)
    runs = sweep(0, WALK, [Increment(alpha)], n, repeats=500, resampling=scheme)
    p = runs[0].probability(above=a)
    assert_mean(p.value, exact)
    squares = n * (p.value / exact - 1) ** 2
    predicted = theory.walk_variance(a, Increment(alpha))
    if scheme == "multinomial":
        assert abs(squares.mean() - predicted) < 3 * stats.sem(squares)
    else:
        assert squares.mean() < predicted + 3 * stats.sem(squares)
    assert 0.92 <= coverage(p, exact) <= 0.98
    # Controls: a bar half as wide, or a value 20% high, must not pass.
    assert coverage(dataclasses.replace(p, _error=p._error / 2), exact) < 0.8
    with pytest.raises(AssertionError):
        assert_mean(1.2 * p.value, exact)


@pytest.mark.heavy
def test_level_potential_on_the_walk():
    p = sweep(0, WALK, [Level(0.098)], N, repeats=52).probability(above=15)
    assert_agrees(p, theory.walk_tail(15))


@pytest.mark.parametrize("axis", ["cosine"])
@pytest.mark.heavy
def test_fibre_table(axis):
    model = models.pmd_fiber(axis=axis)
    # The isotropic tail falls much faster, so it needs stronger potentials.
    alphas = (1.5, 5, 8, 22) if axis == "isotropic" else (1, 2.5, 4, 8)
    cases = [(Increment(alpha), column) for column, alpha in enumerate(alphas)]
    cases += [(Level(0.1), 0), (Level(0.33), 1)] if axis == "cosine" else []
    p = sweep(0, model, [case[0] for case in cases], N, repeats=26).probability(above=[3, 5, 6, 7])
    for row, (_, column) in enumerate(cases):
        assert_agrees(p[row, column], FIBRES[axis][column], exact_rel_error=0.005)


@pytest.mark.parametrize(
    ("a", "alpha", "means", "spreads"),
    [
        (5.2, 2.5, [1.533, 2.925, 4.304], [0.368, 0.453, 0.361]),
        (7, 7, [1.916, 3.797, 5.674], [0.061, 0.080, 0.075]),
    ],
)
@pytest.mark.heavy
def test_paths_of_the_fibre(a, alpha, means, spreads):
    run = simulate(0, models.pmd_fiber(), Increment(alpha), 4e5, record=delay)
    path = run.conditional(above=a, below=a + 0.18)
    # The table comes from a particle system too, and has three decimals.
    tolerance = Z * np.hypot(np.asarray(path.std_error)[4:13:4], 0.001)
    assert (tolerance < 0.03).all()
    assert (np.abs(path.mean[4:13:4] - np.array(means)) < tolerance).all()
    assert (np.abs(path.std[4:13:4] - np.array(spreads)) < tolerance).all()


def delay(r, t):
    return jax.numpy.linalg.norm(r)


@pytest.mark.parametrize(("a", "alpha", "gain"), [(15, 0.986, 20)])
@pytest.mark.heavy
def test_quasi_random_moves_cut_the_variance_and_their_intervals_cover(a, alpha, gain):
    exact, groups = theory.walk_tail(a), 100
    runs = sweep(0, WALK, [Increment(alpha)] * groups, 2000, repeats=8, sampling="rqmc")
    p = runs.probability(above=a)
    assert_mean(p.value, exact)
    assert coverage(p, exact) >= 0.95 - 3 * (0.95 * 0.05 / groups) ** 0.5
    assert p.reliable.mean() > 0.95
    assert 8 * 2000 * np.mean(p.rel_error**2) < theory.walk_variance(a, Increment(alpha)) / gain * 3
    single = runs[0, 0].probability(above=a)
    assert not single.reliable
    assert single.std_error == np.inf
    assert "repeats" in str(single)


@pytest.mark.parametrize(
    ("model", "a", "exact", "best"),
    [(WALK, 20, theory.walk_tail(20), 1.287), (models.pmd_fiber(), 5, FIBRES["cosine"][1], 3.2)],
)
@pytest.mark.heavy
def test_few_estimates_are_both_reliable_and_wrong_at_any_alpha(model, a, exact, best):
    runs = jaxips.sweep(
        1, model, [Increment(x) for x in np.linspace(0, 5 * best, 21)], N, repeats=13
    )
    estimates = [run.probability(above=a) for run in runs]
    wrong = np.array([np.abs(p.value - exact) > 4 * p.std_error for p in estimates])
    reliable = np.array([p.reliable for p in estimates])
    assert wrong.mean() > 0.1  # So the flag has ten times the limit to catch.
    assert (wrong & reliable).mean() < 0.01
    assert reliable[3:6].mean() > 0.9
