"""The manifest that ties a checkpoint's folder to the one call that may resume from it."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxips.engine.checkpoints.fingerprint import fingerprint
from jaxips.engine.options import Plan
from jaxips.files import atomic_write
from jaxips.model import ExternalModel, Model, float_bits
from jaxips.potentials import BasePotential, Increment, Level

FORMAT = 1
MANIFEST = "manifest.json"


def as_folder(checkpoint: Any) -> Path:
    """The `checkpoint` argument as a path that workers in other directories can use."""
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must be the path of a folder, but got {checkpoint!r}.")
    folder = Path(checkpoint).absolute()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file. Name a new folder.")
    return folder


def _describe(key: jax.Array, model: Model | ExternalModel) -> dict[str, Any]:
    """What a checkpoint must know of a key and a model."""
    description = {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "generator": str(key.dtype),
        "precision": f"float{float_bits()}",
        "model": type(model).__name__,
        "n_steps": model.n_steps,
    }
    for name in ("init", "step", "score", "args"):
        description[f"model.{name}"] = fingerprint(getattr(model, name))
    if isinstance(model, ExternalModel):
        return description | {"batch_size": model.batch_size if model.batched else None}
    return description | {"back end": jax.default_backend()}


def describe_potential(potential: BasePotential | None) -> str:
    """A text that differs between any two potentials."""
    if potential is None:
        return "None"
    name, leaves = type(potential).__name__, jax.tree.leaves(potential)
    if isinstance(potential, Increment | Level) and np.ndim(leaves[0]) == 0:
        return f"{name}({float(leaves[0])!r})"
    return f"{name} {fingerprint(potential)}"


def describe_plan(plan: Plan) -> dict[str, Any]:
    """The options that bear on the result of a run."""
    record = plan.record.value and fingerprint((plan.record.value, plan.times))
    return dataclasses.asdict(plan.settings) | {"record": record}


def claim(folder: Path, key: jax.Array, model: Model | ExternalModel, call: dict[str, Any]) -> None:
    """Start a checkpoint, or check that the one there is of this call."""
    description = call | _describe(key, model)
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / MANIFEST
    names = [name for name in os.listdir(folder) if not name.startswith(".")]
    text = json.dumps({"format": FORMAT, "call": description}, indent=1, default=_plain) + "\n"
    if MANIFEST in names:
        _compare(manifest, json.loads(text)["call"])
    elif names:
        raise ValueError(
            f"checkpoint names {folder}, which holds other files and no checkpoint. "
            "Name a new or an empty folder."
        )
    else:
        with atomic_write(manifest) as file:
            file.write(text.encode())


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "shape") else fingerprint(value)


def _compare(manifest: Path, call: dict[str, Any]) -> None:
    try:
        saved = json.loads(manifest.read_bytes())
        version, made_by = int(saved["format"]), dict(saved.get("call", {}))
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(manifest) from error
    if version > FORMAT:
        raise ValueError(
            f"The checkpoint in {manifest.parent} has the newer format {version}, and this "
            f"jaxips reads up to {FORMAT}. Upgrade jaxips to resume it."
        )
    differences = [
        f"{name} was {made_by.get(name, 'not set')} and is now {call.get(name, 'not set')}"
        for name in made_by | call
        if made_by.get(name) != "any"
        and json.dumps(made_by.get(name)) != json.dumps(call.get(name))
    ]
    if differences:
        raise ValueError(
            f"The checkpoint in {manifest.parent} is from another call: {'; '.join(differences)}. "
            "Nothing was overwritten. Repeat that call, or name a new folder. If an edit to your "
            f'code cannot change the results, set its entry in {MANIFEST} to "any".'
        )


def damaged(file: Path) -> ValueError:
    """The error for a file of a checkpoint that cannot be read."""
    return ValueError(
        f"The checkpoint's file {file} is missing, truncated or damaged. Restore it from a copy, "
        "or name a new folder to start again."
    )


def remove_partial_files(folder: Path) -> None:
    """Clear away the writes that a crash cut short."""
    for file in folder.glob(".*.partial"):
        file.unlink(missing_ok=True)
