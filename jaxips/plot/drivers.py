"""The plot of the draws that carry an event."""

import numpy as np

from jaxips import checks
from jaxips.plot import canvas
from jaxips.plot.canvas import Axes
from jaxips.results.answer import Answer, why_no_drivers


def drivers(
    answer: Answer, *, over_time: bool = False, max_drivers: int = 10, ax: Axes | None = None
) -> Axes:
    """The share of each driver as a bar, the largest on top.

    Args:
        answer: From `jaxips.estimate`.
        over_time: Draw instead each driver's effect at each step, summed over its numbers, with
            a band of two standard errors. A draw of `init` stands at −1.
        max_drivers: The most drivers to draw.
        ax: The axes to draw on.
    """
    canvas.require("answer", answer, Answer, "jaxips.estimate")
    if not answer.drivers:
        raise ValueError(
            f"answer has no drivers to draw, since {why_no_drivers(answer)}. Give estimate "
            'method="steering", and no potential.'
        )
    shown = answer.drivers[: checks.count("max_drivers", max_drivers)]
    ax = canvas.axes(ax)
    if not over_time:
        bars = ax.barh(range(len(shown)), [100 * driver.share for driver in shown])
        ax.bar_label(bars, fmt="%.1f%%", padding=2, fontsize="small")
        names = [driver.name.replace(", draw", "\ndraw") for driver in shown]
        ax.set_yticks(range(len(shown)), names, fontsize="small")
        ax.invert_yaxis()
        ax.margins(x=0.12)
        return canvas.finish(ax, xlabel="share of the event, in percent")
    for driver in shown:
        n = len(driver.effect)
        times = np.arange(n) - (" init" in driver.name)
        effect = driver.effect.reshape(n, -1).sum(1)
        half = 2 * np.linalg.norm(driver.std_error.reshape(n, -1), axis=1)
        (line,) = ax.plot(times, effect, ".-", label=f"{100 * driver.share:.1f}% {driver.name}")
        ax.fill_between(times, effect - half, effect + half, color=line.get_color(), alpha=0.2)
    return canvas.finish(ax, xlabel="step", ylabel="effect: d log P / d log(spread)")
