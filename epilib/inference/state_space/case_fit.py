"""The result of fitting a model to a series of case counts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from epilib.foundations import checks, threads
from epilib.foundations.checks import Seed
from epilib.foundations.progress import Progress
from epilib.inference.estimation.fit import Fit
from epilib.inference.state_space.case_series import CaseSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CaseFit(Fit):
    """A `Fit` to counts over time.

    Attributes
    ----------
    clock : str
        The unit of the rates, what time 0 is, and when the model starts.
    """

    def __init__(
        self,
        result: Any,
        series: CaseSeries,
        fitted: dict[str, np.ndarray],
        simulators: Mapping[str, Callable[..., np.ndarray]],
        beta: Any,  # from theta to a Series of β
        *,
        clock: str,
        free: int | None = None,
        details: dict[str, pd.DataFrame] | None = None,
        doubts: Iterable[str] = (),
        remarks: Iterable[str] = (),
        guesses: dict[str, float] | None = None,
    ) -> None:
        super().__init__(result, doubts, remarks)
        self._series, self._fitted, self._simulators, self._beta = series, fitted, simulators, beta
        self._free, self.clock = free or len(result.names), clock
        self._own_guesses = guesses
        self.details |= details or {}
        if result.unidentified:
            warnings.warn(f"{self._undetermined()}. Fix some of them at known values", stacklevel=3)

    def _guesses(self) -> dict[str, float]:
        guesses = self._own_guesses or super()._guesses()
        knots = [value for name, value in guesses.items() if name.startswith("beta_")]
        return {"beta": float(np.mean(knots))} | guesses if knots else guesses

    def _notes(self) -> list[str]:
        return [*super()._notes(), self.clock]

    def fitted_values(self) -> pd.DataFrame:
        """Return the "cases" and their "fitted" values, by time, with the estimated states.

        Examples
        --------
        >>> list(epi.fit_tsir(epi.datasets.uk_measles()).fitted_values())
        ['cases', 'fitted', 'susceptibles', 'reporting_rate']
        """
        return pd.DataFrame({"cases": self._series.cases} | self._fitted, self._series.index())

    def transmission(self, level: float = 0.95) -> pd.DataFrame:
        """Return "beta" with "lower" and "upper" bounds, by phase: 0 to 1 is one cycle.

        β(t) is the parameter beta times whatever varies with time in its flow's rate. If that does
        not repeat, the rows are the table's times.

        Examples
        --------
        >>> epi.fit_tsir(epi.datasets.uk_measles()).transmission().shape
        (26, 3)
        """
        reach = stats.norm.ppf((1 + float(checks.real("level", level, 0, 1, exclusive=True))) / 2)
        theta, covariance = self._result.mle.theta, self._result.covariance
        curve, nudges = self._beta(theta), 1e-6 * np.eye(len(theta))
        slopes = np.array([self._beta(theta + x) - self._beta(theta - x) for x in nudges]) / 2e-6
        beta, variances = curve.to_numpy(), np.einsum("it,ij,jt->t", slopes, covariance, slopes)
        logs = reach * np.sqrt(np.maximum(variances, 0)) / (floor := np.maximum(beta, 1e-300))
        factor = np.exp(np.where(logs < 600, logs, np.inf))
        table = {"beta": beta, "lower": beta / factor, "upper": floor * factor}
        return pd.DataFrame(table, curve.index).sort_index()

    def profile(self, parameter: str, values: Any) -> pd.Series:
        """Return the log-likelihood at some values of a parameter, maximised over the others.

        For a method whose intervals are not profile ones, it is a quadratic approximation.

        Examples
        --------
        >>> fit = epi.fit_tsir(epi.datasets.uk_measles())
        >>> fit.profile("mean_susceptibles", [2.5e5, 3.5e5, 6e5]).idxmax().item()
        350000.0
        """
        index = self._index(parameter)
        points = np.atleast_1d(checks.floats("values", values)).ravel()
        for value in points:
            checks.real(
                f"each value of {parameter}",
                value,
                *self._result.scales[index].limits,
            )
        curve, logliks = self._result.profile(index), np.empty(len(points))
        with Progress("profiling", len(points)) as progress:
            for i in np.argsort(abs(points - self._result.best[index])):  # from the maximum out
                logliks[i] = curve(points[i])
                progress.advance()
        self._reconsider()
        return pd.Series(logliks, pd.Index(points, name=parameter), name="log-likelihood")

    def simulate(
        self, *, runs: int = 1, process: str | None = None, restart: bool = False, rng: Seed = None
    ) -> pd.DataFrame:
        """Simulate reports from the estimates: a row for each time and a column for each run.

        Parameters
        ----------
        runs : int
        process : str, optional
            For TSIR: "negative_binomial" (the default), "poisson" or "deterministic". Otherwise
            "deterministic" (the default after trajectory matching), "steps" or "exact"; a renewal
            model has only "steps". Where a fit took no step of its own, there are 100 to a report.
        restart : bool
            For TSIR in a small town: a run that has faded out starts again from the reconstructed
            state, at the next time when the data show cases.
        rng : int or numpy.random.Generator, optional

        Examples
        --------
        >>> epi.fit_tsir(epi.datasets.uk_measles()).simulate(runs=3, rng=1).shape
        (554, 3)
        """
        process = next(iter(self._simulators)) if process is None else process
        simulator = self._simulators[checks.choice("process", process, self._simulators)]
        runs = threads.checked_runs(runs, 20 * len(self._series.times))
        cases = simulator(runs, checks.flag("restart", restart), checks.generator(rng))
        return pd.DataFrame(cases.T, self._series.index(), pd.RangeIndex(runs, name="run"))

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against the fit, or else a parameter's profile; return the axes."""
        from epilib.plotting.plots import plot_fitted

        if parameter is not None:
            return super().plot(ax, parameter=parameter)
        if (spectra := self.details.get("spectra")) is not None:
            labels = {"xlabel": "frequency", "ylabel": "power", "xscale": "log", "yscale": "log"}
            return plot_fitted(spectra.index, spectra["observed"], spectra["fitted"], labels, ax)
        table, labels = self.fitted_values(), {"xlabel": "time", "ylabel": "reported cases"}
        return plot_fitted(table.index, table["cases"], table["fitted"], labels, ax)
