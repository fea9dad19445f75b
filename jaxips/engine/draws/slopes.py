"""Gradients through loops of no set length, which JAX can differentiate only forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

REFUSALS = (ValueError, TypeError, NotImplementedError)  # What JAX raises where it has no rule.


def _is_real(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def n_reals(tree: Any) -> int:
    """The numbers of a tree that a derivative is taken in."""
    return sum(x.size for x in jax.tree.leaves(tree) if _is_real(x))


def _raveled(tree: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """Those numbers, and the tree with others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    flat, unravel = ravel_pytree([x for x in leaves if _is_real(x)])

    def rebuilt(flat: jax.Array) -> Any:
        reals = iter(unravel(flat))
        return jax.tree.unflatten(structure, [next(reals) if _is_real(x) else x for x in leaves])

    return flat, rebuilt


def linearised(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, for reverse mode, by a Jacobian that takes a pass for each input."""
    flat, rebuilt = _raveled(inputs)
    if not flat.size:
        return function(*inputs)

    def flattened(flat: jax.Array) -> Any:
        results = function(*rebuilt(flat))
        return _raveled(results)[0], results

    fixed = jax.lax.stop_gradient(flat)
    jacobian, results = jax.jacfwd(flattened, has_aux=True)(fixed)
    values, rebuilt_results = _raveled(results)
    change = jnp.dot(jacobian, flat - fixed, precision=jax.lax.Precision.HIGHEST)
    return rebuilt_results(values + change.astype(values.dtype))
