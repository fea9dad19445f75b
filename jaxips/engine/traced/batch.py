"""How many independent runs of a JAX model fit in one `vmap` on one device."""

import functools
import math

import jax

from jaxips.engine import memory
from jaxips.engine.cpu.fence import on_cpu
from jaxips.engine.loop import bytes_per_particle
from jaxips.engine.options import Plan
from jaxips.engine.traced.template import state_template
from jaxips.model import Model
from jaxips.pytree import Fixed

# A CPU gains nothing from a batch that outgrows its caches.
_CPU_PARTICLES_AT_ONCE = 2**18


@functools.partial(jax.jit, static_argnames="plan")
def _measure(key: jax.Array, model: Model, plan: Plan) -> Fixed:
    return Fixed(bytes_per_particle(state_template(model, key), plan))


def bytes_of_a_particle(key: jax.Array, model: Model, plan: Plan) -> int:
    """The peak memory for each particle of a run. The model is traced only the first time."""
    return _measure.eval_shape(key, model, plan).value


def bytes_per_run(key: jax.Array, model: Model, plan: Plan) -> int:
    """The peak memory of one run of a batch."""
    settings = plan.settings
    memory.require_steps(settings.n_steps)
    return settings.n_particles * bytes_of_a_particle(key, model, plan) + 64 * settings.n_steps


def batch_size(n_runs: int, run_bytes: int, n_particles: int, budget: float) -> int:
    """The runs to make at once: within the budget, and so that the last batch is nearly full."""
    if run_bytes > budget:
        raise memory.TooLargeError(
            f"One run of n_particles={n_particles:,} needs about {memory.readable(run_bytes)}, "
            f"and memory_budget is {memory.readable(budget)}. Raise memory_budget, or use fewer "
            "particles and more repeats."
        )
    most = min(budget // run_bytes, n_runs)
    if on_cpu():
        most = min(most, max(_CPU_PARTICLES_AT_ONCE // n_particles, 1))
    return math.ceil(n_runs / math.ceil(n_runs / most))
