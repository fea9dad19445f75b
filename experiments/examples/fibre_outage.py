"""A fibre's outage against σ, as a parameter study: `python -m experiments.examples.fibre_outage`.

A link is out when its delay reaches a limit. How good must its 15 sections be? Each estimate
starts from its neighbour's. With `--cold`, each is also made alone, to compare their costs.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxips
from experiments.tables import publish, table

LIMIT = 3.0
SIGMAS = (0.5, 0.375, 0.3, 0.27, 0.25, 0.23, 3 / 14)
FIGURE = Path("docs/figures/fibre-outage.png")


def outages(warm: bool = True) -> list[jaxips.Answer]:
    """The probability of an outage at each σ."""
    answers: list[jaxips.Answer] = []
    for seed, sigma in enumerate(SIGMAS):
        start = answers[-1] if warm and answers else None
        fibre = jaxips.models.pmd_fiber(sigma=sigma)
        answers.append(jaxips.estimate(seed, fibre, above=LIMIT, start=start))
    return answers


def draw(answers: list[jaxips.Answer]) -> None:
    """The outages with their intervals, beside the Maxwellian law of a long fibre."""
    import matplotlib.pyplot as plt
    from scipy import stats

    values, ends = np.array([x.value for x in answers]), np.array([x.interval() for x in answers])
    grid = np.linspace(min(SIGMAS), max(SIGMAS), 100)
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.errorbar(SIGMAS, values, np.abs(ends.T - values), fmt=".-", capsize=3, label="15 sections")
    maxwellian = stats.maxwell.sf(LIMIT, scale=grid * np.sqrt(15 / 3))
    ax.plot(grid, maxwellian, "k--", linewidth=1, label="Maxwellian with the same mean square")
    ax.set(xlabel="σ, the delay of one section", ylabel=f"P(delay ≥ {LIMIT:g})", yscale="log")
    ax.set_title("Outage of a fibre, with 95% intervals")
    ax.legend()
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


def main() -> None:
    """Make the study, and draw it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cold", action="store_true", help="write the table of costs")
    compares, answers = parser.parse_args().cold, outages()
    for sigma, answer in zip(SIGMAS, answers, strict=True):
        print(f"σ = {sigma:.3g}: {answer}")
    draw(answers)
    if compares:
        cells = lambda x: [
            f"{x.value:.3g} ± {x.rel_error:.1%}{'' if x.reliable else ', not reliable'}",
            x.method,
            f"{x.model_steps:.2g}",
        ]
        triples = zip(SIGMAS, answers, outages(warm=False), strict=True)
        rows = [[f"{sigma:.3g}", *cells(warm), *cells(cold)] for sigma, warm, cold in triples]
        head = ["σ", "with `start`", "method", "model steps", "alone", "method", "model steps"]
        publish("quantiles.md", "outage", table(head, rows))


if __name__ == "__main__":
    main()
