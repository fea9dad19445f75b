"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxips.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Labels = str | Sequence[str] | None


def axes(ax: Axes | None) -> Axes:
    """The axes given, or new ones."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'jaxips.plot needs matplotlib. Install the extra plot: pip install "jaxips[plot]".'
        ) from error
    return plt.subplots(layout="constrained")[1]


def require(name: str, value: Any, kind: Any, source: str) -> None:
    """Refuse a `value` that is not of the `kind` that `source` gives."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, but got a {type(value).__name__}.")


def rows_of(estimate: Estimate, label: Labels) -> list[tuple[Any, str | None]]:
    """The index and the label of each curve in an estimate of shape (points,) or (rows, points)."""
    if len(estimate.shape) not in (1, 2):
        raise ValueError(f"Expected one curve or a list of them, but got shape {estimate.shape}.")
    indices = list(np.ndindex(estimate.shape[:-1]))
    labels: list[str | None] = [None] * len(indices)
    if isinstance(label, str):
        labels[0] = label
    elif label is not None:
        labels = list(label)
    if len(labels) != len(indices):
        raise ValueError(f"label has {len(labels)} entries, for {len(indices)} curves.")
    return list(zip(indices, labels, strict=True))


def points(ax: Axes, x: Any, y: Any, reliable: Any, label: str | None) -> Any:
    """Draw a line through the reliable points, and the others hollow. Returns the colour."""
    (line,) = ax.plot(x, np.where(reliable, y, np.nan), ".-", markersize=5, label=label)
    hollow: dict[str, Any] = {
        "markersize": 4,
        "markerfacecolor": "none",
        "linestyle": "",
        "marker": "o",
    }
    doubted = np.where(reliable, np.nan, y)
    ax.plot(x, doubted, color=line.get_color(), alpha=0.6, **hollow)
    if np.isfinite(doubted).any() and "not reliable" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], color="0.4", label="not reliable", **hollow)
    return line.get_color()


def reference(ax: Axes, x: Any, exact: Callable[[Any], Any] | None) -> None:
    """Draw a known curve over the span of x."""
    if exact is not None:
        grid = np.linspace(np.min(x), np.max(x), 200)
        ax.plot(grid, exact(grid), "k--", linewidth=1, label="exact")


def finish(ax: Axes, **settings: Any) -> Axes:
    """Label the axes, and add a legend if anything has a label."""
    ax.set(**settings)
    entries = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True), key=lambda e: e[1] == "not reliable"
    )
    if entries:
        ax.legend(*zip(*entries, strict=True), fontsize="small")
    return ax


def one_series(tree: Any, part: Callable[[Any], Any] | None, ndim: int) -> np.ndarray:
    """The one array of `ndim` axes that `part` picks from a record."""
    leaves = jax.tree.leaves(tree if part is None else part(tree))
    if len(leaves) != 1 or np.size(leaves[0]) != np.prod(np.shape(leaves[0])[:ndim]):
        raise ValueError(
            f"The plot needs one number for each particle, but the record has shapes "
            f"{[np.shape(x)[ndim:] for x in leaves]}. Pick one, as in part=lambda x: x[..., 0] "
            'or part=lambda x: x["name"].'
        )
    return np.asarray(leaves[0], float).reshape(np.shape(leaves[0])[:ndim])
