"""Chains on which a shift of the draws or a selection by the score is not enough."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxips
from experiments.studies.chains import Case, itself


def watch(n_steps: int) -> Case:
    """Whether x ← 0.9 x + 0.5 N ever reaches 7.2. The value is by quadrature of its density."""
    nodes, weights = special.roots_legendre(300)
    x, weights = 8.1 * nodes - 0.9, 8.1 * weights
    moves = stats.norm.pdf(x, 0.9 * x[:, None], 0.5) * weights
    escapes, masses = stats.norm.sf(7.2, 0.9 * x, 0.5), stats.norm.pdf(x, 0, 0.5) * weights
    exact = stats.norm.sf(7.2, 0, 0.5)
    for _ in range(n_steps - 1):
        exact, masses = exact + masses @ escapes, masses @ moves
    step = lambda key, x, t: 0.9 * x + 0.5 * jax.random.normal(key)
    model = jaxips.running_max(jaxips.Model(lambda key: 0.0, step, itself, n_steps))
    return Case(model, {"above": 7.2}, float(exact))


def permutation_test() -> Case:
    """The rank sum of 12 among 36. The value is by counting the subsets of each sum."""
    counts = np.zeros((13, 631))
    counts[0, 0] = 1
    for rank in range(36):
        counts[1:, rank:] += counts[:-1, : 631 - rank].copy()
    step = lambda key, x, t: jax.random.permutation(key, 36)[:12].sum()
    model = jaxips.Model(lambda key: 0, step, itself, 1)
    return Case(model, {"above": 340}, counts[12, 340:].sum() / counts[12].sum())


def thin_set() -> Case:
    """A nearly singular complex matrix. Edelman (1988) shows the score to be exponential."""

    def step(key: jax.Array, x: Any, t: Any) -> jax.Array:
        matrix = jax.random.normal(key, (3, 3), jnp.complex64)
        return 3 * jnp.linalg.svd(matrix, compute_uv=False)[-1] ** 2

    return Case(jaxips.Model(lambda key: 0.0, step, itself, 1), {"below": 1e-6}, -math.expm1(-1e-6))


def unsteered_late_way() -> Case:
    """Two walks from a generator of the step's own. The second shows only at the end."""
    step = lambda rng, x, t: x + np.random.default_rng(rng.integers(2**63)).normal(size=2)
    score = lambda x, t: max(x[0], -1.2 * x[1]) if t == 8 else x[0]
    model = jaxips.ExternalModel(lambda rng: np.zeros(2), step, score, 8)
    return Case(model, {"above": 5.4 * math.sqrt(8)}, 1 - special.ndtr(5.4) * special.ndtr(4.5))


def _of_one_draw(draw: Any, above: float, exact: float) -> Case:
    model = jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: float(draw(rng)), itself, 1)
    return Case(model, {"above": above}, float(exact))


@functools.cache
def in_numpy() -> dict[str, Case]:
    """Discrete and skewed draws, in one step each."""
    kinds = lambda rng: rng.choice(4, size=7, p=[0.997, 0.001, 0.001, 0.001])
    weibulls = lambda rng: (stats.weibull_min.rvs(2, size=3, random_state=rng) ** 2).sum()
    rows = {
        "urn": (
            lambda rng: (rng.choice(500, 20, replace=False) < 40).sum(),
            *(11, stats.hypergeom.sf(10, 500, 40, 20)),
        ),
        "5 of 9 bits": (lambda rng: sum(rng.random(9) < 1e-3) > 4, 1, stats.binom.sf(4, 9, 1e-3)),
        "4 of 7 choices": (
            lambda rng: np.isin(kinds(rng), (1, 2)).sum() > 3,
            *(1, stats.binom.sf(3, 7, 0.002)),
        ),
        "Dirichlet": (
            lambda rng: rng.dirichlet([0.02, 5, 5])[0],
            0.7,
            stats.beta.sf(0.7, 0.02, 10),
        ),
        "squared Weibulls": (weibulls, stats.gamma.isf(1e-8, 3), 1e-8),
    }
    return {name: _of_one_draw(*row) for name, row in rows.items()}


@functools.cache
def cases() -> dict[str, Case]:
    """All of them."""
    watches = {f"watch of {n:,} steps": watch(n) for n in (100, 1000, 3000, 30_000)}
    others = {"permutation test": permutation_test(), "thin set": thin_set()}
    return watches | others | {"late way, not steered": unsteered_late_way()} | in_numpy()
