"""What a checkpoint knows of the functions of a course: what they do, and not their text."""

import dataclasses
from typing import Any

import jax

from jaxips.engine.branching.course import Course
from jaxips.engine.branching.forest import Growth, grow
from jaxips.engine.checkpoints.fingerprint import fingerprint
from jaxips.engine.checkpoints.program import Program
from jaxips.engine.runners.base import Runner
from jaxips.engine.runners.progress import Meter
from jaxips.engine.traced.template import TIME, state_template, tracing
from jaxips.model import Model

_WITNESS = Growth(n_starts=16, leg=1, most_steps=128, most_particles=16, keep_legs=True)


def identify(runner: Runner, key: jax.Array, course: Course) -> dict[str, Any]:
    """Entries for the manifest, if there is one. An external model is known by a few paths."""
    if not runner.folder:
        return {}
    if not isinstance(runner.model, Model):
        unseen = dataclasses.replace(runner, folder=None, meter=Meter(False))
        forest = grow(unseen, key, course, None, _WITNESS)
        records = forest.lineage and forest.lineage.records
        digest = fingerprint([forest.legs, forest.times, records])
        return {f"what the model, {course.stop_name} and the other functions give": digest}
    state, entries = state_template(runner.model, key), {}
    clock = (lambda x, t: read(x)) if (read := course.clock) else None
    functions = {"importance": course.importance, "record": course.record, "clock": clock}
    for name, function in (functions | {course.stop_name: course.stop}).items():
        with tracing(name):
            entries[name] = function and Program(function, state, TIME).digest
    return entries
