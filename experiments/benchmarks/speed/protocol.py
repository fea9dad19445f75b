"""What the benchmark and its contenders share. It needs only the standard library.

Each contender is a process of its own, so that it can have its own environment, and so that
its peak memory is its own. It reads seeds, one a line, and answers each with one line of JSON.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Job(NamedTuple):
    """One estimate of P(final score ≥ above) under Increment(alpha)."""

    model: str  # "walk", "fibre", or either with "user " before it
    n_particles: int
    alpha: float
    above: float
    precision: str = "float32"
    n_steps: int = 15
    width: int = 1  # Of a state that is so many walks. Its score is their sum, scaled to one walk.


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, `getrusage` starts from the peak of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def serve(builders: dict[str, Callable[[Job], Callable[[int], float]]]) -> None:
    """Be the contender named on the command line, for the job given there."""
    estimate = builders[sys.argv[1]](Job(*json.loads(sys.argv[2])))
    idle = peak_bytes()
    for line in sys.stdin:
        start = time.perf_counter()
        value = estimate(int(line))
        seconds = time.perf_counter() - start
        print(json.dumps([value, seconds, peak_bytes() - idle]), flush=True)
