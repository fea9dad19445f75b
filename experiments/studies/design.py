"""Accuracy and cost of `curve` and `design`: `python -m experiments.studies.design`."""

import dataclasses

import numpy as np
from scipy import stats

import jaxips
from experiments.studies.design_problems import PROBLEMS
from experiments.studies.sensitivity_problems import NAMED
from experiments.tables import publish_parts, table

SEEDS = range(1000, 1010)  # The methods were tuned on lower ones.


def curves() -> str:
    """Twenty points from 1e-3 to 1e-12, on the walk of 15 steps."""
    walk, exact = NAMED["a walk's mean and spread"].model, np.geomspace(1e-3, 1e-12, 20)
    levels = 15**0.5 * stats.norm.isf(exact)
    spreads = np.linspace(1, levels[-1] / levels[0], 20)
    cases = {
        "20 levels": ({"above": levels}, exact),
        "20 values of σ": (
            {"above": levels[-1], "args": [(0.0, float(x)) for x in spreads]},
            stats.norm.sf(levels[-1] / spreads / 15**0.5),
        ),
    }
    alone = np.mean([jaxips.estimate(seed, walk, above=levels[-1]).model_steps for seed in SEEDS])
    rows = []
    for name, (points, truth) in cases.items():
        found = [jaxips.curve(seed, walk, **points) for seed in SEEDS]
        low, high = np.array([x.interval() for x in found]).swapaxes(0, 1)
        ratios = [x.model_steps / alone for x in found]
        rows.append(
            [
                name,
                f"{np.sum([x.reliable for x in found])}/{low.size}",
                f"{np.sum((low <= truth) & (truth <= high))}/{low.size}",
                f"{max(x.rel_error.max() for x in found):.1%}",
                f"{np.median(ratios):.1f}",
                f"{max(ratios):.1f}",
            ]
        )
    head = ["points", "reliable", "covered", "largest error", "steps, median", "steps, most"]
    return table(head, rows)


def designs() -> str:
    """Each problem with the defaults."""
    rows = []
    for name, problem in PROBLEMS.items():
        best = tuple(map(float, problem.optimum))
        models = [dataclasses.replace(model, args=best) for model in problem.models]
        alone = [sum(jaxips.estimate(s, x, below=0).model_steps for x in models) for s in SEEDS]
        found = [problem.solve(seed) for seed in SEEDS]
        gaps = np.array([x.cost / problem.cost(*best) - 1 for x in found])
        excess = np.array([max(problem.exact(*x.args)) / problem.target for x in found])
        ratios = np.array([x.model_steps for x in found]) / np.mean(alone)
        rows.append(
            [
                name,
                f"{sum(x.reliable for x in found)}/{len(found)}",
                f"{gaps.min():+.2%} to {gaps.max():+.2%}",
                f"{np.sum(abs(gaps) <= 0.005)}/{len(found)}",
                f"{excess.max():.2f}",
                f"{np.median(ratios):.1f}",
                f"{ratios.max():.1f}",
            ]
        )
        print(rows[-1], flush=True)
    head = ["problem", "reliable", "cost, from the optimum", "within 0.5%"]
    return table([*head, "highest P, over the target", "steps, median", "steps, most"], rows)


if __name__ == "__main__":
    publish_parts("studies.design", "design.md", [curves, designs])
