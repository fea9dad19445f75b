"""This checkout beside another, call for call: what a change has done to the time of a call.

Give it the folder of the other checkout. Each runs in a process of its own, and they take turns.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments.tables import table

TURNS, STARTS = 31, 5
# It answers each line that it reads with the seconds of one call.
_WORKER = """
import sys, time, jax, jaxips
step = lambda key, x, t: x + jax.random.normal(key)
walk = jaxips.Model(lambda key: 0.0, step, lambda x, t: x, 15)
cases = {"walk": (walk, 27.25, 1.7), "fibre": (jaxips.models.pmd_fiber(), 7, 13.0)}
print("ready", flush=True)
for line in sys.stdin:
    call, name, seed = line.split()
    (model, above, alpha), start = cases[name], time.perf_counter()
    if call == "estimate":
        jaxips.estimate(int(seed), model, above=above)
    else:
        jax.block_until_ready(jaxips.simulate(int(seed), model, jaxips.Increment(alpha), 20_000))
    print(time.perf_counter() - start, flush=True)
"""


def _seconds(worker: subprocess.Popen[str], request: str) -> float:
    assert worker.stdin and worker.stdout
    print(request, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _times(folders: tuple[Path, Path], name: str, n_calls: int) -> dict[str, np.ndarray]:
    """For each call, the seconds (calls, checkouts) in a fresh pair of processes."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", _WORKER]
    workers = [subprocess.Popen(command, cwd=x, **pipes) for x in folders]
    for worker in workers:
        assert worker.stdout and worker.stdout.readline()  # Its imports would slow the other.
    times = {
        call: np.array(
            [[_seconds(x, f"{call} {name} {i}") for x in workers] for i in range(n_calls)]
        )
        for call in ("estimate", "simulate")
    }
    for worker in workers:
        worker.communicate()
    return times


def main() -> None:
    """Print the median first call and later call of each, and their ratios."""
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.releases", description=__doc__
    )
    parser.add_argument("other", type=Path, help="the folder of another checkout")
    folders, rows = (Path(__file__).parents[2], parser.parse_args().other), []
    for name in ("walk", "fibre"):
        found = [_times(folders, name, 1 if i else TURNS) for i in range(STARTS)]
        for call, times in found[0].items():
            pairs = np.median([x[call][0] for x in found], 0), np.median(times[1:], 0)
            rows.append([name, call, *(f"{a:.3g} / {b:.3g} = {a / b:.2f}" for a, b in pairs)])
    print(table(["model", "call", "first call, s", "later calls, s"], rows))


if __name__ == "__main__":
    main()
