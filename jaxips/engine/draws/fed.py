"""A `Model` whose init and step take their random numbers as an argument."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.cpu import threefry
from jaxips.engine.draws.feed import Feed, Supply
from jaxips.engine.draws.precision import Precision
from jaxips.engine.draws.program import Program, read
from jaxips.engine.draws.reading import Reading
from jaxips.engine.traced.template import TIME, is_key, state_template, tracing
from jaxips.model import Model
from jaxips.potentials import one_number
from jaxips.potentials.steering import Site
from jaxips.pytree import Fixed


class Made(NamedTuple):
    """By one call of init or step."""

    state: Any
    taken: jax.Array | None  # Which of its numbers had a turn, if a loop decides that.


class Fed:
    """The functions for one particle. It exists only while a program is being traced."""

    def __init__(self, model: Model, key: jax.Array) -> None:
        self.model, self.template = model, state_template(model, key)

    def as_written(self, name: str, *inputs: Any) -> Any:
        """What the model's own function returns, in the types of the state or of a score."""
        function: Callable[..., Any] = getattr(self.model, name)
        with tracing(name):
            result = function(*inputs, *self.model.args)
        if name == "score":
            return one_number("score", result)
        cast = lambda x, like: x if is_key(like) else jnp.asarray(x).astype(like.dtype)
        return jax.tree.map(cast, result, self.template)

    def read(self, name: str, *inputs: Any, opens_all: bool = False) -> tuple[Program, Any]:
        """The program of a function, and the structure of its result."""
        return read(name, lambda *xs: self.as_written(name, *xs), *inputs, opens_all=opens_all)

    def supplies(self, name: str, sites: tuple[Site, ...]) -> list[Supply]:
        """Where the sites of a plan find their numbers."""
        return reading_of(self.model).supplies(name, sites)

    def call(self, name: str, sites: tuple[Site, ...], z: jax.Array, *inputs: Any) -> Made:
        """What init or step makes from `z`."""
        supplies = self.supplies(name, sites)
        if not any(supply.site.is_steered for supply in supplies):
            return Made(self.as_written(name, *inputs), None)
        program, structure = self.read(name, *inputs)
        feed = Feed(supplies, z, Precision())
        results = program.run(feed, jax.tree.leaves(inputs))
        return Made(jax.tree.unflatten(structure, results), feed.taken())


def key_at(seed: jax.Array, t: Any) -> jax.Array:
    """The key of a scout's path for the step from time t, or for the start if t is −1.

    The seed is (2,), or (steps + 1, 2) if each call has its own.
    """
    seed = seed[t + 1] if seed.ndim == 2 else seed
    words = threefry.encrypt(seed[0], seed[1], jnp.asarray(t).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words), impl=threefry.STOCK)


@jax.jit
def _read(model: Model, words: jax.Array) -> Fixed:
    key = jax.random.wrap_key_data(words, impl=threefry.STOCK)
    fed = Fed(model, key)
    inputs = {"init": (key,), "step": (key, fed.template, TIME), "score": (fed.template, TIME)}
    programs = {name: fed.read(name, *xs)[0] for name, xs in inputs.items()}
    return Fixed(Reading(programs, model.n_steps))


def reading_of(model: Model) -> Reading:
    """That of a model, which JAX keeps for as long as it would keep a compiled program."""
    return _read.eval_shape(model, np.zeros(2, np.uint32)).value
