"""What a worker does: move some particles by one step, and report on them."""

import dataclasses
import pickle
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from jaxips.engine.external import leash, packing, restart
from jaxips.engine.external.cases import Case, case_of
from jaxips.engine.external.packing import Stacked, States
from jaxips.engine.external.pieces import Piece, Report, fetch, write_piece
from jaxips.engine.external.seeds import Seed, seeds
from jaxips.engine.generator.rows import Feed, move_batch
from jaxips.engine.generator.steered import Steering
from jaxips.model import ExternalModel, ModelError


@runtime_checkable
class SeesBatches(Protocol):
    """A record, or the owner of a `look`, that can spare a batch its call for each particle."""

    def of_batch(self, states: Any, t: int, n: int) -> Any:
        """The stacked results for n particles, or NotImplemented if each needs its call."""


@dataclasses.dataclass(frozen=True)
class Task:
    """What is the same throughout a run."""

    model: ExternalModel
    look: Callable[..., Any] | None  # The potential's, if it needs the states.
    record: Callable[..., Any] | None
    token: str  # Names the run's restart files.
    trace: Path | None = None  # Where to note each call beforehand, in case the process dies.
    steering: Steering | None = None
    gives_up: bool = False  # Whether the caller itself deals with a dead worker.

    @property
    def functions(self) -> tuple[Any, ...]:
        """All of the user's code that a worker runs for it."""
        return self.model, self.look, self.record


@dataclasses.dataclass(frozen=True)
class Order:
    """A request for the particles start … stop − 1 of time t."""

    t: int
    start: int
    stop: int
    entropy: list[int]  # The words of this time's key.
    rows: list[np.ndarray]  # For each source of parents, the row of each child's parent.
    parent_scores: list[np.ndarray]  # The scores that those parents were selected by.
    recording: bool
    n_watched: int  # Particles below this index get a checksum.
    file: Path | None  # Where a checkpoint keeps the piece.
    feed: Feed | None = None  # What their generators draw from, if they are steered.


def work(task: Task, order: Order, *sources: Any) -> Piece:
    """Make a piece. The result depends on nothing but the arguments, so it can be redone."""
    piece = move(task, order, parents_of(order, sources) if order.t else None)
    return keep(piece, order.file) if order.file else piece


def move(task: Task, order: Order, parents: States | None) -> Piece:
    """The piece that these parents give, one child each."""
    began = time.perf_counter()
    with restart.serving(task.token) as scope:
        mover = _Mover(task, order, parents, scope)
        states, scores, has_nan = mover.together() if task.model.batched else mover.each()
    report = Report(
        order.start,
        scores,
        has_nan,
        packing.stack("what the potential returns", mover.seen) if mover.seen else mover.all_seen,
        packing.stack("the record", mover.records) if mover.records else mover.all_records,
        _checksums(states, scores, order.n_watched - order.start, bool(scope.files)),
        scope.files,
        packing.size_of(states),
        time.perf_counter() - began,
        mover.n_checks if order.t else 0,
    )
    return Piece(report, states)


def keep(piece: Piece, file: Path) -> Piece:
    """Write a piece into the checkpoint, and return it with its states left there."""
    leash.current().look()  # Another call may have the checkpoint by now.
    restart.flush(piece.report.files)
    try:
        write_piece(file, piece.report, piece.states)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"A worker cannot see the checkpoint in {file.parent}. Put checkpoint= on a "
            "file system that the driver and all the workers share."
        ) from error
    return Piece(piece.report, file)


def case_in(model: ExternalModel, order: Order, parents: States | None, row: int) -> Case:
    """The call that makes one row of a piece."""
    t, entropy, feed = order.t, order.entropy, order.feed
    if model.batched and not (feed and feed.goes_singly):
        return case_of(t, entropy, order.start, order.stop - order.start, parents, feed)
    parent = None if parents is None else packing.pick(parents, np.array([row]))
    feed = feed and feed.of_rows([row])
    return case_of(t, entropy, order.start + row, 1 if model.batched else None, parent, feed)


def parents_of(order: Order, sources: tuple[Any, ...]) -> States:
    """The parent of each particle of the order."""
    for source, rows, scores in zip(sources, order.rows, order.parent_scores, strict=True):
        # Dask rebuilds the states of a dead worker from their seeds.
        if isinstance(source, Piece) and not np.array_equal(source.report.scores[rows], scores):
            raise ModelError(
                f"States of time {order.t - 1} were lost with a worker, and came out differently "
                "when redone with the same seeds. Draw all randomness from the generator that "
                "step is given, or pass checkpoint=, which keeps the states in files."
            )
    pairs = zip(sources, order.rows, strict=True)
    return packing.join([packing.pick(fetch(source), rows) for source, rows in pairs])


class _Mover:
    """Calls the user's functions for one order, and collects what they see."""

    def __init__(self, task: Task, order: Order, parents: Any, scope: restart.Scope) -> None:
        self.task, self.order, self.parents, self.scope = task, order, parents, scope
        self.look = task.look if order.t < task.model.n_steps else None
        self.record = task.record if order.recording else None
        self.leash = leash.current()
        self.seen: list[Any] = []
        self.records: list[Any] = []
        self.all_seen = self.all_records = None  # In their place, if a batch was seen at once.
        self.row = 0  # Of the particle at hand.
        self.n_checks = 0

    def each(self) -> tuple[States, np.ndarray, np.ndarray]:
        """Move the particles one by one."""
        model, order, t = self.task.model, self.order, self.order.t
        states, scores, has_nan = [], [], []
        for row, seed in enumerate(seeds(order.entropy, order.start, order.stop)):
            self.row = row
            rng = order.feed.generator(seed, row) if order.feed else _plain(seed)
            state = self._move(rng, pickle.loads(self.parents[row]) if t else None)
            states.append(packing.freeze("The state", state))
            has_nan.append(holds_nan(state))
            score = self._call("score", model.score, state, t, *model.args)
            scores.append(score if isinstance(score, float) else self._scores(score, 1)[0])
            if self.look or self.record:
                self._observe(state)
        return states, np.array(scores, float), np.array(has_nan)

    def together(self) -> tuple[States, np.ndarray, np.ndarray]:
        """Move the particles in one call."""
        model, t, start = self.task.model, self.order.t, self.order.start
        n = self.order.stop - start
        parents, first = self.parents.tree if t else None, self._first_seeds
        if feed := self.order.feed:
            moved, self.n_checks = move_batch(self._move_rows, feed, parents, first)
        else:
            moved = self._move_rows(_plain(*first(1)), jax.tree.map(np.copy, parents), np.arange(n))
        states = Stacked(moved)
        batch = jax.tree.map(np.copy, states.tree)
        scores = self._scores(self._call("score", model.score, batch, t, *model.args), n)
        has_nan = np.zeros(n, bool)
        leaves, structure = jax.tree.flatten(batch)
        for leaf in leaves:
            if leaf.dtype.kind in "fc":
                has_nan |= np.isnan(leaf).any(tuple(range(1, leaf.ndim)))
        self.look, self.all_seen = self._at_once("the potential", self.look, batch, n)
        self.record, self.all_records = self._at_once("record", self.record, batch, n)
        if self.look or self.record:
            for row, parts in enumerate(zip(*leaves, strict=True)):
                self.row = row
                self._observe(jax.tree.unflatten(structure, parts))
        return states, scores, has_nan

    def _at_once(self, name: str, observer: Any, batch: Any, n: int) -> tuple[Any, Any]:
        """The observer, if it must still be called for each particle, and else what it saw."""
        owner = getattr(observer, "__self__", observer)
        if isinstance(owner, SeesBatches):
            seen = self._call(name, owner.of_batch, batch, self.order.t, n)
            if seen is not NotImplemented:
                return None, seen
        return observer, None

    def _first_seeds(self, n: int) -> Iterator[Seed]:
        return seeds(self.order.entropy, self.order.start, self.order.start + n)

    def _move_rows(self, rng: np.random.Generator, parents: Any, rows: np.ndarray) -> Any:
        self.row, n = int(rows[0]), len(rows)
        moved = self._move(rng, parents, n)
        return jax.tree.map_with_path(lambda path, x: self._rows(path, x, n), moved)

    def _move(self, rng: np.random.Generator, parent: Any, *size: int) -> Any:
        model, t = self.task.model, self.order.t
        self.leash.glance()
        self.scope.latest = None
        if self.task.trace:
            self.task.trace.write_bytes(pickle.dumps(self._case()))
        if t == 0:
            return self._call("init", model.init, rng, *size, *model.args)
        state = self._call("step", model.step, rng, parent, t - 1, *model.args)
        if state is None and parent is not None:
            raise TypeError("step returned None. Return the state, even if it changed in place.")
        return state

    def _observe(self, state: Any) -> None:
        t = self.order.t
        if self.look:
            parent = packing.one(self.parents, self.row) if t else state
            self.seen.append(_copy(self._call("the potential", self.look, parent, state, t)))
        if self.record:
            self.records.append(_copy(self._call("record", self.record, state, t)))

    def _case(self) -> Case:
        return case_in(self.task.model, self.order, self.parents, self.row)

    def _failure(self, name: str, cause: Any, absorbable: bool) -> ModelError:
        case, file = self._case(), self.scope.latest
        evidence = restart.evidence(file) if file else ""
        return case.error(f"{name} failed for {case.place}. {cause}{evidence}", absorbable)

    def _call(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:
            cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
            absorbable = name in ("step", "score") and not isinstance(error, ImportError)
            raise self._failure(name, cause, absorbable) from error

    def _scores(self, value: Any, n: int) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != n:
            cause = (
                "score must return one real number for each particle, but it returned shape "
                f"{array.shape} of {array.dtype}."
            )
            remedy = " Reduce it, with a norm or a sum for example." if array.size > n else ""
            raise self._failure("score", cause + remedy, absorbable=False)
        return array.reshape(n).astype(float)

    def _rows(self, path: Any, leaf: Any, n: int) -> np.ndarray:
        """A copy of one leaf of a batch. A scalar start is shared by all the particles."""
        array = np.array(leaf)
        if array.ndim == 0 and self.order.t == 0:
            array = np.full(n, array)
        if array.shape[:1] != (n,) or array.dtype == object:
            raise ValueError(
                f"With batched=True, {'step' if self.order.t else 'init'} must return arrays of "
                f"numbers with a first axis of the {n} particles, but "
                f"state{jax.tree_util.keystr(path)} has shape {array.shape} of {array.dtype}."
            )
        return array


def _plain(seed: Seed) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(seed))


def _copy(tree: Any) -> Any:
    if type(tree) is float:
        return tree
    return np.array(tree) if isinstance(tree, float | np.ndarray) else jax.tree.map(np.array, tree)


def holds_nan(state: Any) -> bool:
    """Whether any number in one particle's state is NaN."""
    if isinstance(state, float):
        return state != state
    return any(map(_is_nan, jax.tree.leaves(state)))


def _is_nan(leaf: Any) -> bool:
    if type(leaf) in (float, int, bool):
        return bool(leaf != leaf)
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "fc" and bool(np.isnan(leaf).any())
    return isinstance(leaf, float | complex | np.inexact) and bool(leaf != leaf)


def _checksums(states: States, scores: np.ndarray, count: int, has_files: bool) -> list[int]:
    leaves = jax.tree.leaves(states) if isinstance(states, Stacked) else []

    def content(row: int) -> bytes:
        if isinstance(states, Stacked):
            return b"".join(leaf[row].tobytes() for leaf in leaves)
        # Files differ in their names, and often in their time stamps, even between equal states.
        return scores[row].tobytes() if has_files else states[row]

    return [zlib.crc32(content(row)) for row in range(min(count, len(scores)))]
