"""A long call that is killed midway: `crash_driver KIND FOLDER MOMENT COUNT`."""

import os
import sys
from pathlib import Path

import jaxips
from jaxips.engine.checkpoints import slices
from tests.engine.simulators import die, external_walk, position, walk_and_log

N, STEPS = 64, 6


def call(kind, folder, **options):
    tilt, walk = jaxips.Increment(1.0), jaxips.models.gaussian_walk(STEPS)
    if kind == "sweep":
        # Room for two runs at once, so three batches.
        return jaxips.sweep(0, walk, [tilt], N, repeats=6, memory_budget=9000, **options)
    model = external_walk(STEPS, walk_and_log, (folder / "log",)) if kind == "external" else walk
    return jaxips.simulate(0, model, tilt, N, record=position, **options)


def main(kind, folder, moment, count):
    slices.SECONDS_BETWEEN_SAVES = 0
    calls = iter(range(int(count) - 1, -1, -1))

    def trap(owner, name, before_dying=lambda *args: None, is_counted=lambda *args: True):
        original = getattr(owner, name)

        def trapped(*args, **options):
            if is_counted(*args) and not next(calls):
                before_dying(*args)
                die()
            return original(*args, **options)

        setattr(owner, name, trapped)

    if moment == "writing":
        trap(os, "fsync", lambda file: os.ftruncate(file, os.fstat(file).st_size // 2))
    elif moment == "stepping":
        trap(jaxips.engine.external.work._Mover, "_move")
    else:
        trap(Path, "unlink", is_counted=lambda path: path.name.startswith("states-"))
    call(kind, Path(folder), checkpoint=Path(folder) / "checkpoint")


if __name__ == "__main__":
    main(*sys.argv[1:])
