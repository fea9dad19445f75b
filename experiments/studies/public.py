"""Public benchmarks, beside OpenTURNS: `python -m experiments.studies.public`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.studies import public_problems
from experiments.studies.outcomes import Outcomes, in_new_processes, joined, outcomes
from experiments.tables import publish_parts, table

SEEDS, TARGET, WORST_BIAS = 20, 0.05, 0.2
BLOCK, BLOCKS = 100, 100  # Of OpenTURNS' samples.


def _subset(ot: Any, event: Any) -> float:
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(BLOCKS)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def _around_design_point(ot: Any, event: Any) -> float:
    solver = ot.Cobyla()
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    solver.setMaximumCallsNumber(BLOCK * BLOCKS)
    form = ot.FORM(solver, event)
    form.run()
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(100 * BLOCKS)
    algorithm.setMaximumCoefficientOfVariation(TARGET)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def _calls_of_peer(method: Callable[[Any, Any], float], name: str) -> str:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    problem, ratios, calls = public_problems.problems()[name], [], []
    for seed in range(SEEDS):
        ot.RandomGenerator.SetSeed(seed)
        event = problem.in_openturns()
        try:
            ratios.append(method(ot, event) / problem.exact)
        except (RuntimeError, TypeError):  # What OpenTURNS raises when its search fails.
            return "fails"
        calls.append(event.getFunction().getEvaluationCallsNumber())
    errors = np.array(ratios) - 1
    if abs(errors.mean()) > WORST_BIAS:
        return f"wrong: {np.mean(ratios):.2g} of the truth"
    return f"{np.median(calls) * np.mean(errors**2) / TARGET**2:,.0f}"


def _one_problem(name: str) -> tuple[Outcomes, list[str]]:
    case = public_problems.one_step()[name]
    found = outcomes(name, ((seed, case) for seed in range(SEEDS)), method="steering")
    return found, [_calls_of_peer(method, name) for method in (_subset, _around_design_point)]


def _columns(found: Outcomes) -> list[Any]:
    counts = f"{found.reliable.sum()} of {len(found.ratio)}", found.confidently_wrong.sum()
    return [*counts, f"{found.covers.mean():.1%}", f"{np.median(found.steps):,.0f}"]


def one_step() -> str:
    """Steering, subset sampling, and FORM with importance sampling."""
    problems = public_problems.problems()
    results = in_new_processes(_one_problem, [(name,) for name in problems])
    rows = [
        [name, f"{problem.exact:.2e}", *_columns(found), *peers]
        for (name, problem), (found, peers) in zip(problems.items(), results, strict=True)
    ]
    rows.append(["all", "", *_columns(joined([found for found, _ in results])), "", ""])
    own = "reliable", "wrong and reliable", "coverage", "calls"
    return table(["problem", "P", *own, "subset sampling", "FORM and sampling"], rows)


def _one_chain(name: str) -> list[Any]:
    case = public_problems.chains()[name]
    ratio, _, error, _, reliable, _, steps, seconds = (x[0] for x in outcomes(name, [(0, case)]))
    value = f"{ratio:.3f} ± {ratio * error:.3f}"
    return [name, f"{case.exact:.2e}", value, reliable, f"{steps:.1e}", f"{seconds:.0f}"]


def chains() -> str:
    """The default call on the chains from papers."""
    rows = in_new_processes(_one_chain, [(name,) for name in public_problems.chains()])
    return table(["chain", "P", "value / P", "reliable", "model steps", "seconds"], rows)


if __name__ == "__main__":
    publish_parts("studies.public", "structures.md", [one_step, chains])
