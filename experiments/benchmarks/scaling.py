"""How a call's time and memory change with its law and its size.

`python -m experiments.benchmarks.scaling` makes each call in a process of its own.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import stats

import jaxips
from experiments.studies.chains import itself, sum_of
from experiments.tables import publish_parts, table

ROUNDS = 2
# A draw, and the level that a sum of 20 passes with a probability of about 1e-8.
LAWS: dict[str, tuple[Callable[..., Any], float]] = {
    "normal": (random.normal, stats.norm.isf(1e-8, scale=20**0.5)),
    "uniform": (random.uniform, 16.7),
    "exponential": (random.exponential, stats.gamma.isf(1e-8, 20)),
    "Laplace": (random.laplace, 40),
    "Bernoulli": (lambda key: random.bernoulli(key, 0.1), 13),
    "gamma": (lambda key: random.gamma(key, 2.5), stats.gamma.isf(1e-8, 50)),
    "beta": (lambda key: random.beta(key, 2.0, 3.0), 13.1),
    "Student": (lambda key: random.t(key, 5.0), 115),
    "Poisson": (lambda key: random.poisson(key, 3.0), stats.poisson.isf(1e-8, 60)),
    "binomial": (lambda key: random.binomial(key, 10, 0.3), stats.binom.isf(1e-8, 200, 0.3)),
}


def _apart(function: Callable[..., Any], *inputs: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *inputs).result()


def _measured(call: Callable[[int], Any], n_calls: int) -> tuple[list[float], float]:
    """The seconds of each call, and the megabytes by which the process has grown."""
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    jnp.zeros(()).block_until_ready()
    before, seconds = peak(), []
    for seed in range(n_calls):
        start, result = time.perf_counter(), call(seed)
        seconds.append(time.perf_counter() - start)
        assert np.all(result.reliable), result
    return seconds, peak() - before


def _first_call(law: str, seed: int) -> float:
    draw, level = LAWS[law]
    return _measured(lambda _: jaxips.estimate(seed, sum_of(draw, 20), above=level), 1)[0][0]


def laws() -> str:
    """The mean first call for each sampler."""
    times = np.mean([[_apart(_first_call, x, i) for x in LAWS] for i in range(ROUNDS)], 0)
    rows = [[x, f"{t:.1f}", f"{t / times[0]:.1f}"] for x, t in zip(LAWS, times, strict=True)]
    return table(["sum of 20", "first call, s", "over the normal"], rows)


def _sized(name: str, steps: int, draws: int, particles: int) -> tuple[float, float]:
    """A walk that is the same in law however finely its steps and its draws are cut."""
    n = 20 * steps
    noise = lambda key: random.normal(key, (10 * draws,)).sum() / (10 * draws * n) ** 0.5
    options: dict[str, Any] = {"rel_error": 0.05 / particles**0.5}
    model = jaxips.Model(lambda key: 0.0, lambda key, x, t: x + noise(key), itself, n)
    if name == "first_passage":
        step = lambda key, x, t: x - 1 / n + noise(key)
        model = jaxips.Model(model.init, step, itself, 100 * n)
        options |= {"above": 3, "stop": lambda x, t: x < -1}
    else:
        options["above"] = [3, 4, 5] if name == "curve" else 5
    call = lambda _: jax.block_until_ready(getattr(jaxips, name)(0, model, **options))
    (_, seconds), megabytes = _measured(call, 2)
    return seconds, megabytes


def tenfold() -> str:
    """Time and memory at ten times each size, over those at the smallest."""
    rows = []
    for name in ("estimate", "curve", "first_passage"):
        sizes = (1, 1, 1), (10, 1, 1), (1, 10, 1), (1, 1, 10)
        (seconds, megabytes), *larger = (_apart(_sized, name, *x) for x in sizes)
        ratios = [f"{s / seconds:.1f} / {m / megabytes:.1f}" for s, m in larger]
        rows.append([f"`{name}`", f"{seconds:.2f} s / {megabytes:.0f} MB", *ratios])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["call", "smallest", "× 10 steps", "× 10 draws", "× 10 particles"], rows)


if __name__ == "__main__":
    publish_parts("benchmarks.scaling", "speed.md", [laws, tenfold])
