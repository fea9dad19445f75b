"""The checkpoint of an external run: the driver's progress, and a file for each piece."""

from pathlib import Path
from typing import Any

from jaxips.engine.checkpoints import replay
from jaxips.engine.checkpoints.sealed import is_sound, read_pickle, write_pickles
from jaxips.engine.external import packing
from jaxips.engine.external.pieces import Piece, read_piece

PROGRESS = "progress.pickle"


class Journal:
    """Workers write each piece as they finish it, so a crash loses only those in progress."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._file = folder, folder / PROGRESS
        # Of the last population that was committed: its pieces, and the parents chosen in them.
        self._pieces: list[Piece] = []
        self._parents: Any = None

    def piece_file(self, t: int, start: int, stop: int) -> Path:
        """Where the particles start … stop − 1 of time t are kept."""
        return self._folder / f"states-{t}-{start}-{stop}.pickle"

    def finished_pieces(self, t: int) -> list[Piece]:
        """The sound pieces of time t from before a crash, in order and without overlap."""
        found = map(read_piece, filter(is_sound, self._folder.glob(f"states-{t}-*.pickle")))
        pieces: list[Piece] = []
        for piece in sorted(found, key=lambda piece: piece.report.start):
            if not pieces or piece.report.start >= pieces[-1].report.stop:
                pieces.append(piece)
        return pieces

    def load(self) -> tuple[dict[str, Any], list[Piece]] | None:
        """What was last saved, if anything."""
        if not self._file.exists():
            return None
        progress = read_pickle(self._file)
        self._pieces = [read_piece(self._folder / name) for name in progress.pop("pieces")]
        self._parents = progress["parents"]
        return progress, list(self._pieces)

    def save(self, progress: dict[str, Any], pieces: list[Piece]) -> None:
        """Commit a whole population, and only then remove the files of the one before."""
        if pieces:
            t = len(progress["n_failed"]) - 1
            replay.keep(self._folder, replay.extremes(t, pieces, self._pieces, self._parents))
        files = [piece.states for piece in pieces]
        names = [file.name for file in files]
        write_pickles(self._file, packing.freeze("The record", progress | {"pieces": names}))
        self._pieces, self._parents = list(pieces), progress["parents"]
        for file in set(self._folder.glob("states-*.pickle")) - set(files):
            file.unlink(missing_ok=True)

    def stored_steps(self) -> list[replay.Step]:
        """Steps that can be replayed, the latest first. That may be of a time left unfinished."""
        saved = self.load()
        if saved is None:
            return []
        t, steps = len(saved[0]["n_failed"]), replay.kept(self._folder)
        if begun := self.finished_pieces(t):
            steps = replay.extremes(t, begun, self._pieces, self._parents) + steps
        return steps

    def forget_unfinished_time(self) -> None:
        """Remove the pieces that no committed population holds."""
        self.load()
        committed = {piece.states for piece in self._pieces}
        for file in set(self._folder.glob("states-*.pickle")) - committed:
            file.unlink()
