"""The legs of an `ExternalModel`. Each is one step of a wrapper, so it runs whole on a worker."""

import dataclasses
import functools
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.branching import kicks
from jaxips.engine.branching.course import (
    FAILED,
    FILE,
    MOST_FEATURES,
    ONE,
    RUNNING,
    Arrivals,
    Course,
    Mark,
    before_the_start,
)
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.checkpoints.sealed import read_pickle, write_pickles
from jaxips.engine.external import packing, restart
from jaxips.engine.external.pieces import Piece, read_piece
from jaxips.engine.external.population import Population
from jaxips.engine.external.work import Task
from jaxips.engine.external.workers import Serial
from jaxips.engine.generator.fed import FedGenerator
from jaxips.engine.generator.layout import is_regular
from jaxips.engine.generator.rows import Feed, move_batch
from jaxips.engine.generator.steered import steerable
from jaxips.engine.generator.tape import Tape, places_of
from jaxips.model import ExternalModel, ModelError
from jaxips.potentials.steering import width

# Workers write every leg as they finish it, so the driver's own progress can wait this long.
_SECONDS_BETWEEN_SAVES = 1.0
_NEVER = -2
_places_of = functools.lru_cache(8)(places_of)


def _call(name: str, t: int, function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except Exception as error:
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"Within that leg, {name} failed at t = {t}. {cause}") from error


def _numbers(name: str, value: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size != np.prod(shape):
        raise ValueError(
            f"{name} must return one real number for each particle, but returned shape "
            f"{array.shape} of {array.dtype}. Reduce it, with a norm or a sum for example."
        )
    return array.reshape(shape).astype(float)


def _features(state: Any, *batch: int) -> np.ndarray:
    """The numbers in a state, or in each of a batch, padded. One with too many has none."""
    leaves = [state]
    if not isinstance(state, int | float | np.ndarray):
        leaves = jax.tree.leaves([getattr(x, "__dict__", x) for x in jax.tree.leaves(state)])
    arrays = [np.asarray(x) for x in leaves if isinstance(x, int | float | np.generic | np.ndarray)]
    arrays = [x.reshape(*batch, -1) for x in arrays if x.dtype.kind in "biuf" and x.size]
    padded, size = np.zeros((*batch, MOST_FEATURES)), sum(x.shape[-1] for x in arrays)
    if 0 < size <= MOST_FEATURES:
        padded[..., :size] = np.concatenate(arrays, -1)
    return padded


class _Walker(NamedTuple):
    """The user's state at the end of a leg, and the times that the leg was given."""

    state: Any
    mark: Mark
    begin: Any
    end: Any


@dataclasses.dataclass(frozen=True)
class _Legs:
    """The functions of the chain of legs. Its step t goes on to time t + 1 from the last leg."""

    model: ExternalModel
    course: Course

    def _inside(self, state: Any, t: int) -> bool:
        inside = np.asarray(_call(self.course.stop_name, t, self.course.stop, state, t))
        self.course.refuse_stop(inside)
        return bool(inside.item())

    def _judge(self, state: Any, before: Mark, t: int) -> Mark:
        score = _call("score", t, self.model.score, state, t, *self.model.args)
        score = score if isinstance(score, float | int) else _numbers("score", score)
        return self.course.judge(float(score), self._inside(state, t), before, t, ONE)

    def _move(self, rng: Any, state: Any, t: int) -> Any:
        moved = _call("step", t, self.model.step, rng, state, t, *self.model.args)
        if moved is None and state is not None:
            raise TypeError("step returned None. Return the state, even if it changed in place.")
        return moved

    def _dues(self, rng: Any, times: range, n: int) -> np.ndarray:
        """When each of n particles is kicked. The twins are those at odd places in the run."""
        if not self.course.kicks:
            return np.zeros(n, int)
        (first,) = rng.bit_generator.seed_seq.spawn_key
        return np.where((first + np.arange(n)) % 2, rng.choice(times, n), _NEVER)

    def _feed(self, rng: Any, mark: Mark, t: int, dues: np.ndarray) -> tuple[Feed | None, Mark]:
        """The numbers for the step from time t, or the start if that is −1; and their mark."""
        if not self.course.has_twins(t + 1):
            return None, mark
        sites = getattr(self.course.kicks, "step" if t >= 0 else "init")
        z = rng.standard_normal((len(dues), width(sites)))
        z = kicks.kicked(z, rng.random((len(dues), 2)), dues == t, np)
        excess = mark.excess + kicks.excess(z, np).reshape(np.shape(mark.fate))
        return Feed(_places_of(sites), z, not is_regular(sites)), mark._replace(excess=excess)

    def _next(self, rng: Any, state: Any, mark: Mark, t: int, dues: np.ndarray) -> tuple[Any, Mark]:
        """The state and the mark of time t + 1."""
        feed, mark = self._feed(rng, mark, t, dues)
        rng = FedGenerator(rng.bit_generator, Tape(feed.places, feed.z[0], None)) if feed else rng
        try:
            moved = self._move(rng, state, t) if t >= 0 else self.model.init(rng, *self.model.args)
            return moved, self._judge(moved, mark, t + 1)
        except ModelError:
            if not self.course.kicks:
                raise
            return state, mark._replace(fate=FAILED, steps=mark.steps + 1)

    def init(self, rng: Any, *size: int) -> _Walker:
        dues = self._dues(rng, range(-1, 0), 1)
        mark = Mark._make(x.item() for x in before_the_start((), np))
        return _Walker(*self._next(rng, None, mark, -1, dues), 0, 0)

    def step(self, rng: Any, walker: _Walker, last: int) -> _Walker:
        state, mark, times = walker.state, walker.mark.anew(ONE), range(walker.end, last + 1)
        dues = self._dues(rng, times, 1)
        for t in times:
            state, mark = self._next(rng, state, mark, t, dues)
            if mark.fate != RUNNING:
                break
        return _Walker(state, mark, walker.end, last + 1)

    def score(self, walker: _Walker, end: int) -> Any:
        return np.nan_to_num(walker.mark.score) if self.course.kicks else walker.mark.score

    def look(self, walker: _Walker, end: int) -> Arrivals:
        state, mark, course = walker.state, walker.mark, self.course
        t = int(walker.begin + mark.steps)
        importance = clock = record = None
        if course.importance:
            value = _call("importance", t, course.importance, state, t)
            importance = _numbers("importance", value)
        if course.clock:
            clock = _numbers("clock", _call("clock", t, course.clock, state))
        if course.record:
            record = _call("record", t, course.record, state, t)
        return Arrivals(*mark[:3], importance, clock, _features(state), record, *mark[5:])


class _BatchedLegs(_Legs):
    """Each step is given only the particles that are still running."""

    def of_batch(self, walker: _Walker, end: int, n: int) -> Any:
        if self.course.importance or self.course.clock or self.course.record:
            return NotImplemented
        features = _features(walker.state, n)
        return Arrivals(*walker.mark[:3], None, None, features, None, *walker.mark[5:])

    def _judge(self, state: Any, before: Mark, t: int) -> Mark:
        score = _call("score", t, self.model.score, state, t, *self.model.args)
        leaves, structure = jax.tree.flatten(state)
        each = (jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True))
        inside = np.array([self._inside(one, t) for one in each])
        return self.course.judge(_numbers("score", score, inside.shape), inside, before, t, np)

    def _rows(self, name: str, state: Any, n: int) -> Any:
        def checked(leaf: Any) -> np.ndarray:
            array = np.full(n, leaf) if name == "init" and not np.ndim(leaf) else np.asarray(leaf)
            if array.shape[:1] != (n,):
                raise ValueError(
                    f"With batched=True, {name} must return arrays with a first axis of the {n} "
                    f"particles, but one has shape {array.shape}."
                )
            return array

        return jax.tree.map(checked, state)

    def _next(self, rng: Any, state: Any, mark: Mark, t: int, dues: np.ndarray) -> tuple[Any, Mark]:
        def move(rng: Any, state: Any, rows: np.ndarray) -> Any:
            if t < 0:
                state = self.model.init(rng, len(rows), *self.model.args)
                return self._rows("init", state, len(rows))
            return self._rows("step", self._move(rng, state, t), len(rows))

        feed, mark = self._feed(rng, mark, t, dues)
        try:
            seeds = rng.bit_generator.seed_seq.spawn
            moved = move_batch(move, feed, state, seeds)[0] if feed else move(rng, state, dues)
            return moved, self._judge(moved, mark, t + 1)
        except ModelError:
            if not self.course.kicks or t < 0:
                raise
            return state, mark._replace(fate=0 * mark.fate + FAILED, steps=mark.steps + 1)

    def init(self, rng: Any, *size: int) -> _Walker:
        dues = self._dues(rng, range(-1, 0), *size)
        return _Walker(*self._next(rng, None, before_the_start(size, np), -1, dues), 0, 0)

    def step(self, rng: Any, walker: _Walker, last: int) -> _Walker:
        state, mark = walker.state, walker.mark.anew(np)
        rows, ended = np.arange(len(mark.fate)), []
        pick = lambda tree, which: jax.tree.map(lambda x: x[which], tree)
        dues = self._dues(rng, times := range(int(walker.end[0]), last + 1), len(rows))
        for t in times:
            state, mark = self._next(rng, state, mark, t, dues[rows])
            if not (runs := mark.fate == RUNNING).all():
                ended.append(pick((rows, state, mark), ~runs))
                rows, state, mark = pick((rows, state, mark), runs)
            if not len(rows):
                break
        rows, state, mark = packing.concatenate("the state", [*ended, (rows, state, mark)])
        state, mark = pick((state, mark), np.argsort(rows))
        return _Walker(state, mark, walker.end, np.full_like(walker.end, last + 1))


class ExternalWalkers:
    """The states stay where the workers keep them."""

    def __init__(
        self, model: ExternalModel, course: Course, workers: Serial, folder: Path | None
    ) -> None:
        model = steerable(model) if course.kicks else model
        legs = (_BatchedLegs if model.batched else _Legs)(model, course)
        functions: Any = {"init": legs.init, "step": legs.step, "score": legs.score}
        chain = dataclasses.replace(model, **functions, n_steps=course.cap, args=())
        self._task, self._workers = Task(chain, None, legs.look, uuid.uuid4().hex), workers
        self._folder, self._saved_at = folder, -np.inf
        self._pieces: list[Piece] = []
        self.case: dict[str, Any] = {}
        self.computed = 0

    def advance(self, begin: int, end: int, entropy: list[int], parents: np.ndarray) -> Arrivals:
        journal = Journal(self._folder) if self._folder else None
        population = Population(
            self._task, len(parents), self._workers, journal, watches_clones=False
        )
        population.pieces = self._pieces
        try:
            arrivals = Arrivals(*population.advance(end, entropy, parents, True).records)
        except ModelError as error:
            if isinstance(error.state, _Walker):
                error.state, error.time = error.state.state, begin
                error.add_note(
                    f"That is the first step of a leg from time {begin} to {end}. Go on with the "
                    "same generator for the others."
                )
            raise
        self._pieces = population.pieces
        self.computed += int(arrivals.steps.sum())
        return arrivals

    def load(self) -> dict[str, Any] | None:
        if not (self._folder and (self._folder / FILE).exists()):
            return None
        progress, names, token, self.computed = read_pickle(self._folder / FILE)
        self._task = dataclasses.replace(self._task, token=token)
        self._pieces = [read_piece(self._folder / name) for name in names]
        return progress

    def save(self, progress: dict[str, Any], over: bool) -> None:
        if self._folder:
            if not over and time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
                return
            names = [] if over else [piece.states.name for piece in self._pieces]
            content = progress, names, self._task.token, self.computed
            write_pickles(self._folder / FILE, packing.freeze("The record", content))
            for file in self._folder.glob("states-*.pickle"):
                if file.name not in names:
                    file.unlink(missing_ok=True)
            self._saved_at = time.monotonic()
        files = [file for piece in self._pieces for file in piece.report.files]
        restart.keep_only(files, self._task.token)
        if over:
            restart.remove(files, [], self._task.token)
