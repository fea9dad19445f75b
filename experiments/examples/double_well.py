"""Escape from a double well, with its typical path: `python -m experiments.examples.double_well`.

A particle follows dX = (X − X³) dt + √(2T) dW, with wells at ±1. From just outside the left
well, does it reach the right one before it falls back?
"""

from pathlib import Path

import numpy as np
from scipy import stats

import jaxips

TEMPERATURE, DT = 0.02, 0.01
START, HOME, TARGET = -0.9, -1.0, 0.9
FIGURE = Path("docs/figures/double-well.png")

MODEL = jaxips.models.sde(
    init=lambda key, temperature: START,
    drift=lambda x, time, temperature: x - x**3,
    diffusion=lambda x, time, temperature: (2 * temperature) ** 0.5,
    score=lambda x, t, temperature: x,
    n_steps=100_000,
    dt=DT,
    args=(TEMPERATURE,),
)


def is_home(x: float, t: int) -> bool:
    """Whether the particle has fallen back."""
    return x <= HOME


def exact(n_nodes: int = 400) -> float:
    """The same probability for the same Euler chain, by quadrature of its integral equation."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    half = (TARGET - HOME) / 2
    x = np.append(HOME + half * (nodes + 1), START)
    step = stats.norm((x + (x - x**3) * DT)[:, None], np.sqrt(2 * TEMPERATURE * DT))
    stays, hits = step.pdf(x[:-1]) * half * weights, step.sf(TARGET)[:, 0]
    inside = np.linalg.solve(np.eye(n_nodes) - stays[:-1], hits[:-1])
    return float(hits[-1] + stays[-1] @ inside)


def main() -> None:
    """Estimate the escape, and draw its paths, aligned where they cross the barrier."""
    import matplotlib.pyplot as plt

    result = jaxips.first_passage(0, MODEL, above=TARGET, stop=is_home, record=lambda x, t: x)
    print(result)
    print(f"exact: {exact():.5g}")
    print(f"An escape takes {DT * result.durations.mean():.2f} time units on average.")

    paths = np.asarray(result.paths)
    # Paths linger at the top for different times, so take the middle of the stay.
    first, last = np.argmax(paths >= 0, 0), len(paths) - 1 - np.argmax(paths[::-1] < 0, 0)
    lags = np.arange(-400, 401)
    times = np.clip(lags[:, None] + (first + last) // 2, 0, len(paths) - 1)
    aligned = np.take_along_axis(paths, times, 0)
    low, median, high = np.quantile(aligned, [0.1, 0.5, 0.9], axis=1)

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.plot(DT * lags, aligned[:, ::125], color="0.6", linewidth=0.5)[0].set_label("single paths")
    ax.fill_between(DT * lags, low, high, alpha=0.3, label="80% of the paths")
    ax.plot(DT * lags, median, linewidth=2, label="median")
    ax.set(xlabel="time from the crossing of the barrier", ylabel="position")
    ax.set_title(f"Escape from a double well, of probability {result.value:.1e}")
    ax.legend()
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    main()
