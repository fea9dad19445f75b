"""Estimate a tail of the compiled walk, and compare it with the exact one."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from scipy import stats

import jaxips
from experiments.examples.restart_program import build

N_STEPS, LEVEL = 6, 8.0

if __name__ == "__main__":
    # The work is in other processes, so threads are enough to use every core.
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as threads:
        model, potential = build(Path(folder), N_STEPS), jaxips.Increment(LEVEL / N_STEPS)
        run = jaxips.simulate(0, model, potential, 2000, executor=threads, progress=True)
        print(run.probability(above=LEVEL))
        print(f"exact: {stats.norm.sf(LEVEL / N_STEPS**0.5):.4g}")
