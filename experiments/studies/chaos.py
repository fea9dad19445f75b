"""Lorenz-96 with no noise but its start: `python -m experiments.studies.chaos`.

The setting is that of Hassanaly and others' GANISP: 32 sites, F = 256, and Heun's steps of 0.001.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxips
from experiments.tables import table

SITES, FORCING, DT, N_STEPS, LEVEL = 32, 256, 1e-3, 1270, 1700
BATCH, BATCHES = 2**7, 2**13


def _rate(x: jax.Array) -> jax.Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING


def _solve(x: jax.Array) -> jax.Array:
    heun = lambda x, _: (x + DT / 2 * (_rate(x) + _rate(x + DT * _rate(x))), None)
    return jax.lax.scan(heun, x, length=N_STEPS)[0]


def _energy(x: jax.Array, t: int = 1) -> jax.Array:
    return (x**2).mean() / 2


MODEL = jaxips.Model(
    lambda key: jax.random.normal(key, (SITES,)), lambda key, x, t: _solve(x), _energy, 1
)


def main() -> None:
    """Print a crude value, how far a hit can be nudged, and what `estimate` makes of it."""
    jax.config.update("jax_enable_x64", True)
    energies, rng = jax.jit(jax.vmap(lambda x: _energy(_solve(x)))), np.random.default_rng(0)
    starts = (rng.standard_normal((BATCH, SITES)) for _ in range(BATCHES))
    hits = np.concatenate([x[np.asarray(energies(x)) > LEVEL] for x in starts])
    crude = len(hits) / (BATCH * BATCHES)
    print(f"crude: {crude:.3e} ± {len(hits) ** -0.5:.1%}; 5% takes {400 / crude:.2g} paths")
    nudges = 10.0 ** np.arange(-14, 1, 2)
    kept = [energies(hits + s * rng.standard_normal(hits.shape)) > LEVEL for s in nudges]
    rows = [[f"{s:.0e}", f"{x.mean():.2%}"] for s, x in zip(nudges, kept, strict=True)]
    print(table(["nudge of the start", "hits that still hit"], rows))
    shift = np.sqrt(len(hits) * (hits.mean(0) ** 2).mean())
    print(f"the mean start of the hits is {shift:.2f} times as long as noise would make it")
    print(jaxips.estimate(0, MODEL, above=LEVEL, max_model_steps=400 / crude))


if __name__ == "__main__":
    main()
