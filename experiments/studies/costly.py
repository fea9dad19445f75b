"""What an answer costs in calls of an `ExternalModel`: `python -m experiments.studies.costly`.

The models are batched, which changes the time that a study takes and hardly its calls.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxips
from experiments.examples import lorenz96
from experiments.studies import hard_chains, public_problems
from experiments.studies.chains import Case, itself
from experiments.tables import publish_parts, table

TARGET = 0.05
# These chains need about 1e7 steps or more, which take minutes in Python.
SHORT_BUDGETS = dict.fromkeys(("survival", "gambler"), 1e6)
FIRST_SEED = 100  # The method was tuned on seeds below it.
Z = 4  # Standard errors, beyond which an answer is wrong.


def chain(step: Callable[..., Any], n_steps: int, score: Any = itself, start: Any = 0.0) -> Any:
    """A batched chain from a fixed start, whose `step(rng, x, t)` moves an array of particles."""
    init = lambda rng, n: np.full((n, *np.shape(start)), start)
    return jaxips.ExternalModel(init, step, score, n_steps, batched=True)


def sum_of(draw: Callable[..., Any], n_steps: int, score: Any = itself, start: Any = 0.0) -> Any:
    """The sum of independent draws `draw(rng, shape)`."""
    return chain(lambda rng, x, t: x + draw(rng, x.shape), n_steps, score, start)


def normal(rng: np.random.Generator, shape: Any) -> Any:
    """The step of a walk."""
    return rng.normal(size=shape)


def switching(rng: np.random.Generator, state: np.ndarray, t: int) -> np.ndarray:
    """A position, and whether the part has broken."""
    broken = (state[:, 1] > 0) | (rng.random(len(state)) < 2**-20)
    x = state[:, 0] + np.where(broken, 4, 1) * rng.normal(size=len(state))
    return np.stack([x, broken], 1)


def conveying(rng: np.random.Generator, x: np.ndarray, t: int) -> np.ndarray:
    """The 100 cells."""
    return 0.15 * x + 0.83 * np.pad(x[:, :-3], ((0, 0), (3, 0))) + rng.normal(size=x.shape)


def banded(rng: np.random.Generator, x: np.ndarray, t: int) -> np.ndarray:
    """A normal draw, and then less the squares of others."""
    z = rng.normal(size=len(x))
    return x - z**2 if t else z


def surviving(rng: np.random.Generator, state: np.ndarray, t: int) -> np.ndarray:
    """A position, and whether it has ever left the interval."""
    x = state[:, 0] + rng.normal(size=len(state))
    return np.stack([x, (state[:, 1] > 0) | (abs(x) >= 1.5)], 1)


def gambling(rng: np.random.Generator, x: np.ndarray, t: int) -> np.ndarray:
    """Ruin at 0 is for good."""
    return np.where(x > 0, x + rng.choice([-1, 1], len(x), p=[2 / 3, 1 / 3]), 0)


@functools.cache
def hard() -> dict[str, Case]:
    """The hard chains in NumPy, with the events and the exact values of their twins in JAX."""
    late = lambda x, t: np.maximum(x[:, 0], 25 * np.exp(1.5 * (x[:, 1] - 23)))
    last = lambda x, t: np.maximum(x[:, 0], -1.15 * x[:, 1]) if t == 12 else x[:, 0]
    rare_start = lambda rng, n: 3 * rng.normal(size=n)
    walk = sum_of(normal, 7)
    models = {
        "late way": sum_of(normal, 20, late, np.zeros(2)),
        "last-step way": sum_of(normal, 12, last, np.zeros(2)),
        "8 Pareto steps": sum_of(lambda rng, shape: 1 + rng.pareto(2.5, shape), 8),
        "10 lognormal steps": sum_of(lambda rng, shape: rng.lognormal(0, 1.2, shape), 10),
        "10 Student steps": sum_of(lambda rng, shape: rng.standard_t(4, shape), 10),
        "20 exponential steps": sum_of(lambda rng, shape: rng.exponential(size=shape), 20),
        "rare switch": chain(switching, 25, lambda x, t: x[:, 0], np.zeros(2)),
        "rare start": jaxips.ExternalModel(rare_start, walk.step, itself, 7, batched=True),
        "one step": sum_of(normal, 1),
        "100 cells": chain(conveying, 25, lambda x, t: x[:, 88:93].sum(1), np.zeros(100)),
        "flat score": sum_of(normal, 10, lambda x, t: np.maximum(x - 15, 0)),
        "thin band": chain(banded, 5),
        "survival": chain(surviving, 60, lambda x, t: 1 - x[:, 1], np.zeros(2)),
        "every direction": sum_of(normal, 10, lambda x, t: (x**2).sum(1), np.zeros(20)),
        "gambler": chain(gambling, 40, start=1),
        "epidemic": chain(lambda rng, ill, t: rng.binomial(100, 0.02 + 0.007 * ill), 20, start=5),
    }
    return {name: hard_chains.cases()[name]._replace(model=x) for name, x in models.items()}


def far_walk() -> Case:
    """The walk of 15 steps at 1e-12, one particle at a time."""
    model = jaxips.ExternalModel(lambda rng: 0.0, lambda rng, x, t: x + rng.normal(), itself, 15)
    return Case(model, {"above": math.sqrt(15) * stats.norm.isf(1e-12)}, 1e-12)


class Trial(NamedTuple):
    """One answer with the defaults, against the exact value."""

    method: str
    is_reliable: bool
    is_right: bool
    rel_error: float
    steps: int

    @property
    def cost(self) -> float:
        """The steps taken, scaled up if the answer fell short of the target."""
        if not (self.is_right and self.is_reliable):
            return math.inf
        return self.steps * max(self.rel_error / TARGET, 1) ** 2


def trial(case: Case, seed: int, **options: Any) -> Trial:
    """Estimate one case."""
    answer = jaxips.estimate(seed, case.model, progress=False, **case.event, **options)
    is_right = bool(abs(answer.value - case.exact) <= Z * answer.std_error)
    found = bool(answer.reliable), is_right, float(answer.rel_error), int(answer.model_steps)
    return Trial(answer.method, *found)


def row(name: str, trials: list[Trial]) -> list[str]:
    """A line of a table."""
    good = sum(x.is_right and x.is_reliable for x in trials)
    wrong = sum(x.is_reliable and not x.is_right for x in trials)
    cost = np.median([x.cost for x in trials])
    methods = ", ".join(sorted({x.method for x in trials}))
    shown = f"{cost:,.0f}" if math.isfinite(cost) else "not reached"
    return [name, methods, f"{good} of {len(trials)}", str(wrong), shown]


def _table(
    cases: dict[str, Case],
    n_seeds: int,
    total: str | None = None,
    budgets: dict[str, float] | None = None,
) -> str:
    trials = {}
    for name, case in cases.items():
        budget = (budgets or {}).get(name)
        seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
        trials[name] = [trial(case, seed, max_model_steps=budget) for seed in seeds]
        print(*row(name, trials[name]), sep=" | ", flush=True)
    if total:
        trials[total] = [x for own in trials.values() for x in own]
    head = ["problem", "method", "right and reliable", "wrong and reliable", "median steps to 5%"]
    return table(head, [row(name, own) for name, own in trials.items()])


def one_step() -> str:
    """The public problems, with inputs from `scipy.stats`."""
    return _table(public_problems.one_step_external(batched=True), 20, "**all**")


def chains() -> str:
    """The far walk and the hard chains."""
    return _table({"walk at 1e-12": far_walk()} | hard(), 2, budgets=SHORT_BUDGETS)


def lorenz() -> str:
    """The rare burst of the Lorenz-96 example, by each method."""
    rows = []
    for method in ("selection", "auto"):
        x = jaxips.estimate(2, lorenz96.MODEL, above=lorenz96.RARE, method=method, progress=False)
        value = f"{float(x.value):.3g} ± {float(x.rel_error):.1%}"
        rows.append([f'`"{method}"`', value, "yes" if x.reliable else "no", f"{x.model_steps:,}"])
    return table(["method", "probability", "reliable", "steps"], rows)


if __name__ == "__main__":
    publish_parts("studies.costly", "external.md", [one_step, chains, lorenz])
