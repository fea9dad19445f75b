"""The checkpoint of an external run: the driver's progress, and a file for each piece."""

from pathlib import Path
from typing import Any

from jaxips.engine.checkpoints.manifest import remove_partial_files
from jaxips.engine.external import packing
from jaxips.engine.external.pieces import Piece, read_pickles, read_piece
from jaxips.files import atomic_write


class Journal:
    """Workers write each piece as they finish it, so a crash loses only those in progress."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._file = folder, folder / "progress.pickle"

    def piece_file(self, t: int, start: int, stop: int) -> Path:
        """Where the particles start … stop − 1 of time t are kept."""
        return self._folder / f"states-{t}-{start}-{stop}.pickle"

    def finished_pieces(self, t: int) -> list[Piece]:
        """The pieces of time t from before a crash, in order and without overlap."""
        found = map(read_piece, self._folder.glob(f"states-{t}-*.pickle"))
        pieces: list[Piece] = []
        for piece in sorted(found, key=lambda piece: piece.report.start):
            if not pieces or piece.report.start >= pieces[-1].report.stop:
                pieces.append(piece)
        return pieces

    def load(self) -> tuple[dict[str, Any], list[Piece]] | None:
        """What was last saved, if anything."""
        if not self._file.exists():
            return None
        (progress,) = read_pickles(self._file, 1)
        return progress, [read_piece(self._folder / name) for name in progress.pop("pieces")]

    def save(self, progress: dict[str, Any], pieces: list[Piece]) -> None:
        """Commit a whole population, and only then remove the files of the one before."""
        files = [piece.states for piece in pieces]
        with atomic_write(self._file) as stream:
            names = [file.name for file in files]
            stream.write(packing.freeze("The record", progress | {"pieces": names}))
        for file in set(self._folder.glob("states-*.pickle")) - set(files):
            file.unlink(missing_ok=True)
        remove_partial_files(self._folder)
