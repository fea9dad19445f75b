"""The plot of the ways in which an event happens."""

from collections.abc import Callable
from typing import Any

from jaxips import checks
from jaxips.plot import canvas
from jaxips.plot.canvas import Axes
from jaxips.results.answer import Answer


def ways(
    answer: Answer,
    *,
    part: Callable[[Any], Any] | None = None,
    max_ways: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """The typical path of each way to the event, with its share. A likelier way is thicker.

    Args:
        answer: From `jaxips.estimate`, with `record=`.
        part: Picks one number from a larger record, as `lambda x: x[..., 0]` does.
        max_ways: The most ways to draw, the likeliest first.
        ax: The axes to draw on.
    """
    canvas.require("answer", answer, Answer, "jaxips.estimate")
    if not answer.ways:
        raise ValueError("answer has no way to draw, since no particle hit the event.")
    if answer.ways[0].path is None:
        raise ValueError(
            "ways needs the paths. Give estimate a record=, such as record=lambda state, t: state."
        )
    shown = answer.ways[: checks.count("max_ways", max_ways)]
    paths = [canvas.one_series(way.path, part, 1) for way in shown]
    ax = canvas.axes(ax)
    for way, path in zip(shown, paths, strict=True):
        ax.plot(path, linewidth=1 + 2.5 * way.share, label=f"{100 * way.share:.3g}%")
    if rest := answer.ways[len(shown) :]:
        share = sum(way.share for way in rest)
        ax.plot([], [], " ", label=f"{len(rest)} more: {100 * share:.3g}%")
    return canvas.finish(ax, xlabel="time", ylabel="mean record, given the way")
