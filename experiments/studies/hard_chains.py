"""Chains with hidden ways, large jumps or hidden progress, and their exact probabilities.

Steps are N(0, 1) and chains start at 0, unless a docstring says otherwise.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxips
from experiments.studies.chains import Case, itself, sum_of, sum_tail

tail = stats.norm.sf


def either(first: float, second: float) -> float:
    """The chance of one or both of two independent events."""
    return first + second - first * second


def walks(count: int, score: Any, n_steps: int) -> jaxips.Model:
    """Several independent walks."""
    step = lambda key, x, t: x + jax.random.normal(key, (count,))
    return jaxips.Model(lambda key: jnp.zeros(count), step, score, n_steps)


def late_way() -> Case:
    """Two walks. The second is the likelier way, but scores next to nothing until far out."""
    score = lambda x, t: jnp.maximum(x[0], 25 * jnp.exp(1.5 * (x[1] - 23)))
    exact = either(tail(25 / math.sqrt(20)), tail(23 / math.sqrt(20)))
    return Case(walks(2, score, 20), {"above": 25}, exact)


def last_step_way() -> Case:
    """Two walks. The second counts at the last step only."""
    score = lambda x, t: jnp.where(t == 12, jnp.maximum(x[0], -1.15 * x[1]), x[0])
    exact = either(tail(20 / math.sqrt(12)), tail(20 / 1.15 / math.sqrt(12)))
    return Case(walks(2, score, 12), {"above": 20}, exact)


def student_tail(freedom: float, count: int, level: float) -> float:
    """P(sum ≥ level) for Student draws, by inverting the characteristic function."""
    nodes, weights = special.roots_legendre(16)
    width, half = 1 / level, freedom / 2
    t = width * (np.arange(int(12 * level))[:, None] + (nodes + 1) / 2)
    u = math.sqrt(freedom) * t
    one = u**half * special.kv(half, u) / (special.gamma(half) * 2 ** (half - 1))
    return 0.5 - np.sum(weights * np.sin(t * level) * one**count / t) * width / (2 * math.pi)


def rare_switch(level: float = 32, chance: float = 2**-20) -> Case:
    """Before each of 25 steps a part may break for good. From then on, steps are 4 N."""

    def step(key: jax.Array, state: Any, t: Any) -> Any:
        switch, move = jax.random.split(key)
        broken = state["broken"] | (jax.random.uniform(switch) < chance)
        x = state["x"] + jnp.where(broken, 4.0, 1.0) * jax.random.normal(move)
        return {"x": x, "broken": broken}

    model = jaxips.Model(lambda key: {"x": 0.0, "broken": False}, step, lambda s, t: s["x"], 25)
    sound = np.arange(26)
    shares = (1 - chance) ** sound * np.where(sound < 25, chance, 1)
    return Case(model, {"above": level}, shares @ tail(level / np.sqrt(sound + 16 * (25 - sound))))


def rare_start() -> Case:
    """The start is 3 N, and seven steps follow."""
    step = lambda key, x, t: x + jax.random.normal(key)
    model = jaxips.Model(lambda key: 3 * jax.random.normal(key), step, itself, 7)
    return Case(model, {"above": 23}, tail(23 / 4))


def hundred_cells(level: float = 40) -> Case:
    """A conveyor of 100 cells. What makes the score at the end starts far upstream."""

    def step(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        upstream = jnp.concatenate([jnp.zeros(3), x[:-3]])
        return 0.15 * x + 0.83 * upstream + jax.random.normal(key, x.shape)

    matrix = 0.15 * np.eye(100) + 0.83 * np.eye(100, k=-3)
    effect, variance = np.eye(100)[88:93].sum(axis=0), 0.0
    for _ in range(25):
        variance, effect = variance + effect @ effect, effect @ matrix
    model = jaxips.Model(lambda key: jnp.zeros(100), step, lambda x, t: x[88:93].sum(), 25)
    return Case(model, {"above": level}, tail(level / math.sqrt(variance)))


def flat_score() -> Case:
    """A walk whose score is 0 until it passes 15."""
    walk = sum_of(jax.random.normal, 10)
    model = jaxips.Model(walk.init, walk.step, lambda x, t: jnp.maximum(x - 15, 0), 10)
    return Case(model, {"above": 2}, tail(17 / math.sqrt(10)))


def thin_band(low: float = 3.5, high: float = 3.52) -> Case:
    """A normal draw, less the squares of four more, ends in a narrow interval."""

    def step(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        z = jax.random.normal(key)
        return x + jnp.where(t == 0, z, -(z**2))

    inside = lambda s: s * math.exp(-s / 2) / 4 * (special.ndtr(-low - s) - special.ndtr(-high - s))
    exact = integrate.quad(inside, 0, 20, epsabs=0)[0]
    return Case(
        jaxips.Model(lambda key: 0.0, step, itself, 5), {"above": low, "below": high}, exact
    )


def survival(n_steps: int = 60, bound: float = 1.5) -> Case:
    """A walk stays within ±`bound` at each step. The score is 1 while it has, and then 0."""

    def step(key: jax.Array, state: Any, t: Any) -> Any:
        x = state[0] + jax.random.normal(key)
        return x, state[1] & (jnp.abs(x) < bound)

    nodes, weights = special.roots_legendre(65)  # The middle node is the start.
    kernel = stats.norm.pdf(bound * nodes, bound * nodes[:, None]) * bound * weights
    exact = np.linalg.matrix_power(kernel, n_steps)[32].sum()
    model = jaxips.Model(lambda key: (0.0, True), step, lambda s, t: 1.0 * s[1], n_steps)
    return Case(model, {"above": 1}, exact)


def gambler(level: int = 25) -> Case:
    """From 1, up with probability 1/3 and else down, for 40 steps. Ruin at 0 is for good."""

    def step(key: jax.Array, x: jax.Array, t: Any) -> jax.Array:
        return jnp.where(x > 0, x + jnp.where(jax.random.bernoulli(key, 1 / 3), 1, -1), 0)

    moves = np.eye(43, k=1) / 3 + np.eye(43, k=-1) * 2 / 3
    moves[0] = np.eye(43)[0]
    exact = np.linalg.matrix_power(moves, 40)[1, level:].sum()
    return Case(jaxips.Model(lambda key: 1, step, itself, 40), {"above": level}, exact)


def epidemic(level: int = 38) -> Case:
    """Of 100 people, 5 are ill. Each week's count is binomial, given the last, for 20 weeks."""
    risk = lambda ill: 0.02 + 0.007 * ill
    step = lambda key, ill, t: jax.random.binomial(key, 100, risk(ill))
    counts = np.arange(101)
    moves = stats.binom.pmf(counts, 100, risk(counts)[:, None])
    exact = np.linalg.matrix_power(moves, 20)[5, level:].sum()
    return Case(jaxips.Model(lambda key: 5.0, step, itself, 20), {"above": level}, exact)


@functools.cache
def cases() -> dict[str, Case]:
    """Every chain, by name."""
    normal = jax.random.normal
    frozen = lambda: normal(jax.random.key(7), dtype=jnp.float32)
    return {
        "late way": late_way(),
        "8 Pareto steps": Case(
            sum_of(lambda key: jax.random.pareto(key, 2.5), 8),
            {"above": 300},
            sum_tail(stats.pareto(2.5).cdf, 8, 300),
            False,
        ),
        "10 lognormal steps": Case(
            sum_of(lambda key: jnp.exp(1.2 * normal(key)), 10),
            {"above": 250},
            sum_tail(stats.lognorm(1.2).cdf, 10, 250),
            False,
        ),
        "10 Student steps": Case(
            sum_of(lambda key: jax.random.t(key, 4.0), 10),
            {"above": 100},
            student_tail(4, 10, 100),
            False,
        ),
        "20 exponential steps": Case(
            sum_of(jax.random.exponential, 20), {"above": 60}, stats.gamma.sf(60, 20), False
        ),
        "last-step way": last_step_way(),
        "rare switch": rare_switch(),
        "rare start": rare_start(),
        "one step": Case(sum_of(normal, 1), {"above": 6}, tail(6)),
        "100 cells": hundred_cells(),
        "flat score": flat_score(),
        "thin band": thin_band(),
        "survival": survival(),
        "every direction": Case(
            walks(20, lambda x, t: x @ x, 10), {"above": 850}, stats.chi2.sf(85, 20)
        ),
        "gambler": gambler(),
        "epidemic": epidemic(),
        "one key, twice": Case(
            sum_of(lambda key: normal(key) + normal(key), 10), {"above": 34}, tail(17 / 10**0.5)
        ),
        "frozen draw": Case(
            sum_of(lambda key: normal(key) + frozen(), 10),
            {"above": 17 + 10 * float(frozen())},
            tail(17 / 10**0.5),
        ),
    }
