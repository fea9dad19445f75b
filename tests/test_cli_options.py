import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from scipy import stats

import jaxips
from jaxips import cli
from jaxips.cli import main
from tests.stats import Z

BATCHED = """
import numpy as np
import jaxips

step = lambda rng, x, t: x + rng.normal(size=x.shape)
init = lambda rng, n: np.zeros((n, 2))
model = jaxips.ExternalModel(init, step, lambda x, t: x[:, 1], 2, batched=True)
"""


@pytest.mark.slow
def test_a_quantile_with_its_plot(tmp_path, capsys):
    files = ["--plot", str(tmp_path / "ways.png"), "--save", str(tmp_path / "level.npz")]
    options = ["--quantile", "1e-9", "--lower", "--method", "steering", "--json"]
    assert main(["gaussian_walk", *options, *files]) == 0
    result = json.loads(capsys.readouterr().out)
    assert abs(result["value"] - stats.norm.ppf(1e-9) * 15**0.5) < Z * result["std_error"] < 0.15
    loaded = jaxips.load(tmp_path / "level.npz")
    assert (result["value"], result["model_steps"]) == (loaded.value, loaded.model_steps)
    (way,) = result["ways"]
    assert (result["method"], way["share"], way["path"][0]) == ("steering", 1, 0)
    assert way["path"][-1] < result["value"]
    assert plt.imread(tmp_path / "ways.png").std() > 0


@pytest.mark.slow
def test_the_plot_of_a_batched_external_model(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "model.py").write_text(BATCHED)
    options = ["--above", "0", "--max-model-steps", "2e4", "--plot", str(tmp_path / "ways.svg")]
    assert main([f"{tmp_path / 'model.py'}:model", *options, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["method"] == "crude"
    assert result["ways"][0]["path"][-1] == pytest.approx(2 / 3.1416**0.5, rel=0.25)
    assert (tmp_path / "ways.svg").exists()


def test_a_plot_without_matplotlib_is_refused_before_any_work(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.setattr(cli, "_model", pytest.fail)
    with pytest.raises(SystemExit, match="2"):
        main(["pmd_fiber", "--above", "7", "--plot", str(tmp_path / "ways.png")])
    assert "jaxips[plot]" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("case", ["kept", "off", "unwritable"])
def test_compiled_programs_are_kept_where_they_can_be(case, tmp_path):
    home = tmp_path / "cache"
    if case == "unwritable":
        home.write_text("A file, so that no folder can be made in it.")
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"XDG_CACHE_HOME": str(home)}
    command = [sys.executable, "-m", "jaxips", "gaussian_walk", "--above", "0", "--particles", "99"]
    done = subprocess.run(command + ["--no-cache"] * (case == "off"), env=env, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert bool(list(tmp_path.rglob("*-cache"))) == (case == "kept")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--above 1 --quantile 0.1", "either an event"),
        ("--above 1 --lower", "--below"),
        ("--quantile -1e-3", "probability"),
        ("--quantile 0.1 --particles 100", "--particles"),
        ("--above 1 --alpha 1 --method steering", "drop --method"),
        ("--above 1 --method best", "selection"),
        ("--above 1 --plot nowhere/ways.png", "--plot needs a file"),
        ("--above 1 --plot ways.doc", "ways.png"),
    ],
)
def test_mistaken_options_are_explained(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["pmd_fiber", *arguments.split()])
    assert message in capsys.readouterr().err
