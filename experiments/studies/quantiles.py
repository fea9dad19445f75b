"""Accuracy, coverage and cost of `quantile`: `python -m experiments.studies.quantiles`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxips
from experiments.studies.chains import sum_of
from experiments.tables import publish_parts, table

SEEDS = 40
SEEDS_OF_A_COST = 10  # For the estimates that a quantile's cost is compared with.
WALK, NORMAL = jaxips.models.gaussian_walk(15), stats.norm(scale=math.sqrt(15))


class Case(NamedTuple):
    """A model, the arguments of `quantile`, and the exact level."""

    model: jaxips.Model
    probability: float
    exact: float
    lower: bool = False


def cases() -> dict[str, Case]:
    """Quantiles that are known exactly."""
    counts = sum_of(lambda key: jax.random.poisson(key, 3.0), 20)
    waits = sum_of(jax.random.exponential, 20)
    either_way = jaxips.Model(WALK.init, WALK.step, lambda x, *_: jnp.abs(x), 15, WALK.args)
    growth = jaxips.Model(WALK.init, WALK.step, lambda x, *_: jnp.exp(x), 15, WALK.args)
    return {
        "Walk of 15 steps, 1e-9": Case(WALK, 1e-9, NORMAL.isf(1e-9)),
        "20 Exp(1), lower, 1e-8": Case(waits, 1e-8, stats.gamma(20).ppf(1e-8), lower=True),
        "20 Poisson(3), 1e-6": Case(counts, 1e-6, stats.poisson(60).isf(1e-6)),
        "Walk, 0.3": Case(WALK, 0.3, NORMAL.isf(0.3)),
        "Size of the walk, two ways, 1e-9": Case(either_way, 1e-9, NORMAL.isf(0.5e-9)),
        "Lognormal, σ = √15, 1e-9": Case(growth, 1e-9, math.exp(NORMAL.isf(1e-9))),
    }


def row(name: str, exact: float, results: list[Any], steps: float, ratio: str) -> list[str]:
    """The statistics of results that have `value`, `std_error`, `interval` and `reliable`."""
    values = np.array([result.value for result in results])
    covered = sum(low <= exact <= high for low, high in (result.interval() for result in results))
    spread, reported = values.std(ddof=1), math.hypot(*(r.std_error for r in results))
    return [
        name,
        f"{exact:.6g}",
        f"{values.mean():.6g} ± {spread / math.sqrt(len(values)):.1g}",
        f"{spread:.2g} / {reported / math.sqrt(len(values)):.2g}",
        f"{covered}/{len(results)}",
        f"{sum(bool(result.reliable) for result in results)}/{len(results)}",
        f"{steps:.2g}",
        ratio,
    ]


def over_seeds(n: int, call: Callable[..., Any], *args: Any, **options: Any) -> list[Any]:
    """The results of the first n seeds."""
    return [call(seed, *args, **options) for seed in range(n)]


def accuracy() -> str:
    """Each quantile with the defaults, and a mean score given the event."""
    rows, cost = [], lambda results: np.mean([result.model_steps for result in results])
    for name, (model, probability, exact, lower) in cases().items():
        levels = over_seeds(SEEDS, jaxips.quantile, model, probability, lower=lower)
        event = {"below" if lower else "above": exact}
        answers = over_seeds(SEEDS_OF_A_COST, jaxips.estimate, model, **event)
        rows.append(row(name, exact, levels, cost(levels), f"{cost(levels) / cost(answers):.2f}"))
    answers = over_seeds(SEEDS, jaxips.estimate, WALK, above=20)
    exact, means = NORMAL.expect(lb=20, conditional=True), [x.shortfall for x in answers]
    rows.append(row("Walk, `shortfall` above 20", exact, means, cost(answers), "1"))
    head = ["question", "exact", "mean of the results", "error: measured / reported"]
    return table([*head, "covered", "reliable", "model steps", "over one `estimate`"], rows)


if __name__ == "__main__":
    publish_parts("studies.quantiles", "quantiles.md", [accuracy])
