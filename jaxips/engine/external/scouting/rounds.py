"""Sharing out a round of trips among the workers, some of which a trip may kill."""

import dataclasses
import math
import warnings
from collections.abc import Callable

from jaxips.engine.checkpoints.fingerprint import alike, sketch
from jaxips.engine.external.pieces import Piece
from jaxips.engine.external.population import PIECES_OF_A_WORKER, SECONDS_OF_A_PIECE
from jaxips.engine.external.scouting.logbook import Logbook
from jaxips.engine.external.scouting.trips import Outcome, Outing, Trip, crash, travel
from jaxips.engine.external.work import Task
from jaxips.engine.external.workers import DeathError, Serial
from jaxips.model import ExternalModel
from jaxips.potentials.steering import Draws

_DEATHS_OF_A_CULPRIT = 2  # Of workers that had no other trip. One may be chance.
_NOT_STORED = "was another function: a path of the scout does not give the stored score"


@dataclasses.dataclass
class Rounds:
    """Takes trips, or finds them in the logbook. What comes of one depends on nothing else."""

    model: ExternalModel
    workers: Serial
    logbook: Logbook
    refuse: Callable[[dict[str, str]], None]  # Is told how the model differs from the logbook's.

    def __post_init__(self) -> None:
        self._task = Task(self.model, None, None, "", gives_up=True)
        self._seconds, self._n_timed = 0.0, 0

    def take(
        self, trips: list[Trip], draws: Draws, tell: Callable[[int], None] = lambda n: None
    ) -> list[Outcome]:
        """The outcome of each trip. `tell` hears how many paths have just been finished."""
        names = [trip.name for trip in trips] if self.logbook.folder else []
        found = {i: self.logbook.stored[x] for i, x in enumerate(names) if x in self.logbook.stored}
        for i in found:
            if names[i] in self.logbook.witnesses:
                self.logbook.witnesses.remove(names[i])
                self._hear(trips[i], found[i], draws)

        def note(outcomes: dict[int, Outcome]) -> None:
            if names:
                self.logbook.write({names[i]: outcome for i, outcome in outcomes.items()})
            found.update(outcomes)
            tell(sum(len(outcome.scores) for outcome in outcomes.values()))

        left = lambda: {i: trip for i, trip in enumerate(trips) if i not in found}
        while len(found) < len(trips):
            try:
                self._share_out(left(), draws, note)
            except DeathError:
                # The culprit is likely among the first that are left. Alone, it harms no other.
                for i, trip in list(left().items())[
                    : self._size(len(trips)) * self.workers.count()
                ]:
                    note({i: self.alone(trip, draws)})
        return [found[i] for i in range(len(trips))]

    def _size(self, n: int) -> int:
        """The trips of one piece."""
        if not self._n_timed:
            return 1
        n_workers = self.workers.count()
        even = n if n_workers == 1 else n / (PIECES_OF_A_WORKER * n_workers)
        return math.ceil(min(even, SECONDS_OF_A_PIECE * self._n_timed / (self._seconds + 1e-9)))

    def _share_out(
        self, trips: dict[int, Trip], draws: Draws, note: Callable[[dict[int, Outcome]], None]
    ) -> None:
        indices, listed, size = list(trips), list(trips.values()), self._size(len(trips))

        def listen(piece: Piece) -> None:
            report = piece.report
            self._seconds += report.seconds
            self._n_timed += len(report.seen)
            note({indices[i]: Outcome(*row) for i, row in enumerate(report.seen, report.start)})

        cuts = [(start, min(start + size, len(listed))) for start in range(0, len(listed), size)]
        jobs = [(Outing(a, b, listed[a:b], draws), list[Piece]()) for a, b in cuts]
        self.workers.run(travel, self._task, jobs, listen)

    def alone(self, trip: Trip, draws: Draws) -> Outcome:
        """Take one trip, whether or not the logbook has it."""
        found: dict[int, Outcome] = {}
        for _ in range(_DEATHS_OF_A_CULPRIT):
            try:
                self._share_out({0: trip}, draws, found.update)
                return found[0]
            except DeathError:
                continue
        return crash(trip)

    def _hear(self, trip: Trip, stored: Outcome, draws: Draws) -> None:
        """Take a stored trip again. A model that does not even repeat itself proves nothing."""
        again = sketch(self.alone(trip, draws).scores)
        if alike(again, sketch(stored.scores)):
            return
        if alike(again, sketch(self.alone(trip, draws).scores)):
            self.refuse({"model.step": _NOT_STORED})
            return
        self.logbook.witnesses.clear()
        warnings.warn(
            "The checkpoint is resumed with no full check that the model is the same: it gives "
            "different results from one seed. If you have changed the model, stop and name a new "
            "folder.",
            stacklevel=2,
        )
