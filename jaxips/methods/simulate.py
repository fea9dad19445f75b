"""`simulate`: one run of the particle system."""

from collections.abc import Callable
from typing import Any

from jaxips.engine.keys import as_words
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.failure import raise_failed_case
from jaxips.model import ExternalModel, Model
from jaxips.potentials import BasePotential, check_potential
from jaxips.results.run import Run


def simulate(
    key: Any,
    model: Model | ExternalModel,
    potential: BasePotential | None,
    n_particles: int,
    *,
    resampling: str = "systematic",
    select_every: int = 1,
    ess_threshold: float | None = None,
    record: Callable[..., Any] | None = None,
    progress: bool = False,
    sampling: str = "random",
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> Run:
    """Run the model on a population, cloning the particles that the potential favours.

    For a `Model` this is a pure function, and works under `jax.jit` and `jax.vmap`.

    Args:
        key: A JAX key or an integer seed. The same key gives the same run.
        model: The Markov chain.
        potential: Which particles to favour, or None for crude Monte Carlo.
        n_particles: The size of the population.
        resampling: "systematic", "multinomial", "stratified" or "residual".
        select_every: Select only at the times that are multiples of this.
        ess_threshold: Select only when the effective sample size is below this fraction of N.
        record: `record(state, t)` gives what to keep of each path, for `Run.conditional`.
            Memory then grows with the number of steps.
        progress: Whether to show a progress bar.
        sampling: "random", or "rqmc" for quasi-random moves of a `UniformStep`. Those have an
            error bar only over the repeats of `sweep`.
        mesh: A `jax.sharding.Mesh` to spread the population of a `Model` over.
        executor: A `concurrent.futures.Executor` or a Dask client, for an `ExternalModel`.
        checkpoint: A folder in which to keep progress. Repeat the call to resume.

    Raises:
        ModelError: If the model gives NaN; it holds the case. Under `jit` or `vmap`,
            `Run.status` says so instead.
    """
    plan = make_plan(
        model,
        n_particles,
        resampling=resampling,
        select_every=select_every,
        ess_threshold=ess_threshold,
        record=record,
        progress=progress,
        sampling=sampling,
    )
    check_potential(potential, model.n_steps)
    key = as_words(key)
    with open_runner(model, (key, potential), mesh, executor, checkpoint) as runner:
        run = runner.run(key, potential, plan)
        raise_failed_case(runner, run, potential, plan)
    return run
