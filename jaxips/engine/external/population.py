"""The states of an external run, and how the making of the next ones is shared out."""

import math
import warnings
from typing import Any

import numpy as np

from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.external import packing
from jaxips.engine.external.pieces import Piece, Report
from jaxips.engine.external.work import Order
from jaxips.engine.external.workers import Job, Serial
from jaxips.model import ExternalModel

# A piece is long enough to hide the cost of a task, and small enough to move or to lose.
_SECONDS_OF_A_PIECE = 0.25
_BYTES_OF_A_PIECE = 2**24
_PIECES_OF_A_WORKER = 4
_N_WATCHED, _ENOUGH_CLONES = 256, 10


class Population:
    """The pieces of the latest time."""

    def __init__(
        self, model: ExternalModel, n_particles: int, workers: Serial, journal: Journal | None
    ) -> None:
        self._model, self._n, self._workers, self._journal = model, n_particles, workers, journal
        self.pieces: list[Piece] = []
        self._watch = CloneWatch(model.n_steps)

    def advance(self, t: int, entropy: list[int], parents: np.ndarray, recording: bool) -> Report:
        """Make the particles of time t from their `parents` (N,), and report on all of them."""
        kept = self._journal.finished_pieces(t) if self._journal else []
        starts = np.array([piece.report.start for piece in self.pieces])

        def job(start: int, stop: int) -> Job:
            sources, rows, scores = (
                self._sources(parents[start:stop], starts) if t else ([], [], [])
            )
            file = self._journal.piece_file(t, start, stop) if self._journal else None
            n_watched = self._watch.n_watched
            return Order(t, start, stop, entropy, rows, scores, recording, n_watched, file), sources

        jobs = [job(*span) for span in _spans(self._n, self._piece_size(t), kept)]
        self.pieces = sorted(kept + self._workers.run(jobs), key=lambda piece: piece.report.start)
        report = _merge([piece.report for piece in self.pieces])
        self._watch.see(t, parents, report.checksums)
        return report

    def _piece_size(self, t: int) -> int:
        if self._model.batched:
            return self._model.batch_size
        size = self._n / (_PIECES_OF_A_WORKER * self._workers.count())
        if self.pieces:
            n_bytes = sum(piece.report.n_bytes for piece in self.pieces)
            seconds = sum(piece.report.seconds for piece in self.pieces) + 1e-9
            size = min(size, self._n * _BYTES_OF_A_PIECE / n_bytes)
            size = min(size, self._n * _SECONDS_OF_A_PIECE / seconds)
        # Nothing is yet known of the cost of a step, or at first of the size of a state.
        return math.ceil(size / 4 if t < 2 else size)

    def _sources(self, parents: np.ndarray, starts: np.ndarray) -> tuple[list[Any], ...]:
        """Where these parents are, their rows there, and their scores. Parents are in order."""
        sources, all_rows, scores = [], [], []
        owners = np.searchsorted(starts, parents, side="right") - 1
        for owner in np.unique(owners).tolist():
            piece = self.pieces[owner]
            source, rows = piece.states, parents[owners == owner] - piece.report.start
            scores.append(piece.report.scores[rows])
            if piece.is_here:  # Send each parent once, and no dead particle.
                needed, rows = np.unique(rows, return_inverse=True)
                source = packing.pick(source, needed)
            sources.append(source)
            all_rows.append(rows)
        return sources, all_rows, scores


def _spans(n: int, size: int, kept: list[Piece]) -> list[tuple[int, int]]:
    """Cut the particles that no kept piece holds into stretches of at most `size`."""
    edges = [0, *(edge for p in kept for edge in (p.report.start, p.report.stop)), n]
    gaps = zip(edges[::2], edges[1::2], strict=True)
    return [(i, min(i + size, stop)) for start, stop in gaps for i in range(start, stop, size)]


def _merge(reports: list[Report]) -> Report:
    checksums: list[int] = []
    for report in reports:
        if report.start == len(checksums):
            checksums += report.checksums
    return Report(
        start=0,
        scores=np.concatenate([r.scores for r in reports]),
        has_nan=np.concatenate([r.has_nan for r in reports]),
        seen=packing.concatenate("what the potential returns", [r.seen for r in reports]),
        records=packing.concatenate("the record", [r.records for r in reports]),
        checksums=checksums,
        files=[file for r in reports for file in r.files],
        n_bytes=sum(r.n_bytes for r in reports),
        seconds=sum(r.seconds for r in reports),
    )


class CloneWatch:
    """Warns when equal states have only ever had equal children. It stops once two part."""

    def __init__(self, n_steps: int) -> None:
        self.n_watched = _N_WATCHED
        self._patience = max(n_steps // 4, min(n_steps, 3))  # Noise may come only now and then.
        self._before = np.zeros(0, int)
        self._n_steps = self._n_pairs = 0

    def see(self, t: int, parents: np.ndarray, checksums: list[int]) -> None:
        """Compare the neighbours of time t whose parents were equal."""
        before, now = self._before, np.array(checksums, np.int64)
        self._before = now
        known = parents[: len(now)] < len(before)
        if not self.n_watched or not known.any():
            return
        were_equal = np.diff(before[parents[: len(now)][known]]) == 0
        self._n_steps += 1
        self._n_pairs += were_equal.sum()
        if np.diff(now[known])[were_equal].any():
            self.n_watched = 0
        elif self._n_steps >= self._patience and self._n_pairs >= _ENOUGH_CLONES:
            self.n_watched = 0
            warnings.warn(
                f"Clones never part: up to time {t}, equal states always had equal children, so "
                "selection gains nothing. The step probably ignores the generator (or the seed) "
                "that it is given, or seeds its own. Draw from it, for each particle; a "
                "deterministic simulator needs a small random perturbation at each step.",
                stacklevel=2,
            )
