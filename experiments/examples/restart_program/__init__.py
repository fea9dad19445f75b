"""A compiled program with restart files: `python -m experiments.examples.restart_program`."""

import os
import subprocess
from pathlib import Path

import jaxips


def position(file: os.PathLike[str], t: int) -> float:
    """The score, read from a restart file."""
    return float(Path(file).read_text())


def build(folder: Path, n_steps: int) -> jaxips.ExternalModel:
    """Compile `walk.c` into `folder`, and describe how to call it."""
    program, start = folder / "walk", folder / "start.txt"
    source = Path(__file__).with_name("walk.c")
    subprocess.run(["cc", "-O2", "-o", program, source, "-lm"], check=True)
    start.write_text("0\n")
    return jaxips.command_model(
        init=start,
        step=[program, "{seed}", "{input}", "{output}"],
        score=position,
        n_steps=n_steps,
        folder=folder / "restarts",
        timeout=60,
    )
