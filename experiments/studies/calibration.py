"""Whether the error bars hold, on chains with known answers. It writes docs/calibration.md."""

import concurrent.futures
import multiprocessing
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import stats

import jaxips
from experiments.studies.chains import FIBRE_TAILS, cases
from experiments.tables import publish_parts, table
from jaxips import models, theory
from jaxips.results.tally import stack

N = 20_000
TUNINGS, ESTIMATES_EACH, REL_ERROR = 5, 20, 0.1
HEAVY_BUDGET = 5e7  # A heavy tail would otherwise spend the whole default budget every time.


def _in_new_processes(work: Callable[[str], Any], names: Iterable[str], workers: int) -> list[Any]:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context, max_tasks_per_child=1) as pool:
        return list(pool.map(work, names))


def _repeat_estimate(name: str) -> dict[str, np.ndarray]:
    model, event, exact, light_tailed = cases()[name]
    options = {"rel_error": REL_ERROR, "max_model_steps": None if light_tailed else HEAVY_BUDGET}
    rows, potential = [], None
    for seed in range(ESTIMATES_EACH * (TUNINGS if light_tailed else 1)):
        tunes = seed % ESTIMATES_EACH == 0
        p = jaxips.estimate(
            seed, model, **event, **options, potential="tune" if tunes else potential
        )
        potential, (low, high) = p.potential, p.interval()
        steps = p.model_steps if tunes else np.nan
        rows.append((p.value / exact, p.reliable, low <= exact <= high, steps))
    ratio, reliable, covers, steps = np.array(rows).T
    print(name, f"{ratio.mean():.3f}", reliable.sum(), covers[reliable > 0].sum(), flush=True)
    return {"ratio": ratio, "reliable": reliable > 0, "covers": covers, "steps": steps}


def chains() -> str:
    """The bias, coverage, flags and cost of `estimate` on every chain."""
    known, rows = cases(), []
    found = _in_new_processes(_repeat_estimate, known, 2)
    everything = {field: np.concatenate([r[field] for r in found]) for field in found[0]}
    for name, r in (*zip(known, found, strict=True), ("all", everything)):
        trusted = r["ratio"][r["reliable"]]
        bias, coverage = "", ""
        if len(trusted) > 1:
            bias = f"{trusted.mean() - 1:+.1%} ± {stats.sem(trusted):.1%}" * (name in known)
            coverage = f"{r['covers'][r['reliable']].mean():.1%}"
        exact = f"{known[name].exact:.2e}" if name in known else ""
        steps = f"{np.nanmedian(r['steps']):.1e}" * (name in known)
        rows.append([name, exact, bias, coverage, f"{1 - r['reliable'].mean():.0%}", steps])
    return table(["chain", "P", "bias", "coverage", "flagged", "model steps"], rows)


def _first_estimate(name: str) -> list[str]:
    model, event, exact, _ = cases()[name]
    start = time.perf_counter()
    p = jaxips.estimate(0, model, **event)
    seconds = time.perf_counter() - start
    ratio = f"{p.value / exact:.3f} ± {p.std_error / exact:.3f}"
    return [name, ratio, str(bool(p.reliable)), p.potential.kind, f"{seconds:.0f}"]


def times() -> str:
    """One default call of `estimate` in a new process, so with all its compilation."""
    left_out = ("walk, an", "walk, 1,000", "oscillator,", "50", "coin", "multiplicative", "double")
    names = [n for n, case in cases().items() if case.light_tailed and not n.startswith(left_out)]
    rows = _in_new_processes(_first_estimate, names, 1)
    return table(["chain", "value / right value", "reliable", "potential", "seconds"], rows)


def tuned() -> str:
    """N × relative variance under tuned potentials."""
    rows = []
    for name in ("walk", "Ornstein–Uhlenbeck", "oscillator"):
        model, event, exact, _ = cases()[name]
        potentials = [jaxips.tune(seed, model, **event) for seed in range(3)]
        runs = jaxips.sweep(3, model, potentials, N, repeats=200)
        squares = np.array([N * (run.probability(**event).value / exact - 1) ** 2 for run in runs])
        each = ", ".join(f"{x:.0f}" for x in squares.mean(1))
        rows.append([name, each, f"{squares.mean():.0f} ± {stats.sem(squares, axis=None):.0f}"])
    return table(["chain", "each of three tunings", "all 600 runs"], rows)


def bars() -> str:
    """The variance and the coverage of single runs of the walk."""
    rows = []
    for a, alpha in ((15, 0.986), (20, 1.287), (27.25, 1.7305)):
        exact, potential = theory.walk_tail(a), jaxips.Increment(alpha)
        for scheme in ("multinomial", "systematic"):
            runs = jaxips.sweep(
                0, models.gaussian_walk(), [potential], N, repeats=500, resampling=scheme
            )
            p = runs[0].probability(above=a)
            squares, (low, high) = N * (p.value / exact - 1) ** 2, p.interval()
            measured = f"{squares.mean():.1f} ± {stats.sem(squares):.1f}"
            covered = f"{np.mean((low <= exact) & (exact <= high)):.1%}"
            rows.append(
                [
                    f"{exact:.0e}",
                    scheme,
                    measured,
                    f"{theory.walk_variance(a, potential):.1f}",
                    covered,
                ]
            )
    return table(
        ["P", "selection", "N × relative variance", "exact, multinomial", "coverage"], rows
    )


def flags() -> str:
    """What `reliable` lets through when α is guessed, from 0 to five times its best value."""
    walk, fibre, rows = models.gaussian_walk(), models.pmd_fiber(), []
    events = [
        ("walk", walk, a, theory.walk_tail(a), theory.walk_best_alpha(a)) for a in (15, 27.25)
    ]
    events += [
        ("fibre", fibre, a, FIBRE_TAILS["cosine"][a], best) for a, best in ((5, 3.2), (7, 13))
    ]
    for name, model, a, exact, best in events:
        potentials = [jaxips.Increment(alpha) for alpha in np.linspace(0, 5 * best, 26)]
        runs = jaxips.sweep(7, model, potentials, N, repeats=30)
        p = stack([run.probability(above=a) for run in runs])
        wrong = np.abs(p.value - exact) > 4 * p.std_error
        shares = (wrong, p.reliable, wrong & p.reliable)
        rows.append([f"{name}, a = {a}", *(f"{share.mean():.1%}" for share in shares)])
    return table(["780 runs each", "off by over 4 errors", "marked reliable", "both"], rows)


if __name__ == "__main__":
    publish_parts("studies.calibration", "calibration.md", [bars, flags, tuned, chains, times])
