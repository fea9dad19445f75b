"""The default device beside the CPU: `python -m experiments.benchmarks.gpu`.

It needs no network, and is sized to end within ten minutes. It times the main calls on each back
end, in a process of its own, and then runs the quick tests for the time that is left.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxips
from experiments.tables import table

SECONDS, WARM_CALLS = 560, 3


def _calls(n_particles: int) -> dict[str, Callable[[int], Any]]:
    """Each takes a seed, and returns its model steps once it has finished."""
    walk, fibre = jaxips.models.gaussian_walk(), jaxips.models.pmd_fiber()
    potentials = [jaxips.Increment(alpha) for alpha in np.linspace(0.5, 2, 16)]
    steps = len(potentials) * n_particles * walk.n_steps

    @jax.jit
    @jax.vmap
    def plain(key: jax.Array) -> jax.Array:
        step = lambda t, x: walk.step(jax.random.fold_in(key, t), x, t, *walk.args)
        return jax.lax.fori_loop(0, walk.n_steps, step, walk.init(key, *walk.args))

    def crude(seed: int) -> int:
        plain(jax.random.split(jax.random.key(seed), steps // walk.n_steps)).block_until_ready()
        return steps

    def sweep(seed: int) -> int:
        jax.block_until_ready(jaxips.sweep(seed, walk, potentials, n_particles))
        return steps

    levels = np.linspace(12, 27, 20)
    return {
        "plain `vmap`": crude,
        "`sweep` over 16 α": sweep,
        "`estimate`, walk": lambda seed: jaxips.estimate(seed, walk, above=27.25).model_steps,
        "`estimate`, fibre": lambda seed: jaxips.estimate(seed, fibre, above=7).model_steps,
        "`curve`, 20 levels": lambda seed: jaxips.curve(seed, walk, above=levels).model_steps,
    }


def _measure(n_particles: int) -> list[list[Any]]:
    rows = []
    for name, call in _calls(n_particles).items():
        seconds, steps = [], []
        for seed in range(1 + WARM_CALLS):
            start = time.perf_counter()
            steps.append(float(call(seed)))
            seconds.append(time.perf_counter() - start)
        warm, each = np.median(seconds[1:]), 1e9 * sum(seconds[1:]) / sum(steps[1:])
        rows.append(
            [jax.devices()[0].device_kind, name, *(f"{x:.3g}" for x in (seconds[0], warm, each))]
        )
    return rows


def main() -> None:
    """Print the times, and then the outcome of the tests."""
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.gpu", description=__doc__)
    parser.add_argument("--particles", type=int, default=2**18, help="in each run of the sweep")
    parser.add_argument("--no-tests", action="store_true")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options, end = parser.parse_args(), time.monotonic() + SECONDS
    if options.worker:
        return print(json.dumps(_measure(options.particles)))
    command = [sys.executable, "-m", __spec__.name, "--worker", f"--particles={options.particles}"]
    rows = []
    for platform in ({}, {"JAX_PLATFORMS": "cpu"}):
        rows += json.loads(subprocess.check_output(command, env=os.environ | platform))
    print(table(["device", "call", "first, s", "later, s", "ns a step"], rows), flush=True)
    if not options.no_tests:
        shared = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        tests = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "-m", "not slow"]
        sys.exit(subprocess.run(tests, env=shared, timeout=end - time.monotonic()).returncode)


if __name__ == "__main__":
    main()
