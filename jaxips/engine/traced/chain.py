"""A user's one-particle functions, applied to a whole population."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxips.engine.cpu import threefry
from jaxips.engine.cpu.lazy_key import Key, recounted
from jaxips.engine.cpu.scalarize import SMALL, scalarize
from jaxips.engine.keys import particle_words
from jaxips.engine.traced.spread import shown_by_result
from jaxips.engine.traced.template import is_key, tracing
from jaxips.model import Model, uniform_step_of
from jaxips.potentials import BasePotential, one_number

# A population's states: one entry for each leaf, and a small array as a tuple of (N,) arrays.
Columns = list[Any]
_PICKING = ("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack")


class Chain:
    """A model for N particles. It exists only while a program is being traced."""

    def __init__(self, model: Model, template: Any, n_particles: int) -> None:
        self.model, self.template, self.n_particles = model, template, n_particles
        self._shapes, self._structure = jax.tree.flatten(self.template)
        self._tuned = threefry.can_unroll()

    def _is_split(self, shape: Any) -> bool:
        small = shape.ndim > 0 and 0 < math.prod(shape.shape) <= SMALL
        return self._tuned and small and not is_key(shape)

    def split(self, state: Any) -> Columns:
        """One particle's state, in the layout and the types of the population."""
        columns: Columns = []
        for leaf, shape in zip(jax.tree.leaves(state), self._shapes, strict=True):
            leaf = leaf if is_key(shape) else jnp.asarray(leaf).astype(shape.dtype)
            columns.append(tuple(leaf.reshape(-1)) if self._is_split(shape) else leaf)
        return columns

    def join(self, columns: Columns) -> Any:
        """One particle's state, as the user knows it."""
        leaves = [
            jnp.stack(column).reshape(shape.shape) if self._is_split(shape) else column
            for column, shape in zip(columns, self._shapes, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def _map(self, name: str, function: Callable[..., Any], *populations: Any) -> Any:
        function = scalarize(function) if self._tuned else function
        with tracing(name):
            return jax.vmap(function, axis_size=self.n_particles)(*populations)

    def _draw(self, name: str, draw: Callable[..., Any], key: jax.Array, *rest: Any) -> Columns:
        """Call `draw(key, ...)` for each particle, with a key of its own."""
        words = tuple(jax.random.key_data(key))
        step = lambda own_key, *rest: self.split(draw(own_key, *rest))

        def on_generator(impl: Any) -> Columns:
            def one(index: jax.Array, *rest: Any) -> Columns:
                again = Key(lambda: particle_words(words, recounted(index)), is_counted=True)
                own_words = jnp.stack(particle_words(words, index))
                own_key = jax.random.wrap_key_data(own_words, impl=impl)
                return (scalarize(step, again) if self._tuned else step)(own_key, *rest)

            with tracing(name):
                return jax.vmap(one)(jnp.arange(self.n_particles, dtype=jnp.uint32), *rest)

        if self._tuned and threefry.is_threefry(key.dtype) and not any(map(is_key, self._shapes)):
            # Some samplers, such as `poisson`, take only stock keys. The bits are the same,
            # and any other fault of the model shows again below.
            with contextlib.suppress(Exception):
                return on_generator(threefry.UNROLLED)
        return on_generator(jax.random.key_impl(key))

    def start(self, key: jax.Array) -> Columns:
        """Draw the states at time 0."""
        return self._draw("init", lambda key: self.model.init(key, *self.model.args), key)

    def move(self, key: jax.Array, states: Columns, t: jax.Array) -> Columns:
        """Move every particle from time t to t + 1."""
        step = lambda key, x: self.model.step(key, self.join(x), t, *self.model.args)
        return self._draw("step", step, key, states)

    def move_by(self, uniforms: list[jax.Array], states: Columns, t: jax.Array) -> Columns:
        """Move every particle by the given uniform numbers, for a `UniformStep`."""
        move, args = uniform_step_of(self.model).move, self.model.args
        step = lambda u, x: self.split(move(jnp.stack(u), self.join(x), t, *args))
        return self._map("step", step, uniforms, states)

    def _score(self, state: Columns, t: jax.Array) -> jax.Array:
        return one_number("score", self.model.score(self.join(state), t, *self.model.args))

    def scores(self, states: Columns, t: jax.Array) -> jax.Array:
        """The score of every particle, (N,)."""
        return self._map("score", lambda x: self._score(x, t), states)

    def _traced_score(self, states: Columns, t: jax.Array) -> Any:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
        return jax.make_jaxpr(lambda x: self._score(x, t))(one).jaxpr

    def holds_scores(self, states: Columns, t: jax.Array) -> bool:
        """Whether the score is just one of the numbers of the state."""
        return all(eqn.primitive.name in _PICKING for eqn in self._traced_score(states, t).eqns)

    def unscored(self, states: Columns, t: jax.Array) -> Columns:
        """The arrays of the states that could hold a NaN under a score that is a number."""
        shown = shown_by_result(self._traced_score(states, t))
        return [x for x, flag in zip(jax.tree.leaves(states), shown, strict=True) if not flag]

    def potentials(
        self,
        potential: BasePotential,
        parents: Columns,
        states: Columns,
        scores: jax.Array,
        t: jax.Array,
    ) -> jax.Array:
        """The potential's value for every particle, (N,)."""

        def value(parent: Columns, state: Columns, score: jax.Array) -> jax.Array:
            seen = potential.look(self.join(parent), self.join(state), t)
            return potential.weigh(seen, score, t)

        return self._map("the potential", value, parents, states, scores)

    def apply(self, name: str, function: Callable[..., Any], states: Columns, t: jax.Array) -> Any:
        """`function(state, t)` for every particle."""
        return self._map(name, lambda x: function(self.join(x), t), states)

    def has_nan(self, states: Columns) -> jax.Array:
        """Which particles hold a NaN, (N,)."""
        found = jnp.zeros(self.n_particles, bool)
        for leaf in jax.tree.leaves(states):
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                found |= jnp.isnan(leaf).any(range(1, leaf.ndim))
        return found

    def whole(self, own: jax.Array) -> jax.Array:
        """The numbers of the whole population, (N,), given those of this chain's particles."""
        return own

    def states(self, columns: Columns) -> Any:
        """The states as the user knows them, with a first axis of particles."""
        return jax.vmap(self.join, axis_size=self.n_particles)(columns)
