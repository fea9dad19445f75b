"""How many independent runs of a JAX model fit in one `vmap` on one device."""

import math

import jax

from jaxips.engine import memory
from jaxips.engine.cpu.fence import on_cpu
from jaxips.engine.loop import bytes_per_particle
from jaxips.engine.options import Plan
from jaxips.engine.traced.template import state_template
from jaxips.model import Model

# A CPU gains nothing from a batch that outgrows its caches.
_CPU_PARTICLES_AT_ONCE = 2**18


def bytes_per_run(key: jax.Array, model: Model, plan: Plan) -> int:
    """The peak memory of one run of a batch."""
    per_particle = bytes_per_particle(state_template(model, key), plan)
    return plan.settings.n_particles * per_particle + 64 * plan.settings.n_steps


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
