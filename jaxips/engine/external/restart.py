"""States that are files: where they are made, and when they are removed."""

import contextlib
import contextvars
import dataclasses
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_RUN_PREFIX = "jaxips-run-"
_BYTES_OF_ERRORS_SHOWN = 2000


@dataclasses.dataclass(frozen=True)
class RestartFile:
    """The state of a program. `open`, `pathlib.Path` and NumPy's readers all accept it."""

    path: Path

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Every state is pickled, which finds its files however deep they are nested.
        if scope := _scope.get():
            scope.files.append(os.fspath(self))
        return RestartFile, (self.path,)


@dataclasses.dataclass
class Scope:
    """The run that a worker is serving, and the files in the states it has pickled."""

    token: str
    files: list[str] = dataclasses.field(default_factory=list)
    home: Path | None = None  # The run's directory, once a program has been called.
    latest: Path | None = None  # What a program wrote for the particle that is being moved.


_scope: contextvars.ContextVar[Scope | None] = contextvars.ContextVar("scope", default=None)


@contextlib.contextmanager
def serving(token: str) -> Iterator[Scope]:
    """Make files on behalf of the run that `token` names."""
    scope = Scope(token)
    before = _scope.set(scope)
    try:
        yield scope
    finally:
        _scope.reset(before)


def new_directory(folder: Path) -> Path:
    """An empty directory for one call of a program. A step that is redone gets another."""
    scope = _scope.get()
    directory = folder / (_RUN_PREFIX + scope.token if scope else "by-hand") / uuid.uuid4().hex
    directory.mkdir(parents=True)
    if scope:
        scope.home = directory.parent
    return directory


def written(file: Path) -> RestartFile:
    """The state that a program has just written. If it cannot be scored, the error will say so."""
    if scope := _scope.get():
        scope.latest = file
    return RestartFile(file)


def evidence(file: Path) -> str:
    """Lines that say where a program's call is kept, and how its error output ends."""
    tail = ""
    with contextlib.suppress(OSError), (file.parent / "stderr").open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - _BYTES_OF_ERRORS_SHOWN, 0))
        tail = stream.read().decode(errors="replace").strip()
    return (
        f"\n  restart file: {file}\n  files kept in: {file.parent}\n"
        f"  end of its error output:\n{tail or '(empty)'}"
    )


def copy(source: Path, target: Path) -> None:
    """Copy a restart file or directory. A link in it stays a link, to the same thing."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    shutil.copytree(source, target, symlinks=True)
    source = source.resolve()
    for link in [path for path in target.rglob("*") if path.is_symlink()]:
        original = source / link.relative_to(target)
        aim = original.parent / original.readlink()
        aim = aim.resolve() if aim.is_dir() else aim.parent.resolve() / aim.name
        link.unlink()
        if aim.is_relative_to(source):  # Clones must not share it, so it aims into the copy.
            link.symlink_to(os.path.relpath(aim, original.parent))
        elif _directories([str(source)]) and aim.is_relative_to(source.parent) and aim.exists():
            (shutil.copytree if aim.is_dir() else shutil.copy2)(aim, link)  # It will be removed.
        else:
            link.symlink_to(aim)


def _directories(files: Iterable[str]) -> set[Path]:
    """Those that `new_directory` made for a run. A user's own files are never among them."""
    parents = {Path(file).parent for file in files}
    return {directory for directory in parents if directory.parent.name.startswith(_RUN_PREFIX)}


def keep_only(files: Iterable[str], token: str) -> None:
    """Remove the run's other files: those of dead lines, of earlier times and of crashes."""
    alive = _directories(files)
    for run in {directory.parent for directory in alive}:
        if run.name == _RUN_PREFIX + token:
            for directory in set(run.iterdir()) - alive:
                shutil.rmtree(directory, ignore_errors=True)


def remove(files: Iterable[str], alive: Iterable[str], token: str) -> None:
    """Remove those of the run's `files` that no living state needs."""
    for directory in _directories(files) - _directories(alive):
        if directory.parent.name == _RUN_PREFIX + token:
            shutil.rmtree(directory, ignore_errors=True)


def remove_all(scope: Scope) -> None:
    """Remove every file of a run that only this scope has served, those of crashes included."""
    if scope.home:
        shutil.rmtree(scope.home, ignore_errors=True)


def flush(files: Iterable[str]) -> None:
    """Put the files on disk, before a checkpoint comes to depend on them."""
    for directory in _directories(files):
        for path in filter(Path.is_file, directory.rglob("*")):
            if not path.is_symlink():
                with path.open("rb") as file:
                    os.fsync(file.fileno())
