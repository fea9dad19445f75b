"""Starting the contenders, timing them in turns, and checking their answers."""

import dataclasses
import functools
import json
import math
import os
import subprocess
import sys
import time
import venv
from importlib import metadata
from pathlib import Path

import numpy as np
from scipy import stats

from experiments.benchmarks.speed.protocol import Job

ROOT = Path(__file__).parents[3]
ENVIRONMENTS = Path(os.environ.get("JAXIPS_BENCHMARK_ENVS", ROOT / ".benchmark-envs"))
_PEERS = {"particles": "particles==0.4", "OpenTURNS": "openturns scipy", "blackjax": "blackjax"}
_WITHOUT_JAX = ("particles", "OpenTURNS", "C")


@functools.cache
def _python(contender: str) -> str:
    """The interpreter of a contender; a peer is installed on first use."""
    if contender not in _PEERS:
        return sys.executable
    folder = ENVIRONMENTS / contender
    python = str(folder / "bin" / "python")
    if not (folder / "ready").exists():
        print(f"Installing {contender} in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True)
        # blackjax gets this environment's JAX, with its GPU plug-in if there is one.
        names = [d.name for d in metadata.distributions()] if contender == "blackjax" else []
        ours = ("jax-cuda", "nvidia-", "optax", "threadpoolctl", "tqdm")
        needed = ("jax", "jaxlib", "cloudpickle", "filelock", "psutil")  # It imports jaxips too.
        same = [n for n in names if n in needed or n.replace("_", "-").startswith(ours)]
        pins = [f"{name}=={metadata.version(name)}" for name in same]
        packages = [*_PEERS[contender].split(), "numpy", *pins]
        subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
        (folder / "ready").touch()
    return python


@functools.cache
def _c_library() -> str:
    ENVIRONMENTS.mkdir(parents=True, exist_ok=True)
    library, source = str(ENVIRONMENTS / "walk.so"), str(Path(__file__).with_name("walk.c"))
    flags = ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    return library


@dataclasses.dataclass
class Result:
    """What one contender did on one job."""

    job: Job
    first_call: float = 0
    from_start: float = 0  # Of the process, with its imports, to the end of the first call.
    peak_bytes: int = 0
    seconds: list[float] = dataclasses.field(default_factory=list)
    values: list[float] = dataclasses.field(default_factory=list)

    @property
    def time(self) -> float:
        """The median seconds of a warm call."""
        return float(np.median(self.seconds))

    @property
    def nanoseconds(self) -> float:
        """The median time for each particle and step."""
        return 1e9 * self.time / self.job.n_particles / self.job.n_steps

    def rel_variance(self, exact: float) -> float:
        """The mean squared relative error of one call."""
        return float(np.mean((np.array(self.values) / exact - 1) ** 2))


class _Contender:
    def __init__(self, name: str, job: Job) -> None:
        peer = name.partition(",")[0]
        module = "on_numpy" if peer in _WITHOUT_JAX else "on_jax"
        # Several contenders share one GPU, so none may claim most of its memory at the start.
        env = os.environ | {"PYTHONPATH": str(ROOT), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        if name == "C":
            env["JAXIPS_BENCHMARK_LIBRARY"] = _c_library()
        command = [
            _python(peer),
            "-m",
            f"experiments.benchmarks.speed.{module}",
            name,
            json.dumps(job),
        ]
        pipe = subprocess.PIPE
        self.name, self.result = name, Result(job)
        began = time.perf_counter()
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env)
        self.result.first_call = self.call()
        self.result.from_start = time.perf_counter() - began

    def call(self) -> float:
        assert self.process.stdin and self.process.stdout
        print(len(self.result.values), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"{self.name} failed on {self.result.job}; its error is above.")
        value, seconds, self.result.peak_bytes = json.loads(line)
        self.result.values.append(value)
        return seconds


def race(
    entries: list[tuple[str, Job]], rounds: int, turn: float = 0.1, most: float = math.inf
) -> list[Result]:
    """Give each contender `rounds` turns of at least `turn` seconds, or `most` seconds in all."""
    contenders = []
    try:
        for name, job in entries:
            contenders.append(_Contender(name, job))
        for _ in range(rounds):
            for contender in contenders:
                spent = 0.0
                while spent < turn and sum(contender.result.seconds) < most:
                    contender.result.seconds.append(contender.call())
                    spent += contender.result.seconds[-1]
    finally:
        for contender in contenders:
            contender.process.communicate()
    return [contender.result for contender in contenders]


def check(
    name: str, result: Result, exact: float, slack: float = 0.01, like: Result | None = None
) -> None:
    """Stop unless the mean answer is the right one, within its error and a relative `slack`.

    A few large runs measure their spread poorly, so it may come from many smaller ones `like` them.
    """
    like, ratios = like or result, np.array(result.values) / exact
    variance = np.var(like.values, ddof=1) / exact**2 * like.job.n_particles
    error = np.sqrt(variance / result.job.n_particles / len(ratios))
    allowed = stats.t.isf(1e-4, len(like.values) - 1) * error + slack
    if not abs(ratios.mean() - 1) <= min(allowed, 0.5):
        raise SystemExit(f"{name} is wrong on {result.job}: {ratios.mean():.3f} × the right value.")
