"""`log_probability`: an estimate as a scalar that `jax.grad` differentiates in `model.args`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxips import checks
from jaxips.methods.estimate import estimate
from jaxips.model import ExternalModel, Model, check_model
from jaxips.results.answer import Answer


def log_probability(
    key: Any,
    model: Model | ExternalModel,
    *,
    above: float | None = None,
    below: float | None = None,
    **options: Any,
) -> jax.Array:
    """The natural logarithm of `estimate`'s value, for an optimiser to differentiate.

    Under `jax.grad`, `jax.value_and_grad` or `jax.jvp` its derivative is the `sensitivity` in
    those leaves of `model.args` that are being differentiated. So build the model inside the
    function, and hand it the parameters as `args`. It does not run under `jit` or `vmap`, and has
    no second derivative.

    Args:
        key: A JAX key or an integer seed.
        model: The Markov chain.
        above: The lower bound of the event, if any.
        below: The upper bound of the event, if any.
        **options: The other options of `estimate`, but for `sensitivity`.

    Raises:
        RuntimeError: If the value or a derivative is not reliable, with the reasons.
        ModelError: If the model gives NaN.
    """
    check_model(model)
    if "sensitivity" in options:
        raise TypeError("log_probability takes no sensitivity=. Differentiate it with jax.grad.")
    leaves, structure = jax.tree.flatten(model.args)
    traced = [i for i, leaf in enumerate(leaves) if checks.is_traced(leaf)]

    def answer_at(values: Any, moving: list[int]) -> Answer:
        if checks.is_traced(key, above, below, values):
            raise TypeError(
                "log_probability runs under one jax.grad in model.args, and not under jit, vmap or "
                "a second derivative. To differentiate in a threshold, subtract it in the score."
            )
        given = {i: np.asarray(x)[()] for i, x in zip(traced, values, strict=True)}
        args = jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])
        asked = jax.tree.unflatten(structure, [i in moving for i in range(len(leaves))])
        event = {"above": above, "below": below, "sensitivity": asked}
        try:
            with jax.core.eval_context():  # The runs are no part of what is being differentiated.
                answer = estimate(key, dataclasses.replace(model, args=args), **event, **options)
        except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError) as error:
            raise TypeError(
                "A function of the model uses a parameter that is being differentiated, and that "
                "is not among its args. Pass every such parameter as args=(...)."
            ) from error
        if not answer.reliable:
            raise RuntimeError(f"log_probability has no reliable value to give. {answer}")
        return answer

    @jax.custom_jvp
    def value(*values: Any) -> jax.Array:
        return jnp.asarray(float(answer_at(values, []).log_value), float)

    def with_slope(values: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        pairs = zip(traced, tangents, strict=True)
        moves = {i: x for i, x in pairs if not isinstance(x, SymbolicZero) and x.size}
        answer = answer_at(values, list(moves))
        slopes = jax.tree.leaves(answer.sensitivity and answer.sensitivity.value)
        terms = zip(slopes, moves.values(), strict=True)
        change = sum(
            (jnp.sum(jnp.asarray(a, float) * b.astype(float)) for a, b in terms), jnp.zeros(())
        )
        return jnp.asarray(float(answer.log_value), float), change

    value.defjvp(with_slope, symbolic_zeros=True)
    return value(*(leaves[i] for i in traced)) if traced else value.fun()
