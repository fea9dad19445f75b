"""One run: every start grows a tree of weighted paths, by splitting and by Russian roulette.

After each leg a particle of weight w gets n w exp(guide) children on average, which share w.
Any guide is therefore unbiased, and the trees are independent of each other.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.branching import kicks
from jaxips.engine.branching.course import (
    CUT_OFF,
    FAILED,
    HIT,
    LAST_TIME,
    RUNNING,
    STOPPED,
    Arrivals,
    Course,
    Walkers,
)
from jaxips.engine.branching.external import ExternalWalkers
from jaxips.engine.branching.lineage import Lineage
from jaxips.engine.branching.traced import TracedWalkers
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.external import ExternalRunner
from jaxips.engine.runners.traced import TracedRunner
from jaxips.model import ModelError

# From places (N, 1 + d), which are the height and then the features, to N logarithms.
Guide = Callable[[np.ndarray], np.ndarray]

_MOST_CHILDREN = 1000  # After one leg. A particle that deserves more splits again after the next.
_QUIET = 0.15  # In children gained or lost by a particle. A leg of the right length gives 0.4.
_SHARE_OF_THE_PAST = 1 / 16  # The length of a leg with no selection. So few lanes idle in one.
_MOST_PLACES_KEPT = 2**24  # Numbers, in the legs of one run.


class Growth(NamedTuple):
    """The options of a run."""

    n_starts: int
    leg: int | None  # The fewest steps between selections. None lets them grow with the time.
    most_steps: float  # Then the particles that are left are given up.
    most_particles: int  # At one time.
    periods: int = 1  # A path that stops goes on, until it has stopped so many times.
    keep_legs: bool = False


class Legs(NamedTuple):
    """The ends of all the legs of a run, and its starts before them."""

    places: np.ndarray
    fates: np.ndarray  # `RUNNING` where a path went on.
    weights: np.ndarray
    steps: np.ndarray
    sources: np.ndarray  # The row at which each leg began; −1 for a start.
    shares: Any = 1.0  # What kicks left of each weight.

    @classmethod
    def joined(cls, parts: list["Legs"]) -> "Legs":
        """Those of all the generations."""
        whole = (x._replace(shares=np.broadcast_to(x.shares, len(x.fates))) for x in parts)
        return cls(*map(np.concatenate, zip(*whole, strict=True)))


@dataclasses.dataclass
class Forest:
    """What a run has found. The arrays (periods, starts) are sums of weights, by family."""

    hits: np.ndarray
    times: np.ndarray  # Weight × time, in steps or by the course's clock.
    heights: np.ndarray  # Weight × the sum of the scores, in a plain run of several periods.
    steps: int = 0
    computed: int = 0  # The steps of idle lanes too.
    n_hits: int = 0
    n_cut_off: int = 0
    n_given_up: int = 0
    largest: int = 0  # The most particles at one time.
    lowest: float = np.inf
    highest: float = -np.inf
    undecided: list[Any] = dataclasses.field(default_factory=list)  # Places and weights.
    legs: list[Legs] = dataclasses.field(default_factory=list)
    lineage: Lineage | None = None
    lengths: np.ndarray | None = None  # Weight × steps, beside the heights.
    failed: float = 0.0  # The weight of the paths that failed, in a run with kicks.


@dataclasses.dataclass
class _Particles:
    """Those that are about to make a leg."""

    parents: np.ndarray
    families: np.ndarray
    periods: np.ndarray
    weights: np.ndarray
    clocks: Any = None
    n_kept: int = 0  # The legs kept before those of the parents.

    def with_twins(self) -> "_Particles":
        """Each twice. Their legs will share the weight."""
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **jax.tree.map(lambda x: x.repeat(2), arrays))


@dataclasses.dataclass
class _Pace:
    """The times of the next leg, and of the next selection."""

    leg: float
    begin: int = 0
    end: int = 0
    due: int = 0

    def plan(self, expected: np.ndarray, growth: Growth) -> None:
        """Lengthen the legs while selection changes little, as when paths linger in a well.

        Paths that make many periods keep leaving their well, and a long leg would miss that.
        """
        if (shortest := growth.leg) is None:
            self.leg = max(self.due * _SHARE_OF_THE_PAST, 1)
        elif self.due and growth.periods == 1:
            change = np.minimum(np.abs(expected - 1), 1).mean()
            self.leg = max(self.leg * math.exp(_QUIET - change), shortest)
        self.due = min(self.due + int(self.leg), LAST_TIME)


def grow(
    runner: Runner, key: jax.Array, course: Course, guide: Guide | None, growth: Growth
) -> Forest:
    """Make one run, or resume it. With no guide it is plain simulation."""
    runner.claim(key, {"method": "branching"} | growth._asdict())
    n, words = growth.n_starts, np.asarray(jax.random.key_data(key)).tolist()
    walkers = _walkers(runner, course)
    if saved := walkers.load():
        forest, particles, pace = saved["forest"], saved["particles"], saved["pace"]
        runner.meter.count(forest.steps)
    else:
        forest = Forest(*np.zeros((3, growth.periods, n)))
        forest.lineage, pace = Lineage() if course.record else None, _Pace(growth.leg or 1)
        particles = _Particles(np.arange(n), np.arange(n), np.zeros(n, int), np.full(n, 1 / n))
        if growth.periods > 1 and growth.leg is None:
            forest.lengths = np.zeros_like(forest.heights)
        walkers.save({"forest": forest, "particles": particles, "pace": pace}, over=False)
    while len(particles.parents):
        begin, end, before = pace.begin, pace.end, forest.steps
        particles = particles.with_twins() if course.has_twins(end) else particles
        arrivals = walkers.advance(begin, end, [*words, end, 0], particles.parents)
        shares = np.ones(len(particles.parents))
        if course.has_twins(end):
            shares = kicks.shares(arrivals.excess, max(end - begin, 1))
            particles.weights = particles.weights * shares
        arrivals, places = _placed(course, arrivals, begin, walkers.case)
        alive = _account(forest, particles, arrivals, places, shares, growth, end)
        expected = alive * (shares if end != pace.due else 1.0)  # Or twins would multiply.
        if end == pace.due:
            if guide is not None:
                wanted = np.minimum(n * particles.weights * np.exp(guide(places)), _MOST_CHILDREN)
                expected *= wanted
                expected *= growth.most_particles / max(expected.sum(), growth.most_particles)
            pace.plan(expected, growth)
        # A record is taken at the end of a leg, so a recorded run has legs of one step.
        pace.begin, pace.end = end, end + 1 if course.record else pace.due
        rng = np.random.default_rng([*words, end, 1])
        particles = _branch(rng, particles, expected, arrivals.clock)
        forest.computed = walkers.computed
        runner.meter.count(forest.steps - before)
        progress = {"forest": forest, "particles": particles, "pace": pace}
        walkers.save(progress, over=not len(particles.parents))
    return forest


def _walkers(runner: Runner, course: Course) -> Walkers:
    if isinstance(runner, ExternalRunner):
        return ExternalWalkers(runner.model, course, runner.workers, runner.folder)
    assert isinstance(runner, TracedRunner)
    looks = course.stop, course.importance, course.clock, course.record
    runner.currency.check(runner.model, *looks)
    return TracedWalkers(runner.model, course, runner.mesh, runner.folder)


def _placed(
    course: Course, arrivals: Arrivals, began: int, case: dict[str, Any]
) -> tuple[Arrivals, np.ndarray]:
    """And where they are, for the guide. A NaN is an error, unless a kick may have led to it."""
    values = arrivals.score if arrivals.importance is None else arrivals.importance
    failed = (arrivals.fate == FAILED) | np.isnan(values)
    if failed.any() and not course.kicks:
        times = began + arrivals.steps[failed]
        first = times.min()
        error = ModelError(
            f"{(times == first).sum()} particles have NaN in their score or importance at time "
            f"{first}, after {f'step {first - 1}' if first else 'the start'}. Look there for the "
            "logarithm or root of a negative number, a division by zero, or an overflow."
        )
        vars(error).update(case)
        raise error
    places = np.column_stack([course.height(values), arrivals.features])
    return arrivals._replace(fate=np.where(failed, FAILED, arrivals.fate)), places


def _account(
    forest: Forest,
    particles: _Particles,
    arrivals: Arrivals,
    places: np.ndarray,
    shares: np.ndarray,
    growth: Growth,
    time: int,
) -> np.ndarray:
    """Add a generation to the sums, and return which of its particles go on."""
    fate, weights = arrivals.fate, particles.weights
    hit, cut_off = fate == HIT, fate == CUT_OFF
    slots = particles.periods * growth.n_starts + particles.families
    np.add.at(forest.hits.reshape(-1), slots[hit], weights[hit])
    if time:
        lasted = arrivals.steps if arrivals.clock is None else arrivals.clock - particles.clocks
        lasted = np.where(fate == FAILED, 0, lasted)
        if not (lasted >= 0).all():
            raise ModelError(
                f"clock went back, or gave NaN: one leg lasted {lasted.min()}. It must return the "
                "time since the start, which the step adds to and never resets."
            )
        np.add.at(forest.times.reshape(-1), slots, weights * lasted)
        if forest.lengths is not None:
            np.add.at(forest.lengths.reshape(-1), slots, weights * arrivals.steps)
            with np.errstate(invalid="ignore"):
                np.add.at(forest.heights.reshape(-1), slots, weights * arrivals.area)
    forest.failed += float(weights[fate == FAILED].sum())
    forest.steps += int(arrivals.steps.sum(dtype=np.int64))
    forest.n_hits += int(np.count_nonzero(hit))
    forest.n_cut_off += int(np.count_nonzero(cut_off))
    forest.largest = max(forest.largest, len(fate))
    forest.lowest = float(np.fmin.reduce(arrivals.score, initial=forest.lowest))
    forest.highest = float(np.fmax.reduce(arrivals.score, initial=forest.highest))

    particles.periods = particles.periods + (fate == STOPPED)
    alive = (fate == RUNNING) | ((fate == STOPPED) & (particles.periods < growth.periods))
    if growth.keep_legs and particles.n_kept * places.shape[1] < _MOST_PLACES_KEPT:
        sources = particles.parents + particles.n_kept if forest.legs else np.full(len(fate), -1)
        particles.n_kept += len(forest.legs[-1].fates) if forest.legs else 0
        fates = np.select([alive, fate == FAILED], [RUNNING, STOPPED], fate).astype(np.int8)
        forest.legs.append(Legs(places, fates, weights, np.array(arrivals.steps), sources, shares))
    if forest.lineage:
        forest.lineage.add(arrivals.record, particles.parents, hit, weights)
    if forest.steps >= growth.most_steps:
        forest.n_given_up = int(alive.sum())
        cut_off, alive = cut_off | alive, np.zeros_like(alive)
    if cut_off.any():
        forest.undecided.append((places[cut_off], weights[cut_off]))
    return alive


def _branch(rng: Any, particles: _Particles, expected: np.ndarray, clocks: Any) -> _Particles:
    """Draw the children, systematically within each family and independently between them."""
    families = particles.families
    ranks, ends = np.zeros(len(families), int), np.zeros(len(families) + 1)
    (families[1:] != families[:-1]).cumsum(out=ranks[1:])
    expected.cumsum(out=ends[1:])
    offsets = rng.random(ranks[-1] + 1)[ranks]
    counts = (ends[1:] + offsets).astype(int) - (ends[:-1] + offsets).astype(int)
    parents = np.arange(len(families)).repeat(counts)
    return _Particles(
        parents,
        families[parents],
        particles.periods[parents],
        particles.weights[parents] / expected[parents],
        None if clocks is None else clocks[parents].astype(float),
        particles.n_kept,
    )
