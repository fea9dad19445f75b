import contextlib
import copy
import dataclasses
import threading
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips import ExternalModel, Increment, ModelError, Status, simulate
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from jaxips.path_scores import RunningMax
from jaxips.potentials.tuned import readings
from tests.engine.simulators import (
    assert_same,
    batched_walk,
    external_walk,
    nan_above,
    position,
    raise_above,
    replay,
    rise,
    start,
    walk,
)
from tests.stats import Z, assert_agrees

N, STEPS, TILT = 64, 6, Increment(1.0)


def small(model, potential=TILT, **options):
    return simulate(0, model, potential, N, **options)


@pytest.mark.slow
def test_the_walk_matches_its_exact_tail():
    run = simulate(1, external_walk(8), Increment(1.1), 28_000)
    assert_agrees(run.probability(above=9), stats.norm.sf(9 / 8**0.5))


@pytest.mark.slow
def test_the_batched_walk_matches_its_exact_tail(precision):
    run = simulate(2, batched_walk(15), Increment(1.3), 200_000)
    assert run.log_weights.dtype == precision
    assert_agrees(run.probability(above=20), 1.208782e-7)


@pytest.mark.slow
def test_a_general_potential_with_skipped_selections_is_unbiased_with_the_right_paths():
    options = {"select_every": 2, "resampling": "multinomial", "record": position}
    run = simulate(3, batched_walk(5), jaxips.Potential(rise), 20_000, **options)
    assert_agrees(run.probability(above=5), stats.norm.sf(5**0.5))
    path = run.conditional(above=5)
    end = 5**0.5 * stats.norm.pdf(5**0.5) / stats.norm.sf(5**0.5)
    assert np.all(np.abs(path.mean - end * np.arange(6) / 5) <= Z * path.std_error)


def test_each_particle_and_step_has_its_own_generator_and_time():
    calls = []

    def step(rng, x, t, scale):
        calls.append((t, rng.spawn(1)[0].random()))
        return x + scale * rng.normal()

    run = small(external_walk(STEPS, step, (1,)))
    assert [t for t, _ in calls] == [t for t in range(STEPS) for _ in range(N)]
    assert len({draw for _, draw in calls}) == N * STEPS
    assert_same(run, small(external_walk(STEPS)))
    assert not np.array_equal(run.scores, simulate(1, external_walk(STEPS), TILT, N).scores)


def test_the_generator_is_numpys_own_for_the_particles_seed():
    from jaxips.engine.external.seeds import plain_seed, seeds

    for entropy in ([0, 0], [2**32 - 1, 12345], [1, 2, 3, 4]):
        for index, seed in enumerate(seeds(entropy, 2**31 - 40, 2**31), 2**31 - 40):
            real = np.random.SeedSequence(entropy, spawn_key=(index,))
            ours = np.random.Generator(np.random.PCG64(seed))
            assert ours.bit_generator.seed_seq.spawn_key == (index,)
            copies = [copy.deepcopy(ours), np.random.default_rng(plain_seed(entropy, index))]
            draws = lambda rng: (rng.random(), rng.spawn(1)[0].random(), rng.spawn(1)[0].random())
            assert {*map(draws, [ours, *copies])} == {draws(np.random.default_rng(real))}


def test_the_potential_sees_the_parent_from_before_a_step_in_place():
    def step(rng, x, t):
        x["at"] += rng.normal()
        return x

    model = ExternalModel(lambda rng: {"at": 0.0}, step, lambda x, t: x["at"], STEPS)
    potential = jaxips.Potential(lambda parent, x, t, name: x[name] - parent[name], ("at",))
    expected = small(external_walk(STEPS))
    np.testing.assert_array_equal(small(model, potential).scores, expected.scores)


@pytest.mark.parametrize("shares_a_buffer", [False, True])
def test_clones_stay_independent_when_the_state_changes_in_place(shares_a_buffer):
    buffer = np.zeros(1)

    def step(rng, x, t):
        return np.add(x, rng.normal(), out=buffer if shares_a_buffer else x)

    run = small(ExternalModel(lambda rng: np.zeros(1), step, position, STEPS), record=position)
    expected = small(external_walk(STEPS), record=position)
    np.testing.assert_array_equal(np.concatenate(run.states), expected.states.astype(float))
    np.testing.assert_array_equal(run._history.records[..., 0], expected._history.records)


def test_the_record_is_not_cut_to_the_type_of_an_integer_start():
    run = small(ExternalModel(lambda rng: 0, walk, position, STEPS), record=position)
    assert_same(run, small(external_walk(STEPS), record=position))


def test_a_subset_of_times_keeps_the_same_ancestral_lines():
    model, times = external_walk(STEPS), (0, 2, 5, 6)
    plan = dataclasses.replace(make_plan(model, N, record=position), record_times=times)
    with open_runner(model) as runner:
        some = runner.run(jax.random.key(0), TILT, plan).conditional(above=-np.inf)
    every = small(model, record=position).conditional(above=-np.inf)
    np.testing.assert_array_equal(some.paths, every.paths[np.array(times)])


@pytest.mark.parametrize("model", [external_walk(STEPS), batched_walk(STEPS, 24)])
def test_a_nested_state_keeps_the_running_maximum_of_its_own_line(model):
    run = small(jaxips.running_max(model), record=lambda x, t: x.state)
    np.testing.assert_array_equal(run.conditional(above=-np.inf).paths.max(0), run.scores)


@pytest.mark.parametrize("model", [external_walk(STEPS), batched_walk(STEPS, 24)])
def test_a_sweep_holds_the_runs_of_its_keys(model):
    result = jaxips.sweep(0, model, [None, TILT], N, repeats=2)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 1), 1)
    assert_same(result[1, 1], simulate(key, model, TILT, N))
    by_state = result.expectation(lambda x: x >= 1).value
    np.testing.assert_allclose(by_state, result.probability(above=1).value, rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        external_walk(STEPS, lambda rng, x, t: x + 1),
        ExternalModel(lambda rng: rng.normal(), lambda rng, x, t: 1.1 * x, position, STEPS),
        external_walk(STEPS, lambda rng, x, t: x + np.random.default_rng(0).normal()),
        dataclasses.replace(batched_walk(STEPS), step=lambda rng, x, t: x + rng.normal()),
    ],
)
def test_a_simulator_that_ignores_its_generator_draws_a_warning(model):
    with pytest.warns(UserWarning, match="Clones never part.*ignores the generator") as caught:
        small(model)
    assert len(caught) == 1


def test_ties_and_a_constant_score_draw_no_warning():
    coin = lambda rng, x, t: x + int(rng.integers(2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small(ExternalModel(start, coin, lambda x, t: x * (t == STEPS), STEPS))
        small(batched_walk(STEPS))


@pytest.mark.parametrize("score", [position, lambda x, t: max(0.0, x)])
def test_nan_stops_the_run_and_names_the_step_and_the_count(score):
    times = []

    def step(rng, x, t):
        times.append(t)
        return np.nan if t == 3 and times.count(3) <= 5 else walk(rng, x, t)

    with pytest.raises(ModelError, match=f"5 of {N} particles have NaN.*step 3"):
        small(ExternalModel(start, step, score, STEPS), record=position)
    assert max(times) == 3


def test_failure_and_extinction_leave_the_rest_of_a_sweep_intact():
    from_time_two = lambda parent, x, t, value: value if t == 2 else 0.0
    potentials = [jaxips.Potential(from_time_two, (v,)) for v in (np.nan, -np.inf, 0.0)]
    with pytest.warns(UserWarning, match="1 runs of the sweep failed"):
        result = jaxips.sweep(0, external_walk(STEPS), potentials, N, record=position)
    assert result.status[:, 0].tolist() == [Status.FAILED, Status.EXTINCT, Status.OK]
    np.testing.assert_allclose(result.probability(above=-np.inf).value[1:], [0, 1], rtol=1e-5)


def test_an_exception_names_the_particle_and_the_step():
    with pytest.raises(ModelError, match=r"step failed for particle 0 in step 2.*ZeroDivision"):
        small(external_walk(STEPS, lambda rng, x, t: x + rng.normal() / (t - 2)))


@pytest.mark.parametrize("potential", [None, TILT])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("raises", [False, True])
def test_an_error_holds_the_case_that_replays_it(raises, batched, potential):
    calls = []

    def step(rng, x, t):
        before = x.copy()
        x += rng.spawn(1)[0].normal(size=x.shape)
        calls.append((t, before.tolist(), x.tolist()))
        if raises and x.max() > 3:
            raise OverflowError
        return np.where(x > 3, np.nan, x)

    init = lambda rng, n=1: np.zeros(n)
    model = ExternalModel(init, step, position, STEPS, batched=batched, batch_size=24)
    with pytest.raises(ModelError, match=r"(?s)error\.seed.*absorb_failures") as caught:
        small(model, potential)
    seen = calls.copy()
    with pytest.raises(OverflowError) if raises else contextlib.nullcontext():
        assert np.isnan(replay(model, caught.value)).any()
    assert calls[-1] in seen


def test_the_case_of_a_start_has_no_time():
    model = ExternalModel(lambda rng: [1.0][int(rng.random() > 0.9)], walk, position, STEPS)
    with pytest.raises(ModelError, match=r"model\.init") as caught:
        small(model)
    assert (caught.value.state, caught.value.time) == (None, None)
    assert np.random.default_rng(caught.value.seed).random() > 0.9


def test_the_case_of_a_pilot_is_in_the_users_own_terms():
    model = external_walk(STEPS, raise_above, (3.0,))
    with pytest.raises(ModelError) as caught:
        jaxips.tune(0, model, above=8, method="selection")
    with pytest.raises(OverflowError) as again:
        replay(model, caught.value)
    assert str(again.value) in str(caught.value)


@pytest.mark.parametrize("potential", [None, TILT])
def test_a_checkpoint_keeps_the_case_of_a_nan(potential, tmp_path):
    model = external_walk(STEPS, nan_above, (3.0,))
    for _ in range(2):
        with pytest.raises(ModelError) as caught:
            small(model, potential, checkpoint=tmp_path)
        assert np.isnan(replay(model, caught.value))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"step": lambda rng, x, t: None}, {}, "step returned None"),
        ({"score": lambda x, t: [x, x]}, {}, r"score must return one real.*shape \(2,\)"),
        ({"init": lambda rng: threading.Lock()}, {}, "state cannot be pickled"),
        ({"init": lambda rng, n: np.zeros(3), "batched": True}, {}, r"state has shape \(3,\)"),
        ({}, {"record": lambda x, t: np.zeros(t + 1)}, "shape of the record varies"),
        ({}, {"record": lambda x, t: "text"}, "record must be numbers"),
        ({}, {"executor": 4}, r"executor must be.*jaxips\[dask\]"),
        ({}, {"mesh": jax.make_mesh((1,), ("x",))}, "ExternalModel. Pass executor="),
        ({}, {"checkpoint": True}, "checkpoint must be the path"),
        ({"batched": 100}, {}, "batched must be True or False"),
        ({"batch_size": 0}, {}, "batch_size must be"),
    ],
)
def test_bad_input_is_refused_by_name(change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(dataclasses.replace(external_walk(STEPS), **change), **options)


def test_what_suits_another_kind_of_call_is_refused():
    with pytest.raises(ValueError, match=r"this is a Model\. Pass mesh="):
        small(jaxips.models.gaussian_walk(), executor=object())
    with pytest.raises(TypeError, match="mesh must be a"):
        small(jaxips.models.gaussian_walk(), mesh=jax.devices())
    with pytest.raises(TypeError, match="ExternalModel cannot be used under jit"):
        jax.jit(lambda: small(external_walk(STEPS)))()
    with pytest.raises(MemoryError, match="needs about"):
        simulate(0, external_walk(STEPS), None, 10**11)


@pytest.mark.parametrize("width", [3, 200])
def test_a_batch_is_read_as_its_particles_would_be(width):
    rng = np.random.default_rng(0)
    parts = {"x": rng.normal(size=(5, width, 2)), "n": np.arange(5), "none": np.zeros((5, 0))}
    batch = RunningMax(parts, rng.normal(size=5), np.ones(5))
    each = [readings(jax.tree.map(lambda x, i=i: x[i], batch), 0, None) for i in range(5)]
    np.testing.assert_array_equal(readings(batch, 0, None, 5), each)
    np.testing.assert_array_equal(np.array(each)[:, 0], batch.score)
