"""The default device beside the CPU: `python -m experiments.benchmarks.gpu`.

It needs no network, and is sized to end within ten minutes. It times the main calls on each back
end, in a process of its own, and then runs the tests for the time that is left.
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
import jax.numpy as jnp
import numpy as np

import jaxips
from experiments.tables import table

SECONDS, WARM_CALLS, SECONDS_OF_WARM_CALLS = 580, 5, 4


def _plate(side: int = 128, n_steps: int = 20) -> jaxips.Model:
    """A plate that conducts and radiates, heated at random in its middle. A step is costly."""
    line = np.exp(-(np.linspace(-4, 4, side) ** 2))

    def step(key: jax.Array, u: jax.Array, t: jax.Array, spot: jax.Array) -> jax.Array:
        around = sum(jnp.roll(u, by, axis) for by in (-1, 1) for axis in (0, 1))
        return 0.2 * (u + around) - 1e-5 * u**3 + spot * jax.random.normal(key)

    init, score = lambda key, spot: 0 * spot, lambda u, t, spot: u[side // 2, side // 2]
    return jaxips.Model(init, step, score, n_steps, (np.outer(line, line),))


def _calls(n_particles: int) -> dict[str, Callable[[int], Any]]:
    """Each takes a seed, and returns once it has finished."""
    walk, fibre, plate = jaxips.models.gaussian_walk(), jaxips.models.pmd_fiber(), _plate()
    potentials = [jaxips.Increment(alpha) for alpha in np.linspace(0.5, 2, 16)]
    n_paths, levels = len(potentials) * n_particles, np.linspace(12, 27, 20)

    def path(key: jax.Array) -> jax.Array:
        step = lambda t, x: walk.step(jax.random.fold_in(key, t), x, t, *walk.args)
        return jax.lax.fori_loop(0, walk.n_steps, step, walk.init(key, *walk.args))

    plain = jax.jit(lambda seed: jax.vmap(path)(jax.random.split(jax.random.key(seed), n_paths)))
    simulate = lambda model: lambda seed: jaxips.simulate(seed, model, potentials[8], n_paths)
    estimate = lambda model, **options: lambda seed: jaxips.estimate(seed, model, **options)
    return {
        "plain `vmap`, walk": plain,
        "`simulate`, walk": simulate(walk),
        "`simulate`, fibre": simulate(fibre),
        "`sweep` over 16 α, walk": lambda seed: jaxips.sweep(seed, walk, potentials, n_particles),
        "`estimate`, plate of 128² cells": estimate(plate, above=25),
        "`estimate` to 0.1%, walk": estimate(walk, above=27.25, rel_error=0.001),
        "`estimate`, walk": estimate(walk, above=27.25),
        "`estimate`, fibre": estimate(fibre, above=7),
        "`curve` of 20 levels, walk": lambda seed: jaxips.curve(seed, walk, above=levels),
    }


def _measure(n_particles: int) -> dict[str, tuple[float, float]]:
    """The seconds of each first call, and the median of the later ones."""
    found = {}
    jnp.zeros(()).block_until_ready()  # Starts the back end.
    for name, call in _calls(n_particles).items():
        jax.clear_caches()
        seconds: list[float] = []
        while len(seconds) <= WARM_CALLS and sum(seconds[1:]) < SECONDS_OF_WARM_CALLS:
            start = time.perf_counter()
            result = jax.block_until_ready(call(len(seconds)))
            seconds.append(time.perf_counter() - start)
            assert np.all(getattr(result, "reliable", True)), f"{name}: {result}"
        found[name] = seconds[0], float(np.median(seconds[1:]))
    return found


def main() -> None:
    """Print the times, and then the outcome of the tests."""
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.gpu", description=__doc__)
    parser.add_argument("--particles", type=int, default=2**18, help="in each run of the sweep")
    parser.add_argument("--no-tests", action="store_true")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options, end = parser.parse_args(), time.monotonic() + SECONDS
    if options.worker:
        return print(json.dumps([jax.devices()[0].device_kind, _measure(options.particles)]))
    command = [sys.executable, "-m", __spec__.name, "--worker", f"--particles={options.particles}"]
    (device, there), (_, here) = (
        json.loads(subprocess.check_output(command, env=os.environ | platform))
        for platform in ({}, {"JAX_PLATFORMS": "cpu"})
    )
    rows = [
        [name, *(f"{x:.3g}" for x in (*there[name], *here[name], here[name][1] / there[name][1]))]
        for name in here
    ]
    print(f"{device}, {os.cpu_count()} cores, JAX {jax.__version__}\n")
    header = ["call", "GPU first, s", "later, s", "CPU first, s", "later, s", "GPU's gain, later"]
    print(table(header, rows), flush=True)
    if not options.no_tests:
        tests = [sys.executable, "-m", "pytest", "-q", "-n", "auto"]
        sys.exit(subprocess.run(tests, timeout=end - time.monotonic()).returncode)


if __name__ == "__main__":
    main()
