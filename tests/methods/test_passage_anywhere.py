"""A passage gives the same bits wherever it runs, and however often it is stopped."""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxips
from experiments.studies.hard_passages import windfall
from experiments.studies.passage import GAMBLER, gambler_wins, is_ruined
from jaxips.engine.branching import external, forest
from jaxips.engine.branching.course import Course
from jaxips.engine.branching.identity import identify
from jaxips.engine.checkpoints import slices
from jaxips.engine.runners.opening import open_runner
from tests.engine.simulators import assert_same, dask_client, die, forking, position
from tests.stats import assert_agrees

pytestmark = pytest.mark.slow
MODULE = "tests.methods.test_passage_anywhere"


def one_coin(rng):
    return 1


def bet(rng, x, t):
    return x + (1 if rng.random() < 0.4 else -1)


def bet_many(rng, x, t):
    assert (x > 0).all()
    return x + np.where(rng.random(len(x)) < 0.4, 1, -1)


def bet_or_win(rng, x, t):
    u, v = rng.random((len(x), 2)).T
    return x + np.where(u < 1e-7, 40, np.where(v < 0.01, 1, -1))


MODELS = {
    "kicked": jaxips.ExternalModel(lambda rng, n: 1, bet_or_win, position, 1000, batched=True),
    "external": jaxips.ExternalModel(one_coin, bet, position, 1000),
    "batched": jaxips.ExternalModel(lambda rng, n: 1, bet_many, position, 1000, batched=True),
    "traced": GAMBLER,
}


def gamble(kind, above=6, **options):
    n_particles, steps = (2000, 4e4) if kind == "kicked" else (100, 3000)
    options = {"n_particles": n_particles, "max_model_steps": steps, "stop": is_ruined} | options
    return jaxips.first_passage(0, MODELS[kind], above=above, **options)


def trap(monkeypatch, count, action):
    """Call `action` in place of that many-th selection. Return the list of those made."""
    calls, branch = [], forest._branch

    def trapped(*args):
        calls.append(None)
        return action() if len(calls) == count else branch(*args)

    monkeypatch.setattr(forest, "_branch", trapped)
    return calls


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", ["external", "batched"])
def test_an_external_model_is_right_and_has_paths(kind):
    result = gamble(kind, above=5, n_particles=6000, max_model_steps=1e4)
    assert result.reliable
    assert_agrees(result, gambler_wins(5), max_rel_error=0.05)
    result = gamble(kind, record=lambda x, t: (x, t))
    (x, t), times = result.paths, np.arange(result.durations.max() + 1)[:, None]
    np.testing.assert_array_equal(t, np.minimum(times, result.durations))
    np.testing.assert_array_equal(abs(np.diff(x, axis=0)), times[1:] <= result.durations)
    assert (x[0] == 1).all() and (x[-1] == 6).all()


def test_a_pool_gives_the_same_bits():
    with ProcessPoolExecutor(2, forking()) as pool:
        assert_same(gamble("external", above=4, executor=pool), gamble("external", above=4))


def test_dask_gives_the_same_bits():
    pytest.importorskip("distributed")
    with dask_client(1) as client:
        assert_same(gamble("external", above=4, executor=client), gamble("external", above=4))
        assert_same(kicked := gamble("kicked", executor=client), gamble("kicked"))
    assert_agrees(kicked, windfall(1e-7, 40, 0.01, 6).exact, max_rel_error=0.2)


@pytest.mark.parametrize("kind", ["external", "traced", "kicked"])
def test_a_killed_call_resumes_with_the_same_bits(kind, tmp_path, monkeypatch):
    calls = trap(monkeypatch, 0, None)
    whole = gamble(kind)
    n_calls = len(calls)
    with open_runner(MODELS[kind], checkpoint=tmp_path) as runner:
        identify(runner, jax.random.key(0), Course(6.0, np.inf, 1000, None, is_ruined))
    n_witness = len(calls) - n_calls  # A checkpointed call first runs a few paths to know itself.
    calls.clear()
    command = [sys.executable, "-m", MODULE, kind, tmp_path, str(n_calls + n_witness - 5)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode == -9
    assert_same(gamble(kind, checkpoint=tmp_path), whole)
    assert len(calls) == 6 + n_witness
    with pytest.raises(ValueError, match="n_particles"):
        gamble(kind, checkpoint=tmp_path, n_particles=101)
    with pytest.raises(ValueError, match="stop"):
        gamble(kind, checkpoint=tmp_path, stop=lambda x, t: x < 0)


def test_ctrl_c_keeps_the_finished_runs_and_the_call_resumes(tmp_path, monkeypatch):
    options = {"n_particles": None, "max_model_steps": 1e8, "rel_error": 0.1}
    calls = trap(monkeypatch, 0, None)
    whole = gamble("traced", **options)
    for count, has_runs in ((len(calls) - 2, True), (len(calls) // 8, False)):
        monkeypatch.undo()
        trap(monkeypatch, count, interrupt)
        with pytest.warns(UserWarning, match="interrupted"):
            part = gamble("traced", **options, checkpoint=tmp_path / str(count))
        assert part.repeats == (whole.repeats - 1) * has_runs and part.reliable == has_runs
        assert_same(gamble("traced", **options, checkpoint=tmp_path / str(count)), whole)


def test_a_failure_in_a_leg_names_its_time():
    model = jaxips.ExternalModel(one_coin, lambda rng, x, t: x + 1 / (3 - t), position, 100)
    with pytest.raises(jaxips.ModelError, match=r"step failed at t = 3\. ZeroDivision") as caught:
        jaxips.first_passage(0, model, above=8, stop=is_ruined)
    assert (caught.value.time, caught.value.state) == (3, pytest.approx(1 + 1 / 3 + 1 / 2 + 1))


def test_progress_counts_the_steps(capsys):
    gamble("traced", progress=True)
    assert "estimating" in capsys.readouterr().err


def test_a_mesh_gives_the_same_bits():
    program = f"""
import jax
from {MODULE} import assert_same, gamble
mesh = jax.make_mesh((2,), ("devices",))
assert_same(gamble("traced", n_particles=9000, mesh=mesh), gamble("traced", n_particles=9000))
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", program], check=True, cwd=root, env=environment)


if __name__ == "__main__":  # KIND FOLDER COUNT: be killed in that many-th selection.
    slices.SECONDS_BETWEEN_SAVES = external._SECONDS_BETWEEN_SAVES = 0
    trap(pytest.MonkeyPatch(), int(sys.argv[3]), die)
    gamble(sys.argv[1], checkpoint=sys.argv[2])
