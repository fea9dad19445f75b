"""The contenders that need no JAX: `particles`, OpenTURNS, and a loop in C."""

import ctypes
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.speed.protocol import Job, serve


def _add_section(r: np.ndarray, v: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The fibre's step. The last column holds the score, so that it is computed only once."""
    x, y, z = r[:, 0], r[:, 1], r[:, 2]
    c = 2 * np.abs(v) - 1
    s, cos, sin = np.copysign(np.sqrt(1 - c * c), v), np.cos(phi), np.sin(phi)
    along, z_sin = (c * x + s * y) * (1 - cos) + 0.5, z * sin
    x, y, z = (
        x * cos + s * z_sin + c * along,
        y * cos - c * z_sin + s * along,
        z * cos + (c * y - s * x) * sin,
    )
    return np.stack([x, y, z, np.sqrt(x * x + y * y + z * z)], axis=1)


def with_particles(job: Job) -> Callable[[int], float]:
    """`particles` at its fastest: systematic selection, no summaries, vectorised models."""
    import particles

    walk = job.model.endswith("walk")
    shape = (4,) if not walk else () if job.width == 1 else (job.width,)

    def score(x: np.ndarray) -> np.ndarray:
        return x[:, 3] if not walk else x if job.width == 1 else x.sum(1) / job.width**0.5

    class Tilted(particles.FeynmanKac):
        def __init__(self, seed: int) -> None:
            self.T, self.rng = job.n_steps, np.random.default_rng(seed)

        def M0(self, N: int) -> np.ndarray:
            return self.M(0, np.zeros((N, *shape)))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            if walk:
                return xp + self.rng.standard_normal(xp.shape)
            uniform, n = self.rng.uniform, len(xp)
            return _add_section(xp, uniform(-1, 1, n), uniform(0, 2 * np.pi, n))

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


def _event(job: Job) -> tuple[Any, int]:
    """The event of OpenTURNS, for a function of standard normal numbers; and their number."""
    import openturns as ot
    from scipy import special

    def delays(sample: Any) -> np.ndarray:
        u = special.ndtr(np.asarray(sample)).T
        r = np.zeros((u.shape[1], 4))
        for first, second in zip(u[::2], u[1::2], strict=True):
            r = _add_section(r, 2 * first - 1, 2 * np.pi * second)
        return r[:, 3:]

    ot.Log.Show(ot.Log.NONE)
    if job.model.endswith("walk"):
        n = job.n_steps * job.width
        score = ot.LinearFunction([0.0] * n, [0.0], ot.Matrix([[job.width**-0.5] * n]))
    else:
        n = 2 * job.n_steps
        score = ot.PythonFunction(n, 1, func_sample=delays)
    # For `Normal(n)`, OpenTURNS would build a table of n³ numbers.
    law = ot.Normal(n) if n < 100 else ot.JointDistribution([ot.Normal()] * n)
    output = ot.CompositeRandomVector(score, ot.RandomVector(law))
    return ot.ThresholdEvent(output, ot.GreaterOrEqual(), job.above), n


def _sampled(algorithm: Any, n_points: int) -> float:
    algorithm.setBlockSize(n_points)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    return float(algorithm.getResult().getProbabilityEstimate())


def subset_sampling(job: Job) -> Callable[[int], float]:
    """OpenTURNS, with `n_particles` points at each level."""
    import openturns as ot

    event = _event(job)[0]

    def estimate(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        return _sampled(ot.SubsetSampling(event), job.n_particles)

    return estimate


def form_and_sampling(job: Job) -> Callable[[int], float]:
    """OpenTURNS' FORM, and then `n_particles` points around what it found; 0 if it gives up."""
    import openturns as ot

    event, n = _event(job)

    def estimate(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(ot.Normal(n).getRealization())
        form = ot.FORM(solver, event)
        try:
            form.run()
        except (RuntimeError, TypeError):
            return 0.0
        return _sampled(ot.PostAnalyticalImportanceSampling(form.getResult()), job.n_particles)

    return estimate


def in_c(job: Job) -> Callable[[int], float]:
    """The loop of `walk.c`."""
    walk = ctypes.CDLL(os.environ["JAXIPS_BENCHMARK_LIBRARY"]).walk
    walk.argtypes = [ctypes.c_int] * 3 + [ctypes.c_float] * 2
    walk.restype = ctypes.c_double
    return lambda seed: walk(seed, job.n_particles, job.n_steps, job.alpha, job.above)


if __name__ == "__main__":
    serve(
        {
            "particles": with_particles,
            "OpenTURNS": subset_sampling,
            "OpenTURNS, FORM": form_and_sampling,
            "C": in_c,
        }
    )
