"""The checkpoint of a scout: the outcome of each trip, by the trip's name.

A scout decides from its key and from these outcomes alone. So a resumed one starts afresh, finds
its trips here, and arrives where it was with no call of the model.
"""

import contextlib
import pickle
import shutil
import uuid
from pathlib import Path

import numpy as np

from jaxips.engine.checkpoints.sealed import DamagedError, read_pickle, write_pickles
from jaxips.engine.external.scouting.trips import Outcome


class Logbook:
    """With no folder it holds nothing. A damaged page is only work to be done again."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.stored: dict[bytes, Outcome] = {}
        for file in sorted(folder.glob("trips-*.pickle")) if folder else ():
            with contextlib.suppress(DamagedError):
                self.stored |= {name: Outcome(*row) for name, row in read_pickle(file).items()}
        self.witnesses = self._witnesses()

    def write(self, outcomes: dict[bytes, Outcome]) -> None:
        """Add a page."""
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            page = pickle.dumps({name: tuple(outcome) for name, outcome in outcomes.items()})
            write_pickles(self.folder / f"trips-{uuid.uuid4().hex}.pickle", page)

    def clear(self) -> None:
        """Forget everything."""
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _witnesses(self) -> set[bytes]:
        """The trips to take again, to show that the model is the same: the rarest, and a survey."""
        sound = sorted(name for name, x in self.stored.items() if np.isfinite(x.scores).all())
        highest = max(sound, key=lambda name: self.stored[name].scores.max(), default=None)
        lowest = min(sound, key=lambda name: self.stored[name].scores.min(), default=None)
        survey = next((name for name in sound if self.stored[name].censuses), None)
        return {name for name in (highest, lowest, survey) if name}
