"""Paths as users mean them, and files that are whole or not there at all."""

import contextlib
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np


def as_path(name: str, path: Any) -> Path:
    """The argument `name`, with `~` expanded, as a path that holds in any working directory."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(
            f"{name} must be the path of a file or a folder, as a string or a Path, but got "
            f"{repr(path) if isinstance(path, str | int | None) else 'a ' + type(path).__name__}."
        )
    # `Path.expanduser` would refuse a name such as "~draft", which no user has.
    return Path(os.path.expanduser(os.fsdecode(path))).absolute()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Open a hidden file beside `path`, and move it there once it is whole and on disk.

    As with `open`, a link is followed, and a file that exists keeps its permissions.
    """
    path = Path(os.path.realpath(path))
    # The name is cut, since it may be as long as the file system allows.
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            # Before any content, which may be private. Some file systems have no permissions.
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
                if hasattr(os, "chown"):
                    os.chown(partial, -1, path.stat().st_gid)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_arrays(file: IO[bytes]) -> dict[str, np.ndarray]:
    """The arrays of an .npz archive. Any damage is a `zipfile.BadZipFile`."""
    try:
        with zipfile.ZipFile(file) as archive:
            # NumPy parses each array's own header before the checksum would be reached.
            if (damaged := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
            # The directory has no checksum, and a comment that seems too long hides what follows.
            if any(member.comment for member in archive.infolist()):
                raise zipfile.BadZipFile("its directory is wrong")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except MemoryError:
        raise
    except Exception as error:  # Each method of compression has errors of its own.
        raise zipfile.BadZipFile(str(error)) from error
