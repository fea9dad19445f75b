"""What ends a path, what a leg of it reports, and what moves particles of either kind."""

import math
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxips.potentials.steering import Draws, width
from jaxips.pytree import pytree, static
from jaxips.results.cells import heights

RUNNING, HIT, STOPPED, CUT_OFF, FAILED = range(5)
MOST_FEATURES = 32  # A state with more numbers than this is known by its score alone.
FILE = "forest.pickle"  # In the checkpoint of a run.
LAST_TIME = 2**31 - 2  # Times are int32.
# NumPy's functions for one particle in Python's numbers, which compute and pickle far faster.
ONE = types.SimpleNamespace(
    where=lambda holds, one, other: one if holds else other,
    maximum=max,
    logical_not=operator.not_,
    isnan=math.isnan,
    asarray=lambda x, dtype: x,
    zeros_like=lambda x, dtype=int: dtype(0),
)


@pytree
class Course:
    """The question: does above <= score < below hold before `stop` does?

    With `entries`, a path stops only on entering the set `stop` for that many times.
    """

    above: Any
    below: Any
    cap: Any  # The time at which a path is cut off.
    entries: Any
    stop: Callable[..., Any] = static()
    stay: Any = 0  # If not 0, being in the set at a multiple of this time counts as an entry.
    stop_name: str = static(default="stop")  # As the user knows it.
    importance: Callable[..., Any] | None = static(default=None)
    clock: Callable[..., Any] | None = static(default=None)
    record: Callable[..., Any] | None = static(default=None)
    kicks: Draws | None = static(default=None)  # The model's draws, if particles get kicked twins.

    def has_twins(self, end: int) -> bool:
        """Whether every second particle is kicked in a leg that ends then."""
        return bool(self.kicks and width(self.kicks.step if end else self.kicks.init))

    def judge(self, score: Any, inside: Any, before: "Mark", t: Any, xp: Any) -> "Mark":
        """The mark of particles that have got to time t, in NumPy, `jax.numpy` or `ONE`."""
        is_due = (self.stay > 0) & (t > 0) & (t % xp.maximum(self.stay, 1) == 0)
        anew = xp.logical_not(before.inside) | is_due
        entries = xp.where(inside & anew, before.entries + 1, before.entries)
        stops = inside if self.entries is None else entries >= self.entries
        fate = xp.where(stops, STOPPED, xp.where(t >= self.cap, CUT_OFF, RUNNING))
        hits = (score >= self.above) & ((score < self.below) | (self.below == np.inf))
        fate = xp.where(xp.isnan(score), FAILED, xp.where(hits, HIT, fate))
        entries = xp.where(stops, 0, entries)
        area, steps = before.area + xp.asarray(score, float), before.steps + 1
        return Mark(xp.asarray(fate, np.int32), steps, score, inside, entries, area, before.excess)

    def height(self, values: np.ndarray) -> np.ndarray:
        """Importances, or else scores, turned so that higher is nearer to the event."""
        return values if self.importance else heights(values, self.above, self.below)

    def refuse_stop(self, stops: Any) -> None:
        """Refuse what `stop` returned for one particle, unless it is one boolean."""
        if stops.size != 1 or stops.dtype != bool:
            raise TypeError(
                f"{self.stop_name} must return one boolean for one particle, but returned shape "
                f"{stops.shape} of {stops.dtype}. Write a comparison, and reduce it with .any() "
                "or .all()."
            )


class Mark(NamedTuple):
    """What travels with a state."""

    fate: Any
    steps: Any  # Those of the present leg.
    score: Any
    inside: Any  # Whether `stop` holds.
    entries: Any  # Since the path last stopped.
    area: Any = 0.0  # The sum of the scores in the present leg,
    excess: Any = 0.0  # and that of `kicks.excess`.

    def anew(self, xp: Any) -> "Mark":
        """The mark with which the next leg begins."""
        zero = xp.zeros_like(self.score, float)
        return self._replace(steps=xp.zeros_like(self.steps), area=zero, excess=zero)


def before_the_start(shape: tuple[int, ...], xp: Any) -> Mark:
    """The mark from which time 0 is judged. A start inside the set is no entry into it."""
    zero, nothing = xp.zeros(shape, np.int32), xp.zeros(shape, float)
    return Mark(zero, zero - 1, nothing, xp.ones(shape, bool), zero, nothing, nothing)


class Arrivals(NamedTuple):
    """The particles at the end of a leg, as NumPy arrays with a first axis of particles."""

    fate: Any
    steps: Any
    score: Any
    importance: Any
    clock: Any
    features: Any  # The numbers in the state, (N, d).
    record: Any
    area: Any = None
    excess: Any = None


class Walkers(Protocol):
    """The states of one run, wherever they are."""

    case: dict[str, Any]  # The members of `ModelError` for a particle that has just failed.
    computed: int  # The steps that were computed here, those of idle lanes included.

    def advance(self, begin: int, end: int, entropy: list[int], parents: np.ndarray) -> Arrivals:
        """Run a leg between two times from each parent, or for time 0 draw as many starts."""

    def load(self) -> dict[str, Any] | None:
        """Go back to the last checkpoint, if there is one, and return what was saved with it."""

    def save(self, progress: dict[str, Any], over: bool) -> None:
        """Keep the states and `progress` if it is time to. Once it is `over`, drop the states."""
