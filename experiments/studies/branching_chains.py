"""Random chains with a narrow branch, and their exact answers.

A walk gains something when a window is met. The seed chooses what must lie in the window, how the
test is written, where it stands, and how much of the event comes by it. Seeds below 100 were used
to build the search for branches, and the others only to measure it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from scipy import integrate, optimize, stats

import jaxips
from experiments.studies.chains import Case
from experiments.studies.hard_chains import tail

normal = stats.norm


def _by_index(y: Any, low: float, high: float, inside: Any, outside: Any) -> Any:
    cell = jnp.clip(jnp.floor((y - low) / (high - low)).astype(int) + 1, 0, 2)
    return outside + jnp.array([0.0, 1.0, 0.0])[cell] * (inside - outside)


# Each gives `a` if low < y < high, and else `b`.
FORMS: dict[str, Callable[..., Any]] = {
    "abs": lambda y, low, high, a, b: jnp.where(
        jnp.abs(y - (low + high) / 2) < (high - low) / 2, a, b
    ),
    "and": lambda y, low, high, a, b: jnp.where((y > low) & (y < high), a, b),
    "or": lambda y, low, high, a, b: jnp.where((y <= low) | (y >= high), b, a),
    "two wheres": lambda y, low, high, a, b: jnp.where(y > low, jnp.where(y < high, a, b), b),
    "product": lambda y, low, high, a, b: b + (a - b) * (y > low) * (y < high),
    "cond": lambda y, low, high, a, b: lax.cond((y > low) & (y < high), lambda: a, lambda: b),
    "two conds": lambda y, low, high, a, b: lax.cond(
        y > low, lambda: lax.cond(y < high, lambda: a, lambda: b), lambda: b
    ),
    "floor": lambda y, low, high, a, b: jnp.where(jnp.floor((y - low) / (high - low)) == 0, a, b),
    "index": _by_index,
}


class Lock(NamedTuple):
    """What opens the branch. It has a state of its own, and is independent of the walk."""

    init: Callable[..., Any]  # (key) -> (state, opened)
    step: Callable[..., Any]  # (key, state, t) -> (state, opened)
    tries: int
    chance: float  # Of each try.
    last: Callable[..., Any] = lambda state: 0.0  # Whether the score finds it open.


def _window(rng: np.random.Generator, form: str, spread: float = 1) -> tuple[Any, float]:
    """A test that gives 1 or 0, and its chance for a normal number of this spread."""
    low = spread * rng.uniform(-3.5, 3.5)
    high = low + spread * 10 ** rng.uniform(-4, -2)
    test = lambda y: FORMS[form](y, low, high, 1.0, 0.0)
    return test, normal.cdf(high / spread) - normal.cdf(low / spread)


def _shut(key: Any) -> Any:
    return 0.0, 0.0


def _in_a_draw(rng: np.random.Generator, n: int, form: str) -> Lock:
    (test, chance), when = _window(rng, form), rng.integers(n)
    step = lambda key, s, t: (s, jnp.where(t == when, test(random.normal(key)), 0))
    return Lock(_shut, step, 1, chance)


def _in_any_draw(rng: np.random.Generator, n: int, form: str) -> Lock:
    low, chance = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-4.5, -3.5)
    test = lambda u: FORMS[form](u, low, low + chance, 1.0, 0.0)
    return Lock(_shut, lambda key, s, t: (s, test(random.uniform(key))), n, chance)


def _in_the_start(rng: np.random.Generator, n: int, form: str) -> Lock:
    test, chance = _window(rng, form)
    return Lock(lambda key: (0.0, test(random.normal(key))), lambda key, s, t: (s, 0.0), 1, chance)


def _in_the_score(rng: np.random.Generator, n: int, form: str) -> Lock:
    test, chance = _window(rng, form, math.sqrt((1 - 0.81**n) / 0.19))
    return Lock(_shut, lambda key, s, t: (0.9 * s + random.normal(key), 0.0), 1, chance, test)


def _near_miss(rng: np.random.Generator, n: int, form: str) -> Lock:
    size, when = int(rng.integers(2, 5)), int(rng.integers(n))
    spread = math.sqrt(when + 1)
    target = spread * rng.normal(size=size) * rng.choice([0, 1])
    radius = spread * 10 ** (rng.uniform(-6, -4) / size)
    if rng.uniform() < 0.5:
        near = lambda w: jnp.sum((w - target) ** 2) < radius**2
        chance = stats.ncx2.cdf((radius / spread) ** 2, size, target @ target / spread**2 + 1e-12)
    else:
        near = lambda w: jnp.all(jnp.abs(w - target) < radius)
        chance = np.diff(
            normal.cdf((target + np.array([[-radius], [radius]])) / spread), axis=0
        ).prod()

    def step(key: Any, w: Any, t: Any) -> Any:
        w = w + random.normal(key, (size,))
        return w, 1.0 * (near(w) & (t == when))

    return Lock(lambda key: (jnp.zeros(size), 0.0), step, 1, chance)


def _two_windows(rng: np.random.Generator, n: int, form: str) -> Lock:
    """The start arms it, and a later draw sets it off."""
    centres, halves = rng.uniform(-2, 2, 2), 10 ** rng.uniform(-3, -2, 2)
    when = rng.integers(n)
    near = lambda key, i: jnp.abs(random.normal(key) - centres[i]) < halves[i]
    step = lambda key, armed, t: (armed, 1.0 * (armed & near(key, 1) & (t == when)))
    chance = (normal.cdf(centres + halves) - normal.cdf(centres - halves)).prod()
    return Lock(lambda key: (near(key, 0), 0.0), step, 1, chance)


def _ring(rng: np.random.Generator, n: int, form: str) -> Lock:
    """A window in the length of two draws, which no one direction makes narrow."""
    low, when = rng.uniform(1, 4), rng.integers(n)
    high = low + 10 ** rng.uniform(-4, -2)
    test = lambda w: FORMS[form](jnp.linalg.norm(w), low, high, 1.0, 0.0)
    step = lambda key, s, t: (s, (t == when) * test(random.normal(key, (2,))))
    return Lock(_shut, step, 1, math.exp(-(low**2) / 2) - math.exp(-(high**2) / 2))


def _locked(rng: np.random.Generator, n: int, lock: Lock, coins: bool, matters: bool) -> Case:
    """The walk, of normal steps or of coins, gains the same each time that the lock opens."""
    wanted = lock.tries * lock.chance * 10 ** rng.uniform(-4, -0.5)
    if coins:
        draw = lambda key: 1.0 * random.bernoulli(key, 0.3)
        beyond = lambda level: stats.binom.sf(np.ceil(level) - 1, n, 0.3)
        level = min(stats.binom.isf(wanted, n, 0.3), n - 1) + 0.5
    else:
        draw, beyond = random.normal, lambda level: tail(level / math.sqrt(n))
        level = math.sqrt(n) * normal.isf(wanted)
    counts = np.arange(lock.tries + 1)
    exact = lambda gain: (
        stats.binom.pmf(counts, lock.tries, lock.chance) @ beyond(level - gain * counts)
    )
    if matters:
        target = min(beyond(level) * 10 ** rng.uniform(0.1, 3), 0.9 * exact(10 * level))
        target = max(target, (beyond(level) + exact(10 * level)) / 2 * (target < beyond(level)))
        gain = optimize.brentq(lambda gain: exact(gain) - target, 0, 10 * level)
        gain = math.ceil(gain) if coins else gain
    else:
        gain = int(rng.choice([-5, 1])) if coins else rng.choice([-1, 0.05]) * math.sqrt(n)

    def init(key: Any) -> Any:
        state, opened = lock.init(key)
        return gain * opened + 0.0, state

    def step(key: Any, now: Any, t: Any) -> Any:
        own, other = random.split(key)
        state, opened = lock.step(other, now[1], t)
        return now[0] + draw(own) + gain * opened, state

    score = lambda now, t: now[0] + gain * (t == n) * lock.last(now[1])
    return Case(jaxips.Model(init, step, score, n), {"above": level}, exact(gain))


def trapdoor(
    n: int, when: int, low: float, high: float, to: float, level: float, form: str = "and"
) -> Case:
    """A walk that is between `low` and `high` after `when` steps is set to `to`."""

    def step(key: Any, x: Any, t: Any) -> Any:
        x = x + random.normal(key)
        return jnp.where(t + 1 == when, FORMS[form](x, low, high, to + 0 * x, x), x)

    rest = lambda x: tail((level - x) / math.sqrt(n - when))
    change = lambda x: normal.pdf(x, scale=math.sqrt(when)) * (rest(to) - rest(x))
    exact = tail(level / math.sqrt(n)) + integrate.quad(change, low, high, epsabs=0)[0]
    return Case(jaxips.Model(lambda key: 0.0, step, lambda x, t: x, n), {"above": level}, exact)


def _trapdoor(rng: np.random.Generator, n: int, form: str, matters: bool) -> Case:
    when = int(rng.integers(1, n))
    low, level = math.sqrt(when) * rng.uniform(-3, 2), math.sqrt(n) * rng.uniform(5.5, 6.5)
    high = low + math.sqrt(when) * 10 ** rng.uniform(-4, -2)
    to = level - math.sqrt(n - when) * rng.uniform(-1, 3) if matters else low + 0.1
    return trapdoor(n, when, low, high, to, level, form)


LOCKS = {
    "a draw": _in_a_draw,
    "any draw": _in_any_draw,
    "the start": _in_the_start,
    "the score": _in_the_score,
    "a near miss": _near_miss,
    "two windows": _two_windows,
    "a ring": _ring,
}
KINDS = (*LOCKS, "a trapdoor")


def named(seed: int) -> tuple[str, Case]:
    """A chain of each kind in turn, and what it is. In one of four, the branch hardly matters."""
    rng, kind = np.random.default_rng([2, seed]), KINDS[seed % len(KINDS)]
    n, form = int(10 ** rng.uniform(0, 2.3)), str(rng.choice(list(FORMS)))
    matters, coins = rng.uniform() < 0.75, rng.uniform() < 0.15 and kind in LOCKS
    n = int(rng.integers(20, 60)) if coins else max(n, 1 if kind in LOCKS else 2)
    name = f"{kind}, {form}, {n} {'coins' if coins else 'steps'}{'' if matters else ', harmless'}"
    if kind in LOCKS:
        return name, _locked(rng, n, LOCKS[kind](rng, n, form), coins, matters)
    return name, _trapdoor(rng, n, form, matters)


def narrow_window(half: float = 5e-5, level: float = 6.5) -> Case:
    """One step draws x and y. The score is x + 5 if y is within `half` of 2, and else x."""

    def step(key: Any, state: Any, t: Any) -> Any:
        x, y = random.normal(key, (2,))
        return jnp.where(jnp.abs(y - 2) < half, x + 5, x)

    chance = normal.cdf(2 + half) - normal.cdf(2 - half)
    exact = chance * tail(level - 5) + (1 - chance) * tail(level)
    return Case(jaxips.Model(lambda key: 0.0, step, lambda x, t: x, 1), {"above": level}, exact)


def near_miss(radius: float = 0.005, level: float = 15) -> Case:
    """A walk of 8 steps gains 30 if a second, in the plane, is near the origin after three."""

    def step(key: Any, state: Any, t: Any) -> Any:
        state = state + random.normal(key, (3,))
        is_near = (t == 2) & (jnp.linalg.norm(state[1:]) < radius)
        return state.at[0].add(jnp.where(is_near, 30, 0))

    chance = -math.expm1(-(radius**2) / 6)
    exact = chance * tail((level - 30) / 8**0.5) + (1 - chance) * tail(level / 8**0.5)
    model = jaxips.Model(lambda key: jnp.zeros(3), step, lambda x, t: x[0], 8)
    return Case(model, {"above": level}, exact)


def cases() -> dict[str, Case]:
    """Three fixed chains, by name."""
    return {
        "narrow window": narrow_window(),
        "trapdoor": trapdoor(12, 6, -6.002, -6, 25, 19),
        "near miss": near_miss(),
    }
