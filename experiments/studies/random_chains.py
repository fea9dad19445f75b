"""Random chains with exact answers, so that a study is not one that the methods were tuned to.

A family has a few shapes, and all else is in `args`, so its chains share compiled programs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxips
from experiments.studies.chains import Case

LINEAR_SHAPES = ((2, 30), (6, 12))  # The numbers in the state, and the steps.
FINITE_SHAPES = ((4, 30), (12, 20))  # The states, and the steps.
_MOST_REWARD = 4


def _chance(rng: np.random.Generator, chance: float | None) -> float:
    drawn = 10 ** rng.uniform(-11, -4)
    return drawn if chance is None else chance


def _linear_init(key: jax.Array, p: dict[str, Any]) -> jax.Array:
    return p["start"] * jax.random.normal(key, p["readout"].shape)


def _linear_step(key: jax.Array, x: jax.Array, t: Any, p: dict[str, Any]) -> jax.Array:
    return p["matrix"] @ x + p["noise"] @ jax.random.normal(key, x.shape)


def _linear_score(x: jax.Array, t: Any, p: dict[str, Any]) -> jax.Array:
    return p["offset"] + p["sign"] * jnp.maximum(p["readout"] @ x, p["other"] * p["readout"] @ x)


def linear(seed: int, chance: float | None = None) -> Case:
    """x ← A x + B N. The event is a tail of a linear readout, both tails, or an interval."""
    rng = np.random.default_rng([0, seed])
    size, n_steps = LINEAR_SHAPES[seed % len(LINEAR_SHAPES)]
    matrix = rng.normal(size=(size, size)) + rng.uniform(0, 4) * np.eye(size)
    matrix *= rng.uniform(0.7, 1.05) / np.abs(np.linalg.eigvals(matrix)).max()
    noise = rng.normal(size=(size, size)) * np.exp(rng.normal(size=size))
    readout, start = rng.normal(size=size) * 10 ** rng.uniform(-2, 2), rng.choice([0.0, 1.0])
    covariance = start * np.eye(size)
    for _ in range(n_steps):
        covariance = matrix @ covariance @ matrix.T + noise @ noise.T
    spread = math.sqrt(readout @ covariance @ readout)

    # The lower tail of the readout counts too, if it is `other` times the readout that scores.
    other, width = rng.choice([1, -rng.uniform(0.9, 1)]), rng.choice([math.inf, math.inf, 0.2])
    beyond = lambda z: stats.norm.sf(z) + (other < 0) * stats.norm.sf(z / abs(other))
    wanted = _chance(rng, chance)
    z = optimize.brentq(lambda z: math.log(beyond(z) / wanted), 0, 10)
    sign, offset = rng.choice([-1.0, 1.0]), spread * rng.normal(0, 5)
    above, below = sorted(offset + sign * spread * np.array([z, z + width]))
    event = {name: float(x) for name, x in [("above", above), ("below", below)] if np.isfinite(x)}
    p = {"matrix": matrix, "noise": noise, "readout": readout, "start": start}
    p |= {"other": other, "sign": sign, "offset": offset}
    model = jaxips.Model(_linear_init, _linear_step, _linear_score, n_steps, args=(p,))
    return Case(model, event, beyond(z) - beyond(z + width))


def _finite_init(key: jax.Array, logits: Any, rewards: Any) -> Any:
    return {"state": 0, "total": 0}


def _finite_step(key: jax.Array, now: Any, t: Any, logits: Any, rewards: Any) -> Any:
    state = jax.random.categorical(key, logits[now["state"]])
    return {"state": state, "total": now["total"] + rewards[state]}


def _finite_score(now: Any, t: Any, logits: Any, rewards: Any) -> Any:
    return now["total"]


def finite(seed: int, chance: float | None = None) -> Case:
    """A sticky finite chain earns a whole reward in each state. The total is large, or small."""
    rng = np.random.default_rng([1, seed])
    size, n_steps = FINITE_SHAPES[seed % len(FINITE_SHAPES)]
    moves = rng.dirichlet(np.full(size, rng.uniform(0.5, 3)), size)
    moves += rng.uniform(0, 0.5) * np.eye(size)
    moves /= moves.sum(1, keepdims=True)
    rewards = rng.permutation([0, _MOST_REWARD, *rng.integers(0, _MOST_REWARD + 1, size - 2)])
    law = np.zeros((size, _MOST_REWARD * n_steps + 1))  # Of the state and the total.
    law[0, 0] = 1
    for _ in range(n_steps):
        law = np.stack([np.roll(row, r) for row, r in zip(moves.T @ law, rewards, strict=True)])
    totals = law.sum(0)
    tails = {"above": np.cumsum(totals[::-1])[::-1], "below": np.cumsum(totals) - totals}
    side, wanted = str(rng.choice(list(tails))), _chance(rng, chance)
    level = int(np.abs(np.log(np.maximum(tails[side], 1e-300) / wanted)).argmin())
    args = (jnp.log(moves), jnp.asarray(rewards))
    model = jaxips.Model(_finite_init, _finite_step, _finite_score, n_steps, args=args)
    return Case(model, {side: level}, tails[side][level])


FAMILIES = {"linear": linear, "finite": finite}


def case(seed: int, chance: float | None = None) -> Case:
    """A chain of each family in turn. The event's chance is near `chance`, or 1e-11 to 1e-4."""
    number, family = divmod(seed, len(FAMILIES))
    return list(FAMILIES.values())[family](number, chance)
