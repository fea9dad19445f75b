"""Which globals and attributes a function's code reads, and which it changes."""

import dis
import functools
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

_MUTATORS = frozenset(["append", "add", "extend", "insert", "update", "setdefault", "pop", "clear"])


class Reading(NamedTuple):
    """What a function's code, with the code inside it, refers to."""

    loaded: frozenset[str]  # Globals.
    names: frozenset[str]  # Those, and attributes and imports.
    written: frozenset[str]  # Globals and attributes that it sets, or changes in place.
    floats: tuple[float, ...]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.lru_cache(maxsize=1024)
def read(code: types.CodeType) -> Reading:
    """The names in one function."""
    loaded, written = set(), set()
    for part in _codes(code):
        chains: dict[Any, str] = {}  # The last name of the expression that begins at each place.
        for op in dis.get_instructions(part):
            place = op.positions and (op.positions.lineno, op.positions.col_offset)
            is_name = op.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")
            if op.opname in ("STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF"):
                written.add(op.argval)
            elif op.opname == "STORE_SUBSCR" or (is_name and op.argval in _MUTATORS):
                written.add(chains.get(place, ""))
            elif is_name:
                chains[place] = op.argval
            if op.opname == "LOAD_GLOBAL":
                loaded.add(op.argval)
    names = frozenset(name for part in _codes(code) for name in part.co_names)
    floats = tuple(x for part in _codes(code) for x in part.co_consts if isinstance(x, float))
    return Reading(frozenset(loaded), names, frozenset(written), floats)
