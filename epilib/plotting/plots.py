"""What the library's `.plot()` methods draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epilib.foundations import checks
from epilib.plotting.figures import subplots

if TYPE_CHECKING:
    import pandas as pd


def _axes(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes or None, not {checks.shown(ax)}")
    return ax or subplots()[1]


def plot_law(
    support: np.ndarray, probabilities: np.ndarray, name: str, ax: Axes | None, **style: Any
) -> Axes:
    """Draw a law as a shaded outline of bars, through which other laws still show."""
    ax = _axes(ax)
    x = np.concatenate([[support[0] - 0.5] * 2, support, [support[-1] + 0.5] * 2])
    y = np.pad(np.pad(probabilities, 1, "edge"), 1)
    (line,) = ax.plot(x, y, drawstyle="steps-mid", **style)
    ax.fill_between(x, y, step="mid", color=line.get_color(), alpha=0.15, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=name, ylabel="probability")
    return ax


def plot_survival(times: np.ndarray, chances: np.ndarray, ax: Axes | None, **style: Any) -> Axes:
    """Draw the probability that an epidemic is still going."""
    ax = _axes(ax)
    ax.plot(times, chances, **style)
    ax.set(xlabel="time t", ylabel="P(T > t)")
    return ax


def plot_outbreak(
    pressure: pd.Series, thresholds: np.ndarray, infection_times: np.ndarray, ax: Axes | None
) -> Axes:
    """Draw the infection pressure over time, against the thresholds that it passes or misses."""
    ax = _axes(ax)
    passed, missed = np.split(thresholds, [len(infection_times)])
    end = 1.15 * pressure.index[-1]  # long enough to show that the pressure has stopped
    times, heights = [*pressure.index, end], [*pressure, pressure.iloc[-1]]
    ax.plot(times, heights, linewidth=2, label="pressure A(t)")
    ax.plot(infection_times, passed, "o", markersize=5, label="infections")
    ax.hlines(passed, 0, infection_times, "0.75", linewidth=0.8, label="thresholds passed")
    ax.hlines(missed[:8], 0, end, "0.3", ":", linewidth=1, label="thresholds not reached")
    top = max([pressure.iloc[-1], *missed[:2]]) or 1
    ax.set(xlabel="time", ylabel="pressure", ylim=(0, 1.08 * top))
    ax.grid(False)
    ax.legend(loc="lower right")
    return ax


def plot_transitions(entries: np.ndarray, states: pd.Index, ax: Axes | None) -> Axes:
    """Draw a transition matrix as it is written, with impossible moves left white."""
    ax = _axes(ax)
    shown = np.ma.masked_equal(entries, 0)
    image = ax.imshow(shown, cmap="viridis_r", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability", shrink=0.8)
    ticks = range(0, len(states), -(-len(states) // (6 if states.nlevels == 1 else 16)))
    labels = [",".join(map(str, np.atleast_1d(states[i]))) for i in ticks]
    ax.set_xticks(ticks, labels, rotation=0 if states.nlevels == 1 else 90)
    ax.set_yticks(ticks, labels)
    names = ", ".join(states.names)
    ax.set(xlabel=f"{names} next", ylabel=f"{names} now")
    ax.grid(False)
    return ax


def plot_fitted(
    x: Any, observed: Any, fitted: Any, labels: dict[str, str], ax: Axes | None
) -> Axes:
    """Draw data as points, and what a fit makes of them as a line."""
    ax = _axes(ax)
    ax.plot(x, observed, "k.", markersize=6 if len(x) < 100 else 2.5, label="observed")
    ax.plot(x, fitted, "-", color="#0072B2", linewidth=1.5 if len(x) < 100 else 1, label="fitted")
    ax.set(**labels)
    ax.legend()
    return ax


def plot_profile(
    values: np.ndarray,
    logliks: Sequence[float],
    name: str,
    estimate: float,
    threshold: float,
    ax: Axes | None,
) -> Axes:
    """Draw a log-likelihood, its maximum and the level that cuts out the 95% interval."""
    ax = _axes(ax)
    ax.plot(values, logliks, label="log-likelihood")
    ax.plot(values[[0, -1]], [threshold, threshold], label="95% cut-off")
    if np.isfinite(estimate):
        ax.axvline(estimate, color="0.3", linestyle=":", label=f"estimate {estimate:.4g}")
    ax.set(xlabel=name.replace("_", " "), ylabel="log-likelihood")
    ax.legend()
    return ax


def plot_posterior(draws: pd.Series, prior: Callable, ax: Axes | None) -> Axes:
    """Draw a histogram of a parameter's draws, over its prior density."""
    ax = _axes(ax)
    heights, edges = np.histogram(draws, 30, density=True)
    (line,) = ax.plot(edges.repeat(2), np.pad(heights.repeat(2), 1), label="posterior")
    ax.fill_between(*line.get_data(), color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot(edges, prior(edges), label="prior")
    ax.set(xlabel=str(draws.name).replace("_", " "), ylabel="density")
    ax.legend()
    return ax
