"""The start of one path, made on workers and on the driver, to show that their model is one."""

import dataclasses
import pickle
import uuid
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxips.engine.checkpoints.fingerprint import Sketch, alike, sketch
from jaxips.engine.external import packing, restart, surroundings
from jaxips.engine.external.pieces import Piece, Report
from jaxips.engine.external.work import Task
from jaxips.engine.generator.rows import filled
from jaxips.model import ExternalModel

N_WORKERS = 2  # That make it. Every worker checks its globals, which takes no step.
_STEPS = 2  # The second is the first that begins from a state with noise in it.
# Before a difference is believed. A simulator with noise of its own gives one result so often here,
# and another so often there, once in 30,000 times at the most.
_REPEATS = 8
_ROWS = 2  # Of a batch.


@dataclasses.dataclass(frozen=True)
class Turn:
    """The request for rehearsals on one worker."""

    start: int
    stop: int
    repeats: int


class Rehearsal(NamedTuple):
    """What one process makes of the model."""

    results: dict[str, Sketch]  # For each call, in order.
    failure: str  # What ended it early, if anything did.
    steps: int
    n_bytes: int  # Of its largest state.
    found: surroundings.Values  # Beforehand.
    scratch: set[str]  # The globals that it changed.


def _once(model: ExternalModel) -> Rehearsal:
    """Make the start of a path from a fixed seed."""
    found, results, failure, steps = surroundings.of((model,)), {}, "", 0
    size, state, n_bytes = [min(_ROWS, model.batch_size)] * model.batched, None, 0
    with restart.serving(uuid.uuid4().hex) as scope:
        try:
            for t in range(min(_STEPS, model.n_steps) + 1):
                rng = np.random.default_rng(t)
                if t:
                    steps += size[0] if size else 1
                    state = model.step(rng, state, t - 1, *model.args)
                else:
                    state = model.init(rng, *size, *model.args)
                frozen = packing.freeze("The state", filled(state, *size) if size else state)
                state, n_bytes = pickle.loads(frozen), max(n_bytes, len(frozen))
                results[f"step from time {t - 1}" if t else "init"] = sketch(state)
                score = model.score(state, t, *model.args)
                results[f"score at time {t}"] = sketch(np.asarray(score, _type_of(score)))
        except (Exception, SystemExit) as error:
            failure = repr(error)
        restart.remove_all(scope)
    changed = surroundings.changed(found, surroundings.of((model,)))
    return Rehearsal(results, failure, steps, n_bytes, found, changed)


def rehearse(model: ExternalModel, repeats: int) -> Rehearsal:
    """The first of several, with only those results that came out the same in all."""
    first = _once(model)
    for _ in range(repeats - 1):
        if first.results:
            again = _once(model)
            steady = set(again.results) - set(_differences(first, again))
            results = {call: x for call, x in first.results.items() if call in steady}
            first = first._replace(results=results, steps=first.steps + again.steps)
    return first


def _type_of(score: Any) -> Any:
    """A float32 keeps its type, which says how far it may be rounded."""
    return np.float32 if getattr(score, "dtype", None) == np.float32 else float


def on_a_worker(task: Task, turn: Turn) -> Piece:
    """A piece with no states, whose `seen` is a rehearsal."""
    blank, seen = np.zeros(1), rehearse(task.model, turn.repeats)
    return Piece(Report(turn.start, blank, blank, seen, None, [], [], 0, 0), [])


def _differences(one: Rehearsal, other: Rehearsal) -> list[str]:
    shared = [call for call in one.results if call in other.results]
    return [call for call in shared if not alike(one.results[call], other.results[call])]


def compare(
    model: ExternalModel, ask: Callable[[list[Turn]], list[Piece]], most_bytes: float
) -> tuple[set[str], int]:
    """Refuse workers that run another model. Return the globals that may differ, and the steps.

    Only the globals are compared if the driver cannot run the model, or a state has more than
    `most_bytes`.
    """
    scratch, steps = set[str](), 0
    for repeats in (1, _REPEATS):
        pieces = ask([Turn(i, i + 1, repeats) for i in range(N_WORKERS)])
        theirs: list[Rehearsal] = [piece.report.seen for piece in pieces]
        scratch = scratch.union(*(rehearsal.scratch for rehearsal in theirs))
        steps += sum(rehearsal.steps for rehearsal in theirs)
        if all(rehearsal.failure for rehearsal in theirs):  # The run will report it, with its case.
            return scratch, steps
        if any(rehearsal.n_bytes > most_bytes for rehearsal in theirs):
            return scratch, steps
        ours = rehearse(model, repeats)
        scratch, steps = scratch | ours.scratch, steps + ours.steps
        for rehearsal in theirs:
            surroundings.require(surroundings.binding(ours.found, scratch), rehearsal.found)
        if not (odd := [rehearsal for rehearsal in theirs if _differences(ours, rehearsal)]):
            return scratch, steps
    calls = _differences(ours, odd[0])
    suspects = surroundings.differences(ours.found, odd[0].found, scratch)
    error = surroundings.refusal(suspects, calls[0])
    if suspects or any(call.startswith("score") for call in calls):
        raise error
    warnings.warn(  # A state may note which process made it.
        f"Unless the state holds a process's id or the like, the result is wrong. {error}",
        stacklevel=2,
    )
    return scratch, steps
