"""Tracing a user's model, to learn the shape of its state and to explain what JAX refuses."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, subjaxprs
from jax.interpreters.partial_eval import dce_jaxpr

from jaxips.checks import is_traced
from jaxips.model import Model
from jaxips.pytree import Fixed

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


def _survives(old: Any, start: Any, dtype: Any) -> bool:
    """Whether a start of no fixed type keeps its value, which may be unknown, in `dtype`."""
    if start is None or jnp.issubdtype(old.dtype, jnp.complexfloating):
        return jnp.result_type(old.dtype.type(0).item(), dtype) == dtype
    with np.errstate(all="ignore"):
        cast = np.asarray(start).astype(dtype)
    if jnp.issubdtype(dtype, jnp.inexact):  # It may be rounded, but not to zero or infinity.
        return bool(np.isclose(complex(cast), start, rtol=0.01, atol=0, equal_nan=True))
    return bool(cast.item() == start)


def _wider(old: Any, new: Any, start: Any) -> jax.ShapeDtypeStruct:
    """A type for both a leaf of the state and what a step makes of it."""
    with jax.numpy_dtype_promotion("standard"):
        if old.dtype == new.dtype or (old.weak_type and _survives(old, start, new.dtype)):
            return jax.ShapeDtypeStruct(new.shape, new.dtype)
        dtype = jnp.promote_types(old.dtype, new.dtype)
        counts = any(jnp.issubdtype(x.dtype, jnp.integer) for x in (old, new))
        if counts and jnp.issubdtype(dtype, jnp.floating):  # float16 counts only up to 2,048.
            dtype = jnp.promote_types(dtype, jnp.float32)
    return jax.ShapeDtypeStruct(new.shape, jax.dtypes.canonicalize_dtype(dtype))


def _constants(closed: Any) -> list[bytes]:
    atoms = [*closed.jaxpr.outvars, *(v for eqn in closed.jaxpr.eqns for v in eqn.invars)]
    values = [*closed.consts, *(v.val for v in atoms if isinstance(v, Literal))]
    plain = (x for x in values if not isinstance(x, jax.Array) or not (is_traced(x) or is_key(x)))
    return [np.ravel(x)[:16].tobytes() for x in plain]


def _traced(name: str, function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """The user's function as a program, and its shapes. It is traced twice, and must not vary."""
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
    return second, shapes


def state_template(model: Model, key: jax.Array) -> Any:
    """The shapes and types of one state, widened until a step keeps them. JAX caches it."""
    return _template.eval_shape(model, key).value


@jax.jit
def _template(model: Model, key: jax.Array) -> Fixed:
    program, state = _traced("init", lambda key: model.init(key, *model.args), key)
    starts = [v.val if isinstance(v, Literal) else None for v in program.jaxpr.outvars]
    step = lambda key, x, t: model.step(key, x, t, *model.args)
    while True:
        _, moved = _traced("step", step, key, state, TIME)
        _check_alike(state, moved)
        before, structure = jax.tree.flatten(state)
        after = list(map(_wider, before, jax.tree.leaves(moved), starts))
        state = jax.tree.unflatten(structure, after)
        if all(old.dtype == new.dtype for old, new in zip(before, after, strict=True)):
            return Fixed(state)


def warn_if_clones_never_part(model: Model, key: jax.Array, state: Any) -> None:
    """Warn of a step that draws, but not from its key. One that draws nothing is no mistake."""
    step = lambda key, x, t: model.step(key, x, t, *model.args)
    program = jax.make_jaxpr(step)(key, state, TIME).jaxpr
    program, (uses_key, *_) = dce_jaxpr(program, [True] * len(program.outvars))
    if not uses_key and _draws(program):
        warnings.warn(
            "step ignores its key, so clones never part, and selection gains nothing. It draws "
            "from another key, such as one that init put in the state, which clones share. Draw "
            "from the key that step is given: it is new for each particle and each time.",
            stacklevel=2,
        )


def _draws(program: Any) -> bool:
    drawn = any(eqn.primitive.name in ("random_bits", "random_gamma") for eqn in program.eqns)
    return drawn or any(map(_draws, subjaxprs(program)))
