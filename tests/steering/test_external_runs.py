"""Steering an `ExternalModel`: its answers, its plans and its failures."""

import copy
import dataclasses
import math
import re

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxips
from experiments.studies import costly, public_problems
from experiments.studies.costly import chain, normal, sum_of
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.steering.mixture import Mixture
from jaxips.potentials.warps import GRID
from tests.engine.simulators import (
    assert_same,
    batched_walk,
    external_walk,
    nan_above,
    position,
    raise_above,
    replay,
)
from tests.stats import assert_agrees

tail = stats.norm.sf


def survey(model):
    with open_runner(model) as runner:
        return runner.paths(np.random.default_rng(0))


def shifting(model, *shifts, spread=1.0):
    """A plan with a law for each shift, which it adds to every number that can be steered."""
    draws = survey(model).draws
    centres = np.array(shifts, np.float32)[:, None] * np.ones(draws.size, np.float32)
    mixture = Mixture.around(centres, np.arange(len(shifts), dtype=float))
    plan = mixture.frozen(draws, 10.0, 0)
    return dataclasses.replace(plan, _spreads=plan._spreads * spread)


def steered(model, shift, n, **event):
    return jaxips.simulate(0, model, shifting(model, shift), n).probability(**event)


@pytest.mark.parametrize("model", [external_walk(3), batched_walk(3, 1000)])
def test_the_weights_undo_a_mixture_and_a_warp(model):
    two_sided = dataclasses.replace(model, score=lambda x, t: abs(x))
    knots = (GRID + 0.3 * np.sin(GRID))[None].astype(np.float32)
    plan = dataclasses.replace(shifting(model, 2.2, -2.2, spread=1.1), _knots=knots)
    run = jaxips.simulate(0, two_sided, plan, 8192, record=position)
    assert_agrees(run.probability(above=7), 2 * tail(7 / math.sqrt(3)))
    assert ((run._ways == 0) == (run.states.astype(float) > 0)).mean() > 0.99
    assert run.conditional(above=7).mean.shape == (4,)


def test_a_plan_goes_wherever_a_potential_goes(tmp_path):
    model = batched_walk(4)
    plan = jaxips.tune(0, model, above=12, method="steering")
    assert plan.variance < 12 and not plan.unsteered
    jaxips.save(tmp_path / "plan.npz", plan)
    loaded = jaxips.load(tmp_path / "plan.npz")
    run = jaxips.simulate(1, model, loaded, 8192)
    assert_same(run, jaxips.simulate(1, model, plan, 8192))
    assert_agrees(run.probability(above=12), tail(6))
    jaxips.save(tmp_path / "run.npz", run)
    assert_same(jaxips.load(tmp_path / "run.npz")._ways, run._ways)
    assert_agrees(jaxips.estimate(2, model, above=12, potential=plan, rel_error=0.03), tail(6))
    swept = jaxips.sweep(3, model, [plan, None], 2048, repeats=4)
    assert_agrees(jax.tree.map(lambda x: x[0], swept.probability(above=12)), tail(6))


def test_a_plan_for_other_draws_is_refused_by_name():
    plan = shifting(external_walk(4), 1)
    others = {
        "the plan expects step to draw rng.normal": lambda rng, x, t: x + rng.normal(size=2).sum(),
        "step draws rng.gamma": lambda rng, x, t: x + rng.normal() + rng.gamma(2),
        "a copy of rng": lambda rng, x, t: x + rng.normal() + 0 * bool(rng.bit_generator),
    }
    for words, step in others.items():
        with pytest.raises(ValueError, match=f"steering plan.*{words}.*Tune one"):
            jaxips.simulate(0, external_walk(4, step), plan, 8)
    with pytest.raises(ValueError, match="steering plan for n_steps=4"):
        jaxips.simulate(0, external_walk(5), plan, 8)
    traced = jaxips.models.gaussian_walk(4)
    with pytest.raises(ValueError, match=r"steering plan.*rng\.normal"):
        jaxips.simulate(0, traced, plan, 8)
    with pytest.raises(ValueError, match=r"steering plan for a jaxips\.Model"):
        jaxips.simulate(0, external_walk(4), shifting(traced, 1), 8)


def test_a_number_of_draws_that_varies():
    compound = external_walk(1, lambda rng, x, t: rng.exponential(size=rng.poisson(2)).sum())
    counts = np.arange(1, 60)
    exact = stats.poisson.pmf(counts, 2) @ stats.gamma.sf(8, counts)
    assert_agrees(steered(compound, 0.4, 20_000, above=8), exact)


def test_a_rejection_loop_ends_under_a_plan_that_it_always_rejects():
    def step(rng, x, t):
        while (z := rng.normal()) > 0.5:
            pass
        return z

    model = external_walk(1, step)
    assert (jaxips.simulate(0, model, shifting(model, 30), 16).scores <= 0.5).all()
    assert_agrees(steered(model, -0.4, 12_000, below=-1.5), tail(1.5) / special.ndtr(0.5))


def test_spawned_generators_are_steered():
    model = external_walk(1, lambda rng, x, t: sum(child.normal() for child in rng.spawn(2)))
    assert_agrees(steered(model, 2, 4000, above=4), tail(4 / math.sqrt(2)))


def twice(rng, x, t):
    before = rng.bit_generator.state
    z = rng.normal()
    rng.bit_generator.state = before
    return x + z + rng.normal()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (external_walk(2, twice), "bit_generator"),
        (external_walk(2, lambda r, x, t: x + copy.deepcopy(r).normal() + r.normal()), "a copy"),
        (
            external_walk(2, lambda r, x, t: x + np.random.default_rng(r.integers(2**31)).normal()),
            "rng.integers",
        ),
        (chain(lambda rng, x, t: x + rng.normal(size=len(x))[::-1], 2), "other rows"),
        (chain(lambda rng, x, t: x + rng.normal(size=(5, len(x)))[0], 2), "rng.normal"),
        (external_walk(2, lambda rng, x, t: rng.normal() * np.nan), "failed on every path"),
    ],
)
def test_what_cannot_be_steered_is_listed(model, words):
    paths = survey(model)
    assert paths.draws.size == 0 and words in " ".join(paths.draws.left_alone)
    assert 0 < paths.count <= 13


@pytest.mark.slow
def test_a_seeded_simulator_gets_selection():
    seeded = lambda rng, shape: np.random.default_rng(rng.integers(2**63)).normal(size=shape)
    answer = jaxips.estimate(0, sum_of(seeded, 4), above=6, rel_error=0.04)
    assert answer.method == "selection" and answer.reliable
    assert_agrees(answer, tail(3))


def test_draws_beside_a_seed_are_still_steered():
    def step(rng, x, t):
        return rng.normal() + 0.3 * np.random.default_rng(rng.integers(2**31)).normal()

    assert_agrees(steered(external_walk(1, step), 2.8, 4000, above=3), tail(3 / math.sqrt(1.09)))


def test_a_draw_of_a_rare_branch_is_listed_once_a_scout_has_seen_it():
    paths = survey(external_walk(1, lambda r, x, t: r.gamma(2) if r.normal() > 25 else 0.0))
    assert not paths.draws.left_alone
    paths.scores(np.array([[30]], np.float32), np.zeros((1, 2), np.uint32))
    assert paths.draws.left_alone == ("draw 2 of step, rng.gamma, in a rare branch",)


def test_the_wrappers_of_paths():
    walk = batched_walk(2)
    assert_agrees(steered(jaxips.time_average(walk), 2.5, 20_000, above=4), tail(4 / 1.25**0.5))
    law = stats.multivariate_normal([0, 0], [[1, 1], [1, 2]], seed=0)
    assert_agrees(steered(jaxips.running_max(walk), 1.2, 8000, above=2.5), 1 - law.cdf([2.5] * 2))


@pytest.mark.slow
def test_a_batch_whose_failures_are_absorbed():
    model = jaxips.absorb_failures(
        chain(lambda rng, x, t: raise_if_any(x + rng.normal(size=len(x)), 3), 1), math.inf
    )
    assert_agrees(steered(model, 3, 2500, above=100), tail(3))


def raise_if_any(x, level):
    if x.max() > level:
        raise OverflowError
    return x


@pytest.mark.parametrize(
    "model",
    [
        external_walk(2, raise_above, (3,)),
        external_walk(2, nan_above, (3,)),
        chain(lambda rng, x, t: raise_if_any(x + rng.normal(size=len(x)), 3), 2),
        chain(lambda rng, x, t: np.where(x > 3, np.nan, x + rng.normal(size=len(x))), 2),
    ],
)
def test_in_a_scout_a_failure_is_a_nan_and_spares_the_other_paths(model):
    paths, z = survey(model), np.array([[1, 1], [5, -5], [-1, 2]], np.float32)
    np.testing.assert_array_equal(paths.scores(z, np.zeros((3, 2), np.uint32)), [2, np.nan, 1])


def test_the_failure_of_a_steered_run_replays():
    model = external_walk(3, raise_above, (20,))
    with pytest.raises(jaxips.ModelError, match="OverflowError") as caught:
        jaxips.simulate(0, model, shifting(model, 30), 4)
    for _ in range(2):
        with pytest.raises(OverflowError) as again:
            replay(model, caught.value)
        assert str(again.value) in str(caught.value)


def test_every_call_is_counted_and_shown(capsys):
    calls = []
    model = external_walk(2, lambda rng, x, t: calls.append(t) or x + rng.normal())
    answer = jaxips.estimate(0, model, above=7, rel_error=0.2, progress=True)
    assert answer.method == "steering" and answer.model_steps == len(calls)
    last = capsys.readouterr().err.strip().split("\r")[-1]
    done, total = re.search(r"([\d.]+)k/([\d.]+)k.*about \d", last).groups()
    assert done == total and 1000 * float(done) == pytest.approx(len(calls), abs=10)


@pytest.mark.slow
def test_a_sample_of_the_study():
    problems = public_problems.one_step_external(batched=True)
    for case in (problems["RP14"], problems["RP110"], public_problems.one_step_external()["RP22"]):
        assert costly.trial(case, 0).cost < 12_000
    assert costly.trial(costly.hard()["late way"], 0).cost < 1e6
    walk = costly.far_walk()
    assert costly.trial(walk._replace(model=sum_of(normal, 15)), 0).cost < 2e5
