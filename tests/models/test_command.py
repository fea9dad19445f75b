import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxips
from experiments.examples.restart_program import build, position
from jaxips import Increment, ModelError, command_model, simulate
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
        run = simulate(0, build(tmp_path, 2), Increment(0.5), 3200, executor=threads)
    assert_agrees(run.probability(above=1), stats.norm.sf(1 / 2**0.5))
    assert_agrees(run.probability(above=3), stats.norm.sf(3 / 2**0.5), max_rel_error=0.15)


@pytest.mark.parametrize("wrap", [lambda model: model, jaxips.running_max])
def test_only_living_lines_keep_files(wrap, tmp_path):
    counts = []
    record = lambda state, t: counts.append(len(directories(tmp_path))) or 0
    run = simulate(0, wrap(build(tmp_path, 4)), TILT, 12, record=record)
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
        ("seq 5000 >&2; echo diverged >&2; exit 3", r"exit status 3.*5000\ndiverged$"),
        ("echo no disk >&2", r"did not write output.*no disk$"),
        ("kill -9 $$", "killed by signal 9"),
    ],
)
def test_a_failure_shows_the_particle_the_step_and_the_errors(script, message, tmp_path):
    model = scripted(tmp_path, f'if [ "$3" = 0 ]; then cp "$1" "$2"; else {script}; fi')
    with pytest.raises(ModelError, match=f"(?s)particle 0 in step 1.*{message}") as caught:
        simulate(0, model, None, 2)
    assert len(str(caught.value)) < 3500


def test_a_program_that_hangs_is_stopped_with_its_children(tmp_path):
    model = scripted(tmp_path, "(sleep 1; touch survived) & wait", timeout=0.2)
    with pytest.raises(ModelError, match=r"(?s)particle 0 in step 0.*timeout=0\.2 seconds"):
        simulate(0, model, None, 2)
    time.sleep(1.2)
    assert not list(tmp_path.rglob("survived"))


def test_a_failed_run_resumes_with_a_longer_limit_and_clears_up(tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    script = 'if [ "$3" = 1 ] && rm "$4"; then exit 1; fi; echo $(($(cat "$1") + $5 % 3)) > "$2"'
    model = lambda timeout: scripted(tmp_path, script, fuse, "{seed}", timeout=timeout)
    with pytest.raises(ModelError):
        simulate(0, model(30), TILT, 12, checkpoint=tmp_path / "checkpoint")
    resumed = simulate(0, model(60), TILT, 12, checkpoint=tmp_path / "checkpoint")
    assert len(directories(tmp_path)) == 12
    np.testing.assert_array_equal(resumed.scores, simulate(0, model(60), TILT, 12).scores)


def test_a_program_that_ignores_its_seed_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Clones never part"):
        simulate(0, scripted(tmp_path, 'cp "$1" "$2"'), TILT, 12)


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
