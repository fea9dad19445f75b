"""The slope of log(value) along one direction, by a central difference of the same runs.

It needs no derivative of the model, so it serves laws, comparisons and external simulators.
Pilots choose the step, and fresh runs give the slope.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxips.methods.sensitivity.probe import Probe, Reading, n_changed
from jaxips.model import ModelError
from jaxips.results.estimate import REPEATS_FOR_SPREAD
from jaxips.results.reliability import Doubt

_PILOT_FAMILIES = 40  # That change, at the step that is aimed for. They give its change to 16%.
_MOST_TRIES, _MOST_SHRINKS = 16, 4
_FASTEST = 16  # The factor by which one try moves the step.
_MOST_RUNS = 64  # Beyond so many, the runs are made larger.
# If so many families change over a step, some must over a quarter of it, but for one time in 3,000.
_MANY_CHANGED = 32
# Of the weights of the hits that a step gains, over that of a typical hit. Across a flat edge it is 3.
_MOST_STRAIN = 12


class Slope(NamedTuple):
    """A derivative, its standard error, and the step that it was taken over."""

    value: float
    error: float
    step: float
    doubts: Doubt


class Line(NamedTuple):
    """A direction in the parameters, and the steps along it."""

    direction: np.ndarray  # It points away from zero, if it is that of one parameter.
    guess: float
    least: float  # Below it, rounding would spoil the step.
    near: float  # Beyond it a parameter nears zero, where the model may change its nature.
    most: float


class _Stencil(NamedTuple):
    """The log value at −h, 0 and h; and the noise of its rise and of its bend."""

    logs: tuple[float, float, float]
    noise: float
    bend_noise: float

    @property
    def rise(self) -> float:
        return self.logs[2] - self.logs[0]

    @property
    def bend(self) -> float:
        return abs(self.logs[0] - 2 * self.logs[1] + self.logs[2])

    @property
    def change(self) -> float:
        return max(abs(x - self.logs[1]) for x in self.logs)

    def bias(self, n_errors: float) -> float:
        """What the bend, less so many of its errors, may add to the rise.

        The slope lies between those of the two sides, which bounds the bias by the bend. The
        smaller figure for a slight bend is the exact one for a power law.
        """
        bend = math.sqrt(max(self.bend**2 - (n_errors * self.bend_noise) ** 2, 0))
        return bend and bend * min(2 / 3 * bend / self.change, 1)


def _paired(low: Reading, centre: Reading, high: Reading) -> _Stencil:
    n = len(centre.parts)
    spread = lambda parts: float(np.std(parts) * n / math.sqrt(max(n - 1, 1)))
    bends = low.parts - 2 * centre.parts + high.parts
    logs = low.log_value, centre.log_value, high.log_value
    return _Stencil(logs, spread(high.parts - low.parts), spread(bends))


def aim_of(log_value: float, rel_error: float) -> float:
    """The change of the log value over a step. Its bias, which goes as the square, stays small."""
    return min(1, max(abs(log_value) / 4, 0.01)) * min(1, math.sqrt(rel_error / 0.05))


def size_for(probe: Probe, families: float) -> int:
    """The particles of a run with about so many effective families."""
    wanted = round(math.log2(families * (probe.variance + 1)))
    return 2 ** min(wanted, int(math.log2(probe.most_particles)))


class Difference:
    """The slope along one line, to `rel_error` as far as `budget` steps allow."""

    def __init__(self, probe: Probe, line: Line, rel_error: float, budget: float) -> None:
        self._probe, self._line, self._rel_error = probe, line, rel_error
        self._aim, self._end = aim_of(probe.log_value, rel_error), probe.steps + budget
        self._size = size_for(probe, _PILOT_FAMILIES / self._aim)

    def slope(self) -> Slope:
        """Do the work."""
        step, doubts = self._search()
        try:
            return Slope(math.nan, math.nan, step, doubts) if doubts else self._measure(step)
        except ModelError:
            return Slope(math.nan, math.nan, step, Doubt.FAILS_NEARBY)
        finally:
            self._probe.forget()

    def _at(self, step: float) -> np.ndarray:
        return self._probe.parameters.vector + (step * self._line.direction if step else 0)

    def _pilot(self, step: float) -> Reading:
        return self._probe.read(self._at(step), self._size, range(1))

    def _try(self, step: float) -> _Stencil | None:
        """The pilots either side; None if the model fails there."""
        centre = self._pilot(0)
        try:
            high = self._pilot(step)
            is_idle = step > self._line.near and not n_changed(high, centre)
            return _paired(centre if is_idle else self._pilot(-step), centre, high)
        except ModelError:
            return None

    def _search(self) -> tuple[float, Doubt]:
        """A step that changes the log value by about the aim, or else the best that there is."""
        line, aim, short, long, fails = self._line, self._aim, 0.0, math.inf, False
        step = max(line.guess, line.least)
        for _ in range(_MOST_TRIES):
            found = self._try(step)
            change = found.change if found else math.inf
            if found and max(aim / 3, 2.5 * found.noise) <= change <= 2 * aim:
                is_straight = found.bend < change / 2
                step *= aim / change
                return step if is_straight else min(step, line.near), Doubt(0)
            if change > 2 * aim:
                long, fails = step, not found
                step *= max(aim / change, 1 / _FASTEST)
            else:
                short = step
                step *= min(max(aim / max(change, 1e-9), 1.5), _FASTEST)
            if not short < step < long:
                step = math.sqrt(short * long)
            if long < 1.5 * short or not line.least <= step <= line.most:
                break
        if not short:
            return long, Doubt.FAILS_NEARBY if fails else Doubt.NOT_SMOOTH
        return min(short, line.near if line.near < math.inf else 1), Doubt(0)

    def _measure(self, step: float) -> Slope:
        probe, first = self._probe, 1
        most = 2 * (probe.variance + 1) / (self._rel_error**2 * self._aim)
        size = self._size
        while most > _MOST_RUNS * size and 8 * size <= probe.most_particles:
            size *= 8
        fewest = REPEATS_FOR_SPREAD if probe.is_small(size) else 1

        def read(n: int) -> tuple[Reading, Reading, Reading]:
            numbers = range(first, first + n)
            low, centre, high = (probe.read(self._at(h), size, numbers) for h in (-step, 0, step))
            return low, centre, high

        def wanted(found: _Stencil, n: int) -> int:
            goal = self._rel_error * max(abs(found.rise), self._aim / 2)
            affordable = n + (self._end - probe.steps) // (3 * size * probe.cost)
            needed = max(n * (found.noise / goal) ** 2, 100 * (probe.variance + 1) / size)
            return max(int(min(math.ceil(min(needed, most / size)), affordable)), n)

        n = least = max(round(most / size / 12), fewest)
        for shrinks_left in range(_MOST_SHRINKS, -1, -1):
            found = _paired(*read(n := least))
            if not math.isfinite(found.change):
                excess = 16.0
            else:
                excess = found.bias(2) / (self._noise(found) * math.sqrt(n / wanted(found, n)))
            if excess <= 1 or not shrinks_left:
                break
            step, first = step * min(max(excess**-0.5, 0.25), 0.7), first + n
        if excess > 2:
            return Slope(math.nan, math.nan, step, Doubt.NOT_SMOOTH)
        for _ in range(2):
            found = _paired(*(readings := read(n := wanted(found, n))))
        return self._judged(step, found, *readings)

    def _noise(self, found: _Stencil) -> float:
        """With the part of one more family than were seen to change."""
        return math.hypot(found.noise, self._rel_error**2)

    def _judged(
        self, step: float, found: _Stencil, low: Reading, centre: Reading, high: Reading
    ) -> Slope:
        if not (n_changed(low, centre) or n_changed(high, centre)):
            # A way too rare for the runs to take may still depend on it.
            return Slope(0.0, self._rel_error / step, step, Doubt(0))
        if not all(side.is_sound and not _is_strained(side, centre) for side in (low, high)):
            return self._afresh(step)
        error = math.hypot(self._noise(found), found.bias(1), centre.parts @ centre.parts)
        doubts = Doubt.NOT_SMOOTH if self._is_a_stair(step) else Doubt(0)
        return Slope(found.rise / (2 * step), error / (2 * step), step, doubts)

    def _is_a_stair(self, step: float) -> bool:
        """Whether a quarter of the step changes nothing, where the whole of it changes much."""
        changed = lambda h: n_changed(self._pilot(h), self._pilot(0))
        return not (changed(step / 4) or changed(-step / 4)) and changed(step) >= _MANY_CHANGED

    def _afresh(self, step: float) -> Slope:
        """What was learned does not serve a step away, so each side is estimated by itself."""
        probe, each = self._probe, min(self._rel_error * max(self._aim * 2**0.5, 0.5), 0.5)
        low, high = (probe.afresh(self._at(h), each) for h in (-step, step))
        if not (low.n_hits and high.n_hits):
            return Slope(math.nan, math.nan, step, Doubt.UNSURE_NEARBY)
        noise = math.hypot(low.rel_error, high.rel_error)
        logs = float(low.log_value), probe.log_value, float(high.log_value)
        found = _Stencil(logs, noise, math.hypot(noise, 2 * self._rel_error))
        doubts = Doubt(0) if low.reliable and high.reliable else Doubt.UNSURE_NEARBY
        error = math.hypot(noise, found.bias(1))
        return Slope(found.rise / (2 * step), error / (2 * step), step, doubts)


def _is_strained(side: Reading, centre: Reading) -> bool:
    """Whether what a step gains rests on families far heavier than the value's own."""
    gains = np.maximum(side.parts * math.exp(side.log_value - centre.log_value) - centre.parts, 0)
    return bool(gains @ gains > _MOST_STRAIN * gains.sum() * (centre.parts @ centre.parts))
