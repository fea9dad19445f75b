"""Return times of an Ornstein–Uhlenbeck process, beside a quadrature of the same chain."""

import math

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxips
from experiments.tables import DOCS, publish, table

DT = 0.1


def exact_return_time(level: float) -> float:
    """DT over the rate at which the chain leaves its quasi-stationary law below `level`."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x, weights = -5 + (nodes + 1) * (level + 5) / 2, weights * (level + 5) / 2
    mean, sigma = math.exp(-DT) * x, math.sqrt((1 - math.exp(-2 * DT)) / 2)
    kernel = stats.norm.pdf(x, mean[:, None], sigma) * weights
    law = weights * stats.norm.pdf(x, 0, math.sqrt(0.5))
    for _ in range(500):
        law = law @ kernel
    return -DT / math.log1p(-law @ stats.norm.sf(level, mean, sigma) / law.sum())


def main() -> None:
    """Write the table and the figure of the docs."""
    model = jaxips.models.ornstein_uhlenbeck(n_steps=120, dt=DT, stationary=True)
    times = jaxips.return_time(0, model, [1.3, 1.8, 2.5, 3.2, 4.3, 5.2], dt=DT)
    columns = zip(times.levels, times.value, *times.interval(), times.reliable, strict=True)
    rows = [
        [level, f"{time:.3g}", f"{low:.3g} to {high:.3g}", f"{exact_return_time(level):.3g}", ok]
        for level, time, low, high, ok in columns
    ]
    head = ["level", "return time", "95% interval", "quadrature", "reliable"]
    publish("path-events.md", "return times", table(head, rows))
    jaxips.plot.return_times(times, label="particles", exact=np.vectorize(exact_return_time))
    plt.savefig(DOCS / "figures" / "return-times.png", dpi=110)


if __name__ == "__main__":
    main()
