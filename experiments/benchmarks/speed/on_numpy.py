"""The contenders that need no JAX: `particles`, OpenTURNS, and a loop in C."""

import ctypes
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.speed.protocol import Job, serve


def with_particles(job: Job) -> Callable[[int], float]:
    """`particles` at its fastest: systematic selection, no summaries, vectorised models."""
    import particles

    walk = job.model.endswith("walk")
    # The last column holds the score, so that it is computed once for each move.
    score = (lambda x: x) if walk else (lambda x: x[:, 3])

    def fibre_step(rng: np.random.Generator, r: np.ndarray) -> np.ndarray:
        x, y, z = r[:, 0], r[:, 1], r[:, 2]
        v, phi = rng.uniform(-1, 1, len(r)), rng.uniform(0, 2 * np.pi, len(r))
        c = 2 * np.abs(v) - 1
        s, cos, sin = np.copysign(np.sqrt(1 - c * c), v), np.cos(phi), np.sin(phi)
        along, z_sin = (c * x + s * y) * (1 - cos) + 0.5, z * sin
        x, y, z = (
            x * cos + s * z_sin + c * along,
            y * cos - c * z_sin + s * along,
            z * cos + (c * y - s * x) * sin,
        )
        return np.stack([x, y, z, np.sqrt(x * x + y * y + z * z)], axis=1)

    class Tilted(particles.FeynmanKac):
        def __init__(self, seed: int) -> None:
            self.T, self.rng = job.n_steps, np.random.default_rng(seed)

        def M0(self, N: int) -> np.ndarray:
            return self.M(0, np.zeros(N if walk else (N, 4)))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            return xp + self.rng.standard_normal(len(xp)) if walk else fibre_step(self.rng, xp)

        def logG(self, t: int, xp: Any, x: np.ndarray) -> np.ndarray:
            if t == self.T - 1:
                return np.zeros(len(x))
            return job.alpha * (score(x) - (score(xp) if t else 0))

    def estimate(seed: int) -> float:
        np.random.seed(seed)
        smc = particles.SMC(fk=Tilted(seed), N=job.n_particles, ESSrmin=2, collect="off")
        smc.run()
        hit = score(smc.X) >= job.above
        return float(np.exp(smc.logLt - job.alpha * score(smc.Xp)[hit]).sum() / job.n_particles)

    return estimate


def subset_sampling(job: Job) -> Callable[[int], float]:
    """OpenTURNS on the walk, with `n_particles` points at each level."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    n = job.n_steps
    total = ot.LinearFunction([0.0] * n, [0.0], ot.Matrix([[1.0] * n]))
    output = ot.CompositeRandomVector(total, ot.RandomVector(ot.Normal(n)))
    event = ot.ThresholdEvent(output, ot.GreaterOrEqual(), job.above)

    def estimate(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event)
        algorithm.setBlockSize(job.n_particles)
        algorithm.setMaximumOuterSampling(1)
        algorithm.run()
        return float(algorithm.getResult().getProbabilityEstimate())

    return estimate


def in_c(job: Job) -> Callable[[int], float]:
    """The loop of `walk.c`."""
    walk = ctypes.CDLL(os.environ["JAXIPS_BENCHMARK_LIBRARY"]).walk
    walk.argtypes = [ctypes.c_int] * 3 + [ctypes.c_float] * 2
    walk.restype = ctypes.c_double
    return lambda seed: walk(seed, job.n_particles, job.n_steps, job.alpha, job.above)


if __name__ == "__main__":
    serve({"particles": with_particles, "OpenTURNS": subset_sampling, "C": in_c})
