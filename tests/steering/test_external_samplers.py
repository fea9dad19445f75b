"""The rest of NumPy's generator: vectors, orders and rarer laws, and draws from elsewhere."""

import collections
import itertools
import random

import numpy as np
import pytest
from scipy import special, stats

import jaxips
from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.joint import JOINT
from jaxips.engine.generator.quantiles import QUANTILES
from jaxips.engine.generator.rarer import N_NUMBERS, RARER
from jaxips.engine.generator.tape import BlankTape
from tests.engine.simulators import external_walk
from tests.stats import assert_agrees
from tests.steering.test_external_generator import fed
from tests.steering.test_external_runs import survey

ITEMS = np.arange(6.0).reshape(2, 3)


def shuffled(rng, x, **options):
    rng.shuffle(x, **options)
    return x


DRAWS = {
    "permutation": lambda rng: rng.permutation(3),
    "permutation of columns": lambda rng: rng.permutation(ITEMS, axis=1),
    "shuffle": lambda rng: shuffled(rng, [1, 2, 3]),
    "shuffle of columns": lambda rng: shuffled(rng, ITEMS.copy(), axis=1),
    "permuted": lambda rng: rng.permuted(ITEMS[:, :2]),
    "permuted in place": lambda rng: rng.permuted(x := ITEMS.copy(), axis=0, out=x),
    "choice": lambda rng: rng.choice(4, (1, 2), replace=False),
    "choice of one": lambda rng: rng.choice(4, replace=False),
    "choice of an item": lambda rng: rng.choice([1.5, 2.5], replace=False),
    "choice by weight": lambda rng: rng.choice(ITEMS, 2, False, [0.6, 0.3, 0.1], 1),
    "multinomial": lambda rng: rng.multinomial(3, [0.2, 0.3, 0.1]),
    "multinomial of rows": lambda rng: rng.multinomial([1, 2], [[0.5, 0.5, 0], [0, 0.2, 0.8]]),
    "multivariate_hypergeometric": lambda rng: rng.multivariate_hypergeometric([3, 0, 2, 4], 4),
    "dirichlet": lambda rng: np.round(2 * rng.dirichlet([0.3, 2, 1])),
    "wald": lambda rng: np.ceil(2 * rng.wald(1, 2)),
    "logseries": lambda rng: rng.logseries(0.7),
    "noncentral_chisquare": lambda rng: round(rng.noncentral_chisquare(0.5, 2)),
    "noncentral_f": lambda rng: np.ceil(rng.noncentral_f(3, 9, [2])),
}


def test_every_method_of_numpys_generator_is_accounted_for():
    own = {"choice", "shuffle", "permuted", "spawn", "bit_generator"}
    known = {*QUANTILES, *RARER, *JOINT, *own, "multivariate_normal", "bytes"}
    assert {name for name in dir(np.random.Generator) if name[0] != "_"} == known
    assert {*JOINT, *N_NUMBERS} <= DRAWS.keys()


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_of_several_numbers_follows_them_and_has_numpys_law(name):
    draw, plain, n = DRAWS[name], np.random.default_rng(0), 1000
    steered = lambda i, seed: draw(
        FedGenerator(np.random.PCG64(seed), BlankTape([i], np.ones(1), None))
    )
    ours, theirs = [steered(i, 0) for i in range(n)], [draw(plain) for _ in range(4 * n)]
    assert all(np.array_equal(steered(i, 1), ours[i]) for i in range(20))
    kind = lambda x: (type(x), np.shape(x), np.asarray(x).dtype)
    assert kind(ours[0]) == kind(theirs[0])
    counts = [collections.Counter(np.asarray(x).tobytes() for x in xs) for xs in (ours, theirs)]
    for outcome, total in (counts[0] + counts[1]).items():
        assert stats.binomtest(counts[0][outcome], total, 0.2).pvalue > 1e-6


@pytest.mark.parametrize(
    ("name", "args", "law"),
    [
        ("hypergeometric", (400, 4600, 900), stats.hypergeom(5000, 400, 900)),
        ("zipf", (4.0,), stats.zipf(4)),
    ],
)
def test_the_tails_of_rarer_counts(name, args, law):
    for z in (-6.0, -1.0, 0.3, 2.0, 6.0):
        k = getattr(fed(z, name), name)(*args)
        assert law.sf(k) <= special.ndtr(-z) < law.sf(k - 1)


def test_the_tails_of_an_angle():
    z = np.array([-6, -1, 0.3, 5])
    angles = fed(z, "vonmises").vonmises(0, 20, size=4)
    for angle, each in zip(angles, z, strict=True):
        mass = stats.vonmises(20).expect(lambda x: 1, lb=abs(angle), ub=np.pi, epsabs=0)
        assert mass == pytest.approx(special.ndtr(-abs(each)), rel=1e-4)


def one_step(draw):
    return external_walk(1, lambda rng, x, t: float(draw(rng)))


def rank_sum_above(level):
    return np.mean([sum(x) >= level for x in itertools.combinations(range(20), 6)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "level", "exact"),
    [
        (lambda rng: rng.dirichlet([0.02, 5, 5])[0], 0.7, stats.beta.sf(0.7, 0.02, 10)),
        (lambda rng: rng.integers(10**6), 999_990, 1e-5),
        (lambda rng: rng.permutation(20)[:6].sum(), 95, rank_sum_above(95)),
    ],
)
def test_rare_events_of_such_draws(draw, level, exact):
    answer = jaxips.estimate(0, one_step(draw), above=level, max_model_steps=1e5)
    assert answer.reliable and answer.method == "steering"
    assert_agrees(answer, exact, max_rel_error=0.05)


@pytest.mark.filterwarnings("error:Clones never part")
def test_a_state_that_seldom_changes_is_not_taken_for_an_ignored_generator():
    model = one_step(lambda rng: (rng.random(9) < 1e-3).sum() > 4)
    assert not jaxips.estimate(0, model, above=1, max_model_steps=1000).reliable


def test_an_integer_that_seeds_a_generator_is_left_alone():
    seeded = lambda rng: rng.normal() + np.random.default_rng(rng.integers(10**6)).normal()
    assert survey(one_step(seeded)).draws.left_alone == ("draw 1 of step, rng.integers among many",)


@pytest.mark.parametrize(
    ("draw", "name"),
    [
        (lambda rng: np.random.normal(), "np.random"),
        (lambda rng: rng.normal() + stats.norm.rvs(), "np.random"),
        (lambda rng: rng.normal() + random.random(), "random"),
    ],
)
def test_a_global_generator_is_an_early_error(draw, name):
    calls = []
    with pytest.raises(jaxips.ModelError, match=f"global generator of {name}\\."):
        jaxips.estimate(0, one_step(lambda rng: calls.append(0) or draw(rng)), above=9)
    assert len(calls) <= 10


def test_one_that_is_seeded_from_rng_or_does_not_reach_the_state_is_not():
    seeded = lambda rng: np.random.seed(rng.integers(2**31)) or np.random.normal()
    assert survey(one_step(seeded)).draws.left_alone
    assert survey(one_step(lambda rng: rng.normal() + 0 * random.random())).draws.size == 1
