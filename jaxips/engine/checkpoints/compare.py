"""Whether today's functions are those of a checkpoint, judged by what they do."""

import time
import warnings
from typing import Any

import jax

from jaxips.engine.checkpoints import replay
from jaxips.engine.checkpoints.describe import FUNCTIONS, Call, Describer, has_function, is_built_in
from jaxips.engine.checkpoints.fingerprint import alike, sketch
from jaxips.engine.checkpoints.manifest import ANY, Differences, Manifest, versions
from jaxips.engine.checkpoints.replay import Step
from jaxips.model import ExternalModel

SECONDS_OF_REPLAYS = 5.0  # In one public call, after which no further step is begun.
_NOT_STORED = "was another function: it does not give what the checkpoint holds for time {}"


def of_entries(saved: Manifest, call: Call, describer: Describer) -> Differences:
    """The entries of format 2 that differ. Only a public call's manifest holds outputs."""
    differences, programs = saved.differences(describer.entries(call)), describer.programs(call)
    unproven = any(program.calls_python for program in programs.values())
    if saved.versions != versions():  # An upgrade may write the same function another way.
        for name in programs.keys() & differences.keys():
            if saved.constants.get(name) == programs[name].constants:
                del differences[name]
                unproven = True
    # It may also mend a built-in model, whose constants then differ too.
    is_upgraded = saved.versions.get("jaxips") != versions()["jaxips"]
    mended = [name for name in FUNCTIONS if name in differences and saved.outputs and is_upgraded]
    mended = [x for x in mended if is_built_in(getattr(call.model, x.removeprefix("model.")))]
    for name in mended:
        del differences[name]
        unproven = True
    # Each function is probed on what the model gives, so a waiver makes the probes useless.
    waived = any(value == ANY and name.startswith("model") for name, value in saved.call.items())
    if differences or waived or not (unproven and saved.outputs):
        return differences
    for name, sums in describer.outputs(call).items():
        if saved.call.get(name) != ANY and not alike(saved.outputs.get(name, sums), sums):
            return {name: "was another function: it gives other values from the same keys"}
    if mended:
        warnings.warn(
            "The checkpoint is resumed with no full check that the model is the same: this version "
            "of jaxips writes it otherwise, so only a few short paths were compared. If you have "
            "changed the model, stop and name a new folder.",
            stacklevel=2,
        )
    return {}


def of_observers(steps: list[Step], call: Call, potential: Any) -> Differences:
    """Apply the record and the potential's function to stored states, which takes no step."""
    differences = {}
    look = jax.device_get(potential).look if has_function(potential) else None
    for step in steps:
        if call.record and step.record is not None:
            recorded = call.record(step.particle(step.state), step.t)
            if not alike(sketch(recorded), step.record):
                differences["record"] = _NOT_STORED.format(step.t)
        if look and step.seen is not None:
            seen = look(step.particle(step.parent or step.state), step.particle(step.state), step.t)
            if not alike(sketch(seen), step.seen):
                differences["potential"] = _NOT_STORED.format(step.t)
    return differences


class Replays:
    """Replays the stored steps of an external model, within the time of one public call."""

    def __init__(self) -> None:
        self.count, self._seconds, self._trouble = 0, 0.0, ""

    def of_model(self, steps: list[Step], key: jax.Array, model: ExternalModel) -> Differences:
        """The latest step and one start are always replayed, and the others while time lasts."""
        start = [step for step in steps[1:] if step.t == 0][:1]
        ordered = [*steps[:1], *start, *(step for step in steps[1:] if step not in start)]
        entropy = replay.seeds(key, model.n_steps)
        least, warned = 1 if self.count else 1 + len(start), bool(self._trouble)
        for i, step in enumerate([] if warned else ordered):
            if i >= least and (self._trouble or self._seconds >= SECONDS_OF_REPLAYS):
                break
            began = time.monotonic()
            differences = self._one(step, model, entropy)
            self.count, self._seconds = self.count + 1, self._seconds + time.monotonic() - began
            if differences:
                return differences
        if self._trouble and not warned:
            warnings.warn(
                "The checkpoint is resumed with no full check that the model is the same: "
                f"{self._trouble}. If you have changed the model, stop and name a new folder.",
                stacklevel=2,
            )
        return {}

    def _one(self, step: Step, model: ExternalModel, entropy: Any) -> Differences:
        try:
            same = replay.repeats_itself(step, model, entropy)
            if same is None:
                self._trouble = "it gives different results from one seed"
            elif not same:
                score = replay.score_of(model, step.thaw(step.state), step.t)
                name = ("step" if step.t else "init") if alike(score, step.score) else "score"
                return {f"model.{name}": _NOT_STORED.format(step.t)}
        except Exception as error:  # The simulator may be installed only where the workers are.
            self._trouble = f"a stored step failed in this process ({error!r})"
        return {}
