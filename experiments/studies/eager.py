"""Running a traced program one operation at a time, so that a new program compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxips.engine.draws import jaxprs


def _scan(eqn: Any, values: list[Any]) -> list[Any]:
    (n_fixed, n_carried), order = jaxprs.scan_parts(eqn), -1 if eqn.params["reverse"] else 1
    carried, rows = values[n_fixed : n_fixed + n_carried], []
    for i in range(eqn.params["length"])[::order]:
        given = [x[i] for x in values[n_fixed + n_carried :]]
        results = _run(eqn.params["jaxpr"], values[:n_fixed] + carried + given)
        carried, rows = results[:n_carried], [*rows, results[n_carried:]]
    return carried + [jnp.stack(column) for column in zip(*rows[::order], strict=True)]


def _where(lanes: np.ndarray, new: Any, old: Any) -> Any:
    lanes = lanes.reshape(lanes.shape + (1,) * (np.ndim(new) - lanes.ndim))
    return jax.lax.select(np.broadcast_to(lanes, np.shape(new)), new, old)


def _while(eqn: Any, values: list[Any]) -> list[Any]:
    n_test, n_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    carried, test = values[n_test + n_body :], eqn.params["cond_jaxpr"]
    while (goes_on := np.asarray(_run(test, values[:n_test] + carried)[0])).any():
        results = _run(eqn.params["body_jaxpr"], values[n_test : n_test + n_body] + carried)
        if not goes_on.all():
            results = [_where(goes_on, *pair) for pair in zip(results, carried, strict=True)]
        carried = results
    return carried


def _apply(index: int, eqn: Any, values: list[Any]) -> list[Any]:
    if inner := jaxprs.callee(eqn):
        return _run(inner, values)
    if eqn.primitive.name == "cond":
        return _run(eqn.params["branches"][int(values[0])], values[1:])
    return {"scan": _scan, "while": _while}.get(eqn.primitive.name, jaxprs.bind)(eqn, values)


def _run(program: Any, values: list[Any]) -> list[Any]:
    return jaxprs.evaluate(program, values, _apply)


def eagerly(function: Callable[..., Any], *inputs: Any) -> Any:
    """What `jax.jit(function)` would return."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, jax.tree.leaves(inputs)))
