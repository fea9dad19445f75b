"""Accuracy, coverage and cost of derivatives: `python -m experiments.studies.sensitivity`."""

import collections
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxips
from experiments.studies.sensitivity_problems import NAMED, Problem, generated, position, zero
from experiments.tables import publish_parts, table

SEEDS = {"a walk's mean and spread": 40, "the width of a column": 40}
SEEDS |= {"the chance that a part fails": 40, "the memory of a watched chain": 20}
SEEDS |= {"the scale of exponentials": 20}
SEEDS |= {"the arrivals of a queue, for its mean time": 2, "the Poisson counts, in NumPy": 2}
OTHER_SEEDS, SEEDS_OF_MANY = 3, 8
FIRST_SEED = 3000  # The method was tuned on seeds and chains below it.
CHAINS = 150, 150, 30, 30  # Of each generated family.


def _row(name: str, solved: list[tuple[Problem, Any]]) -> list[str]:
    reliable = [(problem, result) for problem, result in solved if result.reliable]
    exact = np.concatenate([problem.exact() for problem, _ in reliable])
    value, error = (
        np.concatenate([jax.tree.leaves(getattr(x.sensitivity, part)) for _, x in reliable])
        for part in ("value", "std_error")
    )
    gaps = abs(value - exact)
    return [
        name,
        f"{len(reliable)}/{len(solved)}",
        f"{np.sum(gaps <= 1.96 * error)}/{len(gaps)}",
        f"{np.max(gaps / error):.1f}",
        f"{np.median(error / abs(exact)):.1%}",
        f"{np.sum(gaps <= 0.1 * abs(exact))}/{len(gaps)}",
    ]


_HEAD = ["reliable", "covered", "worst miss, in errors", "median error", "within 10%"]


def named() -> str:
    """Each named problem with the defaults."""
    rows = []
    for name, problem in NAMED.items():
        seeds = range(FIRST_SEED, FIRST_SEED + SEEDS.get(name, OTHER_SEEDS))
        results = [problem.solve(seed) for seed in seeds]
        pairs = zip(results, seeds, strict=True)
        ratios = [x.model_steps / problem.solve(seed, False).model_steps for x, seed in pairs]
        rows.append(
            [
                *_row(name, [(problem, x) for x in results]),
                f"{np.median(ratios):.1f}, {max(ratios):.1f}",
            ]
        )
        print(rows[-1], flush=True)
    return table(["parameter", *_HEAD, "steps over the value's: median, most"], rows)


def families() -> str:
    """Generated chains, each with two or three parameters."""
    solved = collections.defaultdict(list)
    for family, count in enumerate(CHAINS):
        for seed in range(FIRST_SEED + family, FIRST_SEED + 4 * count, 4):
            name, problem = generated(seed)
            solved[name].append((problem, problem.solve(seed)))
        print(_row(name, solved[name]), flush=True)
    return table(["chains", *_HEAD], [_row(name, own) for name, own in solved.items()])


def _wide(key: Any, x: Any, t: Any, spreads: Any) -> Any:
    return x + spreads[t] @ jax.random.normal(key, (50,))


def _long(key: Any, x: Any, t: Any, spreads: Any) -> Any:
    return x + spreads[t] * jax.random.normal(key)


def many() -> str:
    """The gradient in the spreads of the 1,000 draws of a linear chain, at 1e-9."""
    rows, beta = [], stats.norm.isf(1e-9)
    for name, step, shape in (("20 steps of 50", _wide, (20, 50)), ("1,000 steps", _long, (1000,))):
        spreads = np.random.default_rng(FIRST_SEED).uniform(0.5, 1.5, shape)
        model, length = (
            jaxips.Model(zero, step, position, shape[0], (spreads,)),
            np.linalg.norm(spreads),
        )
        exact = (stats.norm.pdf(beta) / 1e-9 * beta * spreads / length**2).ravel()
        cosines, covered, ratios = [], [], []
        for seed in range(FIRST_SEED, FIRST_SEED + SEEDS_OF_MANY):
            alone, answer = (
                jaxips.estimate(seed, model, above=beta * length, sensitivity=x)
                for x in (False, True)
            )
            value, error = (
                answer.sensitivity.value[0].ravel(),
                answer.sensitivity.std_error[0].ravel(),
            )
            cosines.append(value @ exact / np.linalg.norm(value) / np.linalg.norm(exact))
            covered.append(np.mean(abs(value - exact) <= 1.96 * error))
            ratios.append(answer.model_steps / alone.model_steps)
        spans = (
            f"{min(cosines):.3f} to {max(cosines):.3f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
        )
        rows.append([name, spans[0], f"{np.mean(covered):.1%}", spans[1]])
    return table(["draws", "cosine", "covered", "steps, over the value's"], rows)


if __name__ == "__main__":
    publish_parts("studies.sensitivity", "sensitivity.md", [named, families, many])
