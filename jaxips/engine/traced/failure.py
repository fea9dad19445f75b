"""Finding the particle that failed, by running again. So a sound run pays nothing for it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxips.engine.draws.steered import Steered
from jaxips.engine.keys import particle_words
from jaxips.engine.loop import Loop, Population
from jaxips.engine.options import Plan
from jaxips.engine.resampling import take
from jaxips.engine.traced import quasi
from jaxips.engine.traced.whitening import white
from jaxips.model import Model, ModelError, uniform_step_of
from jaxips.potentials import BasePotential


def _source(loop: Loop, time: jax.Array, index: jax.Array) -> jax.Array:
    """The key, or the uniform numbers, that made the state of one particle at `time`."""
    key = jnp.where(time > 0, loop.keys.move[time - 1], loop.start_key)
    words = jnp.stack(particle_words(jax.random.key_data(key), index))
    key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
    return white(key) if loop.whitens else key


@functools.partial(jax.jit, static_argnames="plan")
def _first_failure(key: jax.Array, model: Model, potential: Any, plan: Plan) -> tuple[Any, ...]:
    """Whether a particle fails; the first time that one does, its parent, and what it drew from."""
    loop = Loop(key, model, potential, plan)

    def failed(population: Population, t: jax.Array) -> jax.Array:
        in_state = population.watch_states & loop.chain.has_nan(population.states)
        return in_state | jnp.isnan(loop.chain.scores(population.states, t))

    population, time = jax.lax.while_loop(
        lambda now: (now[1] < model.n_steps) & ~failed(*now).any(),
        lambda now: (loop.step(*now)[0], now[1] + 1),
        (loop.start(), jnp.int32(0)),
    )
    flags, n = failed(population, time), plan.settings.n_particles
    index, uniforms = flags.argmax(), None
    if plan.settings.sampling == "rqmc":
        lattice = quasi.lattice(loop.keys.move[time - 1], n, uniform_step_of(model).n_uniforms)
        uniforms = jnp.stack(take(lattice, index))
    parent = loop.chain.join(take(population.parents, index))
    return flags.any(), time, parent, _source(loop, time, index), uniforms


def find_case(
    key: jax.Array, model: Model, potential: BasePotential | None, plan: Plan
) -> ModelError | None:
    """The case of the first particle with NaN in its state or its score, if there is one."""
    quiet = dataclasses.replace(plan, progress=False)
    found, time, parent, own_key, uniforms = _first_failure(key, model, potential, quiet)
    if not found:
        return None
    if isinstance(parent, Steered):
        error = ModelError(
            'The step\'s draws were steered, so no key replays it; with method="selection" one '
            "does. To go on regardless, use jaxips.absorb_failures(model, score)."
        )
        error.state, error.time = (parent.state, int(time) - 1) if time else (None, None)
        return error
    if time == 0:
        error = ModelError("model.init(error.key, *model.args) draws one such start again.")
        error.key = own_key
        return error
    function = "model.step" if uniforms is None else "model.step.move"
    error = ModelError(
        f"{function}(error.key, error.state, error.time, *model.args) replays one such step. To "
        "go on regardless, give such particles a score with jaxips.absorb_failures(model, score)."
    )
    error.state, error.time = parent, int(time) - 1
    error.key = own_key if uniforms is None else uniforms
    return error
