"""Figures in the workbook's style, with a text form that nbval can compare."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from epilib.foundations import checks

# Okabe and Ito's colours; the dashes keep the curves apart in greyscale.
_CYCLE = cycler(color=["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"]) + cycler(
    linestyle=["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
)


class SummarisedFigure(Figure):
    """A figure whose repr sums up what is plotted, so that a changed curve is changed text."""

    def __repr__(self) -> str:
        return "\n".join(["Figure", *(line for ax in self.axes for line in _describe(ax))])


def subplots(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Make a figure and axes, as ``matplotlib.pyplot.subplots`` does, in the workbook's style.

    The figure's text form sums up its data to four digits, so that a diff shows a changed curve.

    Parameters
    ----------
    rows, columns : int
        The grid of axes.
    **options
        ``figsize``, ``sharex``, ``sharey`` and the other options of ``Figure.subplots``.

    Examples
    --------
    >>> figure, ax = epi.subplots()
    >>> _ = ax.plot([0, 1, 2], [1, 4, 7], label="cases")
    >>> figure
    Figure
      axes: x '', y ''
        line 'cases', 3 points: x 0..2 mean 1 late 1.333; y 1..7 mean 4 late 5
    """
    from matplotlib import pyplot

    figure = pyplot.figure(FigureClass=SummarisedFigure)
    return figure, lay_out(figure, rows, columns, **options)


def lay_out(
    figure: Figure,
    rows: int,
    columns: int,
    figsize: tuple[float, float] | None = None,
    **options: Any,
) -> Any:
    """Size an empty figure, fill it with styled axes and return those."""
    rows, columns = checks.whole("rows", rows, 1, 12), checks.whole("columns", columns, 1, 12)
    figure.set_size_inches(figsize or (6.8 if columns == 1 else 8.6, 1.6 + 1.8 * rows))
    figure.set(dpi=100, facecolor="white", layout_engine="constrained")
    axes = figure.subplots(rows, columns, **options)
    for ax in figure.axes:
        ax.set_prop_cycle(_CYCLE)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return axes


def in_words(figure: Figure) -> str:
    """Return a figure's alternative text: each panel's title, axes and legend."""
    panels = []
    for ax in figure.axes:
        axes = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        legend = ax.get_legend()
        curves = ", ".join(text.get_text() for text in legend.texts) if legend else ""
        plot = " ".join(
            filter(None, ["Plot", axes and f"of {axes}", curves and f"showing {curves}"])
        )
        panels.append(": ".join(filter(None, [plot, ax.get_title()])) + ".")
    return re.sub(r"[$\\{}]", "", " ".join(panels))


def _describe(ax: Axes) -> Iterator[str]:
    title = f" {ax.get_title()!r}" if ax.get_title() else ""
    yield f"  axes{title}: x {_axis_name(ax.xaxis)}, y {_axis_name(ax.yaxis)}"
    for kind, label, points in _plotted(ax):
        name = f" {label!r}" if label and not label.startswith("_") else ""
        x, y = np.asarray(points, float).reshape(-1, 2).T
        yield (
            f"    {kind}{name}, {len(x)} points: "
            f"x {_digest(x, ax.get_xscale())}; y {_digest(y, ax.get_yscale())}"
        )
    for image in ax.images:
        yield f"    image {image.get_size()}: {_digest(image.get_array())}"
    for text in ax.texts:
        yield f"    text {text.get_text()!r}"


def _axis_name(axis: Axis) -> str:
    return repr(axis.get_label_text()) + (" (log10)" if axis.get_scale() == "log" else "")


def _plotted(ax: Axes) -> Iterator[tuple[str, Any, Any]]:
    for line in ax.lines:
        yield "line", line.get_label(), line.get_xydata()
    in_bars = set()
    for bars in ax.containers:
        if isinstance(bars, BarContainer):
            in_bars.update(bars.patches)
            tops = [(b.get_x() + b.get_width() / 2, b.get_y() + b.get_height()) for b in bars]
            yield "bars", bars.get_label() or None, tops
    for patch in ax.patches:
        if patch not in in_bars:
            outline = patch.get_patch_transform().transform(patch.get_path().vertices)
            yield "shape", patch.get_label(), outline
    for group in ax.collections:
        if isinstance(group, PathCollection):
            yield "dots", group.get_label(), group.get_offsets()
        else:
            outlines = [
                np.empty((0, 2)),
                *(np.asarray(path.vertices) for path in group.get_paths()),
            ]
            yield "shapes", group.get_label(), np.concatenate(outlines)
        if (colours := group.get_array()) is not None:
            yield "colours", None, list(enumerate(np.ravel(colours)))


def _digest(values: Any, scale: str = "linear") -> str:
    """Sum numbers up: "late" is a mean weighted towards the end, so that order matters too."""
    values = np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()
    if scale == "log":
        values = np.log10(values[values > 0])
    values = values[np.isfinite(values)]
    if not values.size:
        return "nothing"
    size = float(abs(values).max())
    late = np.average(values, weights=np.arange(1, values.size + 1))
    low, high, mean, late = (
        _rounded(v, size) for v in (values.min(), values.max(), values.mean(), late)
    )
    return f"{low}..{high} mean {mean} late {late}"


def _rounded(value: float, size: float) -> str:
    # Rounding finely first removes noise, which could otherwise tip a tie such as 0.015625.
    decimals = 8 - math.floor(math.log10(size) + 0.0123) if size else 0
    return f"{round(float(value), decimals) + 0.0:.4g}"
