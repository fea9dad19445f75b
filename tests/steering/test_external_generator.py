"""The generator that a steered simulator is given."""

import copy
import pickle

import numpy as np
import pytest
from scipy import special, stats

from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.quantiles import QUANTILES
from jaxips.engine.generator.tape import ALONE, Tape

# For each sampler, its arguments and SciPy's name for the same law.
LAWS = {
    "standard_normal": ((), stats.norm()),
    "normal": ((1, 2), stats.norm(1, 2)),
    "lognormal": ((1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "random": ((), stats.uniform()),
    "uniform": ((0, 3), stats.uniform(0, 3)),
    "integers": ((-2, 5), stats.randint(-2, 5)),
    "standard_exponential": ((), stats.expon()),
    "exponential": ((3,), stats.expon(scale=3)),
    "pareto": ((2.5,), stats.lomax(2.5)),
    "weibull": ((1.5,), stats.weibull_min(1.5)),
    "rayleigh": ((2,), stats.rayleigh(scale=2)),
    "power": ((3,), stats.powerlaw(3)),
    "gumbel": ((1, 2), stats.gumbel_r(1, 2)),
    "laplace": ((1, 2), stats.laplace(1, 2)),
    "logistic": ((1, 2), stats.logistic(1, 2)),
    "standard_cauchy": ((), stats.cauchy()),
    "triangular": ((0, 1, 4), stats.triang(0.25, 0, 4)),
    "standard_gamma": ((0.7,), stats.gamma(0.7)),
    "gamma": ((3, 2), stats.gamma(3, scale=2)),
    "chisquare": ((5,), stats.chi2(5)),
    "beta": ((2, 30), stats.beta(2, 30)),
    "f": ((4, 9), stats.f(4, 9)),
    "standard_t": ((4,), stats.t(4)),
    "geometric": ((0.2,), stats.geom(0.2)),
    "poisson": ((3.5,), stats.poisson(3.5)),
    "binomial": ((200, 0.1), stats.binom(200, 0.1)),
    "negative_binomial": ((3, 0.4), stats.nbinom(3, 0.4)),
}
BOUNDED = ("random", "uniform", "power", "triangular")


def fed(z, *laws, n=None, seed=0):
    """A generator whose first draw of each of these laws takes z."""
    z = np.array(z, float, ndmin=1)
    places = {f"rng.{law}": [(0, z.shape[-1])] for law in laws}
    return FedGenerator(np.random.PCG64(seed), Tape(places, z, n))


def test_every_steered_sampler_has_a_case():
    assert set(LAWS) == set(QUANTILES)


@pytest.mark.parametrize("name", LAWS)
def test_a_sampler_has_its_law_far_into_both_tails(name):
    args, law = LAWS[name]
    z = np.array([-12, -6, -2.2, -0.4, 0.1, 1.3, 4] + [7, 12] * (name not in BOUNDED))
    x = getattr(fed(z, name), name)(*args, size=len(z))
    singly = [getattr(fed(each, name), name)(*args) for each in z]
    native = getattr(np.random.default_rng(0), name)
    assert x.dtype == native(*args, size=1).dtype and type(singly[0]) is type(native(*args))
    np.testing.assert_allclose(singly, x, rtol=1e-12)
    tail, below = special.ndtr(-abs(z)), z < 0
    if x.dtype.kind == "i":
        assert (np.where(below, law.cdf(x) >= tail, law.sf(x) <= tail)).all()
        assert (np.where(below, law.cdf(x - 1) < tail, law.sf(x - 1) > tail)).all()
    else:
        np.testing.assert_allclose(np.where(below, law.cdf(x), law.sf(x)), tail, rtol=1e-6)
    # SciPy's name for the law is the right one.
    sample = native(*args, size=4000)
    share = law.cdf(x[3])
    assert abs((sample <= x[3]).mean() - share) < 4 * np.sqrt(share * (1 - share) / 4000)


@pytest.mark.parametrize("name", LAWS)
def test_a_sampler_is_finite_and_increasing_however_far_out(name):
    z = np.array([-70, -37, -20, -9, 0, 9, 20, 37, 70])
    x = getattr(fed(z, name), name)(*LAWS[name][0], size=len(z))
    assert np.isfinite(x[1:-1]).all() and (np.diff(x) >= 0).all()


@pytest.mark.parametrize(
    ("name", "args", "value"),
    [
        ("poisson", (0,), 0),
        ("binomial", (0, 0.5), 0),
        ("binomial", (7, 0), 0),
        ("binomial", (7, 1), 7),
        ("geometric", (1,), 1),
        ("negative_binomial", (3, 1), 0),
        ("gamma", (0,), 0),
        ("weibull", (0,), 0),
        ("integers", (1,), 0),
        ("integers", (2**63 - 1, 2**63), 2**63 - 1),
    ],
)
def test_laws_of_one_value(name, args, value):
    for z in (-9, 0, 9):
        assert getattr(fed(z, name), name)(*args) == value
        assert (getattr(fed([z, z], name), name)(*args, size=2) == value).all()


def test_sizes_types_and_outputs_are_numpys():
    z = np.arange(6.0)
    out = np.zeros((2, 3), np.float32)
    assert fed(z, "standard_normal").standard_normal(dtype=np.float32, out=out) is out
    assert out.ravel().tolist() == z.tolist()
    assert fed(z, "normal").normal([[0], [10]], scale=[1, 1, 2]).tolist() == [
        [0, 1, 4],
        [13, 14, 20],
    ]
    assert fed(9, "random").random(dtype="float32") < 1 > fed(9, "random").random()
    assert fed(9, "random").random(1, np.float32)[0] < 1
    assert fed(1, "normal").normal(size=()).shape == ()
    top = fed(9, "integers").integers(0, 255, dtype=np.uint8, endpoint=True)
    assert top == 255 and top.dtype == np.uint8
    assert fed([9, -9], "integers").integers([-3, -4], [2, 9]).tolist() == [1, -4]
    assert fed([9, 9], "binomial").binomial([3, 0], 0.5).tolist() == [3, 0]
    with pytest.raises(ValueError, match="scale < 0"):
        fed(z, "normal").normal(0, -1)


def test_what_numpy_and_scipy_build_on_the_samplers_is_steered():
    assert fed(9, "integers").choice(["a", "b", "c"]) == "c"
    assert fed(7, "random").choice(3, p=[0.5, 0.5 - 1e-9, 1e-9]) == 2
    x = fed([5, 5], "standard_normal").multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    assert x @ np.linalg.solve([[1, 0.5], [0.5, 1]], x) == pytest.approx(50)
    laws = stats.norm(3), stats.lognorm(1), stats.gumbel_r(), stats.weibull_min(2), stats.t(3)
    for law in (*laws, stats.expon(), stats.gamma(2), stats.truncnorm(0, 9), stats.pareto(3)):
        x = law.rvs(random_state=fed(5, *QUANTILES))
        assert law.sf(x) == pytest.approx(special.ndtr(-5), rel=1e-6)


def test_what_has_no_place_is_drawn_as_numpy_draws_it():
    rng, plain = fed([], seed=3), np.random.default_rng(3)
    for draw in (lambda g: g.normal(), lambda g: g.permutation(5), lambda g: g.integers(2**31)):
        assert np.array_equal(draw(rng), draw(plain))
    assert rng.spawn(2)[1].random() == plain.spawn(2)[1].random()
    assert rng.tape.census["rng.integers"] == [ALONE]

    rng = fed([50, 50], "normal")
    longer, later = rng.normal(size=4), rng.normal()
    assert (longer[:2] == 50).all() and abs(longer[2:]).max() < 6 and abs(later) < 6


def test_in_a_batch_only_a_draw_with_a_row_for_each_particle_is_steered():
    z = 50 + np.arange(6.0).reshape(3, 2)
    assert (fed(z, "normal", n=3).normal(size=(3, 2)) == z).all()
    for size in (None, 2, 6, (2, 3)):
        assert np.max(fed(z, "normal", n=3).normal(size=size)) < 6


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))])
def test_a_copy_draws_what_the_original_draws(clone):
    rng = fed(50, "normal")
    assert clone(rng).normal() == rng.normal() != 50


def test_a_generator_that_is_seeded_again_draws_by_that_seed():
    rng = fed(50, "normal")
    rng.bit_generator.state = np.random.PCG64(7).state
    assert rng.normal() == np.random.default_rng(7).normal()
