"""A few steps of an external run, kept so that a resumed call can show that it is the same."""

import contextlib
import functools
import io
import os
import pickle
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxips.engine.checkpoints.fingerprint import Sketch, alike, sketch
from jaxips.engine.checkpoints.sealed import read_pickle, write_pickles
from jaxips.engine.external import packing, restart
from jaxips.engine.external.packing import Stacked
from jaxips.engine.external.pieces import Piece, fetch
from jaxips.engine.keys import split_run
from jaxips.model import ExternalModel

_MOST_TIMES = 16  # Evenly spread, since a parameter may matter at some times only.
_SMALL = 2**20  # Bytes. Of larger steps, only the start and the latest are kept.


class Step(NamedTuple):
    """One call of `init` or `step`: for one particle, or for a batch."""

    t: int  # The time of the state that it made.
    number: int  # Of the particle, or of the batch's first. It chooses the seed.
    size: int | None  # Of the batch.
    row: int  # In the batch, of the particle that `record` and `seen` are about.
    parent: bytes | None
    state: bytes
    score: Sketch
    record: Sketch | None
    seen: Sketch | None
    files: dict[str, str]  # The restart files in the two states, and where they are now.
    n_bytes: int

    def thaw(self, pickled: bytes | None) -> Any:
        """A new copy of the parent or of the state."""
        moved = lambda path: restart.RestartFile(Path(self.files.get(str(path), str(path))))

        class Reader(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                found = super().find_class(module, name)
                return moved if found is restart.RestartFile else found

        return None if pickled is None else Reader(io.BytesIO(pickled)).load()

    def particle(self, pickled: bytes | None) -> Any:
        """The one particle that was recorded and looked at."""
        state = self.thaw(pickled)
        return state if self.size is None else jax.tree.map(lambda x: x[self.row], state)


def extremes(t: int, pieces: list[Piece], before: list[Piece], parents: Any) -> list[Step]:
    """The steps to the highest and the lowest score, which are likeliest to meet rare states."""
    places = [(piece, row) for piece in pieces for row in _ends(piece.report.scores)]
    chosen = _ends(np.array([piece.report.scores[row] for piece, row in places]))
    steps = [_step(t, *places[chosen[0]], before, parents)]
    if steps[0].n_bytes <= _SMALL and chosen[1] != chosen[0]:
        steps.append(_step(t, *places[chosen[1]], before, parents))
    return steps


def _ends(scores: np.ndarray) -> tuple[int, int]:
    return int(scores.argmax()), int(scores.argmin())


def _step(t: int, piece: Piece, row: int, before: list[Piece], parents: Any) -> Step:
    report, states = piece.report, fetch(piece)
    size = len(report.scores) if isinstance(states, Stacked) else None
    rows = np.arange(size) if size else np.array([row])
    frozen = lambda x: packing.freeze("The state", x.tree) if isinstance(x, Stacked) else x[0]
    state, parent, has_files = frozen(packing.pick(states, rows)), None, bool(report.files)
    if t:
        wanted, parts = np.asarray(parents)[report.start + rows], []
        for source in before:  # Parents are in order.
            first, stop = source.report.start, source.report.stop
            if (own := wanted[(first <= wanted) & (wanted < stop)]).size:
                parts.append(packing.pick(fetch(source), own - first))
                has_files |= bool(source.report.files)
        parent = frozen(packing.join(parts))
    pickles = [state, parent] if parent else [state]
    files = _files_in(list(map(pickle.loads, pickles))) if has_files else []
    of_row = lambda tree: None if tree is None else sketch(jax.tree.map(lambda x: x[row], tree))
    n_bytes = sum(map(len, pickles)) + sum(_size(Path(file)) for file in files)
    seen = (sketch(report.scores[rows]), of_row(report.records), of_row(report.seen))
    index = report.start + int(rows[0])
    return Step(t, index, size, row, parent, state, *seen, {f: f for f in files}, n_bytes)


def _files_in(states: Any) -> list[str]:
    with restart.serving("") as scope:
        packing.freeze("The state", states)
    return scope.files


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def keep(folder: Path, steps: list[Step]) -> None:
    """Add the steps of the latest time to a run's folder, and thin out the older ones."""
    t, entries = steps[0].t, []
    shutil.rmtree(folder / f"replay-{t}", ignore_errors=True)  # Left by a crash.
    for i, step in enumerate(steps):
        # The run removes its restart files as it goes on, so a step needs its own.
        places = {f: f"replay-{t}/{i}-{j}/{Path(f).name}" for j, f in enumerate(step.files)}
        for source, place in places.items():
            _duplicate(Path(source), folder / place)
        entries.append(step._replace(files=places)._asdict())
    write_pickles(folder / f"replay-{t}.pickle", packing.freeze("The state", entries))
    stride = 2 ** (t // _MOST_TIMES).bit_length() if steps[0].n_bytes <= _SMALL else t + 1
    for time, file in _files(folder):
        if time < t and time % stride:
            file.unlink()
            shutil.rmtree(file.with_suffix(""), ignore_errors=True)


def _duplicate(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True)
    try:
        os.link(os.path.realpath(source), target)
    except OSError:  # It is a directory, or on another file system.
        restart.copy(source, target)


def _files(folder: Path) -> list[tuple[int, Path]]:
    return [(int(file.stem.split("-")[1]), file) for file in folder.glob("replay-*.pickle")]


def kept(folder: Path) -> list[Step]:
    """The steps in a run's folder, the latest first."""
    files = sorted(_files(folder), reverse=True)
    steps = [Step(**entry) for _, file in files for entry in read_pickle(file)]
    located = lambda step: {file: str(folder / place) for file, place in step.files.items()}
    return [step._replace(files=located(step)) for step in steps]


def seeds(key: jax.Array, n_steps: int) -> list[list[int]]:
    """The entropy of each time of the run with this key."""
    return np.asarray(_entropy(key, n_steps)).tolist()


@functools.partial(jax.jit, static_argnames="n_steps")
def _entropy(key: jax.Array, n_steps: int) -> jax.Array:
    start, keys = split_run(key, n_steps)
    return jax.numpy.concatenate([jax.random.key_data(x) for x in (start[None], keys.move)])


def move(model: ExternalModel, entropy: Any, t: int, index: int, parent: Any, size: Any) -> Any:
    """Make a state of time t, or a batch of `size`, as a worker would."""
    rng = np.random.default_rng(np.random.SeedSequence(entropy[t], spawn_key=(index,)))
    if t:
        state = model.step(rng, parent, t - 1, *model.args)
    else:
        state = model.init(rng, *([size] if size else []), *model.args)
    rows = lambda x: np.array(x) if np.ndim(x) else np.full(size, x)
    return jax.tree.map(rows, state) if size else state


def score_of(model: ExternalModel, state: Any, t: int) -> Sketch:
    """The sketch of a state's score, or of a batch's."""
    return sketch(np.asarray(model.score(state, t, *model.args), float))


@contextlib.contextmanager
def scratch() -> Iterator[list[Any]]:
    """Give a list for states that were made only to be compared. Their files are removed."""
    token, states = uuid.uuid4().hex, list[Any]()
    try:
        with restart.serving(token):
            yield states
    finally:
        for file in _files_in(states):
            for directory in Path(file).parents:
                if directory.name.endswith(token):
                    shutil.rmtree(directory, ignore_errors=True)


def outcome(step: Step, model: ExternalModel, entropy: Any) -> Sketch:
    """Make the step again, and sketch its state and its score."""
    with scratch() as made:
        made.append(move(model, entropy, step.t, step.number, step.thaw(step.parent), step.size))
        return sketch(made[0]) + score_of(model, made[0], step.t)


def repeats_itself(step: Step, model: ExternalModel, entropy: Any) -> bool | None:
    """Whether the step gives what it gave. None if it does not even give the same twice."""
    first = outcome(step, model, entropy)
    if alike(first, sketch(step.thaw(step.state)) + step.score):
        return True
    second = outcome(step, model, entropy)
    if alike(first, second):
        return False
    # A state may hold a clock's reading. Its score comes last.
    return alike(first[-1:], step.score) if alike(first[-1:], second[-1:]) else None
