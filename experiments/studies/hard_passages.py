"""Passages that splitting by the score alone gets wrong. Each exact value is solved for here."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxips
from experiments.studies.chains import itself


class Question(NamedTuple):
    """A model, the keywords of its call, and the right answer."""

    model: Any
    keywords: dict[str, Any]
    exact: float

    def ask(self, seed: int, **options: Any) -> Any:
        """The result of `mean_passage_time` if there is a home, and else of `first_passage`."""
        call = jaxips.mean_passage_time if "home" in self.keywords else jaxips.first_passage
        return call(seed, self.model, **self.keywords, **options)


def is_ruined(x: Any, t: Any) -> Any:
    """Whether a walk has nothing left."""
    return x <= 0


def chance_of_walk(steps: np.ndarray, chances: np.ndarray, goal: int) -> float:
    """That a walk from 1 with these whole steps reaches `goal` before 0 or less."""
    ends = np.arange(1, goal)[:, None] + steps
    moves = np.stack([(ends == x) @ chances for x in range(1, goal)], 1)
    return float(np.linalg.solve(np.eye(goal - 1) - moves, (ends >= goal) @ chances)[0])


def time_of_births(ups: np.ndarray, downs: np.ndarray) -> float:
    """The mean time from 0 to len(ups), with these rates or chances at each count."""
    times = [0.0]
    for up, down in zip(ups, downs, strict=True):
        times.append((1 + down * times[-1]) / up)
    return sum(times)


def windfall(rate: float = 2**-22, size: int = 40, up: float = 0.3, goal: int = 21) -> Question:
    """A gambler who very seldom wins a lot."""

    def step(key: jax.Array, x: Any, t: Any) -> Any:
        u, v = jax.random.uniform(key, (2,))
        return x + jnp.where(u < rate, size, jnp.where(v < up, 1, -1))

    chances = np.array([rate, (1 - rate) * up, (1 - rate) * (1 - up)])
    exact = chance_of_walk(np.array([size, 1, -1]), chances, goal)
    model = jaxips.Model(lambda key: 1, step, itself, 100_000)
    return Question(model, {"above": goal, "stop": is_ruined}, exact)


def heavy_claims(index: float = 3.5, premium: int = 2, goal: int = 80) -> Question:
    """Ruin by claims with a power tail."""
    step = lambda key, x, t: x + jnp.floor(jax.random.pareto(key, index)) - premium
    claims = np.arange(1, goal + premium + 1)
    chances = -np.diff(claims**-index, append=0)
    exact = chance_of_walk(claims - premium, chances, goal)
    model = jaxips.Model(lambda key: 1.0, step, itself, 100_000)
    return Question(model, {"above": goal, "stop": is_ruined}, exact)


def _staying_below(wall: float, decay: float, n_steps: int) -> np.ndarray:
    """The chance that x ← decay x + N, from 0, first passes the wall at each step."""
    nodes, weights = special.roots_legendre(200)
    low = -8 / np.sqrt(1 - decay**2)
    x, weights = low + (wall - low) * (nodes + 1) / 2, (wall - low) / 2 * weights
    moves = stats.norm.pdf(x, decay * x[:, None]) * weights
    masses, firsts = stats.norm.pdf(x) * weights, [stats.norm.sf(wall)]
    for _ in range(n_steps - 1):
        firsts.append(masses @ stats.norm.sf(wall, decay * x))
        masses = masses @ moves
    return np.array(firsts)


def _two_doors(size: int, decay: float, back: float) -> jaxips.Model:
    step = lambda key, x, t: decay * x + jax.random.normal(key, (size,))
    score = lambda x, t: jnp.where(x[-1] < -back, 20, x[0])
    return jaxips.Model(lambda key: jnp.zeros(size), step, score, 100_000)


def back_door(size: int = 4, decay: float = 0.6, front: float = 7.8, back: float = 6.6) -> Question:
    """The score shows the first number of the state, and jumps when the last is far out."""
    firsts = [_staying_below(wall, decay, 20).sum() for wall in (front, back)]
    keywords = {"above": front, "stop": lambda x, t: t >= 20}
    return Question(_two_doors(size, decay, back), keywords, sum(firsts) - np.prod(firsts))


def either_wall(size: int = 4, decay: float = 0.6, front: float = 7, back: float = 6.3) -> Question:
    """The mean time of the same. The start is forgotten in a negligible part of it."""
    firsts = [_staying_below(wall, decay, 200) for wall in (front, back)]
    rate = sum(x[-1] / (1 - x[:-1].sum()) for x in firsts)
    keywords = {"above": front, "home": lambda x, t: abs(x[0]) < 1}
    return Question(_two_doors(size, decay, back), keywords, 1 / rate)


def periodic(up: float = 0.02, goal: int = 4) -> Question:
    """It is at home at every other step, nearly always."""
    step = lambda key, x, t: x + jnp.where((x == 0) | (jax.random.uniform(key) < up), 1, -1)
    ups = np.append(1, np.full(goal - 1, up))
    keywords = {"above": goal, "home": lambda x, t: x == 0}
    return Question(
        jaxips.Model(lambda key: 0, step, itself, 1), keywords, time_of_births(ups, 1 - ups)
    )


def repairable(n_units: int = 4, failure: float = 0.01) -> Question:
    """Units that fail, and one repairer, jump by jump. The mean time until all are down."""

    def step(key: jax.Array, state: Any, t: Any) -> Any:
        (down, now), (which, when) = state, jax.random.split(key)
        fails, mends = failure * (n_units - down), 1.0 * (down > 0)
        move = jnp.where(jax.random.uniform(which) * (fails + mends) < fails, 1, -1)
        return down + move, now + jax.random.exponential(when) / (fails + mends)

    down = np.arange(n_units)
    exact = time_of_births(failure * (n_units - down), down > 0)
    keywords = {"above": n_units, "home": lambda x, t: x[0] == 0, "clock": lambda x: x[1]}
    return Question(jaxips.Model(lambda key: (0, 0.0), step, lambda x, t: x[0], 1), keywords, exact)


@functools.cache
def questions() -> dict[str, Question]:
    """Each with its usual parameters."""
    makers = windfall, heavy_claims, back_door, either_wall, periodic, repairable
    return {make.__name__.replace("_", " "): make() for make in makers}
