"""Tracing a user's model, to learn the shape of its state and to explain what JAX refuses."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxips.checks import is_traced
from jaxips.model import Model

TIME = jax.ShapeDtypeStruct((), jnp.int32)


@contextlib.contextmanager
def tracing(name: str) -> Iterator[None]:
    """Explain a failure of JAX to trace the user's function `name`."""
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.NonConcreteBooleanIndexError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"JAX cannot trace {name}: it calls NumPy on a traced value (the state, t, the key or "
            "args), or branches on one in Python. Write it with jax.numpy and jnp.where, or keep "
            "it as it is and use jaxips.ExternalModel."
        ) from error


def is_key(leaf: Any) -> bool:
    """Whether an array, or its shape, is that of random keys."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _leaves(state: Any) -> dict[str, Any]:
    paths = jax.tree_util.tree_leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): leaf for path, leaf in paths}


def _check_alike(before: Any, after: Any) -> None:
    old, new = _leaves(before), _leaves(after)
    structures: list[Any] = [jax.tree.structure(before), jax.tree.structure(after)]
    if structures[0] != structures[1]:
        odd = ", ".join(sorted(old.keys() ^ new.keys())) or "the type of a container"
        raise ValueError(
            f"step changed the structure of the state, at {odd}: it got "
            f"{structures[0]} and returned {structures[1]}. "
            "Make init and step return the same structure."
        )
    for name, leaf in old.items():
        if leaf.shape != new[name].shape:
            raise ValueError(
                f"step changed the shape of {name} from {leaf.shape} to {new[name].shape}. "
                "Make init and step return the same shapes."
            )


def _wider(old: Any, new: Any) -> jax.ShapeDtypeStruct:
    if old.dtype == new.dtype or old.weak_type:
        return jax.ShapeDtypeStruct(new.shape, new.dtype)
    with jax.numpy_dtype_promotion("standard"):
        return jax.ShapeDtypeStruct(new.shape, jnp.promote_types(old.dtype, new.dtype))


def _constants(closed: Any) -> list[bytes]:
    atoms = [*closed.jaxpr.outvars, *(v for eqn in closed.jaxpr.eqns for v in eqn.invars)]
    values = [*closed.consts, *(v.val for v in atoms if isinstance(v, Literal))]
    plain = (x for x in values if not isinstance(x, jax.Array) or not (is_traced(x) or is_key(x)))
    return [np.ravel(x)[:16].tobytes() for x in plain]


def _shapes(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    """The shapes that the user's function returns. It is traced twice, and must not vary."""
    with tracing(name):
        (first, _), (second, shapes) = (
            jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs) for _ in range(2)
        )
    if _constants(first) != _constants(second):
        raise TypeError(
            f"{name} varies from call to call, as when it draws from NumPy's random generator. "
            "JAX would make that draw once, for every particle and step. Draw from the key with "
            "jax.random, or use jaxips.ExternalModel."
        )
    return shapes


def state_template(model: Model, key: jax.Array) -> Any:
    """The shapes and types of one state, widened until a step keeps them."""
    state = _shapes("init", lambda key: model.init(key, *model.args), key)
    step = lambda key, x, t: model.step(key, x, t, *model.args)
    while True:
        moved = _shapes("step", step, key, state, TIME)
        _check_alike(state, moved)
        before, state = state, jax.tree.map(_wider, state, moved)
        pairs = zip(jax.tree.leaves(before), jax.tree.leaves(state), strict=True)
        if all(old.dtype == new.dtype for old, new in pairs):
            return state
