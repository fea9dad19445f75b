"""Large losses of a credit portfolio whose defaults share one economy.

In each of 20 quarters the economy, an autoregression, sets the default rate of the 200 loans
that are still alive. The score is the number of defaults. It hides the economy, which the
tuner has to find in the state. A recursion on a grid checks the answer.
"""

import math
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxips

LOANS, QUARTERS, MEMORY, SENSITIVITY, LOG_ODDS = 200, 20, 0.8, 0.4, -5.5
SHOCK = math.sqrt(1 - MEMORY**2)


def step(key: jax.Array, state: dict[str, Any], t: Any) -> dict[str, Any]:
    """One quarter."""
    economy_key, default_key = jax.random.split(key)
    stress = MEMORY * state["stress"] + SHOCK * jax.random.normal(economy_key)
    rate = jax.nn.sigmoid(LOG_ODDS + SENSITIVITY * stress)
    defaults = jax.random.binomial(default_key, LOANS - state["defaults"], rate).astype(int)
    return {"stress": stress, "defaults": state["defaults"] + defaults}


portfolio = jaxips.Model(
    init=lambda key: {"stress": 0.0, "defaults": 0},
    step=step,
    score=lambda state, t: state["defaults"],
    n_steps=QUARTERS,
)


def exact_tail(defaults: int) -> float:
    """P(at least this many defaults), by carrying the joint law forward on a grid."""
    stress, counts = np.linspace(-7, 9, 129), np.arange(LOANS + 1)
    moves = stats.norm.pdf(stress, MEMORY * stress[:, None], SHOCK) * (stress[1] - stress[0])
    rates = special.expit(LOG_ODDS + SENSITIVITY * stress)[:, None, None]
    losses = stats.binom.pmf(counts - counts[:, None], LOANS - counts[:, None], rates)
    law = np.outer(stress == 0, counts == 0).astype(float)
    for _ in range(QUARTERS):
        law = np.einsum("si,sij->sj", moves.T @ law, losses)
    return float(law[:, defaults:].sum())


def main() -> None:
    """Print the chance of 70 defaults, and the economy that leads there."""
    result = jaxips.estimate(0, portfolio, above=70, record=lambda state, t: state)
    print(result, f"\nOn the grid: {exact_tail(70):.4g}")
    path = result.run.conditional(above=70).mean  # type: ignore[union-attr]
    print("Given the loss, every fourth quarter:")
    for name, values in path.items():
        print(f"  {name}: {np.round(np.asarray(values[::4], float), 1)}")


if __name__ == "__main__":
    main()
