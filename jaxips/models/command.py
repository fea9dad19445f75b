"""`command_model`: a program that reads a restart file and writes the next, as a model."""

import dataclasses
import math
import os
import re
import shlex
import shutil
import string
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxips import checks
from jaxips.engine.external import programs, restart
from jaxips.engine.external.restart import RestartFile, new_directory
from jaxips.model import ExternalModel, ModelError

Arguments = Sequence[str | os.PathLike[str]]

_NORMALS = ("normals", "normals_file")
_ONE_NORMAL = re.compile(r"normals\[(\d+)\]")


def command_model(
    init: Arguments | str | os.PathLike[str],
    step: Arguments,
    score: Callable[..., Any],
    n_steps: int,
    args: tuple[Any, ...] = (),
    *,
    folder: str | os.PathLike[str],
    timeout: float | None,
    suffix: str = "",
    n_normals: int | tuple[int, int] | None = None,
) -> ExternalModel:
    """The model of a command-line program whose state is a restart file, or a directory.

    Each call runs without a shell, in a new directory and on its own copy of the parent's file.
    In its arguments, `{input}` and `{output}` stand for the files, `{seed}` for a positive 31-bit
    integer, `{t}` for the time, and `{0}`, `{1}` … for `args`. A step with no `{output}` changes
    `{input}` in place. A state is a path-like object, and only the final ones stay on disk.

    A program that takes its noise from jaxips, in place of a seed, can be steered. `{normals}`
    stands for standard normal draws, one argument each, `{normals[0]}` for the first of them, and
    `{normals_file}` for a text file that has one on each line.

    Args:
        init: The arguments of a program that writes `{output}`, or the path of a fixed start.
        step: The arguments of the program that goes from time t to t + 1. Give other files as
            `pathlib.Path`, so that they are found from the new directory.
        score: `score(file, t, *args)` reads the score from a restart file.
        n_steps: The number of steps.
        args: Parameters of the commands and of `score`. Give a file as a `pathlib.Path` here too.
        folder: Where to keep the files. Every worker must see it at the same path.
        timeout: The most seconds that one call may take, or None for no limit.
        suffix: The end of the restart files' names, such as ".nc".
        n_normals: How many standard normal draws a call is handed, or a pair for init and step.
    """
    args = checks.argument_tuple(args)
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be the path of a folder, but got {folder!r}.")
    if not isinstance(suffix, str) or os.sep in suffix:
        raise ValueError(f'suffix must be the end of a name, such as ".nc", but got {suffix!r}.')
    if timeout is not None:
        timeout = checks.number("timeout", timeout, 0, math.inf)
    shared = (_located(folder), suffix, timeout)
    pair = n_normals if isinstance(n_normals, tuple) and len(n_normals) == 2 else (n_normals,) * 2

    start: Callable[..., RestartFile]
    if isinstance(init, str | os.PathLike):
        if not _located(init).exists():
            raise ValueError(
                f"init must be an existing restart file or a list of arguments, but got {init!r}."
            )
        start = _FixedStart(_located(init))
    else:
        template = _template("init", init, ["output", "seed", *_NORMALS], args)
        count = _n_normals("init", template, pair[0])
        start = _FedInit(template, *shared, count) if count else _Init(template, *shared)
    template = _template("step", step, ["input", "output", "seed", "t", *_NORMALS], args)
    count = _n_normals("step", template, pair[1])
    move = _FedStep(template, *shared, count) if count else _Step(template, *shared)
    if n_normals is not None and not (move.n_normals or getattr(start, "n_normals", 0)):
        raise ValueError(
            f"n_normals={n_normals!r}, but no command takes the draws. Put {{normals}} or "
            "{normals_file} among its arguments."
        )
    # A worker may have another working directory, so paths are settled here.
    passed = _placeholders(move.template + getattr(start, "template", ()))
    args = tuple(_argument(value, str(i) in passed) for i, value in enumerate(args))
    return ExternalModel(start, move, score, n_steps, args)


def _located(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path)).absolute()


def _argument(value: Any, is_passed: bool = True) -> Any:
    """One of `args`. A path that a program is passed must be found from the program's directory."""
    if not isinstance(value, Path):
        return value
    return _located(value) if is_passed else Path(os.path.expanduser(value))


def _template(name: str, given: Any, known: list[str], args: tuple[Any, ...]) -> tuple[str, ...]:
    """Check a command's arguments. The first of the `known` placeholders is required."""
    is_list = isinstance(given, list | tuple) and given
    if not is_list or not all(isinstance(part, str | os.PathLike) for part in given):
        raise TypeError(
            f'{name} must be a list of strings, such as ["./program", "{{{known[0]}}}", '
            f'"{{seed}}"], but got {given!r}. No shell is used; shlex.split makes such a list.'
        )
    literal = lambda path: os.path.abspath(_located(path)).replace("{", "{{").replace("}", "}}")
    parts = [part if isinstance(part, str) else literal(part) for part in given]
    if program := shutil.which(os.path.expanduser(given[0])):
        parts[0] = literal(program)
    else:  # It may still exist on the workers.
        parts[0] = os.path.expanduser(parts[0])
    allowed = [*known, *map(str, range(len(args)))]
    try:
        unknown = sorted(_placeholders(parts) - set(allowed))
    except ValueError:
        unknown = [""]
    if unknown:
        raise ValueError(
            f"{name} holds the unknown placeholder {{{unknown[0]}}}, or a stray brace. Use "
            f"{', '.join(f'{{{word}}}' for word in allowed)}, and double a brace that is literal."
        )
    if known[0] not in _placeholders(parts):
        raise ValueError(f"{name} must pass {{{known[0]}}} to the program, but got {given!r}.")
    return tuple(parts)


def _n_normals(name: str, template: tuple[str, ...], given: Any) -> int:
    """The checked number of draws that a command takes."""
    if not _placeholders(template) & set(_NORMALS):
        return 0
    if given is None:
        raise ValueError(f"{name} takes normal draws, so say how many with n_normals=.")
    count = checks.count("n_normals", given)
    if any("normals" in _fields([part]) and part != "{normals}" for part in template):
        raise ValueError(
            f"In {name}, {{normals}} must stand alone, since it becomes one argument for each "
            "draw. Within an argument use {normals[0]}, {normals[1]} and so on."
        )
    for match in filter(None, map(_ONE_NORMAL.fullmatch, _fields(template))):
        if int(match[1]) >= count:
            raise ValueError(
                f"{name} holds {{{match[0]}}}, but n_normals={count} and they count from 0."
            )
    return count


def _fields(parts: Sequence[str]) -> set[str]:
    fields = (field for part in parts for _, field, _, _ in string.Formatter().parse(part))
    return {field for field in fields if field is not None}


def _placeholders(parts: Sequence[str]) -> set[str]:
    return {"normals" if _ONE_NORMAL.fullmatch(field) else field for field in _fields(parts)}


@dataclasses.dataclass(frozen=True)
class _FixedStart:
    path: Path

    def __call__(self, rng: np.random.Generator, *args: Any) -> RestartFile:
        return RestartFile(self.path)


@dataclasses.dataclass(frozen=True)
class _Command:
    template: tuple[str, ...]
    folder: Path
    suffix: str
    timeout: float | None = dataclasses.field(compare=False)  # A resumed run may raise it.
    n_normals = 0  # No field, since checkpoints know a command by its fields.

    def _run(
        self, rng: np.random.Generator, parent: RestartFile | None, t: int, args: tuple[Any, ...]
    ) -> RestartFile:
        directory = new_directory(self.folder)
        copy, output = (directory / f"{name}{self.suffix}" for name in ("input", "output"))
        if parent is not None:
            restart.copy(parent.path, copy)
        taken = _placeholders(self.template)
        values: dict[str, Any] = {"input": copy, "output": output, "t": t}
        if "seed" in taken:  # It cannot be steered, so it is drawn only if it is needed.
            values["seed"] = int(rng.integers(1, 2**31))
        normals = rng.standard_normal(self.n_normals).tolist() if self.n_normals else []
        values |= {"normals": normals, "normals_file": directory / "normals.txt"}
        if "normals_file" in taken:
            values["normals_file"].write_text("".join(f"{z!r}\n" for z in normals))
        command: list[str] = []
        for part in self.template:
            filled = [part.format(*map(_argument, args), **values)]
            command += map(repr, normals) if part == "{normals}" else filled
        result = output if "output" in taken else copy
        trouble = programs.execute(command, directory, self.timeout) or _lack(result, parent)
        if trouble:
            raise ModelError(
                f"The program {trouble}.\n  command: {shlex.join(command)}"
                + restart.evidence(result)
            )
        if result != copy and copy.exists() and not _links_into(result, copy):
            (shutil.rmtree if copy.is_dir() else os.unlink)(copy)
        return restart.written(result)


class _Init(_Command):
    def __call__(self, rng: np.random.Generator, *args: Any) -> RestartFile:
        return self._run(rng, None, 0, args)


class _Step(_Command):
    def __call__(self, rng: np.random.Generator, state: Any, t: int, *args: Any) -> RestartFile:
        return self._run(rng, state, t, args)


@dataclasses.dataclass(frozen=True)
class _FedInit(_Init):
    n_normals: int = 0


@dataclasses.dataclass(frozen=True)
class _FedStep(_Step):
    n_normals: int = 0


def _lack(result: Path, parent: RestartFile | None) -> str | None:
    """What is wrong with the result of a program that claimed success, as after a full disk."""
    is_empty = lambda path: path.is_file() and not path.stat().st_size
    if not result.exists():
        return f"did not write {result.name}"
    if is_empty(result) and not (parent and is_empty(parent.path)):
        return f"ended with exit status 0, but left {result.name} empty"
    return None


def _links_into(result: Path, copy: Path) -> bool:
    links = filter(Path.is_symlink, [result, *result.rglob("*")])
    return any(link.resolve().is_relative_to(copy.resolve()) for link in links)
