"""Files of pickles with checksums, so that nothing damaged is ever unpickled."""

import os
import pickle
import struct
import zlib
from pathlib import Path
from typing import IO, Any

from jaxips.files import atomic_write

_START = b"jaxips2\n"
_BARE = b"\x80\x05"  # How a file of format 1 starts. It holds the pickles alone.
_HEAD = struct.Struct("<QI")  # Before each pickle: its length and its CRC-32.


class DamagedError(ValueError):
    """A file of a checkpoint cannot be read."""


def damaged(file: Path) -> DamagedError:
    """The error for a file of a checkpoint that cannot be read."""
    return DamagedError(
        f"The checkpoint's file {file} is missing, truncated or damaged. Restore it from a copy, "
        "or name a new folder to start again."
    )


def write_pickles(file: Path, *pickles: bytes) -> None:
    """Write the file whole, or not at all."""
    with atomic_write(file) as stream:
        stream.write(_START)
        for content in pickles:
            stream.write(_HEAD.pack(len(content), zlib.crc32(content)))
            stream.write(content)


def read_pickle(file: Path, index: int = 0) -> Any:
    """One of the objects in a file. Those after it are not read."""
    try:
        stream = file.open("rb")
    except FileNotFoundError as error:
        raise damaged(file) from error
    with stream:
        start = stream.read(len(_START))
        if start == _START:
            return pickle.loads([_checked(file, stream) for _ in range(index + 1)][-1])
        if not start.startswith(_BARE):
            raise damaged(file)
        stream.seek(0)
        try:
            return [pickle.load(stream) for _ in range(index + 1)][-1]
        except ImportError:  # More likely the module of a state's class than damage.
            raise
        except Exception as error:
            raise damaged(file) from error


def is_sound(file: Path) -> bool:
    """Whether both pickles of a piece's file can be read."""
    try:
        read_pickle(file, 1)
    except DamagedError:
        return False
    return True


def _checked(file: Path, stream: IO[bytes]) -> bytes:
    head = stream.read(_HEAD.size)
    if len(head) == _HEAD.size:
        length, checksum = _HEAD.unpack(head)
        if length <= os.fstat(stream.fileno()).st_size - stream.tell():
            content = stream.read(length)
            if zlib.crc32(content) == checksum:
                return content
    raise damaged(file)
