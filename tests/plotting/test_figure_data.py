"""A figure's record shows each change to its data, and no rounding error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredText
from matplotlib.ticker import PercentFormatter

from epilib.plotting.figure_data import UNCOMPARED, differences, record

X = np.linspace(0.1, 1, 9)
GRID = np.add.outer(X, X**2)


def in_space(ax):
    return ax.figure.add_subplot(projection="3d")


# Each draws with a factor c, and names the field in which that must show.
DRAWINGS = {
    "line 'cases': y": lambda ax, c: ax.plot(X, c * X, label="cases"),
    "line: y": lambda ax, c: ax.semilogy([1, 1e-200 * c**5000, 1e-100]),
    "line 'a': y": lambda ax, c: pd.DataFrame({"a": c * X}, pd.date_range("2020", periods=9)).plot(
        ax=ax
    ),
    "bar 2: y": lambda ax, c: pd.Series([1, c, 2]).plot.bar(ax=ax),
    "every bar: y": lambda ax, c: ax.hist(X, 20, weights=c * X),
    "tick labels": lambda ax, c: ax.bar(["a", f"{c:.2f}"], [1, 2]),
    "every line: y": lambda ax, c: ax.plot(
        X, GRID.repeat(3, 1) * np.where(np.arange(27) == 5, c, 1)
    ),
    "marker size": lambda ax, c: ax.plot(X, "o", markersize=6 * c),
    "marker sizes": lambda ax, c: ax.scatter(X, X, s=30 * c * X),
    "dots: values": lambda ax, c: ax.scatter(X, X, c=c * X),
    "dots: colours": lambda ax, c: ax.scatter(X, X, c=np.outer(X, [0.5 * c, 0, 1])),
    "arrows: v": lambda ax, c: ax.quiver(X, X, X, c * X),
    "barbs: u": lambda ax, c: ax.barbs(X, X, 20 * c * X, X),
    "shapes: ": lambda ax, c: (
        ax.axis([0, 1, 0, 1]),
        ax.streamplot(X, X, 1 + 0 * GRID, c * GRID, density=0.3),
    ),
    "shapes: y": lambda ax, c: ax.fill_between(X, X, 2 * c * X),
    "shapes: x": lambda ax, c: ax.errorbar(X, X, xerr=c * X),
    "contours: ": lambda ax, c: ax.contourf(X, X, c * GRID, [0.5, 1, 1.5]),
    "mesh: values": lambda ax, c: ax.figure.colorbar(ax.pcolormesh(c * GRID)),
    "image: values": lambda ax, c: ax.imshow(c * GRID),
    "colour limits": lambda ax, c: ax.imshow(GRID, vmax=3 * c),
    "dots: ": lambda ax, c: ax.hexbin(X, X, c * X, gridsize=3),
    "shape: ": lambda ax, c: ax.pie([c, 2]),
    "shape: y": lambda ax, c: ax.stairs(c * X),
    "inset 1, line: y": lambda ax, c: ax.indicate_inset_zoom(
        ax.inset_axes([0, 0, 0.4, 0.4]).plot(c * X)[0].axes
    ),
    "axes 2, line: y": lambda ax, c: ax.twinx().plot(c * X),
    "subfigure 1, axes 1, line: y": lambda ax, c: ax.figure.subfigures().subplots().plot(c * X),
    "axes 1, line: y": lambda ax, c: (ax.secondary_xaxis("top"), ax.plot(c * X)),
    "y axis: tick labels": lambda ax, c: (
        ax.set_ylim(0, 1),
        ax.yaxis.set_major_formatter(PercentFormatter(c, 0)),
    ),
    "opacity": lambda ax, c: ax.plot(X, alpha=0.5 * c),
    "x axis: limits": lambda ax, c: ax.set_xlim(0, c),
    "text: place": lambda ax, c: ax.annotate("peak", (0.5 * c, 0.5), (0, 0), arrowprops={}),
    "title": lambda ax, c: ax.set_title(f"{c:.2f}", loc="left"),
    "text: text": lambda ax, c: ax.figure.suptitle(f"{c:.2f}"),
    "legend": lambda ax, c: ax.legend(ax.plot(X), [f"{c:.2f}"]),
    "table": lambda ax, c: ax.table([[f"{c:.2f}"]]),
    "box": lambda ax, c: ax.add_artist(AnchoredText(f"{c:.2f}", "center")),
    "line 2: y": lambda ax, c: ax.boxplot(c * X),
    "axes 2, line: x": lambda ax, c: ax.figure.add_subplot(projection="polar").plot(c * X, X),
    "line: z": lambda ax, c: in_space(ax).plot(X, X, c * X),
    "3D shapes: z": lambda ax, c: in_space(ax).plot_surface(GRID, GRID.T, c * GRID),
    "3D shapes: y": lambda ax, c: in_space(ax).scatter(X, c * X, X),
    "3D shapes: x": lambda ax, c: in_space(ax).plot_wireframe(c * GRID, GRID.T, GRID),
}


def recorded(draw, *arguments, size=(4, 3)):
    figure = Figure(size, layout="constrained")
    draw(figure.add_subplot(), *arguments)
    figure.draw_without_rendering()
    return record(figure)


@pytest.mark.parametrize("field", DRAWINGS)
def test_a_change_is_named_and_neither_noise_nor_layout_is_one(field):
    stored = recorded(DRAWINGS[field], 1.0)
    assert UNCOMPARED not in str(stored)
    assert not [*differences(stored, recorded(DRAWINGS[field], 1 + 1e-9, size=(4.4, 3.3)))]
    found = [what for what, _, _ in differences(stored, recorded(DRAWINGS[field], 1.01))]
    assert any(field in what for what in found), found


@given(st.integers(7, 2000), st.floats(0, 0.999), st.integers(0, 99))
def test_one_changed_point_shows_in_a_long_curve(count, place, seed):
    values = np.random.default_rng(seed).random(count)
    changed = values + 0.2 * (np.arange(count) == int(place * count))
    old, new = (
        recorded(lambda ax, y: (ax.plot(y), ax.set_ylim(0, 1)), y) for y in (values, changed)
    )
    assert [*differences(old, new)]


def test_an_added_curve_a_gap_and_a_reordering_show():
    old = recorded(lambda ax: ax.plot(X))
    for y in (np.c_[X, X], np.where(X[4] == X, np.nan, X), X[[0, 1, 2, 4, 3, 5, 6, 7, 8]]):
        assert [*differences(old, recorded(lambda ax, y: ax.plot(y), y))]


def test_an_unknown_artist_is_named():
    assert UNCOMPARED in recorded(lambda ax: ax.add_artist(Artist()))["axes 1, Artist"]
