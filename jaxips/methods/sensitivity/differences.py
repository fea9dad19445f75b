"""The slope of log(value) along one direction, by a central difference of the same runs.

It needs no derivative of the model, so it serves laws, comparisons and external simulators.
Pilots choose the step, and fresh runs give the slope.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxips.methods.sensitivity.probe import Probe
from jaxips.methods.sensitivity.readings import Reading, Stencil, is_strained, n_changed, paired
from jaxips.model import ModelError
from jaxips.results.estimate import REPEATS_FOR_SPREAD
from jaxips.results.reliability import Doubt

_AIM = 1.2  # The noise of a slope falls with the change over its step, and its bias grows.
# A sample cut close stops just where it has met no heavy weight. So it is doubled, as long as all
# the derivatives together take no more than this many times the steps of the value.
_CHEAP = 1.25
# Beyond this many times those steps, and so many steps, a slope settles for a larger error.
_DEAR, _MANY_STEPS, _ROUGHEST = 1.6, 1e4, 1.6
_PILOT_FAMILIES = 30  # That change, at the step that is aimed for. They give its change to 20%.
_FAMILIES = 100  # The fewest effective ones behind a slope.
_MOST_TRIES, _MOST_SHRINKS = 16, 4
_FASTEST = 16  # The factor by which one try moves the step.
# If so many families change over a step, some must over a quarter of it, but for one time in 3,000.
_MANY_CHANGED = 32
_UNSEEN = 0.25  # Of `rel_error`. At 5%, it is the share of the event that a sound plan may miss.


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


def aim_of(log_chance: float, rel_error: float) -> float:
    """The change of the log value over a step. Its bias, which goes as the square, stays small."""
    return min(_AIM, max(abs(log_chance) / 4, 0.01)) * min(1, math.sqrt(rel_error / 0.05))


def size_for(probe: Probe, families: float) -> int:
    """The particles of a run with about so many effective families. Each size compiles."""
    stride = 1 if probe.runner.costly else 2
    wanted = stride * round(math.log2(families * (probe.variance + 1)) / stride)
    return 2 ** min(wanted, int(math.log2(probe.most_particles)))


class Difference:
    """The slope along one line, to `rel_error` as far as its `share` of the budget allows."""

    def __init__(self, probe: Probe, line: Line, rel_error: float, share: float) -> None:
        self._probe, self._line, self._rel_error = probe, line, rel_error
        self._aim = aim_of(probe.log_chance, rel_error)
        self._end = probe.steps + share * (probe.budget - probe.steps)
        self._cheap = share * max(_CHEAP * probe.value_steps - probe.steps, 0)
        self._dear = probe.steps + max(_DEAR * probe.value_steps, _MANY_STEPS)
        self._most = 2 * (probe.variance + 1) / (rel_error**2 * min(self._aim, 1))  # Particles.
        self._size = self._pilot_size = size_for(probe, _PILOT_FAMILIES / self._aim)
        while self._most > probe.most_runs * self._size and 4 * self._size <= probe.most_particles:
            self._size *= 4
        fewest = REPEATS_FOR_SPREAD if probe.is_small(self._size) else 1
        self._fewest = max(round(self._most / self._size / 12), fewest)
        self._first = 1  # The first run that has had no say in the step.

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
        return self._probe.read(self._at(step), self._pilot_size, range(1))

    def _try(self, step: float) -> Stencil | None:
        """The pilots either side; None if the model fails there."""
        centre = self._pilot(0)
        try:
            high = self._pilot(step)
            is_idle = step > self._line.near and not n_changed(high, centre)
            return paired(centre if is_idle else self._pilot(-step), centre, high)
        except ModelError:
            return None

    def _ends_at_zero(self, step: float) -> bool:
        """Whether the step crosses zero, beyond which the parameter does nothing, as a chance does.

        That kink can cancel the curve on the other side, and so look straight.
        """
        zero = 2 * self._line.near
        try:
            return step > zero and not n_changed(self._pilot(-step), self._pilot(-zero))
        except ModelError:
            return True

    def _search(self) -> tuple[float, Doubt]:
        """A step that changes the log value by about the aim, or else the best that there is."""
        line, aim, short, long, fails = self._line, self._aim, 0.0, math.inf, False
        step = max(line.guess, line.least)
        for _ in range(_MOST_TRIES):
            found = self._try(step)
            change = found.change if found else math.inf
            if found and max(aim / 3, 2.5 * found.noise) <= change <= 2 * aim:
                step *= aim / change
                is_straight = found.bend < change / 2 and not self._ends_at_zero(step)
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

    def _read(self, step: float, n: int) -> tuple[Reading, Reading, Reading]:
        numbers = range(self._first, self._first + n)
        read = lambda h: self._probe.read(self._at(h), self._size, numbers)
        return read(-step), read(0), read(step)

    def _wanted(self, found: Stencil, n: int) -> int:
        """The runs to make on each side, given what n of them found."""
        probe, steps = self._probe, 3 * self._size * self._probe.cost
        goal = self._rel_error * max(abs(found.rise), self._aim / 2)
        needed = n * (found.noise / goal) ** 2
        needed = np.clip(n + (self._dear - probe.steps) // steps, needed / _ROUGHEST**2, needed)
        needed = max(needed, _FAMILIES * (probe.variance + 1) / self._size)
        needed = min(max(needed, min(2 * needed, self._cheap / steps)), self._most / self._size)
        return max(min(math.ceil(needed), n + int((self._end - probe.steps) // steps)), n)

    def _noise(self, found: Stencil) -> float:
        """Ways that are too slight for the runs to take may change too."""
        return math.hypot(found.noise, _UNSEEN * self._rel_error * self._aim)

    def _straightened(self, step: float) -> tuple[float, float]:
        """A step whose bias is within the noise to come; and the ratio of the two."""
        n, excess = self._fewest, 0.0
        for _ in range(_MOST_SHRINKS + 1):
            if excess:
                step *= min(max(excess**-0.5, 0.25), 0.7)
            found, excess = paired(*self._read(step, n)), math.inf
            if math.isfinite(found.change):
                noise = self._noise(found) * math.sqrt(n / self._wanted(found, n))
                excess = found.bias(2) / noise
            if excess <= 1:
                break
            self._first += n
        return step, excess

    def _measure(self, step: float) -> Slope:
        step, excess = self._straightened(step)
        if excess > 2:
            return Slope(math.nan, math.nan, step, Doubt.NOT_SMOOTH)
        for h in (step, step / 2):  # Nearer by, what was learned serves better.
            n = self._fewest
            for _ in range(2):
                n = self._wanted(paired(*self._read(h, n)), n)
            for more in (n, 2 * n):  # As for a value, more runs may lift a doubt.
                low, centre, high = self._read(h, more)
                if all(side.is_sound and not is_strained(side, centre) for side in (low, high)):
                    return self._of(h, more)
        return between(self._probe, self._line, step, self._rel_error)

    def _of(self, step: float, n: int) -> Slope:
        low, centre, high = self._read(step, n)
        if not (n_changed(low, centre) or n_changed(high, centre)):
            return Slope(0.0, self._rel_error / step, step, Doubt(0))
        found, one_more = paired(low, centre, high), centre.shares @ centre.shares
        error = math.hypot(self._noise(found), found.bias(1), one_more * min(self._aim, 1))
        doubts = Doubt.NOT_SMOOTH if self._is_a_stair(step, n) else Doubt(0)
        return Slope(found.rise / (2 * step), error / (2 * step), step, doubts)

    def _is_a_stair(self, step: float, n: int) -> bool:
        """Whether a quarter of the step changes nothing, where the whole of it changes much."""
        if any(n_changed(self._pilot(h), self._pilot(0)) for h in (step / 4, -step / 4)):
            return False
        changed = lambda low, centre, high: n_changed(low, centre) + n_changed(high, centre)
        is_felt = changed(*self._read(step, n)) >= _MANY_CHANGED
        return is_felt and not changed(*self._read(step / 4, n))


def between(probe: Probe, line: Line, step: float, rel_error: float) -> Slope:
    """The slope where what was learned does not serve a step away, so each side is estimated."""
    each = min(rel_error * max(aim_of(probe.log_chance, rel_error), 0.5), 0.5)
    sides = (probe.parameters.vector + h * line.direction for h in (-step, step))
    low, high = (probe.afresh(side, each) for side in sides)
    if low is None or high is None or not (low.n_hits and high.n_hits):
        return Slope(math.nan, math.nan, step, Doubt.UNSURE_NEARBY)
    noise = math.hypot(low.rel_error, high.rel_error)
    logs = float(low.log_value), probe.log_value, float(high.log_value)
    found = Stencil(logs, noise, math.hypot(noise, 2 * rel_error))
    doubts = Doubt(0) if low.reliable and high.reliable else Doubt.UNSURE_NEARBY
    error = math.hypot(noise, found.bias(1))
    return Slope(found.rise / (2 * step), error / (2 * step), step, doubts)
