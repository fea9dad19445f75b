"""Escape from a double well, against the noise: `python -m experiments.examples.double_well`.

A particle follows dX = (X − X³) dt + σ dW, with wells at ±1. How long does it take from the left
well to the right one, and by what path?
"""

import numpy as np
from scipy import stats

import jaxips
from experiments.tables import DOCS

DT, HOME, TARGET = 0.05, -0.9, 0.9
NOISES = (0.4, 0.3, 0.25, 0.2, 0.17, 0.15)

_FAR_LEFT = -2.5  # No path of these noises gets there.


def _left_well(key: object, noise: float) -> float:
    return -1.0


def _force(x: float, time: float, noise: float) -> float:
    return x - x**3


def _noise(x: float, time: float, noise: float) -> float:
    return noise


def _position(x: float, t: int, noise: float) -> float:
    return x


def model(noise: float) -> jaxips.Model:
    """The noise is an argument of the functions, so a new one needs no new compilation."""
    functions = {"init": _left_well, "drift": _force, "diffusion": _noise, "score": _position}
    return jaxips.models.sde(**functions, n_steps=100_000, dt=DT, args=(noise,))


def is_home(x: float, t: int) -> bool:
    """Whether the particle is at the bottom of the left well."""
    return x < HOME


def exact_time(noise: float, n_nodes: int = 600) -> float:
    """The mean time of the same Euler chain, by quadrature of its integral equation."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    half = (TARGET - _FAR_LEFT) / 2
    x = np.append(_FAR_LEFT + half * (nodes + 1), -1)
    step = stats.norm((x + (x - x**3) * DT)[:, None], noise * np.sqrt(DT))
    stays = step.pdf(x[:-1]) * half * weights
    # Only the passage may lose mass, and the rounding of a row's sum would rival it.
    stays *= step.cdf(TARGET) / stays.sum(1, keepdims=True)
    return DT * float(
        1 + stays[-1] @ np.linalg.solve(np.eye(n_nodes) - stays[:-1], np.ones(n_nodes))
    )


def main() -> None:
    """Estimate the rate at each noise, and draw the passages at one."""
    import matplotlib.pyplot as plt

    question = {"above": TARGET, "home": is_home, "dt": DT}
    results = [jaxips.mean_passage_time(i, model(s), **question) for i, s in enumerate(NOISES)]
    for noise, result in zip(NOISES, results, strict=True):
        print(f"noise {noise}, exactly {exact_time(noise):.4g}\n{result}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    x, rates = 1 / np.square(NOISES), np.array([result.rate for result in results])
    bounds = 1 / np.array([result.interval()[::-1] for result in results]).T
    smooth = np.linspace(x[0], x[-1], 12)
    left.plot(smooth, [1 / exact_time(s) for s in smooth**-0.5], color="0.4", label="quadrature")
    left.errorbar(x, rates, abs(bounds - rates), fmt="o", label="estimate, with its 95% interval")
    left.set(xlabel="1 / σ²", ylabel="rate of escape", yscale="log", title="Arrhenius's law")
    left.legend()

    result = jaxips.mean_passage_time(0, model(0.2), **question, record=lambda x, t: x)
    # Paths linger at the top for different times, so take the middle of the stay.
    paths, lags = result.paths, np.arange(-80, 81)
    first, last = np.argmax(paths >= 0, 0), len(paths) - 1 - np.argmax(paths[::-1] < 0, 0)
    times = np.clip(lags[:, None] + (first + last) // 2, 0, len(paths) - 1)
    aligned = np.take_along_axis(paths, times, 0)
    low, median, high = np.quantile(aligned, [0.1, 0.5, 0.9], axis=1)
    right.plot(DT * lags, aligned[:, ::125], color="0.6", lw=0.5)[0].set_label("single paths")
    right.fill_between(DT * lags, low, high, alpha=0.3, label="80% of the paths")
    right.plot(DT * lags, median, linewidth=2, label="median")
    right.set(xlabel="time from the crossing", ylabel="position", title="Passages at σ = 0.2")
    right.legend()
    figure.savefig(DOCS / "figures" / "double-well.png", dpi=100)


if __name__ == "__main__":
    main()
