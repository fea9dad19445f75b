"""What a scout walks on: paths as points z, within a budget, and how near each is to the event."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.draws.paths import FEW, LED, Paths
from jaxips.engine.runners.progress import Meter
from jaxips.methods.event import Event
from jaxips.methods.task import Task
from jaxips.potentials.feedback import Feedback

MANY_DRAWS = 128  # With more, a gradient by differences costs more than a pilot does.
FEW_DRAWS = 8  # With so few, every side of a point can be tried, and refining soon moves a centre.
_SHARE_FOR_A_DIFFERENCE = 1 / 8  # Of the paths that are left. A descent takes a few.
_DIFFERENCE = 0.02  # In z. It is far above the rounding of a score, and below its bends.
_CLEAR, _AMISS = 100, 2  # Roundings of a score; and the factor by which a slope may be off.
_MOST_NUMBERS = 2**26  # In one sample of points.


class BudgetSpentError(Exception):
    """The scout may run no more paths."""


class Points(NamedTuple):
    """Paths that have been run. Each array has a first axis of points."""

    z: np.ndarray
    seeds: np.ndarray  # Of the draws that are not steered.
    scores: np.ndarray

    @property
    def n(self) -> int:
        """The number of points."""
        return len(self.scores)

    def pick(self, index: Any) -> "Points":
        """Some of the points."""
        return Points(*(x[index] for x in self))


def joined(parts: list[Points]) -> Points:
    """All the points."""
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Ground:
    """Runs paths, and measures their scores against the side of the event that the chain faces.

    A band is approached as the half-line that it begins, which paths cannot jump over.
    """

    def __init__(
        self, paths: Paths, event: Event, rng: np.random.Generator, meter: Meter, costly: bool
    ) -> None:
        self.paths, self.event, self.rng, self.costly = paths, event, rng, costly
        self.size, self._meter = paths.draws.size, meter
        self.budget = math.inf  # In paths.
        self.sharpens = False  # Whether a plan is to be sharpened for its final runs.
        self.lowest, self.highest = math.inf, -math.inf
        self.most_at_once = max(_MOST_NUMBERS // max(self.size, 1), 8 * FEW)
        self._upward, self.has_faced = event.above > -math.inf, False
        self._counted, self._has_slopes, self._turns_vary = 0, True, False
        self._is_checked = False  # Whether a gradient has been compared with a difference.
        self._change: Callable[[np.ndarray], np.ndarray] = np.asarray

    def face(self, typical: np.ndarray) -> None:
        """Choose the side of the event from some typical scores."""
        self.has_faced = True
        if math.isfinite(self.event.above) and math.isfinite(self.event.below):
            self._upward = (typical < self.event.above).sum() >= (typical >= self.event.below).sum()

    @property
    def direction(self) -> int:
        """1 if the event lies above the typical scores, and −1 if below."""
        return 1 if self._upward else -1

    @property
    def edge(self) -> float:
        """The event's near edge."""
        return self.event.above if self._upward else self.event.below

    def heights(self, scores: np.ndarray) -> np.ndarray:
        """How far beyond the event's near edge each score is; −inf for a failure."""
        with np.errstate(invalid="ignore"):
            gaps = self.direction * (scores - self.edge)
        return np.where(np.isnan(gaps), -np.inf, gaps)

    def beyond(self, scores: np.ndarray) -> np.ndarray:
        """Which scores have passed the event's near edge."""
        return scores >= self.event.above if self._upward else scores < self.event.below

    def normals(self, n: int) -> np.ndarray:
        """n points from the model's own law."""
        return self.rng.standard_normal((n, self.size), np.float32)

    def seeds(self, n: int) -> np.ndarray:
        """Fresh seeds for n paths."""
        return self.rng.integers(2**32, size=(n, 2), dtype=np.uint32)

    def run(self, z: np.ndarray, seeds: np.ndarray | None = None) -> Points:
        """The paths of these points, with fresh seeds unless they are given."""
        self._afford(len(z))
        z, seeds = z.astype(np.float32, copy=False), self.seeds(len(z)) if seeds is None else seeds
        scores = self.paths.scores(self._change(z), seeds) if len(z) else np.zeros(0)
        return self._seen(Points(z, seeds, scores))

    @contextlib.contextmanager
    def through(self, change: Callable[[np.ndarray], np.ndarray]) -> Iterator[None]:
        """Meanwhile, `run` gives a point the score of what `change` makes of it."""
        self._change = change
        try:
            yield
        finally:
            self._change = np.asarray

    def lead(
        self, feedback: Feedback, noise: np.ndarray, seeds: np.ndarray
    ) -> tuple[Points, np.ndarray, np.ndarray]:
        """The paths that `feedback` makes of this noise, what it saw, and their log weights."""
        self._afford(len(noise))
        scores, z, inputs, log_weights = self.paths.led(feedback, noise, seeds, True)
        return self._seen(Points(z, seeds, scores)), inputs, log_weights

    def retrace(self, feedback: Feedback, points: Points) -> np.ndarray:
        """The log weights that these paths would have under `feedback`."""
        self._afford(max(points.n, LED))
        log_weights = self.paths.led(feedback, points.z, points.seeds, False)[-1]
        self._report()
        return log_weights

    def taken(self, points: Points) -> np.ndarray | None:
        """Which numbers these paths take, if many may go unused."""
        taken = self.paths.taken(points.z, points.seeds)
        self._report()
        return taken

    def courses(self, points: Points) -> np.ndarray:
        """The numbers of the state and then the score of these paths, (points, times, inputs)."""
        self._afford(points.n)
        courses = self.paths.courses(points.z, points.seeds)
        self._report()
        return courses

    def _seen(self, points: Points) -> Points:
        scores = points.scores
        self.lowest = float(np.fmin.reduce(scores, initial=self.lowest))
        self.highest = float(np.fmax.reduce(scores, initial=self.highest))
        self._report()
        return points

    def slopes(self, points: Points) -> np.ndarray:
        """The gradients of the heights; zero where they are unknown or too dear."""
        found = None
        if self._has_slopes:
            self._afford(self.paths.cost_of_a_slope * points.n)
            found = self.paths.slopes(points.z, points.seeds)
            if found is not None and not self._is_checked and self._belie(points, found):
                found, self.paths.why_no_slopes = None, "it disagrees with a difference"
            self._has_slopes = found is not None
            self._report()
        if found is None and self._repay_differences(points):
            nudged = points.z[:, None] + _DIFFERENCE * np.eye(self.size, dtype=np.float32)
            near = self.run(np.concatenate(nudged), points.seeds.repeat(self.size, 0)).scores
            with np.errstate(invalid="ignore"):
                found = (near.reshape(points.n, -1) - points.scores[:, None]) / _DIFFERENCE
        if found is not None and not self._turns_vary:
            # Where draws decide how many follow, each count is a way, and descents keep to one.
            sizes = abs(found[:, self._in_loops])
            is_used = sizes > _CLEAR * self.paths.resolution * sizes.max(1, initial=0)[:, None]
            self._turns_vary = bool((is_used.any(0) & (sizes == 0).any(0)).any())
        if found is None or self._turns_vary:
            return np.zeros(points.z.shape)
        return np.where(np.isfinite(found), self.direction * found, 0)

    def _belie(self, points: Points, slopes: np.ndarray) -> bool:
        """Whether no score changes as its gradient says, which a custom derivative may cause."""
        if not slopes.any():  # That is right only for a score that moves by jumps.
            self._is_checked, some = True, points.pick(slice(FEW))
            near = self.run(some.z + _DIFFERENCE / self.size, some.seeds)
            return bool(np.all((near.scores < some.scores) | (near.scores > some.scores)))
        with np.errstate(all="ignore"):
            steepness = np.linalg.norm(slopes, axis=1)
            hoped = _DIFFERENCE * steepness / abs(points.scores)
        # Rounding would hide a smaller change, and a bend or chaos would spoil a larger one.
        rows = np.flatnonzero((hoped > _CLEAR * self.paths.resolution) & (hoped < 1))[:FEW]
        if not len(rows):
            return False
        self._is_checked, some = True, points.pick(rows)
        near = self.run(some.z + _DIFFERENCE * slopes[rows] / steepness[rows, None], some.seeds)
        ratios = (near.scores - some.scores) / (_DIFFERENCE * steepness[rows])
        return not np.any((ratios > 1 / _AMISS) & (ratios < _AMISS))

    @property
    def _in_loops(self) -> np.ndarray:
        return self.paths.draws.where(lambda site: not site.turns)

    def _repay_differences(self, points: Points) -> bool:
        """Whether they are within the budget, and a slight move shows the score to have slopes."""
        if self._turns_vary:
            return False
        if self.size <= MANY_DRAWS:
            return True
        most = _SHARE_FOR_A_DIFFERENCE * (self.budget - self.paths.count)
        if self._in_loops.any() or not 0 < points.n * self.size <= min(most, self.most_at_once):
            return False
        nudges = _DIFFERENCE * self.normals(points.n) / math.sqrt(self.size)
        return bool(
            np.mean(self.run(points.z + nudges, points.seeds).scores != points.scores) > 0.5
        )

    def _afford(self, n: int) -> None:
        if self.paths.count + n + FEW > self.budget:
            raise BudgetSpentError

    def _report(self) -> None:
        self._meter.count((self.paths.count - self._counted) * self.paths.draws.n_steps)
        self._counted = self.paths.count


def ground_of(task: Task, name: str, stream: int) -> Ground:
    """A new one, under this name in a checkpoint. No two uses may have one `stream`."""
    rng = np.random.default_rng([*np.asarray(jax.random.key_data(task.key)).tolist(), stream])
    runner = task.runner.child(name)
    ground = Ground(runner.paths(rng), task.event, rng, runner.meter, runner.costly)
    ground.sharpens = task.serves_one_event and ground.size <= (
        FEW_DRAWS if runner.costly else MANY_DRAWS
    )
    return ground
