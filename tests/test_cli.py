import json
import os
import subprocess
import sys

import pytest

import jaxips
from experiments.studies.chains import FIBRE_TAILS
from jaxips import theory
from jaxips.cli import main
from tests.stats import Z

MODEL_FILE = """
import jaxips
from neighbour import STEPS

def make(n_steps=STEPS):
    return jaxips.models.gaussian_walk(n_steps)

walk = make()
"""


@pytest.fixture
def model_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "neighbour.py").write_text("STEPS = 15")
    path = tmp_path / "my model.py"
    path.write_text(MODEL_FILE, encoding="utf-8-sig")
    return path


@pytest.mark.slow
@pytest.mark.heavy
def test_the_main_job_outside_the_checkout(tmp_path):
    command = [sys.executable, "-m", "jaxips", "pmd_fiber", "--above", "7", "--json"]
    stock = os.environ | {"XLA_FLAGS": ""}  # Compiled as for a user, unlike the other tests.
    done = subprocess.run(
        [*command, "--save", "p.npz"], cwd=tmp_path, env=stock, capture_output=True, check=True
    )
    result = json.loads(done.stdout)
    assert result["reliable"]
    assert result["rel_error"] <= 0.05
    assert abs(result["value"] - FIBRE_TAILS["cosine"][7]) < Z * result["std_error"]
    assert jaxips.load(tmp_path / "p.npz").value == result["value"]


@pytest.mark.parametrize("name", [["walk"], ["make", "--set", "n_steps=15"]])
def test_a_users_file_and_the_lower_tail(name, model_file, capsys):
    options = ["--below", "-1.2e1", "--alpha", "-0.8", "--particles", "2e4", "--json"]
    assert main([f"{model_file}:{name[0]}", *name[1:], *options]) == 0
    result = json.loads(capsys.readouterr().out)
    assert abs(result["value"] - theory.walk_tail(12)) < Z * result["std_error"]
    assert result["interval"][0] < result["value"] < result["interval"][1]


def test_an_unreliable_result_says_why_and_sets_the_status(capsys):
    arguments = ["gaussian_walk", "--above", "40", "--particles", "2e4"]
    assert main(arguments) == 3
    assert "NOT reliable" in capsys.readouterr().out
    main([*arguments, "--json"])
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (result["value"], result["log_value"], result["reliable"]) == (0, None, False)
    assert "No particle hit" in result["reasons"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pmd_fiber", "--above"),
        ("fibre --above 1", "pmd_fiber"),
        ("missing.py:walk --above 1", "not a Python file"),
        ("FILE:other --above 1", "Its models are: walk"),
        ("FILE:walk --above 1 --set a=1", "needs a function"),
        ("pmd_fiber --above 1 --set length=3", "n_sections, sigma, axis"),
        ("pmd_fiber --above 1 --set sigma", "NAME=VALUE"),
        ("pmd_fiber --above 1 --set axis=round", "axis must be one of"),
        ("pmd_fiber --above 1 --particles 2.5", "n_particles"),
        ("pmd_fiber --above 1 --particles 10 --rel-error 0.1", "drop --rel-error"),
        ("pmd_fiber --above 1 --save nowhere/p.npz", "--save"),
    ],
)
def test_mistakes_are_explained(arguments, message, model_file, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([word.replace("FILE", str(model_file)) for word in arguments.split()])
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_reader_that_stops_early_loses_nothing(tmp_path):
    command = [sys.executable, "-m", "jaxips", "gaussian_walk", "--above", "0", "--save", "p.npz"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "--no-cache"], cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert b"Pipe" not in process.stderr.read()
    assert process.returncode == 0 and jaxips.load(tmp_path / "p.npz").reliable
