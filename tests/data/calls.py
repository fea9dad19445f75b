"""The calls behind the stored checkpoints. Format 1 holds digests of this code: only add to it.

`python tests/data/calls.py FOLDER [NAME ...]` writes a finished and an unfinished sample of each
call with the jaxips that Python finds. Those of format 1 are by commit 40fff2e, on Python 3.11.
"""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxips

N, STEPS = 16, 5
TILT = jaxips.Increment(1.0)
WALK = jaxips.models.gaussian_walk(STEPS)
PROGRAM = [
    "/bin/sh",
    "-c",
    'echo $(($(cat "$0") + $2 % 3)) > "$1"',
    "{input}",
    "{output}",
    "{seed}",
]


def own_model(memory=0.9):
    def step(key, s, t, kick):
        x = memory * s["x"] + jax.random.normal(key, (2,))
        return {"x": jnp.where(x > 50, x + kick, x), "n": s["n"] + 1}

    init = lambda key, kick: {"x": jnp.zeros(2), "n": 0}
    return jaxips.Model(init, step, lambda s, t, kick: s["x"].sum(), STEPS, (0.5,))


def external_model(sigma=1.0):
    step = lambda rng, x, t: x + sigma * rng.normal()
    return jaxips.ExternalModel(lambda rng: rng.normal(), step, lambda x, t: float(x), STEPS)


def program(place):
    start = ["/bin/sh", "-c", 'echo 0 > "$0"', "{output}"]
    read = lambda file, t: float(Path(file).read_text())
    return jaxips.command_model(start, PROGRAM, read, STEPS, folder=place, timeout=None)


def simulate(model, folder):
    return jaxips.simulate(0, model, TILT, N, checkpoint=folder)


def estimate(model, folder, **options):
    return jaxips.estimate(0, model, checkpoint=folder, progress=False, **options)


CALLS = {
    "own": lambda folder: simulate(own_model(), folder),
    "built-in": lambda folder: simulate(WALK, folder),
    "running-max": lambda folder: simulate(jaxips.running_max(own_model()), folder),
    "external": lambda folder: simulate(external_model(), folder),
    "command": lambda folder: simulate(program(folder.parent / "files"), folder),
    "estimate": lambda folder: estimate(
        WALK, folder, above=5, rel_error=0.15, pilot_particles=128, max_model_steps=7000
    ),
    "rbg": lambda folder: jaxips.simulate(
        jax.random.key(0, impl="rbg"), WALK, TILT, N, checkpoint=folder
    ),
    "external-estimate": lambda folder: estimate(
        external_model(), folder, above=3, rel_error=0.5, pilot_particles=16, max_model_steps=640
    ),
}


def births(rate=3.0):
    rates = lambda x: jnp.array([rate, 0.5 * x[0]])
    count = lambda x: x[0]
    return jaxips.models.jump_process([2], [[1], [-1]], rates, count, duration=1.0, n_steps=STEPS)


# Those of format 2 are by commit a96121d.
CALLS["jumps"] = lambda folder: simulate(births(), folder)
CALLS["relaxing"] = lambda folder: simulate(jaxips.models.ornstein_uhlenbeck(n_steps=STEPS), folder)
# The defaults of these two have changed since. Only their unfinished samples are kept.
CALLS["tune"] = lambda folder: jaxips.tune(
    0, WALK, above=5, pilot_particles=128, max_model_steps=7000, checkpoint=folder
)
CALLS["passage"] = lambda folder: jaxips.first_passage(
    0, WALK, above=1, stop=lambda x, t: (x < -1) | (t > 3), n_particles=100, checkpoint=folder
)


class Stop(BaseException):
    pass


def write(name, place, last_write=None):
    """Make the call, and return how many files it wrote. It stops just before `last_write`."""
    fsync, writes = os.fsync, []

    def counted(file):
        writes.append(file)
        if len(writes) == last_write:
            raise Stop
        fsync(file)

    os.fsync = counted
    try:
        result = CALLS[name](place / "checkpoint")
        if hasattr(run := getattr(result, "run", result), "scores"):
            np.save(place.parent / "result.npy", np.stack([run.scores, run.log_weights]))
    except Stop:
        pass
    finally:
        os.fsync = fsync
    return len(writes)


def main(folder, *names):
    (slices,) = (module for name, module in sys.modules.items() if name.endswith(".slices"))
    slices.SECONDS_BETWEEN_SAVES = 0
    for name in names or CALLS:
        finished, unfinished = (
            Path(folder).absolute() / name / x for x in ("finished", "unfinished")
        )
        count = write(name, finished)
        write(name, unfinished, count - 2 if "estimate" in name else int(0.7 * count) + 1)
        for place in (finished, unfinished):
            for needless in (".lock", "stdout", "stderr"):
                for file in list(place.rglob(needless)):
                    file.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
