"""A diffrax solver as the step of a `Model`: `python -m experiments.examples.diffrax_sde`.

The process is geometric Brownian motion, dX = μX dt + σX ∘ dW from X = 1. In Stratonovich's
sense log X is normal with mean μT and variance σ²T, which gives the exact tail.
"""

import math

import diffrax
import jax
import jax.numpy as jnp
from scipy import stats

import jaxips

DRIFT, VOLATILITY = 0.05, 0.2
DT, N_STEPS, SOLVER_STEPS = 0.1, 10, 8


def step(key: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
    """Solve over one interval, along a Brownian path of this particle's own."""
    noise = diffrax.UnsafeBrownianPath(shape=(), key=key)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda time, x, args: DRIFT * x),
        diffrax.ControlTerm(lambda time, x, args: VOLATILITY * x, noise),
    )
    # With `throw=False` a failure of the solver is a NaN in this run, and spares its batch.
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Heun(),
        t0=0,
        t1=DT,
        dt0=DT / SOLVER_STEPS,
        y0=x,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


MODEL = jaxips.Model(lambda key: 1.0, step, lambda x, t: jnp.log(x), N_STEPS)


def exact(log_level: float) -> float:
    """P(log X >= log_level) at the end."""
    duration = DT * N_STEPS
    return float(stats.norm.sf(log_level, DRIFT * duration, VOLATILITY * math.sqrt(duration)))


def main() -> None:
    """Estimate the chance that X triples."""
    print(jaxips.estimate(0, MODEL, above=math.log(3)))
    print(f"exact: {exact(math.log(3)):.4g}")


if __name__ == "__main__":
    main()
