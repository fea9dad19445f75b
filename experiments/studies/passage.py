"""Accuracy, coverage and cost of `first_passage`: `python -m experiments.studies.passage`."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxips
from experiments.examples import tandem_queues

GAMBLER = jaxips.Model(
    init=lambda key: 1,
    step=lambda key, x, t: x + jnp.where(jax.random.uniform(key) < 0.4, 1, -1),
    score=lambda x, t: x,
    n_steps=100_000,
)


def is_ruined(x: jax.Array, t: jax.Array) -> jax.Array:
    """Whether the gambler has nothing left."""
    return x <= 0


def gambler_wins(goal: int) -> float:
    """The probability that the gambler reaches `goal` before ruin."""
    odds = 0.6 / 0.4
    return (odds - 1) / (odds**goal - 1)


def study(name: str, model: jaxips.Model, exact: float, n_runs: int, **event: Any) -> None:
    """Print one call with the defaults, and then the statistics of many looser ones."""
    start = time.perf_counter()
    result = jaxips.first_passage(0, model, **event)
    print(f"{name}, exactly {exact:.5g}, in {time.perf_counter() - start:.1f} s:\n{result}")
    runs = [jaxips.first_passage(1 + i, model, **event, rel_error=0.15) for i in range(n_runs)]
    ratios = np.array([run.value / exact for run in runs])
    covered = np.mean([low <= exact <= high for low, high in (run.interval() for run in runs)])
    steps = np.mean([run.model_steps - run.pilot_steps for run in runs])
    print(
        f"  {n_runs} runs at rel_error=0.15: mean / exact {ratios.mean():.3f} ± "
        f"{ratios.std(ddof=1) / np.sqrt(n_runs):.3f}, coverage {covered:.0%}, steps × relative "
        f"variance {steps * np.mean((ratios - 1) ** 2):,.0f} measured and "
        f"{steps * np.mean([(run.std_error / exact) ** 2 for run in runs]):,.0f} reported",
        flush=True,
    )


def main() -> None:
    """Study the queues in tandem and the gambler's ruin."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="runs in each statistic")
    n_runs = parser.parse_args().runs
    queues = tandem_queues
    study("Queues in tandem", queues.MODEL, queues.exact(8), n_runs, above=8, stop=queues.is_empty)
    study("Gambler's ruin", GAMBLER, gambler_wins(50), n_runs, above=50, stop=is_ruined)


if __name__ == "__main__":
    main()
