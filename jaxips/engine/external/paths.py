"""A run with no selection. Particles never meet, so a task takes some along their whole paths."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxips.engine import memory
from jaxips.engine.checkpoints import replay
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.checkpoints.sealed import is_sound
from jaxips.engine.external import packing, restart
from jaxips.engine.external.pieces import Piece, fetch, read_piece
from jaxips.engine.external.population import (
    N_WATCHED,
    PIECES_OF_A_WORKER,
    CloneWatch,
    affordable,
    spans,
)
from jaxips.engine.external.work import Order, Task, case_in, keep, move
from jaxips.engine.external.workers import Job, Serial
from jaxips.engine.options import Plan

SECONDS_BETWEEN_SAVES = 1.0
_BYTES_OF_LAST_STEPS = 2**16  # Larger ones are not worth keeping for every piece.
_LARGEST_PIECE = 256  # It bounds what a dead worker loses, and how long the bar stands still.
_SMALLEST_SERIAL_PIECE = 32  # Each step of a piece has the fixed cost of a few cheap particles.


@dataclasses.dataclass(frozen=True)
class Route:
    """A request for the paths of the particles start … stop − 1, up to the time `until`."""

    start: int
    stop: int
    until: int
    entropy: list[list[int]]  # The words of each time's key.
    times: frozenset[int]  # At which to record.
    watch_states: bool  # False if other starts are known to hold NaN, which is then padding.
    file: Path | None  # Where a checkpoint keeps the piece, however far it has come.


class Trail(NamedTuple):
    """What a piece has met on its way. It is the `seen` of its report, as a plain tuple."""

    t: int
    watch_states: bool
    records: list[Any]  # For each recorded time.
    checksums: list[list[int]]  # For each time.
    n_failed: int  # At time t. A piece stops at its first failure.
    case: tuple[Any, ...] | None
    last_steps: list[tuple[Any, ...]]  # For a checkpoint: to its highest and lowest final score.
    log_ratios: Any = 0  # If it is steered, (particles, laws): of its numbers so far.


def _trail(piece: Piece) -> Trail:
    return Trail(*piece.report.seen)


def follow(task: Task, route: Route) -> Piece:
    """Make a piece's paths, or go on with them from the checkpoint."""
    piece = saved = read_piece(route.file) if route.file and is_sound(route.file) else None
    trail = _trail(piece) if piece else Trail(-1, route.watch_states, [], [], 0, None, [])
    everyone, saved_at = np.arange(route.stop - route.start), time.monotonic()
    while trail.t < route.until and not trail.n_failed:
        before, t = piece, trail.t + 1
        parents = packing.join([packing.pick(fetch(before), everyone)]) if before else None
        span = (route.start, route.stop)
        feed, ratios, more = None, trail.log_ratios, None
        if task.steering:
            feed, more = task.steering.draw(route.entropy[t], t, *span, not task.model.batched)
        order = Order(t, *span, route.entropy[t], [], [], t in route.times, N_WATCHED, None, feed)
        made = move(task, order, parents)
        report, ratios = made.report, ratios + more() if more else ratios
        watch = trail.watch_states and bool(t or not report.has_nan.any())
        failed = np.isnan(report.scores) | (watch & report.has_nan)
        n_failed = int(np.count_nonzero(failed))
        case = case_in(task.model, order, parents, int(failed.argmax())) if n_failed else None
        if order.recording:
            trail.records.append(report.records)
        trail.checksums.append(report.checksums)
        steps = _note_steps(task, route, t, made, before) if route.file else []
        trail = Trail(
            t, watch, trail.records, trail.checksums, n_failed, case and tuple(case), steps, ratios
        )
        n_checks = report.n_checks + (before.report.n_checks if before else 0)
        report = report._replace(seen=tuple(trail), records=None, n_checks=n_checks)
        piece = Piece(report, made.states)

        # The files of the time before are about to go, so no checkpoint may still need them.
        is_due = report.files or time.monotonic() - saved_at >= SECONDS_BETWEEN_SAVES
        if route.file and (is_due or n_failed or t == route.until):
            saved, saved_at = keep(piece, route.file), time.monotonic()
        if before and before.report.files and not n_failed and (is_due or not route.file):
            restart.remove(before.report.files, report.files, task.token)
    result = saved if route.file else piece
    assert result is not None
    return result


def _note_steps(task: Task, route: Route, t: int, made: Piece, before: Piece | None) -> list[Any]:
    """A resumed call replays steps of the first piece, and the last steps of any that are rare."""
    steps = lambda: replay.extremes(t, [made], [before] if before else [], np.arange(route.stop))
    if route.file and route.start == 0:
        replay.keep(route.file.parent, steps())
    if t < task.model.n_steps or task.model.batched or made.report.files:
        return []
    return [tuple(step) for step in steps() if step.n_bytes <= _BYTES_OF_LAST_STEPS]


class Paths:
    """Shares out the paths of a run, and gathers what they met."""

    def __init__(
        self,
        task: Task,
        plan: Plan,
        entropy: list[list[int]],
        workers: Serial,
        journal: Journal | None,
        rewind: bool,
    ) -> None:
        self._task, self._entropy, self._workers, self._journal = task, entropy, workers, journal
        self._n, self._n_steps = plan.settings.n_particles, plan.settings.n_steps
        self._times, self._rewind = frozenset(plan.times), rewind
        self._pieces = journal.finished_pieces(self._n_steps) if journal else []
        self._watch_states = True
        self.horizon = self._n_steps  # The time at which the run ends: the first with a failure.

    def complete(self, show: Callable[[int, int], Any]) -> list[Piece]:
        """The pieces of the whole population. `show` hears how many are done, and newly so."""
        if not any(piece.report.start == 0 and _trail(piece).t for piece in self._pieces):
            self._drop(lambda trail: trail.t > 0)  # No replay has vouched for their step.
        while (n_done := self._review()) < self._n:

            def listen(piece: Piece) -> None:
                nonlocal n_done
                self._note(piece)
                n_done += len(piece.report.scores)
                show(n_done, len(piece.report.scores))

            behind = [piece for piece in self._pieces if _trail(piece).t < self.horizon]
            wanted = [(p.report.start, p.report.stop) for p in behind] + self._new_spans()
            self._pieces = [piece for piece in self._pieces if _trail(piece).t >= self.horizon]
            self._pieces += self._workers.run(follow, self._task, self._jobs(wanted), listen)
            self._keep_rarest_steps()
        return self._pieces

    def failure(self) -> tuple[int, tuple[Any, ...] | None]:
        """How many particles fail at the horizon, and the case of the first."""
        trails = [t for t in map(_trail, self._pieces) if t.n_failed and t.t == self.horizon]
        return sum(trail.n_failed for trail in trails), trails[0].case if trails else None

    def records(self) -> list[Any]:
        """The records of the whole population, at each recorded time up to the horizon."""
        rows = [_trail(piece).records for piece in self._pieces]
        count = sum(t <= self.horizon for t in self._times)
        return [packing.concatenate("the record", [row[i] for row in rows]) for i in range(count)]

    def log_ratios(self) -> np.ndarray:
        """Of a steered run, (particles, laws)."""
        return np.concatenate([_trail(piece).log_ratios for piece in self._pieces])

    def _note(self, piece: Piece) -> None:
        trail = _trail(piece)
        self._watch_states &= trail.watch_states
        if trail.n_failed:
            self.horizon = min(self.horizon, trail.t)
        if trail.records and piece.report.start == 0:
            record_bytes = memory.size_of(trail.records[0]) // len(piece.report.scores)
            per_particle = memory.bytes_per_particle(0, record_bytes, len(self._times))
            memory.require(self._n, per_particle, recording=True)

    def _review(self) -> int:
        """Drop the pieces that must be made again, and count the particles that are done."""
        self._pieces.sort(key=lambda piece: piece.report.start)
        self._watch_states &= all(_trail(piece).watch_states for piece in self._pieces)
        # NaN in a state is no failure, if it turns out that some other piece started with NaN.
        self._drop(lambda trail: bool(trail.n_failed) and trail.watch_states > self._watch_states)
        failures = [trail.t for trail in map(_trail, self._pieces) if trail.n_failed]
        self.horizon = min(failures, default=self._n_steps)
        self._drop(lambda trail: self._rewind and trail.t > self.horizon)
        return sum(len(p.report.scores) for p in self._pieces if _trail(p).t >= self.horizon)

    def _drop(self, is_useless: Callable[[Trail], bool]) -> None:
        for piece in self._pieces:
            if isinstance(piece.states, Path) and is_useless(_trail(piece)):
                piece.states.unlink()
        self._pieces = [piece for piece in self._pieces if not is_useless(_trail(piece))]

    def _new_spans(self) -> list[tuple[int, int]]:
        if self._task.model.batched:
            return spans(self._n, self._task.model.batch_size, self._pieces, even=False)
        n_workers = self._workers.count()
        size = min(self._n / (PIECES_OF_A_WORKER * n_workers), _LARGEST_PIECE)
        if self._journal and not self._pieces:
            # A kill loses one step of each piece in progress, so first learn what that costs.
            return spans(min(self._n, n_workers), 1, [])
        if self._journal:
            size = min(size, affordable([piece.report for piece in self._pieces]))
        elif n_workers == 1:
            size = max(size, _SMALLEST_SERIAL_PIECE)
        return spans(self._n, math.ceil(size), self._pieces)

    def _jobs(self, wanted: list[tuple[int, int]]) -> Iterator[Job]:
        """In series each job is made after the one before is done, and goes no further than it."""
        for span in wanted:
            file = self._journal.piece_file(self._n_steps, *span) if self._journal else None
            yield (
                Route(*span, self.horizon, self._entropy, self._times, self._watch_states, file),
                [],
            )

    def _keep_rarest_steps(self) -> None:
        if pieces := [piece for piece in self._pieces if _trail(piece).last_steps]:
            highest = max(pieces, key=lambda piece: piece.report.scores.max())
            lowest = min(pieces, key=lambda piece: piece.report.scores.min())
            steps = _trail(highest).last_steps[0], _trail(lowest).last_steps[-1]
            replay.keep(highest.states.parent, [replay.Step(*step) for step in steps])

    def watch_clones(self) -> None:
        """Equal starts are clones too, and a step that ignores its generator never parts them."""
        watch, everyone = CloneWatch(self._n_steps, N_WATCHED), np.arange(min(self._n, N_WATCHED))
        rows = [_trail(p).checksums for p in self._pieces if p.report.start < N_WATCHED]
        for t in range(self.horizon + 1):
            if watch.n_watched:
                watch.see(t, everyone, [checksum for row in rows for checksum in row[t]])
