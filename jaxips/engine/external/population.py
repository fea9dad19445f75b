"""The states of an external run, and how the making of the next ones is shared out."""

import math
import warnings
from typing import Any

import numpy as np

from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.external import packing
from jaxips.engine.external.cases import Case
from jaxips.engine.external.pieces import Piece, Report
from jaxips.engine.external.work import Order, Task, case_in, parents_of, work
from jaxips.engine.external.workers import Job, Serial

# A piece is long enough to hide the cost of a task, and small enough to move or to lose.
SECONDS_OF_A_PIECE = 0.25
_BYTES_OF_A_PIECE = 2**24
PIECES_OF_A_WORKER = 4
N_WATCHED, _ENOUGH_CLONES = 256, 10


class Population:
    """The pieces of the latest time."""

    def __init__(
        self,
        task: Task,
        n_particles: int,
        workers: Serial,
        journal: Journal | None,
        watches_clones: bool = True,
    ) -> None:
        self._task, self._n, self._workers, self._journal = task, n_particles, workers, journal
        self.pieces: list[Piece] = []
        self._before: list[Piece] = []
        self._watch = CloneWatch(task.model.n_steps, N_WATCHED if watches_clones else 0)

    def advance(self, t: int, entropy: list[int], parents: np.ndarray, recording: bool) -> Report:
        """Make the particles of time t from their `parents` (N,), and report on all of them."""
        kept = self._journal.finished_pieces(t) if self._journal else []
        self._before = self.pieces
        self._starts = np.array([piece.report.start for piece in self.pieces])
        self._step = t, entropy, parents, recording
        even, count = not self._task.model.batched, self._workers.count()
        jobs = [self._job(*span) for span in spans(self._n, self._piece_size(t), kept, even, count)]
        made = self._workers.run(work, self._task, jobs)
        self.pieces = sorted(kept + made, key=lambda piece: piece.report.start)
        report = _merge([piece.report for piece in self.pieces])
        self._watch.see(t, parents, report.checksums)
        return report

    def case_of(self, index: int) -> Case:
        """The call that made one of the latest particles. Their parents must still be on disk."""
        report = next(piece.report for piece in self.pieces if index < piece.report.stop)
        span = (report.start, report.stop) if self._task.model.batched else (index, index + 1)
        order, sources = self._job(*span)
        parents = parents_of(order, tuple(sources)) if order.t else None
        return case_in(self._task.model, order, parents, 0)

    def _job(self, start: int, stop: int) -> Job:
        t, entropy, parents, recording = self._step
        sources, rows, scores = self._sources(parents[start:stop]) if t else ([], [], [])
        file = self._journal.piece_file(t, start, stop) if self._journal else None
        n_watched = self._watch.n_watched
        return Order(t, start, stop, entropy, rows, scores, recording, n_watched, file), sources

    def _piece_size(self, t: int) -> int:
        if self._task.model.batched:
            return self._task.model.batch_size
        size = self._n / (PIECES_OF_A_WORKER * self._workers.count())
        if self.pieces:
            size = min(size, affordable([piece.report for piece in self.pieces]))
        # Nothing is yet known of the cost of a step, or at first of the size of a state.
        return math.ceil(size / 4 if t < 2 else size)

    def _sources(self, parents: np.ndarray) -> tuple[list[Any], ...]:
        """Where these parents are, their rows there, and their scores. Parents are in order."""
        sources, all_rows, scores = [], [], []
        owners = np.searchsorted(self._starts, parents, side="right") - 1
        for owner in np.unique(owners).tolist():
            piece = self._before[owner]
            source, rows = piece.states, parents[owners == owner] - piece.report.start
            scores.append(piece.report.scores[rows])
            if piece.is_here:  # Send each parent once, and no dead particle.
                needed, rows = np.unique(rows, return_inverse=True)
                source = packing.pick(source, needed)
            sources.append(source)
            all_rows.append(rows)
        return sources, all_rows, scores


def affordable(reports: list[Report]) -> float:
    """The most particles in a piece, by what these pieces took for one step."""
    n = sum(len(report.scores) for report in reports)
    n_bytes = sum(report.n_bytes for report in reports)
    seconds = sum(report.seconds for report in reports) + 1e-9
    return n * min(_BYTES_OF_A_PIECE / n_bytes, SECONDS_OF_A_PIECE / seconds)


def spans(
    n: int, size: int, kept: list[Piece], even: bool = True, n_workers: int = 1
) -> list[tuple[int, int]]:
    """Cut the particles that no kept piece holds into stretches of at most `size`.

    Even stretches, as many for each worker, let the workers finish together. Batches must keep
    their size.
    """
    edges = [0, *(edge for p in kept for edge in (p.report.start, p.report.stop)), n]
    cut = []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        count = math.ceil((stop - start) / size)
        if even:
            count = min(count + -count % n_workers, stop - start)
        for n_left in range(count, 0, -1):
            length = math.ceil((stop - start) / n_left) if even else min(size, stop - start)
            cut.append((start, start := start + length))
    return cut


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

    def __init__(self, n_steps: int, n_watched: int) -> None:
        self.n_watched = n_watched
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
