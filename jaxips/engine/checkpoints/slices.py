"""The checkpointed run of a JAX model: slices of steps, with the arrays saved between them."""

import dataclasses
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxips.engine.checkpoints.sealed import damaged
from jaxips.engine.options import Plan
from jaxips.engine.runners.progress import bar
from jaxips.engine.traced import devices, phases
from jaxips.engine.traced.phases import Layout, Midway, run_phase
from jaxips.files import atomic_write, read_arrays
from jaxips.model import Model
from jaxips.results.run import Run

SECONDS_BETWEEN_SAVES = 10.0
_CHEAP_SAVE = 0.5  # Seconds. Slower saves come less often, and take at most 5% of the time.
_SECONDS_OF_A_SLICE = 1.0


class MisfitError(ValueError):
    """A file is sound, but its arrays are not those of the run."""


def run_in_slices(
    layout: Layout, plan: Plan, key: jax.Array, model: Model, potential: Any, file: Path
) -> Run:
    """One run or one batch, resumed from `file` if it exists."""
    quiet, n_steps = dataclasses.replace(plan, progress=False), model.n_steps
    call = lambda phase, *rest: run_phase(phase, layout, quiet, key, model, potential, *rest)
    start = lambda key: run_phase(phases.start, layout, quiet, key, model, potential)
    t, midway = (
        _load(file, jax.eval_shape(start, key), layout) if file.exists() else (0, start(key))
    )
    if devices.least(t, layout.mesh) != -devices.least(-t, layout.mesh):
        raise ValueError(
            f"The processes of mesh see different checkpoints in {file.parent}. Put checkpoint= "
            "on a file system that all of them share."
        )

    length, saved_at, cost = 1, time.monotonic(), 0.0
    with bar(n_steps, "step", plan.progress, "simulate") as shown:
        while t < n_steps:
            began, stop = time.monotonic(), min(t + length, n_steps)
            midway = jax.block_until_ready(
                call(phases.advance, midway, np.array([t, stop], np.int32))
            )
            t, now = stop, time.monotonic()
            wait = SECONDS_BETWEEN_SAVES * max(1, cost / _CHEAP_SAVE) - (now - saved_at)
            if t == n_steps or devices.least(wait, layout.mesh) <= 0:
                _save(file, t, midway, layout)
                saved_at = time.monotonic()
                cost = saved_at - now
            aim = min(_SECONDS_OF_A_SLICE, SECONDS_BETWEEN_SAVES)
            fitting = min(length * aim / (now - began + 1e-9), 4 * length)
            length = max(int(devices.least(fitting, layout.mesh)), 1)
            shown.update(t - shown.n)
    return call(phases.finish, midway)


def _save(file: Path, t: int, midway: Midway, layout: Layout) -> None:
    leaves = [devices.to_host(leaf) for leaf in jax.tree.leaves(midway)]
    if devices.is_first_process(layout.mesh):
        with atomic_write(file) as stream:
            np.savez(stream, *leaves, t=t)
    devices.least(t, layout.mesh)  # No process goes on, perhaps to read, before the file is there.


def read_progress(file: Path) -> tuple[int, list[np.ndarray]]:
    """The time that a file has reached, and its arrays."""
    try:
        with file.open("rb") as stream:
            saved = read_arrays(stream)
        return int(saved["t"]), [saved[f"arr_{i}"] for i in range(len(saved) - 1)]
    except (zipfile.BadZipFile, KeyError) as error:
        raise damaged(file) from error


def _load(file: Path, shapes: Midway, layout: Layout) -> tuple[int, Midway]:
    expected, structure = jax.tree.flatten(shapes)
    t, leaves = read_progress(file)
    try:
        leaves = [restore(*pair, layout) for pair in zip(leaves, expected, strict=True)]
    except (TypeError, ValueError, IndexError) as error:
        raise MisfitError(
            f"The checkpoint's file {file} holds other arrays than this run has. Repeat the call "
            "that wrote it, with that version of jaxips, or name a new folder."
        ) from error
    return t, jax.tree.unflatten(structure, leaves)


def restore(array: np.ndarray, like: jax.ShapeDtypeStruct, layout: Layout) -> Any:
    """An array of a file as the leaf that it was."""
    leaf: Any = array
    if layout.batched:  # Another mesh pads the batch to another size.
        leaf = array[np.minimum(np.arange(like.shape[0]), len(array) - 1)]
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        leaf = jax.random.wrap_key_data(leaf, dtype=like.dtype)
    elif leaf.dtype.kind == "V":  # NumPy's files do not know types such as bfloat16.
        leaf = leaf.view(like.dtype)
    if (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
        raise ValueError(f"Expected {like}, but found {leaf.shape} of {leaf.dtype}.")
    return leaf
