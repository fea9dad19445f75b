import dataclasses

import numpy as np
import pytest

import jaxips
from jaxips import Increment, Level, models, theory
from tests.stats import Z, assert_agrees, coverage

WALK = models.gaussian_walk()
EDGES = np.arange(0, 28.5, 0.5)
GOOD = [Increment(alpha) for alpha in (0, 0.5, 1, 1.5, 1.8)]
OVERTILTED = [Increment(alpha) for alpha in (3, 4, 6, 10, 20)]


def exact_density(edges):
    return -np.diff(theory.walk_tail(edges)) / np.diff(edges)


@pytest.fixture(scope="module")
def run():
    return jaxips.simulate(0, WALK, Increment(1), 200_000)


def test_uneven_bins_match_the_law_and_the_probabilities(run):
    edges = np.array([9, 10, 10.5, 13, 18, 19])
    density = run.density(edges)
    assert_agrees(density, exact_density(edges))
    events = run.probability(above=edges[:-1], below=edges[1:])
    np.testing.assert_allclose(density.value * np.diff(edges), events.value, rtol=1e-4)
    np.testing.assert_allclose(density.rel_error, events.rel_error, rtol=1e-3)
    np.testing.assert_array_equal(density.n_hits, events.n_hits)


def test_empty_bins_are_zero_and_not_reliable(run):
    density = run.density([-90, -80, 12, 13, 80, 90])[[0, 4]]
    assert (density.value == 0).all() and not density.reliable.any()


def test_negative_control_weights_without_their_normalizer_are_caught(run):
    edges = np.array([9, 10, 10.5, 13, 18, 19])
    one_factor = run.log_normalizer / 15
    wrong = dataclasses.replace(run, log_weights=run.log_weights - one_factor)
    with pytest.raises(AssertionError, match="exact"):
        assert_agrees(wrong.density(edges), exact_density(edges))


@pytest.mark.parametrize("edges", [[1], [2, 1], [0, np.inf], [[0, 1]]])
def test_bad_edges_are_named(run, edges):
    with pytest.raises(ValueError, match="edges"):
        run.density(edges)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 4])
@pytest.mark.heavy
def test_the_stitched_density_holds_to_1e_12_with_overtilted_runs_too(repeats):
    exact = exact_density(EDGES)
    assert exact[-1] < 1e-12
    # The errors of neighbouring bins go together, so one sweep would say little about coverage.
    sweeps = [
        jaxips.sweep(seed, WALK, GOOD + OVERTILTED, 20_000, repeats=repeats)
        for seed in range(12 if repeats == 1 else 3)
    ]
    stitched = [sweep.stitch(EDGES) for sweep in sweeps]
    assert np.mean([coverage(density, exact) for density in stitched]) >= 0.9
    assert np.mean([coverage(density, 1.2 * exact) for density in stitched]) < 0.8
    assert np.mean([density.rel_error for density in stitched]) < 0.15
    for density in stitched:
        assert density.source[0] == 0 and density.source[-1] in (3, 4)
        assert (density.source < len(GOOD)).all()
    alone = jaxips.Sweep(sweeps[0]._runs[: len(GOOD)], sweeps[0].labels[: len(GOOD)]).stitch(EDGES)
    np.testing.assert_allclose(alone.value, stitched[0].value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.heavy
def test_stitch_reports_other_samples_than_those_that_chose():
    sweep = jaxips.sweep(0, WALK, GOOD, 20_000, repeats=4)
    stitched, bins = sweep.stitch(EDGES), np.arange(len(EDGES) - 1)
    each = np.stack([runs.density(EDGES).value for runs in sweep])
    np.testing.assert_allclose(stitched.value, each[stitched.source, 1:, bins].mean(1), rtol=1e-5)
    assert (sweep.stitch(EDGES + 100).source == -1).all()

    paper, pooled = sweep.stitch(EDGES, rule="paper"), sweep.density(EDGES)
    np.testing.assert_array_equal(paper.source, np.nanargmin(pooled.p2_ratio, axis=0))
    np.testing.assert_allclose(paper.value, pooled.value[paper.source, bins])
    with pytest.raises(ValueError, match="rule"):
        sweep.stitch(EDGES, rule="best")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "n", "low"), [(Increment(1), 15, 8), (Level(0.15), 8, -2)], ids=["α", "β"]
)
@pytest.mark.heavy
def test_p2_follows_the_exact_curve(potential, n, low):
    edges = low + np.arange(13)
    sweep = jaxips.sweep(0, models.gaussian_walk(n), [potential], 20_000, repeats=100)
    density = sweep[0].density(edges)
    # p₂² is the average over a bin of its value at a point, and its mean has an honest error.
    a = edges[:-1, None] + (np.arange(50) + 0.5) / 50
    exact = (theory.walk_p2_ratio(a, potential, n) * theory.walk_density(a, n)) ** 2
    ratios = (density.p2_ratio * density.value) ** 2 / exact.mean(1)
    # They are skewed, so a bin that met no large one is low and has too small a spread as well.
    variances = ratios.var(0, ddof=1)
    errors = np.sqrt(np.maximum(variances, variances.mean()) / len(ratios))
    assert np.all(np.abs(ratios.mean(0) - 1) <= Z * errors)
    assert np.all(np.abs(0.8**2 * ratios.mean(0) - 1) > Z * errors)


def plain_p2_ratios(rng, beta, n_particles, repeats, low, high):
    """The level algorithm in NumPy, with the p₂/p of one bin in each run."""
    x, log_w = np.zeros((2, repeats, n_particles))
    for _ in range(15):
        g = np.exp(beta * x)
        children = rng.multinomial(n_particles, g / g.sum(1, keepdims=True))
        x, log_w = (np.repeat(y, children.ravel()).reshape(x.shape) for y in (x, log_w - beta * x))
        x += rng.normal(size=x.shape)
    w = np.where((low <= x) & (x < high), np.exp(log_w), 0)
    return np.sqrt(n_particles * (high - low) * (w**2).sum(1)) / w.sum(1)


@pytest.mark.slow
@pytest.mark.heavy
def test_p2_of_the_papers_level_potential_is_that_of_its_finite_population():
    """Over 15 steps, the exact p₂² of β = 0.15 rests on one particle in millions."""
    n, repeats = 1000, 400  # Many small runs, since the spread of a run hardly falls with its size.
    sweep = jaxips.sweep(0, WALK, [Level(0.15)], n, repeats=repeats, resampling="multinomial")
    ours = sweep[0].density([15, 16]).p2_ratio[:, 0]
    plain = np.log(plain_p2_ratios(np.random.default_rng(0), 0.15, n, repeats, 15, 16))

    def agrees(ratios):
        error = np.sqrt((np.log(ratios).var(ddof=1) + plain.var(ddof=1)) / repeats)
        return abs(np.log(ratios).mean() - plain.mean()) < Z * error

    assert agrees(ours) and not agrees(1.2 * ours) and not agrees(ours / 1.2)
    assert np.log(ours).mean() < np.log(theory.walk_p2_ratio(15.5, Level(0.15)) / 2)
