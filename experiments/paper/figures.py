"""The five figures of Del Moral and Garnier (2005): `python -m experiments.paper.figures`."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxips
from jaxips import Increment, Level, plot, theory

N_PARTICLES = 20_000
WALK, FIBRE = jaxips.models.gaussian_walk(), jaxips.models.pmd_fiber()
WALK_EDGES, FIBRE_EDGES = np.arange(-10, 30.5, 1.0), np.arange(0, 7.4, 0.18)


def two_panels(title: str) -> tuple[Figure, Any]:
    """A figure for a density and its p₂/p."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    return figure, axes


def fill(axes: Any, sweep: jaxips.Sweep, edges: np.ndarray, xlabel: str) -> None:
    """Draw the density under each potential on the left, and its p₂/p on the right."""
    density = sweep.density(edges)
    for draw, ax in zip((plot.density, plot.p2_ratio), axes, strict=True):
        draw(density, label=sweep.labels, ax=ax).set(xlabel=xlabel)


def walk_figure(seed: int, potential: Increment | Level, title: str) -> Figure:
    """Figures 1 and 2: the walk, against its exact density and p₂/p."""
    sweep = jaxips.sweep(seed, WALK, [None, potential], N_PARTICLES)
    figure, (left, right) = two_panels(f"Gaussian walk, {title}")
    a = np.linspace(WALK_EDGES[0], WALK_EDGES[-1], 200)
    left.plot(a, theory.walk_density(a), "k--", linewidth=1, label="exact")
    right.plot(a, theory.walk_p2_ratio(a, None), "k--", linewidth=1, label="exact")
    right.plot(a, theory.walk_p2_ratio(a, potential), "k--", linewidth=1)
    left.set(ylim=(1e-14, 1))
    right.set(ylim=(1, 1e3))
    fill((left, right), sweep, WALK_EDGES, "final position")
    return figure


def fibre_figure(seed: int, potentials: list[Any], title: str) -> Figure:
    """Figures 3 and 4: the fibre, stitched, against the Maxwellian."""
    sweep = jaxips.sweep(seed, FIBRE, [None, *potentials], N_PARTICLES)
    figure, (left, right) = two_panels(f"Fibre of 15 sections, {title}")
    stitched = sweep.stitch(FIBRE_EDGES)
    values = np.where(stitched.reliable, stitched.value, np.nan)
    left.stairs(values, FIBRE_EDGES, baseline=None, color="k", zorder=3, label="stitched")
    a = np.linspace(0.05, FIBRE_EDGES[-1], 200)
    left.plot(a, theory.maxwellian_density(a), "k--", linewidth=1, label="Maxwellian")
    left.set(ylim=(1e-10, 2))
    right.set(ylim=(1, 300))
    fill((left, right), sweep, FIBRE_EDGES, "differential group delay")
    left.get_legend().set_loc("lower left")
    return figure


def path_figure(seed: int) -> Figure:
    """Figure 5: how the delay grows along a fibre that ends in an outage."""
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    times = np.array([4, 8, 12])
    for i, (a, alpha) in enumerate([(5.2, 3.0), (6.1, 4.5), (7.0, 10.0)]):
        run = jaxips.simulate(seed + i, FIBRE, Increment(alpha), N_PARTICLES, record=FIBRE.score)
        path = run.conditional(above=a, below=a + 0.18)
        plot.conditional(path, n_paths=0, label=f"final delay {a:g} to {a + 0.18:g}", ax=ax)
        ax.errorbar(times, path.mean[times], path.std[times], fmt=f"C{i}o", capsize=3)
    ax.set(xlabel="section", ylabel="delay, given the final delay: mean ± spread")
    ax.set(title="The path to an outage", xticks=[0, *times, 15])
    return figure


def draw_all(folder: Path) -> None:
    """Write the five figures to `folder`."""
    figures = {
        "1-walk-increment": walk_figure(1, Increment(1.0), "increment potential"),
        "2-walk-level": walk_figure(2, Level(0.15), "level potential"),
        "3-fiber-level": fibre_figure(3, [Level(0.33), Level(1.0)], "level potential"),
        "4-fiber-increment": fibre_figure(4, [Increment(2), Increment(6)], "increment potential"),
        "5-fiber-paths": path_figure(5),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"paper-{name}.png", dpi=100)
        plt.close(figure)
        print(folder / f"paper-{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="their folder")
    draw_all(parser.parse_args().out)
