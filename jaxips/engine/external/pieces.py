"""A piece of the population: some neighbouring particles at one time, wherever they are kept."""

import dataclasses
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxips.engine.checkpoints.sealed import read_pickle, write_pickles
from jaxips.engine.external import packing
from jaxips.engine.external.packing import Stacked, States

# Final states come back from workers and checkpoints while they take less than this in all.
_MOST_BYTES_FETCHED = 2**25


class Report(NamedTuple):
    """All that the driver learns of a piece. Arrays have a first axis of its particles."""

    start: int  # The index of the first particle.
    scores: np.ndarray
    has_nan: np.ndarray
    seen: Any  # What the potential's `look` gave.
    records: Any
    checksums: list[int]  # Of the first few states, to tell whether clones part.
    files: list[str]  # The restart files in the states.
    n_bytes: int
    seconds: float
    n_checks: int = 0  # The steps that were made only to check others, on the whole way here.

    @property
    def stop(self) -> int:
        """One past the index of the last particle."""
        return self.start + len(self.scores)


@dataclasses.dataclass(frozen=True)
class Piece:
    """A report, and the states: themselves, their file, or a Dask future of the whole piece."""

    report: Report
    states: Any

    @property
    def is_here(self) -> bool:
        """Whether the states are in the memory of this process."""
        return isinstance(self.states, list | Stacked)

    def __sizeof__(self) -> int:
        """Dask places and spills its data by this."""
        return self.report.n_bytes if self.is_here else 0


def write_piece(file: Path, report: Report, states: States) -> None:
    """Write two pickles of plain containers, so that the report can be read alone."""
    content = {"stacked": states.tree} if isinstance(states, Stacked) else {"pickles": states}
    frozen = packing.freeze("The record", report._asdict()), packing.freeze("The state", content)
    write_pickles(file, *frozen)


def read_piece(file: Path) -> Piece:
    """The piece in a file, whose states stay there."""
    return Piece(Report(**read_pickle(file)), file)


def fetch(source: Any) -> States:
    """The states, wherever they are."""
    if isinstance(source, Piece):
        return fetch(source.states)
    if isinstance(source, Path):
        content = read_pickle(source, 1)
        return Stacked(content["stacked"]) if "stacked" in content else content["pickles"]
    return source if isinstance(source, list | Stacked) else fetch(source.result())


def _apply_to_row(source: Any, row: int, function: Callable[[Any], Any]) -> Any:
    return function(packing.one(fetch(source), row))


class RemoteState:
    """A final state that was left on a Dask worker or in a checkpoint, for its size."""

    def __init__(self, source: Any, row: int) -> None:
        self._source, self._row = source, row

    def result(self) -> Any:
        """Fetch the state."""
        return self.evaluate_remotely(lambda state: state)

    def evaluate_remotely(self, function: Callable[[Any], Any]) -> Any:
        """`function(state)`, computed where the state is."""
        if isinstance(self._source, Path):
            return _apply_to_row(self._source, self._row, function)
        submit = self._source.client.submit
        return submit(_apply_to_row, self._source, self._row, function, pure=False).result()

    def __repr__(self) -> str:
        return "RemoteState(fetch it with .result())"


def final_states(pieces: list[Piece], may_stay: bool) -> Any:
    """The `states` of a run. With `may_stay`, large ones are left where they are."""
    if may_stay and sum(piece.report.n_bytes for piece in pieces) > _MOST_BYTES_FETCHED:
        rows = [(p.states, row) for p in pieces for row in range(len(p.report.scores))]
        if not any(piece.is_here for piece in pieces):
            return packing.objects([RemoteState(*row) for row in rows])
    states = packing.join([fetch(piece) for piece in pieces])
    if isinstance(states, Stacked):
        return states.tree
    return packing.objects([pickle.loads(state) for state in states])
