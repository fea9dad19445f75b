"""Keys whose words are random, for a model that reads them.

Particles get consecutive keys. Those are independent as keys, but a model that takes a seed or a
number straight from the words of its key needs them encrypted first.
"""

from typing import Any

import jax
import numpy as np

from jaxips.engine.cpu import threefry
from jaxips.engine.draws import jaxprs
from jaxips.engine.traced.template import TIME, state_template
from jaxips.model import Model, UniformStep
from jaxips.pytree import Fixed


@jax.jit
def _reads_words(model: Model, words: jax.Array) -> Fixed:
    key = jax.random.wrap_key_data(words, impl=threefry.STOCK)
    both = lambda key, x, t: (model.init(key, *model.args), model.step(key, x, t, *model.args))
    program = jax.make_jaxpr(both)(key, state_template(model, key), TIME).jaxpr
    eqns = (inner for eqn in program.eqns for inner in jaxprs.inner_equations(eqn))
    takes_key = lambda eqn: any(jaxprs.has_dtype(v, jax.dtypes.prng_key) for v in eqn.invars)
    shows = lambda eqn: eqn.primitive.name == "random_unwrap" or "_callback" in eqn.primitive.name
    return Fixed(any(shows(eqn) and takes_key(eqn) and eqn.outvars for eqn in eqns))


def reads_words(model: Model) -> bool:
    """Whether a model may look at the words of its keys."""
    if isinstance(model.step, UniformStep):
        return False
    return _reads_words.eval_shape(model, np.zeros(2, np.uint32)).value


def white(key: jax.Array) -> jax.Array:
    """The key that such a model is given."""
    return jax.random.fold_in(key, 0)


def _init(key: jax.Array, model: Model) -> Any:
    return model.init(white(key), *model.args)


def _step(key: jax.Array, x: Any, t: Any, model: Model) -> Any:
    return model.step(white(key), x, t, *model.args)


def _score(x: Any, t: Any, model: Model) -> Any:
    return model.score(x, t, *model.args)


def whitened(model: Model) -> Model:
    """The model that is given those keys."""
    return Model(_init, _step, _score, model.n_steps, (model,))
