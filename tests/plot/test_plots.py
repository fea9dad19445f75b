import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxips
from experiments.paper import figures
from jaxips import Increment, models, plot, theory

EDGES = np.arange(0.0, 30)


@pytest.fixture(scope="module")
def sweep():
    record = lambda x, t: {"x": x, "t": t}
    potentials = [Increment(0), Increment(1)]
    return jaxips.sweep(0, models.gaussian_walk(), potentials, 4000, record=record)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def position(record):
    return record["x"]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda s, ax: plot.p2_ratio(s.density(EDGES), label=s.labels, ax=ax),
        lambda s, ax: plot.density(s.stitch(EDGES), exact=theory.walk_density, ax=ax),
        lambda s, ax: plot.tail(s, EDGES, ax=ax),
        lambda s, ax: plot.tail(s[0], -EDGES, lower=True, label="lower", ax=ax),
        lambda s, ax: plot.rate_function(jaxips.rate_function(s), ax=ax),
        lambda s, ax: plot.diagnostics(s[1], ax=ax),
    ],
)
def test_plots_use_the_axes_given_and_label_them(sweep, draw):
    ax = plt.subplots()[1]
    assert draw(sweep, ax) is ax and len(plt.get_fignums()) == 1
    assert ax.get_xlabel() and ax.get_ylabel() and legend_of(ax)
    ax.figure.canvas.draw()


@pytest.mark.slow
def test_density_draws_doubted_bins_apart(sweep):
    density = sweep[1].density(EDGES)
    ax = plot.density(density, label="run")
    trusted, doubted = (line.get_ydata() for line in ax.lines[:2])
    np.testing.assert_array_equal(trusted, np.where(density.reliable, density.value, np.nan))
    np.testing.assert_array_equal(np.isfinite(doubted), ~density.reliable & (density.value > 0))
    assert legend_of(ax) == ["run", "not reliable"] and ax.get_yscale() == "log"


@pytest.mark.slow
def test_conditional_draws_the_mean_and_paths_that_hit(sweep):
    path = sweep[1].conditional(above=15)
    mean, *singles = plot.conditional(path, part=position, n_paths=5).lines
    np.testing.assert_allclose(mean.get_ydata(), path.mean["x"], rtol=1e-4)
    assert len(singles) == 5 and all(line.get_ydata()[-1] >= 15 for line in singles)


@pytest.mark.slow
def test_the_genealogy_is_connected(sweep):
    tree = plot.genealogy(sweep[1], part=position, max_particles=20).lines[1]
    branches = tree.get_xydata().reshape(-1, 3, 2)
    starts, ends = ({tuple(point) for point in branches[:, k]} for k in (0, 1))
    assert starts - ends == {(0, 0)}
    assert {y for _, y in ends - starts} <= set(sweep[1].scores.tolist())


@pytest.mark.slow
def test_bad_arguments_are_named(sweep):
    with pytest.raises(TypeError, match="density must come from"):
        plot.density(sweep)
    with pytest.raises(ValueError, match="label has 2 entries"):
        plot.density(sweep[1].density(EDGES), label=sweep.labels)
    with pytest.raises(ValueError, match="part="):
        plot.genealogy(sweep[1])


@pytest.mark.slow
def test_without_matplotlib_the_error_names_the_extra(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxips\[plot\]"):
        plot.diagnostics(sweep[1])


@pytest.mark.slow
def test_one_call_draws_the_five_figures(tmp_path):
    figures.draw_all(tmp_path)
    pictures = [plt.imread(path)[..., :3] for path in tmp_path.glob("*.png")]
    assert len(pictures) == 5
    for picture in pictures:
        assert picture.std() > 0
        assert (picture[[0, -1]] == 1).all() and (picture[:, [0, -1]] == 1).all(), "clipped"
