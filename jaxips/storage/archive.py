"""`save` and `load`: a versioned .npz file, with no pickle and no code in it."""

import json
import os
import platform
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxips import checks
from jaxips.files import as_path, atomic_write, read_arrays
from jaxips.storage.codec import NAMES, Encoder, decode
from jaxips.version import __version__

FORMAT = 1
_HEADER = "jaxips"  # The name of the array that holds the JSON text.
_ZIP_START = b"PK\x03\x04"


def save(path: str | os.PathLike[str], result: Any) -> None:
    """Write a result to a file that `jaxips.load` reads, and that `numpy.load` can open.

    A crash leaves the old file or the new one, never a part. The states of an external model
    are left out, with a warning, unless they are numbers or arrays of one shape.

    Args:
        path: The file, to which no ending is added; by custom it ends in .npz. A link is
            followed, and a file that exists keeps its permissions.
        result: A run, a sweep, an estimate of any kind, another result, or a potential.
    """
    path = as_path("path", path)
    if type(result) not in NAMES:
        raise TypeError(
            "result must be a run, a sweep, an estimate, another result of jaxips or a potential, "
            f"but got a {type(result).__name__}. Save one in each file."
        )
    if checks.is_traced(result):
        raise TypeError("save cannot run under jit or vmap. Return the result, and then save it.")
    if path.is_dir():
        raise IsADirectoryError(f"path must name a file, but {path} is a folder.")
    if not Path(os.path.realpath(path)).parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise ValueError(f"path must name an ordinary file, but {path} is a device or a pipe.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save {path}: it is read-only. Name another file.")
    encoder = Encoder()
    header = {
        "format": FORMAT,
        "versions": {
            "jaxips": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "result": encoder.encode(result),
        "left_out": encoder.left_out,
    }
    arrays: dict[str, Any] = {_HEADER: np.array(json.dumps(header)), **encoder.arrays}
    with atomic_write(path) as file:
        np.savez(file, **arrays)
    if encoder.left_out:
        warnings.warn(
            f"{path} leaves out {', '.join(encoder.left_out)}: only numbers, and arrays of one "
            "shape, can be saved without pickle. Scores and weights are kept.",
            stacklevel=2,
        )


def _read_arrays(path: Path, file: IO[bytes]) -> dict[str, Any]:
    if not _ZIP_START.startswith(file.read(len(_ZIP_START))):
        raise ValueError(
            f"{path} is not a file of jaxips.save: it is not a .npz archive. If it was "
            "compressed or passed through a text editor, go back to the original."
        )
    file.seek(0)
    try:
        return read_arrays(file)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or repeat the run."
        ) from None


def _read_header(path: Path, arrays: dict[str, Any]) -> dict[str, Any]:
    try:
        header = json.loads(str(arrays[_HEADER]))
        is_newer = header["format"] > FORMAT
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not a file of jaxips.save: it has no valid header. Try numpy.load."
        ) from None
    if is_newer:
        raise ValueError(
            f"{path} has the newer format {header['format']}, and jaxips {__version__} reads "
            f"formats up to {FORMAT}. Upgrade jaxips."
        )
    return header


def load(
    path: str | os.PathLike[str],
    *,
    features: Callable[..., Any] | None = None,
    log_weight: Callable[..., Any] | None = None,
) -> Any:
    """Read what `jaxips.save` wrote. Nothing that the file names is imported or executed.

    Arrays come back in NumPy. A state of a class of your own, such as a NamedTuple or an
    equinox module, comes back as a NamedTuple with the same arrays under the same names.

    Args:
        path: The file.
        features: The function that a tuned potential in the file was made with, if any.
        log_weight: The function of a `Potential` in the file, if any. Without its function a
            potential still loads, and raises an error only when it is used.

    Raises:
        ValueError: If the file is truncated, damaged, of a newer format, or not from `save`.
    """
    path = as_path("path", path)
    given = {"features": features, "log_weight": log_weight}
    functions = {name: f for name, f in given.items() if f is not None}
    for name, function in functions.items():
        checks.function(name, function, "*args")
    with path.open("rb") as file:
        arrays = _read_arrays(path, file)
    header = _read_header(path, arrays)
    try:
        return decode(header["result"], arrays, functions)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} holds something that jaxips {__version__} does not know ({error!r}). It is "
            f"damaged, or from a newer jaxips; it was written with {header.get('versions')}."
        ) from None
