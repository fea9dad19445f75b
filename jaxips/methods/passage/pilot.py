"""Choosing the levels: climb with a small population, of which a quarter passes each one."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.resampling import resample, take
from jaxips.engine.traced.chain import Chain
from jaxips.methods.passage import legs
from jaxips.methods.passage.legs import Course, Leg

PILOT_PARTICLES = 2000
_PASSING = 0.25  # Variance × cost is least near 0.2, and nearly flat from 0.1 to 0.4.
_MOST_LEVELS = 1000
_MOST_TRIES = 30  # To pass a level that none of a population got beyond.


class Climb(NamedTuple):
    """What the pilot found."""

    levels: np.ndarray
    arrived: bool
    steps: int
    last: Leg  # The particles of its last look ahead, each run to its end.


@jax.jit
def _start(key: jax.Array, course: Course) -> Leg:
    return jax.vmap(course.start)(jax.random.split(key, PILOT_PARTICLES))


@jax.jit
def _advance(key: jax.Array, course: Course, particles: Leg, level: Any, most_steps: Any) -> Leg:
    chain = Chain(legs.chain_of_legs(course, level[None], most_steps), key, PILOT_PARTICLES)
    return chain.states(chain.move(key, jax.vmap(chain.split)(particles), jnp.int32(0)))


@jax.jit
def _select(key: jax.Array, particles: Leg) -> Leg:
    return take(particles, resample(key, legs.is_alive(particles).astype(float), "systematic"))


def next_level(peaks: np.ndarray, floor: float) -> float | None:
    """The level above `floor` that about a quarter of the `peaks` reach; None if none is above.

    It is infinite when the target itself is near enough.
    """
    level = np.sort(peaks)[-round(_PASSING * peaks.size)]
    # Integer scores tie. A level that nearly all have reached would select nobody.
    if level <= floor or (level < np.inf and np.mean(peaks >= level) > 0.9):
        higher = peaks[peaks > max(level, floor)]
        if not higher.size:
            return None
        level = higher.min()
    return np.inf if 2 * np.sum(peaks == np.inf) > np.sum(peaks >= level) else float(level)


def _refuse_stopped_starts(particles: Leg) -> None:
    if np.all(np.asarray(particles.progress.fate) == legs.STOPPED):
        raise ValueError(
            "stop is true at time 0 for every path. To ask about a return to the start, let it "
            "hold only later, as in stop=lambda x, t: (x <= 0) & (t > 0)."
        )


def climb(key: jax.Array, course: Course, budget: float) -> Climb:
    """Find levels that lead to the target, within about `budget` model steps."""
    start_key, key = jax.random.split(key)
    particles = _start(start_key, course)
    _refuse_stopped_starts(particles)
    levels: list[float] = []
    steps = tries = 0
    while True:
        key, move_key, select_key = jax.random.split(key, 3)
        most = int(np.clip((budget - steps) / PILOT_PARTICLES, 1, course.model.n_steps))
        go = functools.partial(_advance, move_key, course, particles, most_steps=most)
        ahead = go(level=np.float64(np.inf))
        legs.raise_if_failed(ahead.progress)
        steps += legs.steps_of(ahead.progress)
        level = next_level(np.asarray(ahead.best_importance), levels[-1] if levels else -np.inf)
        tries = tries + 1 if level is None else 0
        spent = steps >= budget or tries == _MOST_TRIES or len(levels) == _MOST_LEVELS
        if level == np.inf or spent:
            return Climb(np.array(levels, float), level == np.inf, steps, ahead)
        if level is not None:
            # The same key makes the same paths, which now halt at the level.
            halted = go(level=np.float64(level))
            steps += legs.steps_of(halted.progress)
            if not np.any(legs.is_alive(halted)):
                return Climb(np.array(levels, float), False, steps, ahead)
            particles = _select(select_key, halted)
            levels.append(level)
