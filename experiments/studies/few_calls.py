"""Answers in a few hundred calls: `python -m experiments.studies.few_calls`."""

import dataclasses
from typing import Any

import numpy as np

from experiments.studies import public_problems
from experiments.studies.chains import Case
from experiments.studies.few_call_problems import FAMILIES, generated
from experiments.studies.outcomes import Outcomes, joined, outcomes
from experiments.tables import publish_parts, table

FIRST_SEED = 1000  # The method was tuned on seeds and problems below it.
SEEDS, SEEDS_IF_WIDE, PROBLEMS, PROBLEMS_OF_A_BUDGET = 5, 2, 45, 2
BUDGETS, MOST_INPUTS = (300, 500, 1000), 10
HEAD = ["reliable", "wrong and reliable", "coverage", "median error", "median calls"]


def _columns(found: Outcomes) -> list[Any]:
    counts = f"{found.reliable.sum()} of {len(found.ratio)}", found.confidently_wrong.sum()
    shares = f"{found.covers[found.reliable].mean():.1%}", f"{np.median(found.rel_error):.1%}"
    return [*counts, *shares, f"{np.median(found.steps):,.0f}"]


def counted(case: Case, seed: int) -> Outcomes:
    """One answer by a surrogate, with the calls that the model itself has counted."""
    calls = []

    def step(*inputs: Any) -> Any:
        calls.append(None)
        return case.model.step(*inputs)

    model = dataclasses.replace(case.model, step=step)
    found = outcomes("", [(seed, case._replace(model=model))], method="surrogate")
    return found._replace(steps=np.array([len(calls)]))


def _is_narrow(name: str) -> bool:
    return len(public_problems.problems()[name].inputs) <= MOST_INPUTS


def public() -> str:
    """The public problems, with inputs from `scipy.stats`."""
    found = {}
    for name, case in public_problems.one_step_external(batched=False).items():
        seeds = FIRST_SEED + np.arange(SEEDS if _is_narrow(name) else SEEDS_IF_WIDE)
        found[name] = joined([counted(case, int(seed)) for seed in seeds])
    found["all"] = joined(list(found.values()))
    return table(["problem", *HEAD], [[name, *_columns(x)] for name, x in found.items()])


def _of_family(i: int, first: int, count: int) -> list[tuple[int, Case]]:
    seeds = range(first + i, first + count * len(FAMILIES), len(FAMILIES))
    return [(seed, generated(seed)[1]) for seed in seeds]


def families() -> str:
    """Each result is another problem."""
    names, found = [family.__name__ for family in FAMILIES], {}
    for i, name in enumerate(names):
        found[name] = outcomes(name, _of_family(i, FIRST_SEED, PROBLEMS), method="surrogate")
    found["all"] = joined(list(found.values()))
    return table(["family", *HEAD], [[name, *_columns(x)] for name, x in found.items()])


def unhurried() -> str:
    """The default method with no budget, on other problems of the same families."""
    found = {}
    for i, family in enumerate(FAMILIES):
        found[family.__name__] = outcomes(family.__name__, _of_family(i, 8 * FIRST_SEED, PROBLEMS))
    found["all"] = joined(list(found.values()))
    return table(["family", *HEAD], [[name, *_columns(x)] for name, x in found.items()])


def budgets() -> str:
    """The default method, on the public problems of few inputs and on generated ones."""
    rows, cases = [], public_problems.one_step_external(batched=False)
    for budget in BUDGETS:
        seed = 4 * FIRST_SEED + budget
        calls = [(seed, case) for name, case in cases.items() if _is_narrow(name)]
        for i in range(len(FAMILIES)):
            calls += _of_family(i, seed, PROBLEMS_OF_A_BUDGET)
        found = outcomes(str(budget), calls, max_model_steps=budget)
        honest = np.sum((found.ratio > 0) & (found.errors_off <= 4))
        rows.append([f"{budget:,}", f"{honest} of {len(calls)}", *_columns(found)])
    return table(["budget", "above 0, and within four errors", *HEAD], rows)


if __name__ == "__main__":
    publish_parts("studies.few_calls", "few-calls.md", [public, families, budgets, unhurried])
