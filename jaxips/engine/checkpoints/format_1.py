"""Resuming the folders of format 1, which knew functions by their bytecode."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxips.engine.checkpoints import replay
from jaxips.engine.checkpoints.describe import FUNCTIONS, Call, name_potential
from jaxips.engine.checkpoints.fingerprint import alike, sketch
from jaxips.engine.checkpoints.journal import Journal
from jaxips.engine.checkpoints.manifest import ANY, Differences, Manifest
from jaxips.engine.checkpoints.old_fingerprint import fingerprint, has_bytecode
from jaxips.engine.checkpoints.slices import read_progress, restore
from jaxips.engine.external.pieces import Piece
from jaxips.engine.keys import from_words, split_run
from jaxips.engine.traced.chain import Chain
from jaxips.engine.traced.phases import Layout
from jaxips.engine.traced.template import state_template
from jaxips.model import ExternalModel, Model

_MOST_REPLAYED = 1024  # Particles of a `Model`.


def _entries(call: Call, with_model: bool) -> dict[str, Any]:
    """The entries as format 1 wrote them."""
    described = call.entries(lambda potential: name_potential(potential, fingerprint))
    if call.plan:
        described["record"] = call.record and fingerprint((call.record, call.plan.times))
    for name in (*FUNCTIONS, "model.args") if with_model else ():
        described[name] = fingerprint(getattr(call.model, name.removeprefix("model.")))
    return described


def differences(saved: Manifest, call: Call, is_root: bool) -> Differences:
    """How a call differs from the one that a folder was begun by.

    Format 1 ran on a key of any kind, for which a Threefry key stands today. The work that is
    done is as sound under one as under the other. The key of a part follows from its root's.
    """
    found = saved.differences(_entries(call, with_model=is_root))
    if "generator" in found and (not is_root or _stands_for(call.key, saved.call.get("key"))):
        return {name: how for name, how in found.items() if name not in ("key", "generator")}
    return found


def _stands_for(key: jax.Array, words: Any) -> bool:
    if not isinstance(words, list):
        return words == ANY
    own = from_words(np.array(words, np.uint32).reshape(-1))
    return np.array_equal(jax.random.key_data(own), jax.random.key_data(key))


def is_another_python(saved: Manifest, call: Call, found: Differences) -> bool:
    """Whether all the entries with bytecode differ, and no others. The format has no version."""
    values = {f"model.{n}": getattr(call.model, n) for n in ("init", "step", "score", "args")}
    values |= {"record": call.record, "potential": call.potentials, "potentials": call.potentials}
    checked = (name for name in values if saved.call.get(name, ANY) not in (ANY, None))
    coded = {name for name in checked if has_bytecode(values[name])}
    # One function that differs alone was more likely edited.
    return set(found) == coded and len(coded & set(FUNCTIONS)) > 1


def repeats_a_step(folder: Path, name: str, key: jax.Array, call: Call, potential: Any) -> bool:
    """Whether the run `name` holds a step that can be made again, and that comes out the same."""
    if isinstance(call.model, Model):
        is_random = call.plan is not None and call.plan.settings.sampling == "random"
        files = sorted(folder.glob("batch-0-0-*.npz" if name else "progress.npz"))
        return bool(is_random and files) and _last_move_repeats(files[0], key, call.model, name)
    if not (folder / name).is_dir():
        return False
    journal, entropy = Journal(folder / name), replay.seeds(key, call.model.n_steps)
    if steps := [step for step in journal.stored_steps() if step.t]:
        return bool(replay.repeats_itself(steps[0], call.model, entropy))
    progress, pieces = journal.load() or ({"n_failed": []}, [])
    t = len(progress["n_failed"]) - 1
    return potential is None and t > 0 and _path_repeats(pieces[0], t, call.model, entropy)


def _last_move_repeats(file: Path, key: jax.Array, model: Model, in_batch: str) -> bool:
    """The file starts with the columns of the states, and then those of their parents."""
    t, arrays = read_progress(file)
    arrays = [array[0] for array in arrays] if in_batch else arrays
    chain = Chain(model, state_template(model, key), min(len(arrays[0]), _MOST_REPLAYED))
    shapes, structure = jax.tree.flatten(jax.eval_shape(chain.start, key))
    column = lambda i, like: restore(arrays[i][: like.shape[0]], like, Layout(False, None))
    try:
        columns = [column(i, like) for i, like in enumerate(shapes + shapes)]
    except (TypeError, ValueError, IndexError):
        return False
    time = jax.numpy.int32(t - 1)
    move = lambda parents: chain.move(split_run(key, model.n_steps)[1].move[t - 1], parents, time)
    moved = jax.jit(move)(jax.tree.unflatten(structure, columns[len(shapes) :]))
    return alike(sketch(moved), sketch(columns[: len(shapes)]))


def _path_repeats(piece: Piece, stop: int, model: ExternalModel, entropy: Any) -> bool:
    """With no selection, the first particle was its own parent all along."""
    size = len(piece.report.scores) if model.batched else None
    with replay.scratch() as states:
        for t in range(stop + 1):
            states[:] = [replay.move(model, entropy, t, 0, states[0] if t else None, size)]
        scores = np.asarray(piece.report.scores[: size or 1])
        return alike(replay.score_of(model, states[0], stop), sketch(scores))
