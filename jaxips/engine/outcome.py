"""Closing a loop, of either kind, into a `Run`."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxips.engine.selection import Ledger, Outcome
from jaxips.potentials import BasePotential
from jaxips.results.conditional import History
from jaxips.results.run import Run, Settings, Status


def close_run(
    key: jax.Array,
    potential: BasePotential | None,
    settings: Settings,
    states: Any,
    scores: jax.Array,
    ledger: Ledger,
    outcomes: Outcome,
    n_failed: jax.Array,
    history: History | None,
    ways: jax.Array | None = None,
) -> Run:
    """Build the run. `outcomes` has n times, `n_failed` n + 1, and `history` ledger weights."""
    log_n = math.log(settings.n_particles)
    extinct = jnp.where(ledger.log_normalizer == -jnp.inf, Status.EXTINCT.value, Status.OK.value)
    status = jnp.where((n_failed > 0).any(), Status.FAILED.value, extinct).astype(jnp.int32)
    void = lambda x: jnp.where(status == Status.FAILED.value, jnp.nan, x)
    if history is not None:
        history = history._replace(log_weights=history.log_weights - log_n)
    return Run(
        states=states,
        scores=scores,
        log_weights=void(ledger.log_weights - log_n),
        log_normalizer=void(ledger.log_normalizer),
        families=ledger.families,
        ess=outcomes.ess,
        selected=outcomes.selected,
        n_families=outcomes.n_families,
        status=status,
        key_data=jax.random.key_data(key),
        _n_failed=n_failed,
        _parameter=getattr(potential, "alpha", getattr(potential, "beta", None)),
        _history=history,
        _potential="None" if potential is None else type(potential).__name__,
        settings=settings,
        _ways=ways,
    )
