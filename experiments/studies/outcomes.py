"""Many calls of `estimate` against right values, which the studies share."""

import concurrent.futures
import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxips
from experiments.studies.chains import Case


class Outcomes(NamedTuple):
    """Each array has one entry for each call."""

    ratio: np.ndarray  # To the right value.
    errors_off: np.ndarray
    rel_error: np.ndarray
    covers: np.ndarray
    reliable: np.ndarray
    steered: np.ndarray
    steps: np.ndarray
    seconds: np.ndarray

    @property
    def confidently_wrong(self) -> np.ndarray:
        """Which are reliable, and off by over four standard errors."""
        return self.reliable & (self.errors_off > 4)


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    """All the calls."""
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def outcomes(name: str, calls: Iterable[tuple[int, Case]], **options: Any) -> Outcomes:
    """Make one call for each seed and case, and print a line about them."""
    rows = []
    for seed, (model, event, exact, _) in calls:
        start = time.perf_counter()
        p = jaxips.estimate(seed, model, **event, **options)
        seconds, (low, high) = time.perf_counter() - start, p.interval()
        # On the log scale, as the intervals are.
        off = abs(p.log_value - np.log(exact)) / p.rel_error if p.n_hits else np.inf
        flags = low <= exact <= high, p.reliable, p.method == "steering"
        rows.append((p.value / exact, off, p.rel_error, *flags, p.model_steps, seconds))
    found = Outcomes(*map(np.array, zip(*rows, strict=True)))
    print(
        f"{name}: {found.reliable.sum()} of {len(rows)} reliable, {found.covers.sum()} cover, "
        f"{found.confidently_wrong.sum()} wrong, {np.median(found.steps):.1e} steps, "
        f"{found.seconds.sum():.0f} s",
        flush=True,
    )
    return found


def in_new_processes(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`work(*job)` for each job, two at a time. Each compiles afresh, and frees its programs."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        return list(pool.map(work, *zip(*jobs, strict=True)))
