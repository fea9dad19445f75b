import collections
import dataclasses
import json
import shutil
import signal
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips import Increment, simulate
from jaxips.engine.checkpoints import slices
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.traced import phases
from tests.engine import crash_driver
from tests.engine.crash_driver import STEPS, N
from tests.engine.simulators import assert_same, external_walk, position, python, walk

SAMPLES = Path(__file__).parents[1] / "data" / "checkpoint-format-1"
RECORDED = {"jax": "recorded-walk", "external": "recorded-external"}
TILT = Increment(1.0)


def crash(kind, folder, moment, count):
    process = subprocess.run(**python("crash_driver", kind, folder, moment, count), timeout=300)
    assert process.returncode == -signal.SIGKILL


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def jax_steps(monkeypatch):
    """The times that checkpointed JAX runs step from."""
    times, run_phase = [], slices.run_phase

    def counted(phase, *arguments):
        if phase is phases.advance:
            times.extend(range(*arguments[-1]))
        return run_phase(phase, *arguments)

    monkeypatch.setattr(slices, "run_phase", counted)
    return times


@pytest.fixture
def external_steps(monkeypatch):
    """The sizes of the pieces that checkpointed external runs make."""
    sizes, piece_file = [], Journal.piece_file

    def counted(journal, t, start, stop):
        sizes.append(stop - start)
        return piece_file(journal, t, start, stop)

    monkeypatch.setattr(Journal, "piece_file", counted)
    return sizes


def edit(folder, entries=(), **blocks):
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["call"].update(entries)
    (folder / "manifest.json").write_text(json.dumps(manifest | blocks))


@pytest.mark.slow
def test_an_external_run_survives_being_killed_again_and_again(tmp_path):
    moments = [("stepping", 150), ("writing", 9), ("cleaning", 2)]
    for moment in moments:
        crash("external", tmp_path, *moment)
    resumed = crash_driver.call("external", tmp_path, checkpoint=tmp_path / "checkpoint")
    calls = collections.Counter((tmp_path / "log").read_text().splitlines())
    assert len(calls) == N * STEPS
    # Two kills each cut one piece short, and each resumption replays two particles of each time.
    assert calls.total() - len(calls) <= 2 * (N // 4) + 3 * 2 * STEPS
    assert_same(resumed, crash_driver.call("external", tmp_path))
    names = {file.name.split("-")[1] for file in (tmp_path / "checkpoint").glob("*states-*")}
    assert names == {str(STEPS)}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "write", "left"), [("jax", 5, 3), ("sweep", 10, 4 + STEPS)])
def test_a_jax_run_survives_being_killed_while_writing(kind, write, left, tmp_path, jax_steps):
    crash(kind, tmp_path, "writing", write)
    assert list((tmp_path / "checkpoint").glob(".*.partial"))  # And its lock is left too.
    resumed = crash_driver.call(kind, tmp_path, checkpoint=tmp_path / "checkpoint")
    assert len(jax_steps) == left
    assert not list((tmp_path / "checkpoint").glob(".*.partial"))
    assert_same(resumed, crash_driver.call(kind, tmp_path, checkpoint=tmp_path / "unbroken"))
    assert_same(resumed, crash_driver.call(kind, tmp_path), rounding=1e-5)


@pytest.mark.slow
def test_a_finished_sweep_is_read_back_under_another_budget(tmp_path, jax_steps):
    first = crash_driver.call("sweep", tmp_path, checkpoint=tmp_path)
    jax_steps.clear()
    model = jaxips.models.gaussian_walk(STEPS)
    assert_same(jaxips.sweep(0, model, [TILT], N, repeats=6, checkpoint=tmp_path), first)
    assert not jax_steps


@pytest.mark.slow
def test_any_leaf_of_a_jax_state_is_kept(tmp_path, jax_steps, float64):
    model = jaxips.Model(
        lambda key: {"x": jnp.zeros(3), "key": key, "on": True, "half": jnp.ones(12, "bfloat16")},
        lambda key, s, t: s | {"x": s["x"] + jax.random.normal(key, (3,))},
        lambda s, t: s["x"][0],
        STEPS,
    )
    first, again = (simulate(0, model, TILT, N, checkpoint=tmp_path) for _ in range(2))
    assert jax_steps == list(range(STEPS))
    assert_same(first, again)


def test_a_finished_external_sweep_replays_a_few_steps_and_redoes_none(tmp_path, external_steps):
    calls = []
    model = external_walk(STEPS, lambda rng, x, t: calls.append(t) or walk(rng, x, t))
    sweep = lambda: jaxips.sweep(0, model, [None, TILT], N, repeats=2, checkpoint=tmp_path)
    first = sweep()
    assert len(calls) == 4 * N * STEPS
    external_steps.clear()
    assert_same(sweep(), first)
    assert not external_steps
    assert 0 < len(calls) - 4 * N * STEPS <= 2 * 2 * STEPS  # Of the first run and the last.


def scaled(sigma):
    return lambda rng, x, t, *args: x + sigma * rng.normal()


def from_table(table):
    return lambda rng, x, t, *args: x + table["sigma"] * rng.normal()


MODEL = external_walk(STEPS, scaled(1.0))
CALL = {"key": 0, "model": MODEL, "potential": TILT, "n_particles": N}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 1}, r"key was \[0, 0\] and is now \[0, 1\]"),
        ({"n_particles": 65}, "n_particles was 64 and is now 65"),
        ({"potential": Increment(2.0)}, r"potential was Increment\(1.0\) and is now Increment\(2"),
        ({"potential": jaxips.Level(1.0)}, "potential was Increment.* and is now Level"),
        ({"select_every": 2}, "select_every was 1"),
        ({"record": position}, "record was None"),
        ({"model": dataclasses.replace(MODEL, n_steps=7)}, "n_steps was 6"),
        ({"model": dataclasses.replace(MODEL, args=([1],))}, "model.args was"),
        ({"model": external_walk(STEPS, scaled(2.0))}, "model.step was"),
        ({"model": jaxips.models.gaussian_walk(STEPS)}, "model was ExternalModel"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_left_intact(change, message, tmp_path):
    simulate(**CALL, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        simulate(**CALL | change, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_parameters_are_found_inside_wrappers_and_dictionaries(tmp_path):
    model = lambda sigma: jaxips.running_max(external_walk(STEPS, from_table({"sigma": sigma})))
    for _ in range(2):
        simulate(0, model(1.0), TILT, N, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, model(2.0), TILT, N, checkpoint=tmp_path)


def test_a_change_can_be_waved_through(tmp_path):
    first = simulate(**CALL, checkpoint=tmp_path)
    edit(tmp_path, {"model.step": "any"})
    assert_same(simulate(0, external_walk(STEPS, scaled(2.0)), TILT, N, checkpoint=tmp_path), first)


def test_a_folder_of_other_files_and_a_traced_call_are_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="holds other files"):
        simulate(**CALL, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        simulate(**CALL, checkpoint=tmp_path / "thesis.tex")
    model = jaxips.models.gaussian_walk()
    with pytest.raises(TypeError, match="checkpoint= cannot be used under jit"):
        jax.jit(lambda key: simulate(key, model, TILT, N, checkpoint=tmp_path / "new"))(0)


def resume_sample(kind, folder, **options):
    model = jaxips.models.gaussian_walk(STEPS) if kind == "jax" else external_walk(STEPS)
    return simulate(0, model, TILT, N, record=position, checkpoint=folder, **options)


@pytest.mark.parametrize("kind", ["external", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_sample_of_format_1_resumes(kind, tmp_path, jax_steps, cpu):
    """The samples stopped at time 3. They must stay readable, so never make them again."""
    resumed = resume_sample(kind, shutil.copytree(SAMPLES / RECORDED[kind], tmp_path / kind))
    assert jax_steps == ([3, 4, 5] if kind == "jax" else [])
    assert_same(resumed, resume_sample(kind, tmp_path / "fresh"), rounding=1e-5)


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        ("jax", "manifest.json"),
        ("jax", "progress.npz"),
        ("external", "progress.pickle"),
        ("external", "states-3-0-*"),
    ],
)
def test_a_truncated_file_is_named(kind, pattern, tmp_path, cpu):
    folder = shutil.copytree(SAMPLES / RECORDED[kind], tmp_path / kind)
    (file,) = folder.glob(pattern)
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(ValueError, match=f"{file.name} is missing, truncated or damaged"):
        resume_sample(kind, folder)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 3}')
    with pytest.raises(ValueError, match=r"newer format 3.*Upgrade"):
        simulate(**CALL, checkpoint=tmp_path)


def test_saved_results_hold_no_pickle(tmp_path):
    model = jaxips.running_max(external_walk(STEPS))
    with pytest.warns(UserWarning, match="states"):
        jaxips.save(tmp_path / "run.npz", simulate(0, model, TILT, N))
    with np.load(tmp_path / "run.npz", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)
