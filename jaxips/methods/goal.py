"""What `quantile` is asked for, and the events that it aims at on the way."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxips.methods.event import Event
from jaxips.model import float_bits
from jaxips.results.run import Run
from jaxips.results.tail import Tail

# A scout sees only the ways to its own event, so that must hold the event at the quantile. It is
# aimed this many times likelier, which the error of a pilot seldom undoes.
_LIKELIER = 1.8
_FEWEST_IN_SIGHT = 8  # Particles beyond a level that is aimed at. With fewer, it may be a fluke.
_ROUNDING, _ROUNDING_OF_A_STEP = 32, 1  # In last places: well beyond what the judge calls rounding.


class Span(NamedTuple):
    """One value of the height, as start <= height < end."""

    start: float
    end: float


@dataclasses.dataclass(frozen=True)
class Goal:
    """The least height that is exceeded with at most `probability`, which is a half or less."""

    probability: float
    sign: int  # A height is the score times this.
    n_steps: int

    @property
    def log_probability(self) -> float:
        """Of the quantile."""
        return math.log(self.probability)

    @property
    def log_aim(self) -> float:
        """The log probability of the event to aim at."""
        return math.log(min(_LIKELIER * self.probability, (1 + self.probability) / 2))

    def tail_of(self, run: Run) -> Tail:
        """The weighted tail of one run."""
        return Tail(self.sign * np.asarray(run.scores), run.log_weights)

    def aim(self, tail: Tail) -> Span:
        """The height to aim at next. It is one that was seen, so that the event is possible."""
        return self.span(tail, tail.level_in_sight(self.log_aim, _FEWEST_IN_SIGHT))

    def span(self, tail: Tail, height: float) -> Span:
        """The heights that stand for the same value as this one, which a particle has."""
        places = _ROUNDING + _ROUNDING_OF_A_STEP * self.n_steps
        reach = places * (_next(abs(height)) - abs(height))
        within = lambda gap: tail.count(height - gap) - tail.count(height + gap)
        # A value that many take, in several roundings, has nobody else near it.
        if math.isfinite(height) and 1 < within(reach / 2) == within(4 * reach):
            return Span(height - reach, height + reach)
        return Span(height, _next(height))

    def event(self, height: float) -> Event:
        """That of being at least so high."""
        return Event(height, math.inf) if self.sign > 0 else Event(-math.inf, _next(-height))


def _next(x: float) -> float:
    """The next number that a score can be. XLA takes those below `tiny` for zero."""
    kind: Any = np.finfo(f"float{float_bits()}")
    after = np.nextafter(kind.dtype.type(x), kind.dtype.type(np.inf))
    return float(kind.tiny if abs(after) < kind.tiny else after)
