"""The law of the time at which an SIS epidemic dies out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import mpmath as mp
import numpy as np
from scipy import optimize

from epilib.dynamics.birth_death.master_equation import StateAtTime
from epilib.foundations import checks
from epilib.foundations.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_LOG = math.log(np.finfo(float).max)


def written(log: float, digits: int = 3) -> str:
    """Write a number from its logarithm, however large it is."""
    return mp.nstr(mp.exp(log), digits, min_fixed=-4, max_fixed=max(digits, 6))


def as_double(subject: str, log: float) -> float:
    """Return exp(log), or point to the logarithmic call if that overflows."""
    if log > _LARGEST_LOG:
        raise ValueError(
            f"{subject} is about {written(log)}, too large for a double; "
            "log_mean_extinction_time() gives the logarithm of the mean"
        )
    return math.exp(log)


class ExtinctionTime:
    """The law of the extinction time T, with methods as in a frozen ``scipy.stats`` distribution.

    `SIS.extinction_time` returns it. Ask for many times in one array: they share one solution.
    """

    def __init__(self, start: StateAtTime) -> None:
        self._start = start

    def _along(
        self, t: Any, read: Callable[[StateAtTime], float], before: float, last: float
    ) -> Any:
        times = checks.floats("t", t)
        distinct, inverse = np.unique(times, return_inverse=True)
        values, moment = np.where(distinct < 0, before, last), self._start
        with Progress("extinction time", len(distinct)) as progress:
            for i in np.flatnonzero((distinct >= 0) & (distinct < np.inf)):
                moment = moment.at(distinct[i])
                values[i] = read(moment)
                progress.advance()
        return values[inverse].reshape(times.shape) if times.ndim else float(values[0])

    def pdf(self, t: Any) -> Any:
        """Return the density of T, for a number or an array."""
        return self._along(t, lambda moment: moment.density, 0.0, 0.0)

    def cdf(self, t: Any) -> Any:
        """Return P(T ≤ t), with full relative accuracy down to 1e-250."""
        return self._along(t, lambda moment: moment.extinct, 0.0, 1.0)

    def sf(self, t: Any) -> Any:
        """Return P(T > t), with full relative accuracy."""
        return self._along(t, lambda moment: math.exp(moment.log_survival), 1.0, 0.0)

    def logsf(self, t: Any) -> Any:
        """Return log P(T > t), which holds where `sf` underflows."""
        return self._along(t, lambda moment: moment.log_survival, 0.0, -np.inf)

    def ppf(self, q: Any) -> Any:
        """Return the time by which extinction has probability q."""
        levels = checks.floats("q", q)
        if ((levels < 0) | (levels > 1) | ((levels > 0) & (levels < 1e-250))).any():
            raise ValueError(f"q must be 0, or lie from 1e-250 to 1, not {checks.shown(q)}")
        times, moment = np.where(levels == 1, np.inf, 0.0), self._start
        for level in np.unique(levels[(levels > self._start.extinct) & (levels < 1)]):
            moment, time = _crossing(moment, math.log1p(-level))
            times[levels == level] = time
        return times if times.ndim else float(times)

    def median(self) -> float:
        """Return the time by which extinction has probability 1/2."""
        return self.ppf(0.5)

    def _log_moment(self, order: int) -> float:
        chain, start = self._start.chain, self._start
        values = chain.mean_times if order == 1 else 2 * chain.accrued(chain.mean_times)
        return start.log_survival + order * chain.log_unit + math.log(start.law @ values)

    def _log_variance(self) -> float:
        second = self._log_moment(2)
        if second == -math.inf:
            return second
        chain, start = self._start.chain, self._start
        squared_mean = math.exp(start.log_survival) * (start.law @ chain.mean_times) ** 2
        share = squared_mean / (2 * start.law @ chain.accrued(chain.mean_times))
        return second + math.log1p(-share)

    def mean(self) -> float:
        """Return E[T]."""
        return as_double("the mean extinction time", self._log_moment(1))

    def var(self) -> float:
        """Return the variance of T."""
        return as_double("the variance of the extinction time", self._log_variance())

    def std(self) -> float:
        """Return the standard deviation of T."""
        return as_double("the standard deviation", self._log_variance() / 2)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw P(T > t) and return the axes; `style` goes to Matplotlib."""
        from epilib.plotting.plots import plot_survival

        end = self.ppf(1 - 0.005 * math.exp(self._start.log_survival)) if self.mean() else 1.0
        times = np.linspace(0, end, 300)
        return plot_survival(times, self.sf(times), ax, **style)

    def __repr__(self) -> str:
        mean, deviation = written(self._log_moment(1), 6), written(self._log_variance() / 2, 6)
        return f"Law of the extinction time: mean {mean}, standard deviation {deviation}"


def _crossing(before: StateAtTime, target: float) -> tuple[StateAtTime, float]:
    """Return when the log survival falls to `target`, and a moment no later than that."""
    while not before.settled:
        after = before.at(2 * before.time + 1 / before.chain.deaths[0])
        if after.log_survival <= target:
            break
        before = after
    else:
        wait = math.log(max(before.log_survival - target, 1e-320)) - before.chain.log_decay_rate
        return before, before.time + as_double("this quantile of the extinction time", wait)
    known = [before]  # each trial starts from the latest moment known to be too early

    def shortfall(log_time: float) -> float:
        if (time := math.exp(log_time)) <= known[-1].time:
            return math.log(max(known[-1].log_survival / target, 1e-300)) - 1e-300
        moment = known[-1].at(time)
        if moment.log_survival > target:
            known[-1] = moment
        return math.log(max(moment.log_survival / target, 1e-300))

    ends = math.log(before.time or 5e-324), math.log(after.time) + 1e-9
    time = math.exp(optimize.brentq(shortfall, *ends, xtol=1e-14, maxiter=500))
    return known[-1], time
