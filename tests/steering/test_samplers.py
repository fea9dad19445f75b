"""Each sampler of `jax.random` is steered, and its weighted draws keep its law."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import jaxips
from tests.engine.simulators import position, start
from tests.steering.plans import as_read, assert_chance, shifting

N, FAR = 2**15, 1e-9


class Sampler(NamedTuple):
    draw: Any  # Of a key and `args`.
    law: Any
    sites: str  # The laws that steering finds in it.
    args: tuple[float, ...] = ()
    tails: tuple[float, float] = (FAR, FAR)  # Less far where float32 cannot tell values apart.
    down: Any = -1  # The directions in z of the two tails.
    up: Any = 1


def among(*chances):
    return stats.rv_discrete(values=(range(len(chances)), chances))


def correlated(key):
    return random.multivariate_normal(key, jnp.zeros(2), jnp.array([[1, 0.6], [0.6, 1]]))[1]


COARSE, FINE = np.array([2e-5, 0.6 - 4e-5, 0.4, 2e-5]), np.array([2e-9, 1 - 4e-9, 2e-9])
SAMPLERS = {
    "normal": Sampler(random.normal, stats.norm(), "normal"),
    "lognormal": Sampler(random.lognormal, stats.lognorm(0.5), "normal", (0.5,)),
    "multivariate_normal": Sampler(
        correlated, stats.norm(), "normal", down=(-0.6, -0.8), up=(0.6, 0.8)
    ),
    "truncated_normal": Sampler(
        random.truncated_normal, stats.truncnorm(-1, 7), "truncated_normal", (-1, 7), (1e-4, FAR)
    ),
    "truncated_normal, far out": Sampler(
        random.truncated_normal, stats.truncnorm(6, 12), "truncated_normal", (6, 12), (1e-3, FAR)
    ),
    "exponential": Sampler(random.exponential, stats.expon(), "exponential"),
    "pareto": Sampler(random.pareto, stats.pareto(2.5), "exponential", (2.5,), (1e-4, FAR)),
    "uniform": Sampler(
        lambda key: random.uniform(key, maxval=3), stats.uniform(0, 3), "uniform", (), (FAR, 1e-5)
    ),
    "bernoulli": Sampler(
        random.bernoulli, among(1 - 2e-9, 2e-9), "uniform", (2e-9,), down=0, up=-1
    ),
    "choice": Sampler(
        lambda key: random.choice(key, 4, p=COARSE),
        among(*COARSE),
        "uniform",
        tails=(1e-5, 1e-5),
        down=1,
        up=-1,
    ),
    "categorical": Sampler(
        lambda key: random.categorical(key, np.log(FINE)),
        among(*FINE),
        "gumbel",
        down=(1, -0.1, 0),
        up=(0, -0.1, 1),
    ),
    "gumbel": Sampler(random.gumbel, stats.gumbel_r(), "gumbel"),
    "laplace": Sampler(random.laplace, stats.laplace(), "laplace"),
    "logistic": Sampler(random.logistic, stats.logistic(), "logistic"),
    "cauchy": Sampler(random.cauchy, stats.cauchy(), "cauchy"),
    "weibull_min": Sampler(
        random.weibull_min, stats.weibull_min(1.5, scale=2), "weibull_min", (2, 1.5)
    ),
    **{
        f"gamma, {a}": Sampler(random.gamma, stats.gamma(a), "gamma", (a,)) for a in (0.4, 2.5, 500)
    },
    "chisquare": Sampler(random.chisquare, stats.chi2(3), "gamma", (3,)),
    "t": Sampler(random.t, stats.t(4), "normal gamma", (4,), down=(-0.33, -0.94), up=(0.33, -0.94)),
    "beta": Sampler(
        random.beta, stats.beta(2, 3), "gamma gamma", (2, 3), down=(-0.98, 0.2), up=(0.3, -0.95)
    ),
    **{
        f"poisson, {rate}": Sampler(random.poisson, stats.poisson(rate), "poisson", (rate,))
        for rate in (0.1, 40, 5000)
    },
    **{
        f"binomial, {n}": Sampler(random.binomial, stats.binom(n, p), "binomial", (n, p))
        for n, p in ((100, 0.1), (30, 0.7), (100_000, 0.3))
    },
    "randint": Sampler(
        lambda key: random.randint(key, (), -3, 9997), stats.randint(-3, 9997), "randint"
    ),
    "UniformStep": Sampler(
        jaxips.UniformStep(lambda u, x, t: u[0], 1), stats.uniform(), "uniform", (), (FAR, 1e-5)
    ),
}


@functools.cache
def step_of(draw):
    if isinstance(draw, jaxips.UniformStep):
        return draw
    return lambda key, x, t, *args: 1.0 * draw(key, *args)


def model_of(sampler):
    return jaxips.Model(start, step_of(sampler.draw), position, 1, tuple(map(float, sampler.args)))


def assert_keeps_its_law(sampler):
    """Both far tails and both quartiles, under a plan with a law at each tail and one between."""
    law, model = sampler.law, model_of(sampler)
    gap = isinstance(getattr(law, "dist", law), stats.rv_discrete)
    lows, highs = law.ppf([sampler.tails[0], 0.25]), law.isf([sampler.tails[1], 0.25])
    below, above = law.cdf(lows), law.sf(highs - gap)
    depths = np.maximum(stats.norm.isf([below[0], above[0]]), 0)
    shifts = depths[0] * np.array(sampler.down), 0, depths[1] * np.array(sampler.up)
    run = jaxips.simulate(0, model, shifting(as_read(model), *shifts), N)
    x = np.asarray(run.scores, float)
    for hits, exact in zip(
        [*(x <= lows[:, None]), *(x >= highs[:, None])], [*below, *above], strict=True
    ):
        assert_chance(run, hits, exact)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_is_known_by_the_name_that_jax_gives_it(name):
    """If this fails on a new JAX, mend the names in jaxips/engine/draws/."""
    sites = as_read(model_of(SAMPLERS[name])).step
    assert [(s.law, s.is_steered) for s in sites] == [
        (x, True) for x in SAMPLERS[name].sites.split()
    ]


def through_custom_vjp(key):
    draw = jax.custom_vjp(lambda scale: scale * random.normal(key))
    draw.defvjp(lambda scale: (draw(scale), None), lambda _, slope: (slope,))
    return draw(1.0)


def through_custom_jvp(key):
    draw = jax.custom_jvp(lambda key, scale: scale * random.normal(key))
    draw.defjvp(lambda inputs, slopes: (draw(*inputs), slopes[1]))
    return draw(key, 1.0)


@pytest.mark.parametrize(
    "draw",
    [
        jax.jit(jax.jit(random.normal)),
        jax.checkpoint(random.normal),
        through_custom_jvp,
        through_custom_vjp,
        lambda key: random.normal(random.clone(random.fold_in(random.split(key)[1], 3))),
        lambda key: random.normal(random.wrap_key_data(random.key_data(key))),
        lambda key: jax.vmap(random.normal)(random.split(key, 3)).sum(),
    ],
    ids=["jit", "checkpoint", "custom_jvp", "custom_vjp", "new keys", "key data", "vmap"],
)
def test_what_surrounds_a_draw_is_known_by_the_name_that_jax_gives_it(draw):
    (site,) = as_read(model_of(Sampler(draw, None, ""))).step
    assert (site.law, site.is_steered) == ("normal", True)


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_weighted_draws_have_the_law_far_into_both_tails(name):
    assert_keeps_its_law(SAMPLERS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uniform", "gamma, 500", "poisson, 40"])
@pytest.mark.heavy
def test_float64_goes_further(name, float64):
    assert_keeps_its_law(SAMPLERS[name]._replace(tails=(1e-12, 1e-12)))


def test_negative_control_a_law_that_is_wrong_in_its_far_tail_alone_is_caught():
    with pytest.raises(AssertionError, match="exact"):
        assert_keeps_its_law(SAMPLERS["normal"]._replace(law=stats.norm(0, 1.005)))


def _normal(key):
    return 3 + random.uniform(key)


def test_a_function_of_the_users_is_not_taken_for_the_sampler_of_its_name():
    (site,) = as_read(model_of(Sampler(jax.jit(_normal), None, ""))).step
    assert site.law == "uniform"


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: random.bits(key) / 2.0**32,
        lambda key: random.randint(key, (), 0, 2**30),
        lambda key: random.normal(key, dtype=jnp.bfloat16),
    ],
    ids=["bits", "a seed", "a narrow float"],
)
def test_what_has_no_ideal_law_is_left_alone(draw):
    draws = as_read(model_of(Sampler(draw, None, "")))
    assert draws.left_alone and not draws.size
