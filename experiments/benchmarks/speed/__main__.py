"""Run the benchmark, and write its tables and its plot into the docs."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxips
from experiments.benchmarks.speed.calls import calls, growth
from experiments.benchmarks.speed.protocol import Job
from experiments.benchmarks.speed.race import ROOT, Result, check, race
from experiments.studies.chains import FIBRE_TAILS
from experiments.tables import publish_parts, table
from jaxips import theory
from jaxips.engine.options import make_plan
from jaxips.engine.traced.batch import batch_size, bytes_per_run

SIZES = (20_000, 1_000_000)
# A shared host changes its pace within seconds, so each contender needs many turns.
ROUNDS = dict(zip(SIZES, (60, 6), strict=True))
RACES = 5
WALK = functools.partial(Job, alpha=1.7305, above=27.25)
FIBRE = functools.partial(Job, alpha=6.0, above=7.0)


def _field(model: str, size: int) -> dict[str, tuple[str, Job]]:
    job = WALK if model == "walk" else FIBRE
    entries = {
        "jaxips, float32": ("jaxips", job(model, size)),
        "jaxips, float32, user's model": ("jaxips", job(f"user {model}", size)),
        "plain JAX, float32": ("plain JAX", job(model, size)),
        "blackjax, float32": ("blackjax", job(model, size)),
        "C, one core, float32": ("C", job(model, size)),
        "jaxips, float64": ("jaxips", job(model, size, precision="float64")),
        "jaxips, float64, user's model": (
            "jaxips",
            job(f"user {model}", size, precision="float64"),
        ),
        "particles, float64": ("particles", job(model, size)),
    }
    return {label: entry for label, entry in entries.items() if model == "walk" or entry[0] != "C"}


def _speed_table(model: str, by_size: list[dict[str, Result]]) -> str:
    def row(label: str) -> list[str]:
        times = lambda peer: " / ".join(f"{r[peer].time / r[label].time:.1f}" for r in by_size)
        return [
            label,
            " / ".join(f"{r[label].nanoseconds:.1f}" for r in by_size),
            times("particles, float64"),
            times("plain JAX, float32"),
            f"{by_size[0][label].first_call:.1f}",
            f"{by_size[1][label].peak_bytes / 1e6:.0f}",
        ]

    head = [model, "ns a particle-step", "× particles", "× plain JAX", "first call, s", "peak MB"]
    return table(head, list(map(row, by_size[0])))


def speed() -> str:
    """Time per particle-step beside the peers."""
    texts, (figure, panels) = [], plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for model, exact, ax in zip(
        ("walk", "fibre"), (theory.walk_tail(27.25), FIBRE_TAILS["cosine"][7]), panels, strict=True
    ):
        by_size: list[dict[str, Result]] = []
        for size in SIZES:
            field = _field(model, size)
            by_size.append(dict(zip(field, race(list(field.values()), ROUNDS[size]), strict=True)))
            for label, result in by_size[-1].items():
                check(label, result, exact, like=by_size[0][label])
        texts.append(_speed_table(model, by_size))
        if model == "walk":
            gaps = (r["jaxips, float32"].time / r["C, one core, float32"].time for r in by_size)
            gap = " / ".join(f"{x:.1f}" for x in gaps)
            texts.append(f"In float32, jaxips takes {gap} times as long as the C loop.")
        for shift, size, results in zip((-0.2, 0.2), SIZES, by_size, strict=True):
            widths = [r.nanoseconds for r in results.values()]
            bars = ax.barh(np.arange(len(field)) + shift, widths, 0.4, label=f"N = {size:,}")
            ax.bar_label(bars, fmt="%.0f", padding=2, fontsize="small")
        ax.set_yticks(range(len(field)), list(by_size[0]))
        ax.set(
            title=model,
            xlabel="ns for each particle and step",
            xmargin=0.1,
            ylim=(len(field) - 0.4, -0.6),
        )
        ax.legend(loc="upper right")
    figure.savefig(ROOT / "docs" / "figures" / "speed.png", dpi=100)
    return "\n\n".join(texts)


def ratios() -> str:
    """How many times as fast as `particles` a step is, over several races of fresh processes."""
    rows = []
    for model, job in (("walk", WALK), ("fibre", FIBRE)):
        cells = []
        for size in SIZES:
            entries = [(name, job(model, size)) for name in ("particles", "jaxips")]
            races = [race(entries, ROUNDS[size] // 3) for _ in range(RACES)]
            found = [peer.time / own.time for peer, own in races]
            cells.append(f"{np.median(found):.1f} ({min(found):.1f} to {max(found):.1f})")
        rows.append([model, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return table(["model", *(f"N = {size:,}" for size in SIZES)], rows)


def answers() -> str:
    """Relative variance × seconds on the walk."""
    names, rows = ("jaxips", "jaxips, steered", "jaxips, rqmc", "particles"), []
    for job in (Job("walk", SIZES[0], 1.287, 20), WALK("walk", SIZES[0])):
        exact, results = theory.walk_tail(job.above), race([(x, job) for x in names], 12, 0.25)
        costs = [result.rel_variance(exact) * result.time for result in results]
        for name, result, cost in zip(names, results, costs, strict=True):
            check(name, result, exact, slack=0.002)
            figures = f"{result.nanoseconds:.1f}", f"{result.rel_variance(exact):.2g}"
            rows.append(
                [f"{exact:.0e}", name, len(result.values), *figures, f"{cost / costs[0]:.2g}"]
            )
    head = ["P", "contender", "calls", "ns a particle-step", "relative variance"]
    return table([*head, "variance × time, over the first"], rows)


def scaling() -> str:
    """Time and memory as the run grows."""
    shapes = [(10**6, 15), (10**7, 15), (10**5, 100), (10**5, 1000)]
    jobs = [Job("walk", size, 3 / n**0.5, 3 * n**0.5, n_steps=n) for size, n in shapes]
    rows = []
    for job, result in zip(jobs, race([("jaxips", job) for job in jobs], 3), strict=True):
        check("jaxips", result, theory.walk_tail(job.above, job.n_steps))
        rows.append(
            [
                f"{job.n_particles:,}",
                job.n_steps,
                f"{result.nanoseconds:.1f}",
                f"{result.peak_bytes / 1e6:.0f}",
            ]
        )
    return table(["particles", "steps", "ns a particle-step", "peak MB"], rows)


def latency() -> str:
    """The cost of a call that has next to nothing to compute."""
    job = WALK("walk", 100)
    results = race([("simulate alone", job), ("jaxips", job)], 10)
    names = ("`simulate`", "`simulate` and `probability`")
    rows = [
        [name, f"{r.first_call:.2f}", f"{1e3 * r.time:.2f}"]
        for name, r in zip(names, results, strict=True)
    ]
    return table(["100 particles", "first call, s", "warm call, ms"], rows)


def _batch_bytes(job: Job, budget: float) -> int:
    """What XLA allocates for one batch of the sweep."""
    model, key = jaxips.models.gaussian_walk(), jax.random.key(0)
    run_bytes = bytes_per_run(key, model, make_plan(model, job.n_particles))
    size = batch_size(64, run_bytes, job.n_particles, budget)
    run = lambda key, alpha: jaxips.simulate(key, model, jaxips.Increment(alpha), job.n_particles)
    compiled = jax.jit(jax.vmap(run)).lower(jax.random.split(key, size), np.ones(size)).compile()
    sizes = compiled.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def sweeps() -> str:
    """A sweep of 64 values of α beside single runs."""
    job = Job("walk", SIZES[0], 1.0, 15.0)
    names = ("simulate alone", "sweep, 50 MB", "sweep, 10 MB")
    single, *swept = race([(name, job) for name in names], 10, turn=0.3)
    rows = [["one run", f"{single.nanoseconds:.1f}", "1", f"{single.peak_bytes / 1e6:.0f}", ""]]
    for name, result, budget in zip(names[1:], swept, (50e6, 10e6), strict=True):
        check(name, result, theory.walk_tail(15))
        speeds = f"{result.nanoseconds / 64:.1f}", f"{result.time / 64 / single.time:.2f}"
        sizes = (f"{x / 1e6:.0f}" for x in (result.peak_bytes, _batch_bytes(job, budget)))
        rows.append([name, *speeds, *sizes])
    head = ["call and budget", "ns a particle-step", "× one run", "peak MB", "MB of a batch"]
    return table(head, rows)


if __name__ == "__main__":
    publish_parts(
        "benchmarks.speed",
        "speed.md",
        [calls, growth, speed, ratios, answers, scaling, latency, sweeps],
    )
