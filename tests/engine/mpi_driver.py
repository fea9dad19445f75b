"""The MPI recipe of the docs: `mpiexec -n 3 python -m mpi4py.futures -m … FOLDER`."""

import os
import sys
from pathlib import Path

import numpy as np

import jaxips
from tests.engine.simulators import rise


def step(rng, x, t, folder):
    if t == 0:
        (folder / f"worker-{os.getpid()}").touch()
    return x + rng.normal()


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    folder = Path(sys.argv[1])
    model = jaxips.ExternalModel(lambda rng, _: 0.0, step, lambda x, t, _: x, 6, (folder,))
    with MPIPoolExecutor() as pool:
        runs = [
            jaxips.simulate(0, model, potential, 64, executor=pool, checkpoint=folder / name)
            for name, potential in {"selected": jaxips.Potential(rise), "crude": None}.items()
        ]
    np.save(folder / "scores.npy", [run.scores for run in runs])
