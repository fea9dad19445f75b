"""`sweep`: many potentials and repeats, batched to a memory budget."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxips import checks
from jaxips.engine import memory
from jaxips.engine.keys import as_key
from jaxips.engine.options import make_plan
from jaxips.engine.runners.base import Job
from jaxips.engine.runners.opening import open_runner
from jaxips.engine.traced.devices import to_host
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential, check_potential
from jaxips.results.run import Run, Status, failure_of
from jaxips.results.sweep import Sweep


def sweep(
    key: Any,
    model: Model | ExternalModel,
    potentials: Iterable[BasePotential | None],
    n_particles: int,
    *,
    repeats: int = 1,
    resampling: str = "systematic",
    select_every: int = 1,
    ess_threshold: float | None = None,
    record: Callable[..., Any] | None = None,
    progress: bool | None = None,
    sampling: str = "random",
    memory_budget: float | None = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> Sweep:
    """Run the model `repeats` times under each potential. The other options are `simulate`'s.

    Runs under potentials of one kind share a `vmap`, and compile once. Repeat r of potential i
    uses the key `fold_in(fold_in(key, i), r)`. A run that fails leaves the others intact.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        potentials: A list of potentials, of mixed kinds too; None is crude Monte Carlo.
        n_particles: The size of each population.
        repeats: The number of independent runs under each potential.
        progress: Whether to show a progress bar; by default, only on a terminal.
        memory_budget: The most bytes for the runs in progress on one device; by default half
            of its memory. Finished runs move to the host, and do not count.
        mesh: A `jax.sharding.Mesh` to spread the runs of a `Model` over.
    """
    plan = make_plan(
        model,
        n_particles,
        resampling=resampling,
        select_every=select_every,
        ess_threshold=ess_threshold,
        record=record,
        sampling=sampling,
    )
    key, repeats = as_key(key), checks.count("repeats", repeats)
    listed = _listed(potentials, model.n_steps)
    if checks.is_traced(key, model, listed):
        raise TypeError("sweep cannot run under jit or vmap. Apply jax.vmap to simulate instead.")
    budget = memory.device_memory() / 2
    if memory_budget is not None:
        budget = checks.number("memory_budget", memory_budget, 0, math.inf)

    results: dict[int, Run] = {}
    with open_runner(model, None, mesh, executor, checkpoint, progress) as runner:
        runner.meter.announce("sweep", len(listed) * repeats, "run")
        for jobs, runs in runner.batches(key, listed, repeats, plan, budget):
            _store(results, jobs, runs, len(listed), repeats)
            runner.meter.count(len(jobs))
    result = Sweep(tuple(results[i] for i in range(len(listed))), tuple(map(_label, listed)))
    for i, r in np.argwhere(result.status == Status.FAILED)[:1]:
        warnings.warn(
            f"{(result.status == Status.FAILED).sum()} runs of the sweep failed. In the first, "
            f"under {result.labels[i]}, {failure_of(result[i, r])}",
            stacklevel=2,
        )
    return result


def _listed(potentials: Any, n_steps: int) -> list[BasePotential | None]:
    if not isinstance(potentials, Iterable):
        raise TypeError(f"potentials must be a list, but got {potentials!r}. Put it in brackets.")
    listed = list(potentials)
    if not listed:
        raise ValueError("potentials is empty. List one or more; None is crude Monte Carlo.")
    for potential in listed:
        check_potential(potential, n_steps)
    return listed


def _label(potential: BasePotential | None) -> str:
    if potential is None:
        return "Monte Carlo"
    for name, symbol in (("alpha", "α"), ("beta", "β")):
        if hasattr(potential, name):
            value = getattr(potential, name)
            return f"{symbol} schedule" if np.ndim(value) else f"{symbol} = {float(value):.4g}"
    return type(potential).__name__


def _store(
    results: dict[int, Run], jobs: list[Job], runs: Run, n_potentials: int, repeats: int
) -> None:
    """Move a batch to the host, and join the repeats of each potential."""
    leaves, structure = jax.tree.flatten(to_host(runs))
    if not results:
        needed = memory.size_of(leaves) / len(runs.status) * n_potentials * repeats
        if needed > memory.host_memory():
            raise memory.TooLargeError(
                f"The results of {n_potentials} potentials with repeats={repeats} need "
                f"{memory.readable(needed)}, more than this machine has. Use fewer repeats or "
                "particles, or jaxips.estimate, which keeps only sums."
            )
    indices, repeat = np.array(jobs).T
    for i in np.unique(indices).tolist():
        rows = np.flatnonzero(indices == i)
        own = [x[rows[0] : rows[-1] + 1] for x in leaves]
        if len(rows) == repeats:  # On a GPU, a copy would take longer than the runs.
            results[i] = jax.tree.unflatten(structure, own)
            continue
        if i not in results:
            empty = [np.empty((repeats, *x.shape[1:]), x.dtype) for x in own]
            results[i] = jax.tree.unflatten(structure, empty)
        for kept, new in zip(jax.tree.leaves(results[i]), own, strict=True):
            kept[repeat[rows]] = new
