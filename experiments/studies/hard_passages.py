"""Passages that splitting by the score alone gets wrong. Each exact value is solved for here."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.linalg import spsolve

import jaxips
from experiments.studies.sensitivity_problems import position, zero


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


def time_in_a_plane(
    drift: Callable[..., Any], spread: float, start: Any, is_there: Callable[..., Any], box: Any
) -> float:
    """The mean steps of x ← drift(x) + spread N, by the trapezoid rule, which suits its kernel."""
    spacing, offsets = 0.8 * spread, np.array(list(itertools.product(range(-7, 8), repeat=2)))
    axes = [np.arange(*ends, spacing) for ends in box]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    ahead, low, n = np.asarray(jax.vmap(drift)(points)), points[0], len(points)
    cells = np.rint((ahead - low) / spacing).astype(int)[:, None] + offsets
    chances = stats.norm.pdf(low + spacing * cells, ahead[:, None], spread).prod(2)
    columns = np.ravel_multi_index((cells[..., 0], cells[..., 1]), [*map(len, axes)], mode="clip")
    chances = chances / chances.sum(1, keepdims=True) * ~is_there(points)[columns]
    rows = np.arange(n).repeat(len(offsets))
    moves = sparse.csc_array((chances.ravel(), (rows, columns.ravel())), (n, n))
    steps = spsolve(sparse.eye_array(n, format="csc") - moves, np.ones(n))
    return float(steps[np.linalg.norm(points - start, axis=1).argmin()])


def _one(key: Any, *args: Any) -> float:
    return 1.0


def _gamble(key: jax.Array, x: Any, t: Any, rate: Any, size: Any, up: Any) -> Any:
    u, v = jax.random.uniform(key, (2,))
    return x + jnp.where(u < rate, size, jnp.where(v < up, 1, -1))


def windfall(rate: float = 2**-22, size: int = 40, up: float = 0.3, goal: int = 21) -> Question:
    """A gambler who very seldom wins a lot."""
    chances = np.array([rate, (1 - rate) * up, (1 - rate) * (1 - up)])
    exact = chance_of_walk(np.array([size, 1, -1]), chances, goal)
    model = jaxips.Model(_one, _gamble, position, 100_000, (rate, size, up))
    return Question(model, {"above": goal, "stop": is_ruined}, exact)


def _claim(key: jax.Array, x: Any, t: Any, index: Any, premium: Any) -> Any:
    return x + jnp.floor(jax.random.pareto(key, index)) - premium


def heavy_claims(index: float = 3.5, premium: int = 2, goal: int = 80) -> Question:
    """Ruin by claims with a power tail."""
    claims = np.arange(1, goal + premium + 1)
    exact = chance_of_walk(claims - premium, -np.diff(claims**-index, append=0), goal)
    model = jaxips.Model(_one, _claim, position, 100_000, (index, premium))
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


def _two_doors(decay: float, back: float) -> jaxips.Model:
    return dataclasses.replace(_DOORS, args=(decay, back))


_DOORS = jaxips.Model(
    init=lambda key, *args: jnp.zeros(4),
    step=lambda key, x, t, decay, back: decay * x + jax.random.normal(key, (4,)),
    score=lambda x, t, decay, back: jnp.where(x[-1] < -back, 20, x[0]),
    n_steps=100_000,
)
_BY_TIME_20, _FROM_THE_MIDDLE = {"stop": lambda x, t: t >= 20}, {"home": lambda x, t: abs(x[0]) < 1}


def back_door(decay: float = 0.6, front: float = 7.8, back: float = 6.6) -> Question:
    """The score shows the first number of the state, and jumps when the last is far out."""
    firsts = [_staying_below(wall, decay, 20).sum() for wall in (front, back)]
    exact = sum(firsts) - np.prod(firsts)
    return Question(_two_doors(decay, back), {"above": front} | _BY_TIME_20, exact)


def either_wall(decay: float = 0.6, front: float = 7, back: float = 6.3) -> Question:
    """The mean time of the same. The start is forgotten in a negligible part of it."""
    firsts = [_staying_below(wall, decay, 200) for wall in (front, back)]
    rate = sum(x[-1] / (1 - x[:-1].sum()) for x in firsts)
    return Question(_two_doors(decay, back), {"above": front} | _FROM_THE_MIDDLE, 1 / rate)


def _bounce(key: jax.Array, x: Any, t: Any, up: Any) -> Any:
    return x + jnp.where((x == 0) | (jax.random.uniform(key) < up), 1, -1)


def periodic(up: float = 0.02, goal: int = 4) -> Question:
    """It is at home at every other step, nearly always."""
    ups, model = (
        np.append(1, np.full(goal - 1, up)),
        jaxips.Model(zero, _bounce, position, 1, (up,)),
    )
    return Question(model, {"above": goal, "home": is_ruined}, time_of_births(ups, 1 - ups))


def _fail_or_mend(key: jax.Array, state: Any, t: Any, n_units: Any, failure: Any) -> Any:
    (down, now), (which, when) = state, jax.random.split(key)
    fails, mends = failure * (n_units - down), 1.0 * (down > 0)
    move = jnp.where(jax.random.uniform(which) * (fails + mends) < fails, 1, -1)
    return down + move, now + jax.random.exponential(when) / (fails + mends)


_UNITS = jaxips.Model(lambda key, *args: (0, 0.0), _fail_or_mend, lambda x, t, *args: x[0], 1)
_FROM_ALL_UP = {"home": lambda x, t: x[0] == 0, "clock": lambda x: x[1]}


def repairable(n_units: int = 4, failure: float = 0.01) -> Question:
    """Units that fail, and one repairer, jump by jump. The mean time until all are down."""
    down, model = np.arange(n_units), dataclasses.replace(_UNITS, args=(n_units, failure))
    exact = time_of_births(failure * (n_units - down), down > 0)
    return Question(model, {"above": n_units} | _FROM_ALL_UP, exact)


def _grow(key: jax.Array, x: Any, t: Any, rate: Any, noise: Any) -> Any:
    return x + rate * (1 - jnp.exp(x)) + noise * jax.random.normal(key)


def _is_thriving(x: Any, t: Any) -> Any:
    return x > 0


def collapse(rate: float = 0.5, noise: float = 0.25, low: float = -1.8) -> Question:
    """The mean time until the logarithm of Ricker's population falls, in a few long steps."""
    nodes, weights = special.roots_legendre(300)
    half = (10 * noise - low) / 2
    x = np.append(low + half * (nodes + 1), 0)
    moves = stats.norm.pdf(x[:-1], (x + rate * (1 - np.exp(x)))[:, None], noise) * half * weights
    exact = 1 + moves[-1] @ np.linalg.solve(np.eye(300) - moves[:-1], np.ones(300))
    model = jaxips.Model(zero, _grow, position, 1, (rate, noise))
    return Question(model, {"below": low, "home": _is_thriving}, float(exact))


def _around(point: jax.Array, height: Any, lean: Any) -> jax.Array:
    """A step down a ring whose two wells are joined by an upper and a lower pass."""

    def energy(point: jax.Array) -> jax.Array:
        radius = jnp.hypot(*point) + 1e-6
        sine = point[1] / radius
        return 25 * (radius - 1) ** 2 + sine**2 * (height + lean * sine)

    return point - 0.01 * jax.grad(energy)(point)


_RING = jaxips.Model(
    init=lambda key, *args: jnp.array([-1.0, 0.0]),
    step=lambda key, x, t, *args: _around(x, *args) + 0.02**0.5 * jax.random.normal(key, (2,)),
    score=lambda x, t, *args: x[0],
    n_steps=1,
)
_ACROSS = {"above": 0.9, "home": lambda x, t: x[0] < -1}


def two_passes(height: float = 11, lean: float = 0.7) -> Question:
    """The mean time of a diffusion with two channels, which the score does not tell apart."""
    drift, is_there = (lambda x: _around(x, height, lean)), (lambda x: x[:, 0] >= 0.9)
    exact = time_in_a_plane(drift, 0.02**0.5, [-1, 0], is_there, [(-2.003, 2)] * 2)
    return Question(dataclasses.replace(_RING, args=(height, lean)), _ACROSS, exact)


_N_STATES = 16
_TABLE = jaxips.Model(
    init=lambda key, *args: 1,
    step=lambda key, x, t, ends, logits, scores: ends[x, jax.random.categorical(key, logits[x])],
    score=lambda x, t, ends, logits, scores: scores[x],
    n_steps=100_000,
)


def finite(seed: int = 0) -> Question:
    """A ladder with random rungs and rare leaps, whose score shows the height only roughly."""
    rng, x = np.random.default_rng(seed), np.arange(_N_STATES)
    ends = np.stack([x - 1, x + 1, rng.integers(0, _N_STATES, _N_STATES)], 1).clip(0, x[-1])
    up, leap = rng.uniform(0.1, 0.4, _N_STATES), 10 ** rng.uniform(-9, -4, _N_STATES)
    chances, moves = np.stack([1 - up - leap, up, leap], 1), np.zeros((_N_STATES,) * 2)
    np.add.at(moves, (x[:, None], ends), chances)
    scores = np.append(x[:-1] + rng.uniform(-2, 2, x[-1]), 20)
    model = dataclasses.replace(_TABLE, args=(ends, np.log(chances), scores))
    if seed % 2:
        exact = np.linalg.solve(np.eye(x[-1]) - moves[:-1, :-1], np.ones(x[-1]))[1]
        return Question(model, {"above": 20, "home": is_ruined}, float(exact))
    exact = np.linalg.solve(np.eye(x[-2]) - moves[1:-1, 1:-1], moves[1:-1, -1])[0]
    return Question(model, {"above": 20, "stop": is_ruined}, float(exact))


# Each with a way to draw its parameters.
_FAMILIES = {
    windfall: lambda r: (
        10 ** r.uniform(-11, -4),
        r.integers(5, 40),
        r.uniform(0.2, 0.38),
        r.integers(12, 25),
    ),
    heavy_claims: lambda r: (r.uniform(2.5, 7), r.integers(2, 4), r.integers(15, 100)),
    back_door: lambda r: (r.uniform(0.3, 0.7), *r.uniform(5.5, 8, 2)),
    either_wall: lambda r: (r.uniform(0.3, 0.7), *r.uniform(5, 7, 2)),
    periodic: lambda r: (10 ** r.uniform(-2.5, -1), r.integers(4, 7)),
    repairable: lambda r: (r.integers(3, 7), 10 ** r.uniform(-3, -1.7)),
    collapse: lambda r: (
        r.uniform(0.4, 0.8),
        noise := r.uniform(0.2, 0.3),
        -noise * r.uniform(5.5, 7),
    ),
    two_passes: lambda r: (r.uniform(7, 12), r.uniform(0, 2)),
    finite: lambda r: (r.integers(2**30),),
}
MAKERS = {make.__name__.replace("_", " "): make for make in _FAMILIES}


def generated(name: str, seed: int) -> Question:
    """One of a family, with random parameters."""
    drawn = _FAMILIES[MAKERS[name]](np.random.default_rng([seed, 28]))
    return MAKERS[name](*(np.asarray(x).item() for x in drawn))
