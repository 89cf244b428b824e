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
from epilib.inference.state_space.results.prediction import Forecaster, by_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_diagnostics(reports: pd.DataFrame, benchmark: Any) -> np.ndarray:
    """Draw a table of conditional log-likelihoods, against those of any benchmark."""
    from epilib.plotting import plots

    if benchmark is None:
        return plots.plot_diagnostics(reports, None)
    theirs = benchmark.details.get("reports") if isinstance(benchmark, Fit) else None
    if (theirs := getattr(benchmark, "reports", theirs)) is None or not hasattr(theirs, "index"):
        raise TypeError(
            "benchmark must be a filter's result, or a fit with conditional log-likelihoods such "
            f"as fit_autoregression's, not {type(benchmark).__name__}"
        )
    data = [
        x.drop(columns=x.filter(regex="^fitted|^log_likelihood$|^effective_size$"))
        for x in (reports, theirs)
    ]
    if not data[0].equals(data[1]):
        raise ValueError(
            "benchmark must be fitted to the same reports, or its likelihood is of other data"
        )
    return plots.plot_diagnostics(reports, theirs["log_likelihood"])


def reports_table(series: CaseSeries, logliks: np.ndarray) -> dict[str, pd.DataFrame]:
    """Return a fit's ``details["reports"]``: the data, each given those before."""
    return {"reports": pd.DataFrame(series.counts | {"log_likelihood": logliks}, series.index())}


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
        forecaster: Forecaster | None = None,
    ) -> None:
        super().__init__(result, doubts, remarks)
        self._series, self._fitted, self._simulators, self._beta = series, fitted, simulators, beta
        self._free, self.clock = free or len(result.names), clock
        self._own_guesses, self._forecaster = guesses, forecaster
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

        Several series each have their own, as in "deaths" and "fitted_deaths".

        Examples
        --------
        >>> list(epi.fit_tsir(epi.datasets.uk_measles()).fitted_values())
        ['cases', 'fitted', 'susceptibles', 'reporting_rate']
        """
        return pd.DataFrame(self._series.counts | self._fitted, self._series.index())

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

        With several series, ``result["deaths"]`` is such a table.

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
        return by_run(self._series, cases)

    def forecast(self, steps: int = 4, *, runs: int = 1_000, rng: Seed = None) -> pd.DataFrame:
        """Simulate the next reports, on from the last one; the table is as for `simulate`.

        After a fit with process noise, each run starts from a state that the particle filter draws
        given all the reports. After a fit of the ODEs it follows their solution, and so is too
        sure where chance matters. The parameters are drawn from a posterior, or from the normal
        law about the estimates; they are held if IF2 has no `fit_laplace` to give it that law.
        `fan_chart` draws the result.

        Parameters
        ----------
        steps : int
            How many reports ahead. Blank rows at the end of the table are the first of them, and
            may hold the covariates' values. Past those, a covariate keeps its last value.
        runs : int
        rng : int or numpy.random.Generator, optional

        Examples
        --------
        >>> fit = epi.fit_trajectory(
        ...     epi.datasets.boarding_school_influenza()[:10],
        ...     epi.sir(),
        ...     epi.Reports(of="prevalence", noise="poisson"),
        ...     start={"beta": 1.5, "gamma": 0.4},
        ...     fixed={"N": 763, "I0": 1, "rho": 1},
        ... )
        >>> fit.forecast(steps=2, rng=1).median(axis=1).round(-1).to_dict()
        {11.0: 90.0, 12.0: 60.0}
        """
        if self._forecaster is None:
            raise ValueError(
                "fit_tsir, fit_gradients, fit_profiling and fit_spectrum have no filtered state to "
                "forecast from; go on with start=fit in fit_laplace, fit_iterated_filtering or "
                "fit_mcmc"
            )
        if not self.converged:
            warnings.warn(f"this forecast rests on a doubtful fit: {self.message}", stacklevel=2)
        return self._forecaster(steps, runs, rng)

    def plot_diagnostics(self, benchmark: Fit | None = None) -> np.ndarray:
        """Draw each report's conditional log-likelihood, and any effective sample size.

        Dips show the reports that the model fails to foresee. A `benchmark`, such as a fit by
        `fit_autoregression`, adds a panel of the running difference from it. The numbers are in
        ``details["reports"]``. Return the axes.
        """
        if "reports" not in self.details:
            raise ValueError(
                "fit_tsir, fit_gradients, fit_profiling, fit_spectrum and least squares do not "
                "give the probability of each report; particle_filter does"
            )
        return plot_diagnostics(self.details["reports"], benchmark)

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the data against the fit, or else a parameter's profile; return the axes."""
        from epilib.plotting.plots import plot_fitted, plot_reports

        if parameter is not None:
            return super().plot(ax, parameter=parameter)
        if (spectra := self.details.get("spectra")) is not None:
            labels = {"xlabel": "frequency", "ylabel": "power", "xscale": "log", "yscale": "log"}
            return plot_fitted(spectra.index, spectra["observed"], spectra["fitted"], labels, ax)
        return plot_reports(self.fitted_values(), list(self._series.counts), ax)
