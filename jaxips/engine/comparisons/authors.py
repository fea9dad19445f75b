"""Telling the equations that a user wrote from those of JAX, of jaxips and of other libraries."""

import itertools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxips.engine.draws import jaxprs

_JAX, _OURS = f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}"
# The parts of JAX whose Python makes comparisons of its own.
_GUARDED = ("index", "scipy", "nn", "ops", "control_flow", "lax_numpy", "linalg", "slicing")
_INSTALLED = re.compile(r"(?:site|dist)-packages[/\\]([^/\\]+)")


class Author(NamedTuple):
    """Who made an equation."""

    line: str  # The user's "file:line" that called JAX for it; empty if a library did.
    is_guard: bool  # Whether a function of JAX's made it for ends of its own.
    is_sampler: bool  # Whether that function draws.


def _package(frame: Any) -> str:
    return "".join(_INSTALLED.findall(frame.file_name))


def _frames(eqn: Any) -> tuple[list[Any], list[Any]]:
    """Those of JAX's that made an equation, and their callers up to jaxips, innermost first."""
    frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else ()
    frames = list(itertools.takewhile(lambda x: not x.file_name.startswith(_OURS), frames))
    is_inside = lambda x: x.file_name.startswith(_JAX) or x.file_name.endswith("contextlib.py")
    return list(itertools.takewhile(is_inside, frames)), [x for x in frames if not is_inside(x)]


def own_packages(closed: Any) -> set[str]:
    """An installed package is a library, unless the function that was traced is its own."""
    return {""} | {_package(x) for eqn in closed.jaxpr.eqns for x in _frames(eqn)[1][-1:]}


def author_of(eqn: Any, packages: set[str]) -> Author:
    """`packages` are the user's own."""
    inside, callers = _frames(eqn)
    parts = [part for x in inside for part in Path(x.file_name.removeprefix(_JAX)).parts]
    lines = [
        f"{Path(x.file_name).name}:{x.line_num}" for x in callers[:1] if _package(x) in packages
    ]
    is_sampler = any(part.startswith("random") for part in parts)
    return Author("".join(lines), any(part.startswith(_GUARDED) for part in parts), is_sampler)


def is_jaxs(program: Any) -> bool:
    """Whether a traced function is one of JAX's."""
    return _JAX in (jaxprs.opened(program)[0].debug_info.func_src_info or "")
