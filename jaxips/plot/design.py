"""The plot of the search for a design."""

import numpy as np

from jaxips.plot import canvas
from jaxips.plot.canvas import Axes
from jaxips.results.design import Design


def design(design: Design, *, ax: Axes | None = None) -> Axes:
    """Each iterate's probability against its cost. A star marks the result, a line its target.

    Args:
        design: From `jaxips.design`.
        ax: The axes to draw on.
    """
    canvas.require("design", design, Design, "jaxips.design")
    ax, costs = canvas.axes(ax), [iterate.cost for iterate in design.history]
    for i, target in enumerate(design.probability):
        tried = [iterate.probability[i] for iterate in design.history]
        values = np.array([estimate.value or np.nan for estimate in tried])
        reliable = np.array([estimate.reliable for estimate in tried], bool)
        color = canvas.points(ax, costs, values, reliable, f"constraint {i}")
        ax.axhline(target, color=color, linestyle="--", linewidth=1)
        for answer in design.answers[i : i + 1]:
            ax.plot(design.cost, answer.value or np.nan, "*", color=color, markersize=13)
        if costs and np.isfinite(values[0]):
            ax.annotate(
                "start", (costs[0], values[0]), (0, 6), textcoords="offset points", ha="center"
            )
    return canvas.finish(ax, xlabel="cost", ylabel="probability", yscale="log")
