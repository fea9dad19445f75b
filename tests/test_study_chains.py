"""The right values that the studies go by, against crude Monte Carlo and published figures."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.studies import hard_chains, public_problems, random_chains, trial_chains
from tests.stats import assert_agrees, assert_mean


def assert_crude_agrees(case):
    run = jaxips.simulate(0, case.model, None, 2**16)
    assert_agrees(run.probability(**case.event), case.exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chaotic count", "regimes", "rejection loop", "queue"])
def test_trial_chains_agree_with_crude_monte_carlo(name):
    assert_crude_agrees(trial_chains.cases(common=True)[name])


@pytest.mark.slow
@pytest.mark.heavy
def test_random_chains_agree_with_crude_monte_carlo():
    for seed in (0, 4, 8, 12, 16, 1, 5, 9):
        assert_crude_agrees(random_chains.case(seed, chance=0.1))


def test_random_chains_of_one_shape_differ_only_in_their_numbers():
    models = [random_chains.case(seed).model for seed in range(16)]
    signature = lambda m: (jax.tree.structure(m), *map(np.shape, jax.tree.leaves(m)))
    assert len(set(map(signature, models))) == 4


def test_quadratures_give_the_published_figures():
    published = {"RP8": 7.898e-4, "RP14": 7.7285e-4, "RP22": 4.2073e-3, "RP25": 4.148566e-5}
    published |= {"RP28": 1.453295e-7, "RP55": 0.560014, "four-branch": 2.222795e-3}
    found = {name: public_problems.one_step()[name].exact for name in published}
    assert found == pytest.approx(published, rel=2e-4)
    assert public_problems.chains()["t-copula"].exact == pytest.approx(1.07e-5, rel=1e-3)


def test_the_student_tail_is_right_for_one_draw():
    assert hard_chains.student_tail(4, 1, 10) == pytest.approx(stats.t.sf(10, 4), rel=1e-4)


def test_a_problem_is_the_same_in_jax_and_in_numpy():
    problem, n = public_problems.problems()["RP14"], 2**16
    step = jax.vmap(lambda key: problem.model().step(key, 0.0, 0))
    traced = jax.jit(step)(jax.random.split(jax.random.key(0), n))
    external = problem.external(batched=True).step(np.random.default_rng(0), np.zeros(n), 0)
    for power in (1, 2):
        assert_mean(1 + (traced / 25) ** power - (external / 25) ** power, 1)
