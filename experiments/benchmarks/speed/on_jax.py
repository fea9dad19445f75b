"""The contenders that run on JAX: jaxips, the obvious scan, and a loop around blackjax."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxips
from experiments.benchmarks.speed.protocol import Job, serve

SWEEP_SIZE = 64


def user_walk(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
    """The walk as a user would write it."""
    return x + jax.random.normal(key)


def user_fibre(key: jax.Array, r: jax.Array, t: Any) -> jax.Array:
    """The fibre as a user would write it, with arrays of length 3 and `jnp.sin`."""
    cosine_key, sign_key, angle_key = jax.random.split(key, 3)
    c = jax.random.uniform(cosine_key, minval=-1, maxval=1)
    s = jnp.sqrt(1 - c**2) * jnp.where(jax.random.bernoulli(sign_key), 1, -1)
    phi = jax.random.uniform(angle_key, maxval=2 * jnp.pi)
    axis = jnp.array([c, s, 0.0])
    turned = r * jnp.cos(phi) + jnp.cross(axis, r) * jnp.sin(phi)
    return turned + axis * jnp.dot(axis, r) * (1 - jnp.cos(phi)) + 0.5 * axis


def _as_user_writes(job: Job) -> jaxips.Model:
    jax.config.update("jax_enable_x64", job.precision == "float64")
    jax.block_until_ready(jax.random.key(0))  # Starting JAX is no part of a first call.
    if job.width > 1:
        step = lambda key, x, t: x + jax.random.normal(key, x.shape)
        total = lambda x, t: x.sum() / job.width**0.5
        return jaxips.Model(lambda key: jnp.zeros(job.width), step, total, job.n_steps)
    if job.model.endswith("walk"):
        return jaxips.Model(lambda key: 0.0, user_walk, lambda x, t: x, job.n_steps)
    norm = lambda r, t: jnp.linalg.norm(r)
    return jaxips.Model(lambda key: jnp.zeros(3), user_fibre, norm, job.n_steps)


def _model(job: Job) -> jaxips.Model:
    built_in = {"walk": jaxips.models.gaussian_walk, "fibre": jaxips.models.pmd_fiber}
    written = _as_user_writes(job)
    return built_in[job.model](job.n_steps) if job.model in built_in and job.width == 1 else written


def ours(job: Job, sampling: str = "random") -> Callable[[int], float]:
    """The public call: `simulate`, then `probability`."""
    model = _model(job)

    def estimate(seed: int) -> float:
        potential = jaxips.Increment(job.alpha)
        run = jaxips.simulate(seed, model, potential, job.n_particles, sampling=sampling)
        return float(run.probability(above=job.above))

    return estimate


def by_default(job: Job) -> Callable[[int], float]:
    """`estimate`, told only the model and the event."""
    model = _model(job)
    return lambda seed: float(jaxips.estimate(seed, model, above=job.above))


def steered(job: Job) -> Callable[[int], float]:
    """As `ours`, under a steering plan in place of the potential."""
    model = _model(job)
    plan = jaxips.tune(0, model, above=job.above, method="steering")
    run = lambda seed: jaxips.simulate(seed, model, plan, job.n_particles)
    return lambda seed: float(run(seed).probability(above=job.above))


def simulate_alone(job: Job) -> Callable[[int], float]:
    """`simulate` until its arrays are ready, with no estimate."""
    model = _model(job)

    def run(seed: int) -> float:
        jax.block_until_ready(
            jaxips.simulate(seed, model, jaxips.Increment(job.alpha), job.n_particles)
        )
        return math.nan

    return run


def sweeping(job: Job, budget: float) -> Callable[[int], float]:
    """A sweep of 64 values of α around the job's, within a memory budget."""
    model = _model(job)
    potentials = [jaxips.Increment(job.alpha * (0.9 + i / 320)) for i in range(SWEEP_SIZE)]

    def estimate(seed: int) -> float:
        runs = jaxips.sweep(seed, model, potentials, job.n_particles, memory_budget=budget)
        return float(runs[SWEEP_SIZE // 2].probability(above=job.above))

    return estimate


def _scan(job: Job, resample: Callable[..., jax.Array]) -> Callable[[int], float]:
    model, n = _as_user_writes(job), job.n_particles
    step, score = jax.vmap(model.step, (0, 0, None)), jax.vmap(model.score, (0, None))

    def body(carry: Any, key: jax.Array) -> Any:
        states, before, log_z = carry
        select_key, move_key = jax.random.split(key)
        now = score(states, 0)
        log_g = job.alpha * (now - before)
        parents = resample(select_key, jax.nn.softmax(log_g))
        states = step(jax.random.split(move_key, n), states[parents], 0)
        return (states, now[parents], log_z + jax.nn.logsumexp(log_g) - math.log(n)), None

    @jax.jit
    def estimate(key: jax.Array) -> jax.Array:
        start = jnp.zeros((n, *jnp.shape(model.init(key)))), jnp.zeros(n), jnp.zeros(())
        (states, before, log_z), _ = jax.lax.scan(body, start, jax.random.split(key, job.n_steps))
        return jnp.mean(jnp.exp(log_z - job.alpha * before) * (score(states, 0) >= job.above))

    return lambda seed: float(estimate(jax.random.key(seed)))


def plain(job: Job) -> Callable[[int], float]:
    """`scan`, `vmap` and `jax.random.choice`."""
    return _scan(job, lambda key, w: jax.random.choice(key, len(w), w.shape, p=w))


def with_blackjax(job: Job) -> Callable[[int], float]:
    """The same loop with blackjax's systematic resampler."""
    from blackjax.smc.resampling import systematic

    return _scan(job, lambda key, w: systematic(key, w, len(w)))


if __name__ == "__main__":
    serve(
        {
            "jaxips": ours,
            "jaxips, rqmc": lambda job: ours(job, "rqmc"),
            "jaxips, steered": steered,
            "estimate": by_default,
            "simulate alone": simulate_alone,
            "sweep, 50 MB": lambda job: sweeping(job, 50e6),
            "sweep, 10 MB": lambda job: sweeping(job, 10e6),
            "plain JAX": plain,
            "blackjax": with_blackjax,
        }
    )
