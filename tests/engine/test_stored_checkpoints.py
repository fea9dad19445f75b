"""Checkpoints that earlier versions wrote still resume. Never write the samples again."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxips
from jaxips.engine.checkpoints import old_fingerprint
from jaxips.engine.external.pieces import read_piece
from jaxips.engine.runners.opening import open_runner
from tests.data import calls
from tests.data.moving import move_paths
from tests.engine.test_checkpoints import contents, edit, external_steps, jax_steps  # noqa: F401
from tests.stats import assert_agrees

pytestmark = pytest.mark.usefixtures("cpu")  # As that which wrote the samples.
DATA = Path(__file__).parents[1] / "data"
SAME_PYTHON = sys.version_info[:2] == (3, 11)  # As that which wrote format 1.


def copy(tmp_path, version, name, state):
    place = shutil.copytree(DATA / f"checkpoint-format-{version}" / name / state, tmp_path / state)
    return place / "checkpoint"


def assert_as_stored(run, version, name):
    expected = np.load(DATA / f"checkpoint-format-{version}" / name / "result.npy")
    np.testing.assert_allclose([run.scores, run.log_weights], expected, rtol=1e-4, atol=1e-4)


def another_python(is_another):
    return (
        pytest.warns(UserWarning, match="another Python")
        if is_another
        else contextlib.nullcontext()
    )


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["own", "built-in", "running-max"])
def test_the_run_of_a_model_resumes(version, name, tmp_path, jax_steps):  # noqa: F811
    for state, left in (("finished", []), ("unfinished", [3, 4])):
        with another_python(version == 1 and name != "built-in" and not SAME_PYTHON):
            run = calls.CALLS[name](copy(tmp_path, version, name, state))
        assert jax_steps == left
        assert_as_stored(run, version, name)


@pytest.mark.filterwarnings("ignore:The checkpoint is resumed with no full check")
@pytest.mark.parametrize("name", ["jumps", "relaxing"])
def test_a_built_in_model_that_has_since_been_mended_resumes(name, tmp_path, jax_steps):  # noqa: F811
    for state, left in (("finished", []), ("unfinished", [3, 4])):
        assert_as_stored(calls.CALLS[name](copy(tmp_path, 2, name, state)), 2, name)
        assert jax_steps == left


def test_such_a_model_is_still_refused_if_the_user_has_changed_it(tmp_path):
    with pytest.raises(ValueError, match="another function"):
        calls.simulate(calls.births(9.0), copy(tmp_path, 2, "jumps", "unfinished"))


def test_a_run_that_was_begun_with_another_kind_of_key_resumes(tmp_path, jax_steps):  # noqa: F811
    assert_as_stored(calls.CALLS["rbg"](copy(tmp_path, 1, "rbg", "finished")), 1, "rbg")
    folder = copy(tmp_path, 1, "rbg", "unfinished")
    for other in (0, jax.random.key(1, impl="rbg")):
        with pytest.raises(ValueError, match="key was"):
            jaxips.simulate(other, calls.WALK, calls.TILT, calls.N, checkpoint=folder)
    assert np.isfinite(calls.CALLS["rbg"](folder).log_weights).all()
    assert jax_steps == [3, 4]


@pytest.mark.parametrize("version", [1, 2])
def test_an_external_run_resumes(version, tmp_path, external_steps):  # noqa: F811
    finished, unfinished = (
        copy(tmp_path, version, "external", s) for s in ("finished", "unfinished")
    )
    if version == 1 and not SAME_PYTHON:  # It holds no step to replay, so the user must vouch.
        with pytest.raises(ValueError, match=r'model\.step was.*to "any"'):
            calls.CALLS["external"](finished)
        edit(finished, dict.fromkeys(["model.init", "model.step", "model.score"], "any"))
    assert_as_stored(calls.CALLS["external"](finished), version, "external")
    assert not external_steps
    with another_python(version == 1 and not SAME_PYTHON):
        assert_as_stored(calls.CALLS["external"](unfinished), version, "external")
    assert 0 < sum(external_steps) < 4 * calls.N


@pytest.mark.parametrize("name", ["own", "external"])
def test_under_another_python_format_1_is_judged_by_a_replay(name, tmp_path):
    folder = copy(tmp_path, 1, name, "unfinished")
    edit(folder, dict.fromkeys(["model.init", "model.step", "model.score"], "other bytecode"))
    other = calls.own_model(0.8) if name == "own" else calls.external_model(1.1)
    with pytest.raises(ValueError, match=r"model\.step was"):
        calls.simulate(other, folder)
    with another_python(True):
        assert_as_stored(calls.CALLS[name](folder), 1, name)


@pytest.mark.parametrize("version", [1, 2])
def test_a_changed_parameter_is_refused(version, tmp_path):
    for name, model in (("own", calls.own_model(0.8)), ("external", calls.external_model(1.1))):
        with pytest.raises(ValueError, match=r"model\.step was"):
            calls.simulate(model, copy(tmp_path / name, version, name, "unfinished"))


def test_a_program_resumes_from_pickles_that_name_our_classes(tmp_path, external_steps):  # noqa: F811
    folder = copy(tmp_path, 1, "command", "unfinished")
    piece = next(folder.glob("states-*"))
    assert b"jaxips.engine.external.restart" in piece.read_bytes()
    # The digest of a command covers its folder, so it holds only where the sample was written.
    there = calls.program(Path(read_piece(piece).report.files[0]).parents[2])
    saved = json.loads((folder / "manifest.json").read_text())["call"]
    for name in ("init", "step"):
        assert old_fingerprint.fingerprint(getattr(there, name)) == saved[f"model.{name}"]
    edit(folder, dict.fromkeys(["model.init", "model.step", "model.score"], "any"))
    move_paths(folder.parent)
    run = calls.CALLS["command"](folder)
    assert_as_stored(run, 1, "command")
    assert sum(external_steps) == 2 * calls.N
    assert [float(Path(state).read_text()) for state in run.states] == run.scores.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_an_estimate_resumes_and_its_pilots_are_not_redone(state, tmp_path):
    folder = copy(tmp_path, 1, "estimate", state)
    pilots = {file: file.stat().st_ino for file in folder.glob("pilot-*/progress.npz")}
    answer = calls.CALLS["estimate"](folder)
    assert {file: file.stat().st_ino for file in pilots} == pilots
    if state == "finished":  # The last run of the other goes on under today's fit.
        assert_as_stored(answer.run, 1, "estimate")
    again = jaxips.simulate(0, calls.WALK, answer.potential, 50_000).probability(above=5)
    assert_agrees(again, stats.norm.sf(5**0.5))
    with pytest.raises(ValueError, match="above was 5"):
        calls.estimate(calls.WALK, folder, above=6)


@pytest.mark.slow
def test_an_external_estimate_resumes_and_its_pilots_are_not_redone(tmp_path):
    folder = copy(tmp_path, 1, "external-estimate", "unfinished")
    states = lambda: {
        f: data for f, data in contents(folder).items() if f.match("pilot-*/states-*")
    }
    before = states()
    with another_python(not SAME_PYTHON):
        answer = calls.CALLS["external-estimate"](folder)
    assert states() == before
    assert answer.n_hits > 0


@pytest.mark.slow
def test_a_call_whose_default_has_changed_resumes(tmp_path):
    calls.CALLS["tune"](copy(tmp_path / "tune", 2, "tune", "unfinished"))
    passage = calls.CALLS["passage"](folder := copy(tmp_path, 2, "passage", "unfinished"))
    assert passage.n_hits > 0
    edit(folder, {"max_model_steps": 5e8})
    with pytest.raises(ValueError, match="max_model_steps was"):
        calls.CALLS["passage"](folder)


def test_a_method_learns_of_format_1_and_may_have_new_options(tmp_path):
    old = copy(tmp_path, 1, "estimate", "unfinished")
    saved = json.loads((old / "manifest.json").read_text())["call"]
    names = ("method", "rel_error", "above", "below", "max_model_steps", "pilot_particles")
    call = {name: saved[name] for name in names} | {"how": "auto"}
    for folder, expected in ((old, True), (tmp_path / "new", False), (None, False)):
        with open_runner(calls.WALK, checkpoint=folder) as runner:
            assert runner.resumes_format_1 is expected
            runner.claim(jaxips.engine.keys.as_key(0), call)
            assert runner.resumes_format_1 is runner.child("new-part").resumes_format_1 is expected
