"""A `Model` whose init and step take their random numbers as an argument."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxips.engine.draws.feed import Feed
from jaxips.engine.draws.program import Program, read
from jaxips.engine.traced.template import TIME, is_key, state_template, tracing
from jaxips.model import Model
from jaxips.potentials.steering import Draws, Site

Keys = list[Any]  # For each site, the words of the keys that it was given, or None.


class Fed:
    """The two functions for one particle. It exists only while a program is being traced."""

    def __init__(self, model: Model, key: jax.Array) -> None:
        self.model, self.template = model, state_template(model, key)

    def _read(self, name: str, key: Any, *rest: Any) -> tuple[Program, Any]:
        function: Callable[..., Any] = getattr(self.model, name)
        with tracing(name):
            typed = lambda *inputs: self._typed(function(*inputs, *self.model.args))
            return read(typed, key, *rest, n_varying=2)

    def _typed(self, state: Any) -> Any:
        cast = lambda x, like: x if is_key(like) else jnp.asarray(x).astype(like.dtype)
        return jax.tree.map(cast, state, self.template)

    def sites(self, key: jax.Array) -> Draws:
        """Every site that could be steered, before its numbers have been placed."""
        init, step = self._read("init", key)[0], self._read("step", key, self.template, TIME)[0]
        return Draws(tuple(init.sites), tuple(step.sites), self.model.n_steps)

    def call(
        self, name: str, sites: tuple[Site, ...], z: jax.Array, *inputs: Any, watch: bool = False
    ) -> tuple[Any, Keys]:
        """The state that init or step makes from `z`, and with `watch` the keys of its sites."""
        program, structure = self._read(name, *inputs)
        _check_same(name, sites, program.sites)
        feed = Feed(sites, program.n_keys, z, watch)
        state = jax.tree.unflatten(structure, program.run(feed, jax.tree.leaves(inputs)))
        return state, [cursor.keys for cursor in feed.cursors]


def _check_same(name: str, planned: tuple[Site, ...], found: list[Site]) -> None:
    old, new = ([site.words for site in sites] for sites in (planned, found))
    if old != new:
        raise ValueError(
            f"This potential is a steering plan for a model whose {name} draws "
            f"{'; '.join(old) or 'nothing'}, and this model's {name} draws "
            f"{'; '.join(new) or 'nothing'}. Tune one for this model."
        )
