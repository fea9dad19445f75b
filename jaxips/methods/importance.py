"""`importance_sampling`: the baseline that needs a twisted chain and its likelihood ratio."""

from typing import Any

import jax

from jaxips import checks
from jaxips.engine.keys import as_key
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from jaxips.methods.failure import raise_failed_case
from jaxips.model import Model, ModelError, traced_only
from jaxips.potentials import one_number
from jaxips.results import direct
from jaxips.results.estimate import Estimate, from_tally
from jaxips.results.run import sample_of
from jaxips.results.tally import tally_event

Weighted = tuple[Any, Any]  # A state, and the log likelihood ratio of the path to it.


def _start(key: jax.Array, twisted: Model) -> Weighted:
    return twisted.init(key, *twisted.args), 0.0


def _step(key: jax.Array, weighted: Weighted, t: Any, twisted: Model) -> Weighted:
    state, log_ratio = weighted
    result = twisted.step(key, state, t, *twisted.args)
    is_pair = isinstance(result, tuple) and len(result) == 2
    # A state may itself be a pair, but the log ratio makes one leaf more.
    if not is_pair or len(jax.tree.leaves(result)) == len(jax.tree.leaves(state)):
        raise TypeError(
            "importance_sampling needs a twisted model, whose step returns the pair "
            "(next state, log likelihood ratio), such as jaxips.models.drifted_walk. "
            "For an ordinary model, use jaxips.estimate."
        )
    return result[0], log_ratio + one_number("The second part of step", result[1])


def _score(weighted: Weighted, t: Any, twisted: Model) -> Any:
    return twisted.score(weighted[0], t, *twisted.args)


def importance_sampling(
    key: Any, model: Model, n_particles: int, *, above: Any = None, below: Any = None
) -> Estimate:
    """Estimate P(above <= final score < below) from independent paths of a twisted chain.

    It is a pure function, and works under `jax.jit` and `jax.vmap`.

    Args:
        key: A JAX key or an integer seed.
        model: The twisted chain. Its `step` returns the pair (next state, log(p / q)), where p
            and q are the densities of that move under the true chain and under the twisted one.
            Every true move that can lead to the event must be possible in the twisted chain.
        n_particles: The number of paths.
        above: The lower bound of the event, or an array of them.
        below: The upper bound of the event, or an array of them.

    Raises:
        ModelError: If the model gives NaN.
    """
    model = traced_only(
        model, "importance_sampling needs a jaxips.Model, and not an ExternalModel."
    )
    bounds = checks.event(above, below)
    carrier = Model(_start, _step, _score, model.n_steps, (model,))
    key, plan = as_key(key), make_plan(carrier, n_particles)
    with open_runner(carrier) as runner:
        run = runner.run(key, None, plan)
        try:
            raise_failed_case(runner, run, None, plan)
        except ModelError as error:
            error.state = error.state and error.state[0]
            raise
    sample = sample_of(run)._replace(log_weights=run.log_weights + run.states[1], weighted=True)
    count = direct.tally_events if direct.suits(sample, *bounds) else tally_event
    return from_tally(count(sample, *bounds))
