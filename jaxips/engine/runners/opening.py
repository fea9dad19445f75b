"""Turning the arguments model, mesh, executor, checkpoint and progress into one runner."""

import concurrent.futures
import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxips import checks
from jaxips.engine.checkpoints.manifest import as_folder
from jaxips.engine.external.cluster import Cluster, is_dask
from jaxips.engine.external.workers import Pool, Serial
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.external import ExternalRunner
from jaxips.engine.runners.progress import Meter
from jaxips.engine.runners.traced import TracedRunner
from jaxips.engine.traced.currency import Currency
from jaxips.model import ExternalModel, Model, check_model


@contextlib.contextmanager
def open_runner(
    model: Model | ExternalModel,
    inputs: Any = None,
    mesh: Any = None,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = False,
) -> Iterator[Runner]:
    """The runner of one public call, whose other `inputs` may be traced only for a pure run."""
    check_model(model)
    _check_placement(model, inputs, mesh, executor, checkpoint)
    folder = None if checkpoint is None else as_folder(checkpoint)
    with contextlib.ExitStack() as held:
        shared = (folder, held.enter_context(contextlib.closing(Meter(progress))), held)
        if isinstance(model, ExternalModel):
            yield ExternalRunner(model, *shared, held.enter_context(_hire(executor)))
        else:
            # A single run takes less time than tracing its model would.
            currency = Currency(thorough=inputs is None)
            currency.check(model)
            yield TracedRunner(model, *shared, mesh, currency)


def _hire(executor: Any) -> Serial:
    if executor is None:
        return Serial()
    return Cluster(executor) if is_dask(executor) else Pool(executor)


def pop_placement(options: dict[str, Any]) -> dict[str, Any]:
    """Take the arguments of `open_runner` out of the keywords of a public call."""
    return {
        name: options.pop(name, None) for name in ("mesh", "executor", "checkpoint", "progress")
    }


def _check_placement(
    model: Model | ExternalModel, inputs: Any, mesh: Any, executor: Any, checkpoint: Any
) -> None:
    """Refuse a mesh, an executor or a checkpoint that does not suit the model or the call."""
    is_external = isinstance(model, ExternalModel)
    if is_external and mesh is not None:
        raise ValueError(
            "mesh= spreads a jaxips.Model over JAX's devices, but this is an ExternalModel. "
            "Pass executor= to run it in parallel."
        )
    if not is_external and executor is not None:
        raise ValueError(
            "executor= is for a jaxips.ExternalModel, but this is a Model. Pass mesh= to spread "
            "it over several devices."
        )
    if not (isinstance(executor, concurrent.futures.Executor | None) or is_dask(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a "
            f"dask.distributed.Client, but got {executor!r}. Dask comes with the extra: "
            "pip install 'jaxips[dask]'."
        )
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but got {mesh!r}. For every device, pass "
            'jax.make_mesh((jax.device_count(),), ("devices",)).'
        )
    if mesh is not None and not jax.sharding.get_abstract_mesh().empty:
        raise ValueError(
            "mesh= cannot be used inside jax.set_mesh or shard_map, since the run lays out the "
            "devices in its own way. Make the call outside, or within jax.set_mesh(None)."
        )
    if not is_external and checkpoint is None:
        return
    # Under `jit` even a constant is traced.
    if checks.is_traced(model, inputs, jax.numpy.zeros(()) + 1):
        raise TypeError(
            f"{'An ExternalModel' if is_external else 'checkpoint='} cannot be used under jit or "
            "vmap. Call it outside them; for many runs, use jaxips.sweep."
        )
