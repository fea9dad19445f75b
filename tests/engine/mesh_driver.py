"""Checks that need several devices, which a process must ask for before it first uses JAX.

`mesh_driver CHECK FOLDER` makes four host devices. With `RANK PORT` too, it is one of two
processes of two devices each.
"""

import functools
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from jaxips import Increment, simulate, sweep
from jaxips.engine.checkpoints import slices
from jaxips.engine.options import make_plan
from jaxips.engine.traced import phases
from jaxips.engine.traced.devices import line_up
from jaxips.results.tally import stack
from tests.engine.simulators import assert_same, position
from tests.stats import assert_agrees
from tests.steering.plans import as_read, shifting

N, STEPS = 64, 6
WALK = jaxips.models.gaussian_walk(STEPS)
TILTS = [Increment(0.5), Increment(1.0)]
COLLECTIVE = re.compile(r"all-(gather|reduce|to-all)|collective-(permute|broadcast)|reduce-scatter")

# In float64, rounding is too small to change a selection.
assert_close = functools.partial(assert_same, rounding=1e-10)


def program(batched, mesh, key, model, potential, record):
    """The text of a program that has run already, and so is not compiled again."""
    layout, plan = phases.Layout(batched, line_up(mesh)), make_plan(model, N, record=record)
    lowered = phases.compiled().plain.lower(phases.whole, layout, plan, key, model, potential)
    return lowered.compile().as_text()


def check_devices(mesh, folder):
    call = functools.partial(sweep, 0, WALK, TILTS, N, repeats=3, record=position)
    assert_close(call(mesh=mesh), call())
    keys = jax.random.split(jax.random.key(0), 8)
    assert not COLLECTIVE.search(program(True, mesh, keys, WALK, stack(TILTS * 4), position))
    check_population(mesh)
    check_steering(mesh)


def check_steering(mesh):
    plan = shifting(as_read(WALK), 2, -2)
    call = functools.partial(simulate, 0, WALK, plan, N)
    assert_close(call(mesh=mesh), call())
    answer = jaxips.estimate(0, WALK, above=12, potential=plan, mesh=mesh)
    assert_agrees(answer, jaxips.theory.walk_tail(12, STEPS), max_rel_error=0.05)


def check_population(mesh):
    model = jaxips.Model(
        lambda key: {"x": jnp.zeros(12), "key": key},
        lambda key, s, t: s | {"x": s["x"] + jax.random.normal(key, (12,))},
        lambda s, t: s["x"][0],
        STEPS,
    )
    # So strong a potential leaves one parent, whose state must reach every device.
    for alpha in (1.0, 100.0):
        call = functools.partial(simulate, 0, model, Increment(alpha), N, record=model.score)
        run = call(mesh=mesh)
        assert_close(run, call())
    text = program(False, mesh, jax.random.key(0), model, Increment(1.0), model.score)
    assert COLLECTIVE.search(text)
    assert run.n_families[0] > run.n_families[-1] == 1
    assert run.states["x"].addressable_shards[0].data.shape == (N // 4, 12)
    assert run._history.records.addressable_shards[0].data.shape == (STEPS + 1, N // 4)
    quasi = functools.partial(simulate, 0, WALK, TILTS[1], N, sampling="rqmc")
    assert_close(quasi(mesh=mesh), quasi())
    with pytest.raises(ValueError, match=r"n_particles=63.*4 devices.*such as 64"):
        simulate(0, WALK, None, 63, mesh=mesh)
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="cannot be used inside"):
        simulate(0, WALK, None, N, mesh=mesh)


def check_processes(mesh, folder):
    assert (jax.process_count(), mesh.size) == (2, 4)
    call = functools.partial(sweep, 0, WALK, TILTS, N, repeats=3)
    assert_close(call(mesh=mesh), call())

    slices.SECONDS_BETWEEN_SAVES, save = 0, slices._save

    def save_and_stop(file, t, *rest):
        save(file, t, *rest)
        if t == 3:
            raise KeyboardInterrupt

    call = functools.partial(simulate, 0, WALK, TILTS[1], N, record=position)
    slices._save = save_and_stop
    with pytest.raises(KeyboardInterrupt):
        call(mesh=mesh, checkpoint=folder)
    resumed, expected = call(mesh=mesh, checkpoint=folder), call()
    assert_close(resumed, expected)
    np.testing.assert_allclose(*(run.probability(above=4).value for run in (resumed, expected)))


def join(rank, port):
    from jaxlib import _jax

    # JAX has no option for the address of Gloo, which would listen on that of the host's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(rank), **options)


def main(check, folder, *peer):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2 if peer else 4)
    if peer:
        join(*peer)
    mesh = jax.make_mesh((4,), ("devices",)) if peer else jax.make_mesh((2, 2), ("a", "b"))
    globals()[f"check_{check}"](mesh, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
