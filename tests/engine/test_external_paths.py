"""Runs with no potential, in which a task follows some particles along their whole paths."""

import collections
import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxips
from jaxips import ExternalModel, ModelError, simulate
from jaxips.engine.checkpoints import compare
from jaxips.engine.external import loop, paths
from jaxips.engine.external.population import spans
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from tests.engine.simulators import (
    assert_same,
    batched_walk,
    external_walk,
    nan_above,
    position,
    walk,
)

N, STEPS = 100, 6


@pytest.fixture
def stepwise(monkeypatch):
    """Makes a call step by step, and closes its runs as the other loops do."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(loop, "_takes_whole_paths", lambda *args: False)
            close = lambda key, settings, *rest: loop._close_run(key, None, settings, None, *rest)
            patch.setattr(loop, "_close_unselected", close)
            return function()

    return call


def padded_start(rng):
    """A few starts hold NaN, which is then no failure in any particle."""
    return np.array([0.0, np.nan if rng.random() < 0.01 else 0.0])


def padded_walk(rng, x, t):
    return np.array([x[0] + rng.normal(), np.nan])


@pytest.mark.parametrize(
    "model",
    [
        external_walk(STEPS),
        batched_walk(STEPS, 24),
        external_walk(STEPS, nan_above, (4.5,)),
        dataclasses.replace(
            batched_walk(STEPS, 24), score=lambda x, t: np.where(x > 4.5, np.nan, x)
        ),
        ExternalModel(padded_start, padded_walk, lambda x, t: x[0], STEPS),
    ],
)
@pytest.mark.filterwarnings("ignore:.*runs of the sweep failed")
def test_whole_paths_have_the_bits_of_single_steps(model, stepwise, tmp_path):
    def sweep(**options):
        result = jaxips.sweep(0, model, [None], N, repeats=3, record=position, **options)
        runs = [result[0, r] for r in range(3)]
        return [dataclasses.replace(run, states=np.array(run.states.tolist())) for run in runs]

    expected = stepwise(sweep)
    assert_same(sweep(), expected)
    with ThreadPoolExecutor(3) as threads:
        for _ in range(2):
            assert_same(sweep(executor=threads, checkpoint=tmp_path), expected)


def test_some_times_can_be_recorded_in_either_precision(stepwise, precision):
    model = external_walk(STEPS)
    plan = dataclasses.replace(make_plan(model, N, record=position), record_times=(0, 2, 6))
    with open_runner(model) as runner:
        run = lambda: runner.run(jax.random.key(0), None, plan)
        assert_same(run(), stepwise(run))


def test_no_particle_waits_for_another():
    first, finished = threading.Lock(), threading.Event()

    def step(rng, x, t):
        if first.acquire(blocking=False):
            assert finished.wait(20)
        if t == STEPS - 1:
            finished.set()
        return walk(rng, x, t)

    with ThreadPoolExecutor(2) as threads:
        simulate(0, external_walk(STEPS, step), None, 16, executor=threads)


def test_a_new_size_compiles_nothing(compilations):
    model = external_walk(STEPS)
    simulate(0, model, None, 16, record=position)
    compilations.clear()
    for n in (17, 123):
        simulate(0, model, None, n, record=position)
    assert not compilations


def test_no_path_goes_past_a_nan_that_is_known():
    times = []
    model = external_walk(STEPS, lambda rng, x, t: times.append(t) or (np.nan if t == 2 else t))
    with pytest.warns(UserWarning, match="never part"), pytest.raises(ModelError, match="100 of"):
        simulate(0, model, None, N)
    assert max(times) == 2


def test_an_interrupt_loses_one_step_of_one_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(paths, "SECONDS_BETWEEN_SAVES", 0)
    n, n_steps, calls, stops = 16, 30, [], {20, 150}

    monkeypatch.setattr(compare.Replays, "of_model", lambda *args: {})  # They would count as calls.

    def step(rng, x, t):
        if len(calls) in stops:
            stops.remove(len(calls))
            raise KeyboardInterrupt
        calls.append((t, walk(rng, x, t)))
        return calls[-1][1]

    def call(**options):
        return simulate(0, external_walk(n_steps, step), None, n, record=position, **options)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=tmp_path)
    resumed, counts = call(checkpoint=tmp_path), collections.Counter(calls)
    assert len(counts) == n * n_steps
    assert counts.total() - len(counts) <= n // 4
    assert_same(resumed, call())


@pytest.mark.parametrize("change", ["everywhere", "at the rarest state"])
def test_a_changed_step_is_refused_by_the_checkpoint(change, tmp_path):
    class Settings:
        cap = np.inf

    model = external_walk(STEPS, lambda rng, x, t: min(walk(rng, x, t), Settings.cap))
    first = simulate(0, model, None, N, checkpoint=tmp_path)
    assert_same(simulate(0, model, None, N, checkpoint=tmp_path), first)
    Settings.cap = -9.0 if change == "everywhere" else float(first.scores.max()) - 1e-2
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, model, None, N, checkpoint=tmp_path)


def test_a_damaged_piece_is_made_again(tmp_path):
    call = lambda: simulate(0, external_walk(STEPS), None, N, checkpoint=tmp_path)
    first = call()
    file = max(tmp_path.glob("states-*"))
    file.write_bytes(file.read_bytes()[:-9])
    assert_same(call(), first)


def test_each_worker_gets_as_many_pieces():
    lengths = lambda *how: [stop - start for start, stop in spans(*how)]
    assert lengths(100, 12, [], True, 2) == [10] * 10
    assert lengths(3, 1, [], True, 2) == [1, 1, 1]
    assert lengths(100, 40, [], False, 2) == [40, 40, 20]
