"""External models that other processes can import, and a comparison of runs."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jaxips
from jaxips.engine.traced.devices import to_host


def start(rng, *args):
    return 0.0


def walk(rng, x, t, *args):
    return x + rng.normal()


def position(x, t, *args):
    return x


def external_walk(n_steps, step=walk, args=()):
    return jaxips.ExternalModel(start, step, position, n_steps, args)


def start_many(rng, n):
    return np.zeros(n)


def walk_many(rng, x, t):
    x += rng.normal(size=len(x))
    return x


def batched_walk(n_steps, batch_size=4096):
    functions = (start_many, walk_many, position)
    return jaxips.ExternalModel(*functions, n_steps, batched=True, batch_size=batch_size)


def rise(parent, x, t):
    return x - parent


def die(*args):
    os.kill(os.getpid(), signal.SIGKILL)


def walk_and_die_once(rng, x, t, fuse):
    """The process that takes the fuse away, in step 3, dies."""
    if t == 3:
        try:
            os.unlink(fuse)
        except FileNotFoundError:
            pass
        else:
            die()
    return walk(rng, x, t)


def walk_and_log(rng, x, t, log):
    """Each call leaves a line, which is the same when a step is redone."""
    x = walk(rng, x, t)
    with Path(log).open("a") as file:
        print(t, repr(x), file=file)
    return x


def assert_same(first, second, rounding=0.0):
    """Every array of two results is equal, bit for bit unless `rounding` is allowed."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        a, b = to_host(a), to_host(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if rounding and a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=rounding, atol=rounding)
        else:
            np.testing.assert_array_equal(a, b)


def python(module, *args):
    """The arguments of `subprocess.run` for a module of the tests."""
    root = Path(__file__).parents[2]
    return {"args": [sys.executable, "-m", f"tests.engine.{module}", *map(str, args)], "cwd": root}
