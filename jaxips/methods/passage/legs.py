"""The chain of legs: each of its moves runs the user's chain to the next level, or to a stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.scalarize import scalarize
from jaxips.engine.traced.template import state_template, tracing
from jaxips.model import Model, ModelError
from jaxips.potentials import Potential, one_number
from jaxips.pytree import pytree, static

RUNNING, HIT, STOPPED, CUT_OFF, FAILED = range(5)


class Progress(NamedTuple):
    """How a particle's last leg ended."""

    fate: Any
    time: Any  # Each particle has its own clock.
    steps: Any  # The length of that leg.


class Leg(NamedTuple):
    """A particle between two legs."""

    state: Any
    progress: Progress
    best_score: Any  # The highest so far.
    best_importance: Any  # The highest so far; infinite after a hit, which passes every level.
    key_data: Any  # The key of the last leg, from which its path can be drawn again.


def _cast(state: Any, template: Any) -> Any:
    cast = lambda x, like: (
        x if getattr(x, "dtype", None) == like.dtype else jnp.array(x, like.dtype)
    )
    return jax.tree.map(cast, state, template)


@pytree
class Course:
    """The question: does the score of `model` reach `above` before `stop`?"""

    model: Model
    above: Any
    stop: Callable[..., Any] = static()
    importance: Callable[..., Any] | None = static()

    def move(self, key: jax.Array, state: Any, t: jax.Array) -> Any:
        """The user's step from time t, within the leg of this key."""
        with tracing("step"):
            moved = self.model.step(jax.random.fold_in(key, t), state, t, *self.model.args)
        return _cast(moved, state)

    def _stops(self, state: Any, t: jax.Array) -> jax.Array:
        with tracing("stop"):
            stops = jnp.asarray(self.stop(state, t))
        if stops.size != 1 or stops.dtype != bool:
            raise TypeError(
                f"stop must return one boolean for one particle, but returned shape {stops.shape} "
                f"of {stops.dtype}. Write a comparison, and reduce it with .any() or .all()."
            )
        return stops.reshape(())

    def _arrive(self, leg: Leg, state: Any, t: jax.Array, steps: jax.Array) -> Leg:
        """Put the particle in `state` at time t, and decide its fate."""
        with tracing("score"):
            score = height = one_number("score", self.model.score(state, t, *self.model.args))
        if self.importance is not None:
            with tracing("importance"):
                height = one_number("importance", self.importance(state, t))
        fate = jnp.where(t >= self.model.n_steps, CUT_OFF, RUNNING)
        fate = jnp.where(self._stops(state, t), STOPPED, fate)
        # A level reached in the stopping set is not passed.
        counted = jnp.where(fate == STOPPED, -jnp.inf, height)
        fate = jnp.where(score >= self.above, HIT, fate)
        fate = jnp.where(jnp.isnan(score) | jnp.isnan(height), FAILED, fate).astype(jnp.int32)
        best = jnp.where(fate == HIT, jnp.inf, jnp.maximum(leg.best_importance, counted))
        progress = Progress(fate, t, steps)
        return Leg(state, progress, jnp.maximum(leg.best_score, score), best, leg.key_data)

    def start(self, key: jax.Array) -> Leg:
        """One particle at time 0."""
        template = state_template(self.model, key)
        state = _cast(self.model.init(key, *self.model.args), template)
        zero, lowest = jnp.int32(0), jnp.full((), -jnp.inf, float)
        blank = Leg(state, Progress(zero, zero, zero), lowest, lowest, jax.random.key_data(key))
        return self._arrive(blank, state, zero, zero)

    def advance(self, key: jax.Array, leg: Leg, level: Any, most_steps: Any) -> Leg:
        """Run one particle until it passes `level` or its fate is decided. It may be there now."""

        def goes_on(leg: Leg) -> jax.Array:
            fate, _, steps = leg.progress
            below = (leg.best_importance < level) | (level == jnp.inf)
            return (fate == RUNNING) & below & (steps < most_steps)

        def step(leg: Leg) -> Leg:
            _, t, steps = leg.progress
            return self._arrive(leg, self.move(key, leg.state, t), t + 1, steps + 1)

        # The engine's own rewriting does not reach inside a loop.
        step = scalarize(step) if threefry.can_unroll() else step
        leg = leg._replace(progress=leg.progress._replace(steps=jnp.int32(0)), key_data=None)
        return jax.lax.while_loop(goes_on, step, leg)._replace(key_data=jax.random.key_data(key))


def _start(key: jax.Array, course: Course, *_: Any) -> Leg:
    return course.start(key)


def _advance(key: jax.Array, leg: Leg, k: Any, course: Course, levels: Any, most: Any) -> Leg:
    return course.advance(key, leg, levels[k], most)


def _best_score(leg: Leg, k: Any, *_: Any) -> jax.Array:
    return leg.best_score


def chain_of_legs(course: Course, levels: Any, most_steps: Any = None) -> Model:
    """The model whose move k is the leg to `levels[k]`; a leg to infinity runs to the end."""
    most_steps = course.model.n_steps if most_steps is None else most_steps
    return Model(_start, _advance, _best_score, len(levels), (course, levels, most_steps))


def is_alive(leg: Leg) -> jax.Array:
    """Whether a particle has hit, or still may."""
    return leg.progress.fate <= HIT


SURVIVAL = Potential(lambda parent, leg, k: jnp.where(is_alive(leg), 0.0, -jnp.inf))


def raise_if_failed(progress: Progress) -> None:
    """Name the first time at which some particles gave NaN."""
    times = np.asarray(progress.time)[np.asarray(progress.fate) == FAILED]
    if times.size:
        first = times.min()
        raise ModelError(
            f"{(times == first).sum()} particles have NaN in their score or importance at time "
            f"{first}, after {f'step {first - 1}' if first else 'the start'}. Look there for the "
            "logarithm or root of a negative number, a division by zero, or an overflow."
        )


def steps_of(progress: Progress) -> int:
    """The model steps that these legs took."""
    return int(np.sum(np.asarray(progress.steps), dtype=np.int64))
