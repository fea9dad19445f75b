"""The manifest that ties a checkpoint's folder to the one call that may resume from it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.checkpoints.fingerprint import Sketch, fingerprint
from jaxips.engine.checkpoints.sealed import DamagedError, damaged
from jaxips.files import as_path, atomic_write
from jaxips.version import __version__

FORMAT = 2
MANIFEST = "manifest.json"
ANY = "any"  # An entry that the user has waived.
# The entries, by call, that version 0.1.0 gave by default, and what they are by default today.
_NEW_DEFAULTS = {
    "tune": ("how", "selection", "auto"),
    "first_passage": ("max_model_steps", 1e9, 2e9),
    "mean_passage_time": ("max_model_steps", 1e9, 2e9),
}

Differences = dict[str, str]  # The entries that differ, and how.


def as_folder(checkpoint: Any) -> Path:
    """The `checkpoint` argument as a path that workers in other directories can use."""
    folder = as_path("checkpoint", checkpoint)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file. Name a new folder.")
    if folder.is_symlink() and not folder.exists():
        raise FileNotFoundError(
            f"checkpoint names {folder}, a link to {folder.readlink()}, which does not exist. "
            "Create or mount that folder."
        )
    return folder


def versions() -> dict[str, str]:
    """What a traced program depends on, besides the user's code."""
    return {"jaxips": __version__, "jax": jax.__version__}


class Manifest(NamedTuple):
    """The content of the file. Format 1 has only the first two fields."""

    format: int
    call: dict[str, Any]
    versions: dict[str, str]
    constants: dict[str, str]  # For each traced function, a digest of its numbers,
    outputs: dict[str, Sketch]  # and what it gave on a few keys.

    def write(self, folder: Path) -> None:
        """Put it in `folder`, with an entry on each line."""
        line = lambda name, value: f"  {json.dumps(name)}: {_text(value)}"
        block = lambda entries: "{\n" + ",\n".join(map(line, entries, entries.values())) + "\n }"
        blocks = [f' "{k}": {block(v)}' for k, v in self._asdict().items() if k != "format" and v]
        with atomic_write(folder / MANIFEST) as file:
            file.write(",\n".join([f'{{\n "format": {self.format}', *blocks]).encode() + b"\n}\n")

    def differences(self, entries: dict[str, Any]) -> Differences:
        """Compare with today's entries. An option that is newer than the folder is no obstacle."""
        entry, old, new = _NEW_DEFAULTS.get(str(self.call.get("method")), ("", None, None))
        is_old = self.versions.get("jaxips", "0.1.0") == "0.1.0"
        if is_old and (self.call.get(entry), entries.get(entry)) == (old, new):
            entries = entries | {entry: old}
        return {
            name: f"was {saved} and is now {entries.get(name, 'not set')}"
            for name, saved in self.call.items()
            if saved != ANY and (name not in entries or _text(saved) != _text(entries[name]))
        }


def _text(value: Any) -> str:
    plain = lambda x: np.asarray(x).tolist() if hasattr(x, "shape") else fingerprint(x)
    return json.dumps(value, default=plain)


def read_manifest(folder: Path) -> Manifest | None:
    """The manifest of a folder, if it has one."""
    file = folder / MANIFEST
    try:
        saved = json.loads(file.read_bytes())
        version = int(saved["format"])
        if version <= FORMAT:
            rest = (dict(saved.get(name, {})) for name in Manifest._fields[2:])
            manifest = Manifest(version, dict(saved["call"]), *rest)
            for name, sums in manifest.outputs.items():
                manifest.outputs[name] = [[float(total), float(slack)] for total, slack in sums]
            if version < 1 or (version == 1) == bool(manifest.versions):
                raise ValueError(f"It is not of format {version}.")
            return manifest
    except FileNotFoundError:
        return None
    except json.JSONDecodeError as error:  # Users edit this file, and need to know where.
        raise DamagedError(f"{damaged(file)} It is not valid JSON: {error}.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(file) from error
    raise ValueError(
        f"The checkpoint's file {file} has the newer format {version}, and this jaxips reads up "
        f"to {FORMAT}. Upgrade jaxips to resume it."
    )


def refusal(folder: Path, differences: Differences) -> ValueError:
    """The error for a folder of another call."""
    listed = "; ".join(f"{name} {how}" for name, how in differences.items())
    return ValueError(
        f"The checkpoint in {folder} is from another call: {listed}. Nothing was overwritten. "
        "Repeat that call, or name a new folder. If a change cannot alter the results, set its "
        f'entry in {folder / MANIFEST} to "{ANY}".'
    )
