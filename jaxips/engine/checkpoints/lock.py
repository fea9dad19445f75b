"""One call at a time in a folder. The system drops the lock of a process that dies."""

import contextlib
import errno
import warnings
from pathlib import Path

import filelock

_LOCK = ".lock"


def lock(folder: Path, held: contextlib.ExitStack) -> bool:
    """Take the folder until `held` closes, unless another call has it."""
    try:
        held.enter_context(filelock.FileLock(folder / _LOCK).acquire(blocking=False))
    except filelock.Timeout:
        return False
    except (OSError, NotImplementedError) as error:
        # A finished checkpoint can be read where nothing can be written.
        if getattr(error, "errno", None) not in (errno.EROFS, errno.EACCES):
            warnings.warn(
                f"The checkpoint in {folder} cannot be locked ({error}). Make sure that no other "
                "call uses it at the same time.",
                stacklevel=2,
            )
    return True
