import contextlib
import dataclasses
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

import jaxips
from experiments.examples.restart_program import build, position
from jaxips import Increment, ModelError, command_model, simulate
from tests.engine.simulators import (
    assert_programs_end,
    hanging,
    hanging_program,
    python,
    replay,
    wait_until,
)
from tests.stats import assert_agrees

TILT = Increment(1.0)


def scripted(folder, script, *arguments, timeout=60, **options):
    """A model whose step is a shell script, with the input, output and time as $1, $2 and $3."""
    (folder / "start").write_text("0")
    step = ["sh", "-c", script, "sh", "{input}", "{output}", "{t}", *arguments]
    options |= {"folder": folder / "restarts", "timeout": timeout}
    return command_model(folder / "start", step, lambda file, *_: position(file, 0), 3, **options)


def directories(folder):
    return set(folder.glob("restarts/*/*"))


@pytest.mark.slow
def test_the_compiled_walk_matches_its_exact_tail(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        run = simulate(0, build(tmp_path, 2), Increment(0.5), 2400, executor=threads)
    assert_agrees(run.probability(above=1), stats.norm.sf(1 / 2**0.5))
    assert_agrees(run.probability(above=3), stats.norm.sf(3 / 2**0.5), max_rel_error=0.15)


@pytest.mark.parametrize("potential", [TILT, None])
@pytest.mark.parametrize("wrap", [lambda model: model, jaxips.running_max])
def test_only_living_lines_keep_files(wrap, potential, tmp_path):
    counts = []
    record = lambda state, t: counts.append(len(directories(tmp_path))) or 0
    run = simulate(0, wrap(build(tmp_path, 4)), potential, 12, record=record)
    files = [getattr(state, "state", state) for state in run.states]
    assert max(counts) == 2 * 12
    assert directories(tmp_path) == {Path(file).parent for file in files}
    assert len(set(files)) == 12
    assert (tmp_path / "start.txt").read_text() == "0\n"


def test_a_directory_changed_in_place_is_copied_for_each_clone(tmp_path):
    model = command_model(
        init=["sh", "-c", 'mkdir "$0" && echo "$1" > "$0/seeds"', "{output}", "{seed}"],
        step=["sh", "-c", 'echo "$1" >> "$0/seeds"', "{input}", "{seed}"],
        score=lambda state, t: np.loadtxt(Path(state) / "seeds").sum() / 2**29,
        n_steps=3,
        folder=tmp_path,
        timeout=None,
    )
    run = simulate(0, model, TILT, 12)
    seeds = np.array([np.loadtxt(Path(state) / "seeds") for state in run.states])
    assert seeds.shape == (12, 4)
    assert len(set(seeds[:, 0])) == run.n_families[-1] < 12
    assert len(set(seeds[:, -1])) == 12


def test_arguments_reach_the_program_untouched(tmp_path):
    text = "two words; $HOME *"
    script = 'printf %s "$4" > seen; echo "$3" > "$2"'
    run = simulate(0, scripted(tmp_path, script, "{0}", args=(text,), suffix=".txt"), None, 2)
    assert (Path(run.states[0]).parent / "seen").read_text() == text
    assert Path(run.states[0]).suffix == ".txt"
    assert run.scores.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("seq 5000 >&2; echo diverged >&2; exit 3", r"exit status 3.*5000\ndiverged\n"),
        ("echo no disk >&2", r"did not write output.*no disk\n"),
        ('echo no disk >&2; : > "$2"', r"left output empty.*restart file: \S+/output\n.*no disk\n"),
        ('echo cut >&2; echo 1e > "$2"', r"ValueError.*restart file: \S+/output\n.*cut\n"),
        ("kill -9 $$", "killed by signal 9"),
    ],
)
def test_a_failure_shows_the_particle_the_step_and_the_errors(script, message, tmp_path):
    model = scripted(tmp_path, f'if [ "$3" = 0 ]; then cp "$1" "$2"; else {script}; fi')
    with pytest.raises(ModelError, match=f"(?s)particle 0 in step 1.*{message}") as caught:
        simulate(0, model, None, 2)
    assert len(str(caught.value)) < 3500


def test_a_file_with_no_number_in_it_is_named(tmp_path):
    model = scripted(tmp_path, 'echo gave up >&2; echo "# x" > "$2"')
    model = dataclasses.replace(model, score=lambda file, t: np.loadtxt(file))
    message = r"(?s)step 0.*shape \(0,\).*restart file: \S+/output\n.*gave up"
    with pytest.warns(UserWarning, match="no data"), pytest.raises(ModelError, match=message):
        simulate(0, model, None, 2)


@pytest.mark.parametrize("potential", [None, TILT])
@pytest.mark.parametrize("failure", ['echo "at $4" >&2; exit 1', 'echo nan > "$2"; exit'])
def test_the_case_of_a_program_keeps_its_file_and_replays(failure, potential, tmp_path):
    script = f'if [ "$3" = 1 ] && [ $(($4 % 3)) = 0 ]; then {failure}; fi; echo 0.$4 > "$2"'
    model = scripted(tmp_path, script, "{seed}")
    with pytest.raises(ModelError, match="absorb_failures") as caught:
        simulate(0, model, potential, 12)
    if "nan" in failure:
        assert np.isnan(position(replay(model, caught.value), 2))
    else:
        with pytest.raises(ModelError, match=re.search(r"at \d+\n", str(caught.value))[0].strip()):
            replay(model, caught.value)


def test_a_missing_program_is_not_absorbed(tmp_path):
    (tmp_path / "start").write_text("0")
    step = ["./no-such-program", "{input}"]
    model = command_model(tmp_path / "start", step, position, 1, folder=tmp_path, timeout=60)
    with pytest.raises(ModelError, match="could not start"):
        simulate(0, jaxips.absorb_failures(model, np.inf), None, 2)


needs_setsid = pytest.mark.skipif(not shutil.which("setsid"), reason="needs setsid")


@needs_setsid
def test_a_program_that_hangs_is_stopped_with_children_in_any_group(tmp_path):
    with pytest.raises(ModelError, match=r"(?s)particle 0 in step 0.*timeout=1 seconds"):
        simulate(0, hanging_program(tmp_path, timeout=1), None, 2)
    assert_programs_end(tmp_path)


@needs_setsid
@pytest.mark.slow
@pytest.mark.parametrize(("how", "where"), [("SIGTERM", "serial"), ("SIGKILL", "pool")])
def test_programs_end_with_their_driver(how, where, tmp_path):
    with subprocess.Popen(**python("hanging_driver", tmp_path, where)) as driver:
        wait_until(lambda: hanging(tmp_path), 120)
        children = psutil.Process(driver.pid).children()
        driver.send_signal(getattr(signal, how))
    try:
        assert_programs_end(tmp_path)
        assert len(hanging(tmp_path)) == 1
    finally:
        for child in children:  # The idle workers of a pool outlive its owner.
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()


def test_paths_mean_what_they_mean_in_a_shell(tmp_path, monkeypatch):
    home, here = tmp_path / "home", tmp_path / "here"
    for folder in (home, here):
        folder.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(here)
    for file, text in {home / "start": 1, home / "a": 2, home / "b": 4, here / "c": 8}.items():
        file.write_text(str(text))
    (home / "add").write_text("#!/bin/sh\necho $(($(cat $1)+$(cat $2)+$(cat $3)+$(cat $4))) > $5")
    (home / "add").chmod(0o700)
    step = ["~/add", "{input}", Path("~/a"), "{0}", "{1}", "{output}"]
    score, args = lambda file, *_: position(file, 0), (Path("~/b"), Path("c"))
    model = command_model("~/start", step, score, 1, args, folder="~/restarts", timeout=60)
    monkeypatch.chdir(tmp_path)  # As on a worker.
    run = simulate(0, model, None, 1)
    assert run.scores.tolist() == [15]
    assert Path(run.states[0]).is_relative_to(home / "restarts")


def test_links_in_a_restart_directory_stay_links(tmp_path):
    start = tmp_path / "start"
    start.mkdir()
    (tmp_path / "mesh").write_text("large")
    (start / "x").write_text("0\n")
    links = {"near": "../mesh", "far": tmp_path / "mesh", "own": start / "x", "lost": "nothing"}
    for name, aim in links.items():
        (start / name).symlink_to(aim)
    step = ["sh", "-c", 'echo "$1" >> "$0/own"', "{input}", "{seed}"]
    model = command_model(start, step, lambda *_: 0, 2, folder=tmp_path / "out", timeout=60)
    for state in map(Path, simulate(0, model, None, 2, checkpoint=tmp_path / "saved").states):
        assert all((state / name).is_symlink() for name in links)
        assert (state / "near").resolve() == (state / "far").resolve() == tmp_path / "mesh"
        assert len((state / "x").read_text().split()) == 3
    assert (start / "x").read_text() == "0\n"


@pytest.mark.parametrize("potential", [TILT, None])
def test_a_failed_run_resumes_with_a_longer_limit_and_clears_up(potential, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    script = 'if [ "$3" = 1 ] && rm "$4"; then exit 1; fi; echo $(($(cat "$1") + $5 % 3)) > "$2"'
    model = lambda timeout: scripted(tmp_path, script, fuse, "{seed}", timeout=timeout)
    with pytest.raises(ModelError):
        simulate(0, model(30), potential, 12, checkpoint=tmp_path / "checkpoint")
    resumed = simulate(0, model(60), potential, 12, checkpoint=tmp_path / "checkpoint")
    assert len(directories(tmp_path)) == 12
    np.testing.assert_array_equal(resumed.scores, simulate(0, model(60), potential, 12).scores)


@pytest.mark.parametrize("potential", [TILT, None])
def test_a_program_that_ignores_its_seed_draws_a_warning(potential, tmp_path):
    with pytest.warns(UserWarning, match="Clones never part"):
        simulate(0, scripted(tmp_path, 'cp "$1" "$2"'), potential, 12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": "./walk {input} {output}"}, "step must be a list of strings"),
        ({"step": ["cp", "{input}", "{ouptut}"]}, "unknown placeholder {ouptut}"),
        ({"step": ["cp", "{input}", "{"]}, "stray brace"),
        ({"step": ["true"]}, "step must pass {input}"),
        ({"step": ["./no-such-program", "{input}"]}, "could not start"),
        ({"init": "no-such-file"}, "init must be an existing restart file"),
        ({"timeout": 0}, "timeout must be"),
        ({"folder": None}, "folder must be"),
        ({"suffix": f"{os.sep}x"}, "suffix must be"),
    ],
)
def test_bad_input_is_refused_by_name(change, message, tmp_path):
    (tmp_path / "start").write_text("0")
    given = {"init": tmp_path / "start", "step": ["cp", "{input}", "{output}"], "score": position}
    given |= {"n_steps": 1, "folder": tmp_path, "timeout": 60}
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(0, command_model(**given | change), None, 2)
