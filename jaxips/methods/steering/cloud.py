"""Where the particles of a pilot of selection went, to tell whether they take a scout's way.

The chain has no memory. So a path is one that selection samples if it is among the particles at
every time, moves as they do, and ends with a weight that runs can meet.
"""

import math
from typing import Any

import numpy as np

from jaxips.methods.event import Evidence
from jaxips.methods.steering.check import log_too_heavy
from jaxips.path_scores import Watched
from jaxips.potentials.feedback import inputs_of
from jaxips.results.run import Run, history_of

_PARTICLES = 2048  # That mark the cloud's edge. A place that fewer visit is hardly sampled.
_LEADERS = 64  # Of a crude run. A way that is a twentieth of its far tail is then seen.
_MARGIN = 0.5  # Standard deviations. Under bounded noise, the likeliest paths run along the edge.
_ROUNDING = 1e-4  # Of a number's size. The scout's program and the loop round differently.


def inputs_of_particle(watched: Watched, t: Any) -> tuple[Any, ...]:
    """What a pilot records: the numbers of a state, and last its score."""
    return tuple(inputs_of(watched.state, watched.score, t))


def _with_rises(inputs: np.ndarray, scores_before: np.ndarray) -> np.ndarray:
    """`inputs` (times, numbers, paths), and the change of the score in the step to each time."""
    rises = np.pad(inputs[1:, -1] - scores_before, ((1, 0), (0, 0)))
    return np.concatenate([inputs, rises[:, None]], 1, dtype=float)


class Cloud:
    """The particles of a run under `Increment(alpha)` that recorded `inputs_of_particle`."""

    def __init__(self, run: Run, alpha: float, evidence: Evidence) -> None:
        history, n = history_of(run), len(run.scores)
        some = slice(None, None, max(n // _PARTICLES, 1))
        before = np.take_along_axis(history.records[-1][:-1], history.parents[1:, some], 1)
        seen = _with_rises(np.stack([x[:, some] for x in history.records], 1), before)
        self._centre = seen.mean(-1, keepdims=True)
        seen -= self._centre
        lows, highs = seen.min(-1, keepdims=True), seen.max(-1, keepdims=True)
        slack = _ROUNDING * (np.abs(self._centre) + highs - lows) + 1e-30
        spread = seen @ seen.mT / seen.shape[-1]
        margin = slack + _MARGIN * np.sqrt(spread.diagonal(0, 1, 2))[..., None]
        self._lows, self._highs = lows - margin, highs + margin
        # An ellipsoid as well as a box, since a way may hide in the difference of two numbers.
        spread += np.eye(seen.shape[1]) * slack**2
        self._whitening = np.linalg.inv(np.linalg.cholesky(spread))
        self._reach = self._distances(seen).max(-1, keepdims=True) + 1
        self._sign = math.copysign(1, alpha)
        # The last selection gives each weight, as a constant less α times the parent's score.
        self._alpha, self._known_score = alpha, float(before[-1, 0])
        self._log_room = log_too_heavy(evidence) - float(run.log_weights[0]) - math.log(n)

    def _distances(self, gaps: np.ndarray) -> np.ndarray:
        return np.square(self._whitening @ gaps).sum(1)

    def is_outpaced_by(self, crude: Run) -> bool:
        """Whether the best paths of a crude run make a larger step than any particle does.

        The particles take the largest steps that they can. So those paths go by another way, whose
        progress the score hides until then.
        """
        history = history_of(crude)
        scores, rows = history.records[-1], np.argpartition(-self._sign * crude.scores, _LEADERS)
        rows = rows[:_LEADERS]
        edges = (self._centre + (self._highs if self._sign > 0 else self._lows))[:, -1]
        for t in range(len(scores) - 1, 0, -1):
            after, rows = scores[t, rows], history.parents[t, rows]
            if np.any(self._sign * (after - scores[t - 1, rows] - edges[t]) > 0):
                return True
        return False

    def excludes(self, courses: np.ndarray) -> np.ndarray:
        """Which of these paths, (paths, times, numbers), the particles do not take."""
        inputs = np.moveaxis(courses, 0, -1)
        gaps = _with_rises(inputs, inputs[:-1, -1]) - self._centre
        is_inside = ((gaps >= self._lows) & (gaps <= self._highs)).all(1)
        is_inside &= self._distances(gaps) <= self._reach
        is_light = self._alpha * (self._known_score - inputs[-2, -1]) <= self._log_room
        return ~(is_inside.all(0) & is_light)
