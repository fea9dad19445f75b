"""Laws with constant parameters are read from tables, which hold the law far into both tails."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import special, stats

import jaxips
from experiments.studies.chains import sum_of
from jaxips.engine.draws import tables
from tests.stats import assert_agrees

Z = np.linspace(-12, 12, 961) + 1e-3


def z_of(below, above):
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


@pytest.mark.parametrize("shape", [0.3, 1, 2.5, 400, 9e4])
def test_gamma(shape, float64):
    x = np.exp(np.asarray(tables.log_gamma(shape)(jnp.asarray(Z))))
    assert abs(z_of(special.gammainc(shape, x), special.gammaincc(shape, x)) - Z).max() < 2e-4


def test_a_tiny_shape_keeps_the_logarithms_that_no_float_could_hold(float64):
    logs = np.asarray(tables.log_gamma(0.002)(jnp.asarray(Z[Z < 0])))
    log_below = 0.002 * logs - special.gammaln(1.002)  # The first term of the series.
    assert abs(special.ndtri_exp(log_below) - Z[Z < 0]).max() < 2e-4


@pytest.mark.parametrize(
    ("table", "law"),
    [
        *((lambda x=x: tables.poisson(x), stats.poisson(x)) for x in (1e-9, 0.1, 3, 5000)),
        *(
            (lambda x=x: tables.binomial(*x), stats.binom(*x))
            for x in ((1, 0.5), (10, 0.3), (30, 0.999), (10**6, 1e-5), (10**6, 0.9999))
        ),
    ],
)
def test_counts(table, law, precision):
    k = np.asarray(table()(jnp.asarray(Z)), float)
    edge = lambda k: z_of(law.cdf(k), law.sf(k))
    assert np.all((edge(k - 1) < Z + 1e-5) & (edge(k) > Z - 1e-5))


def test_impossible_or_huge_parameters_are_left_to_the_general_form():
    laws = tables.poisson(-1), tables.poisson(1e6), tables.binomial(10, 1.5), tables.log_gamma(0)
    assert laws == (None,) * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda key: random.poisson(key, 3.0), stats.poisson(60)),
        (lambda key: random.binomial(key, 10, 0.3), stats.binom(200, 0.3)),
    ],
    ids=["poisson", "binomial"],
)
def test_a_sum_of_counts_has_one_way_though_it_has_no_gradient(draw, law):
    answer = jaxips.estimate(0, sum_of(draw, 20), above=law.isf(1e-8), rel_error=0.04)
    assert answer.reliable and answer.potential.kind == "steering, 1 way", answer
    assert_agrees(answer, law.sf(law.isf(1e-8) - 1))
