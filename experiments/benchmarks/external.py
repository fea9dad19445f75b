"""The cost of driving an external simulator: `python -m experiments.benchmarks.external`."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil
from dask.distributed import Client, LocalCluster

import jaxips
from experiments.tables import publish, table

Row = tuple[str, str]
TILT = jaxips.Increment(1.0)
STEP_SECONDS, STATE_BYTES = 0.02, 10**7


def start(rng: np.random.Generator, *size: int) -> Any:
    """Zero, for one particle or for a batch."""
    return np.zeros(size) if size else 0.0


def walk(rng: np.random.Generator, x: Any, t: int) -> Any:
    """A step that costs almost nothing."""
    return x + rng.standard_normal(getattr(x, "shape", None))


def busy_walk(rng: np.random.Generator, x: float, t: int) -> float:
    """A step that keeps a core busy."""
    end = time.thread_time() + STEP_SECONDS
    while time.thread_time() < end:
        pass
    return walk(rng, x, t)


def position(x: Any, t: int) -> Any:
    """The score."""
    return x


def seconds(model: jaxips.ExternalModel, potential: Any, n_particles: int, **options: Any) -> float:
    """The time of one run, after a run of a cheap model has compiled the selection."""
    cheap = jaxips.ExternalModel(start, walk, position, model.n_steps, batched=True)
    jaxips.simulate(0, cheap, potential, n_particles, record=options.get("record"))
    began = time.perf_counter()
    jaxips.simulate(0, model, potential, n_particles, **options)
    return time.perf_counter() - began


def peak_growth(call: Callable[[], Any]) -> float:
    """The most bytes that this process's resident memory rises by during the call."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]


def serial_costs() -> Iterator[Row]:
    """The whole time per particle and step, which bounds the overhead from above."""
    for what, potential, n, batched, record in (
        ("one particle at a time", TILT, 2000, False, None),
        ("the same, with `record=`", TILT, 2000, False, position),
        ("the same, with no potential", None, 2000, False, None),
        ("batched", TILT, 100_000, True, None),
    ):
        model = jaxips.ExternalModel(start, walk, position, 20, batched=batched)
        best = min(seconds(model, potential, n, record=record) for _ in range(3))
        yield (f"serial walk, {what}", f"{1e6 * best / (n * model.n_steps):.3g} µs a particle-step")
    best = min(seconds(jaxips.ExternalModel(start, walk, position, 1), None, 16) for _ in range(9))
    yield ("a whole run of 16 particles and one step, with no potential", f"{1e3 * best:.2g} ms")


def speed_ups(name: str, executor: Any) -> Iterator[Row]:
    """Compare two workers, once they have started, with the time of the steps alone."""
    seconds(jaxips.ExternalModel(start, walk, position, 2), None, 256, executor=executor)
    model, n = jaxips.ExternalModel(start, busy_walk, position, 5), 100
    for what, potential in (("", TILT), (", with no potential", None)):
        ratio = n * model.n_steps * STEP_SECONDS / seconds(model, potential, n, executor=executor)
        case = f"{1000 * STEP_SECONDS:g} ms a step, {name} of two workers{what}"
        yield (case, f"{ratio:.2f}× serial")


def driver_memory(client: Client) -> Iterator[Row]:
    """States stay on the workers, so the driver should need no more for more of them."""
    model = jaxips.ExternalModel(
        lambda rng: np.zeros(STATE_BYTES // 8),
        lambda rng, x, t: x + rng.normal(),
        lambda x, t: x[0],
        n_steps=2,
    )
    for n in (10, 40):
        seconds(jaxips.ExternalModel(start, walk, position, model.n_steps), TILT, n)
        growth = peak_growth(lambda n=n: jaxips.simulate(0, model, TILT, n, executor=client))
        yield (f"Dask, {n} states of 10 MB", f"the driver grows by {growth / 1e6:.1f} MB")


def main() -> None:
    """Write the table of docs/external.md."""
    rows = list(serial_costs())
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(time.sleep, [1, 1]))  # Two tasks at once start both workers.
        rows += speed_ups("a process pool", pool)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        rows += speed_ups("a Dask cluster", client)
        rows += driver_memory(client)
    publish("external.md", "cost", table(["case", "result"], rows))


if __name__ == "__main__":
    main()
