"""The bootstrap particle filter: the likelihood of a stochastic model, by simulation.

The filter is that of Gordon, Salmond and Smith (1993, IEE Proc. F 140), with the systematic
resampling of Kitagawa (1996, J. Comput. Graph. Stat. 5).
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.foundations import checks, threads, variates
from epilib.foundations.checks import Seed
from epilib.foundations.threads import ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.filtering.bootstrap_kernel import ESS, LOGLIK, MOMENTS
from epilib.inference.filtering.particles import (
    Particles,
    checked_work,
    keys,
    logmeanexp,
    repeatable_theta,
)
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results.case_fit import plot_diagnostics
from epilib.inference.state_space.results.prediction import Forecaster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epilib.inference.estimation.fit import Fit

_MOST_FILTERS = 64  # in a forecast, each at parameters of its own


@dataclass(frozen=True, eq=False, repr=False)
class Filtered:
    """What `particle_filter` returns. After a failure, the tables end at the report before it.

    Attributes
    ----------
    log_likelihood : float
        The log of the mean of the replicates' likelihoods, each of which is unbiased.
    standard_error : float or None
        Its Monte Carlo error, by the jackknife; None for one replicate.
    replicates : numpy.ndarray
        Each one's log-likelihood.
    reports : pandas.DataFrame
        By time: the "cases"; their "fitted" mean; the "log_likelihood" of each given those before;
        and the "effective_size" of a replicate's particles. Several series each have their own
        columns, as in "deaths" and "fitted_deaths"; and in `states`, "count_deaths".
    states, state_errors : pandas.DataFrame
        The mean and the standard deviation of each compartment, and of the true "count", given
        the reports up to that time.
    paths : pandas.DataFrame or None
        By path and time: histories given all the reports, with each flow's total so far.
    failure : str or None
        At which report every particle failed, and why. The log-likelihood is then −inf.
    clock : str
        The unit of the rates, what time 0 is, when the model starts, and its step.
    """

    log_likelihood: float
    standard_error: float | None
    replicates: np.ndarray
    reports: pd.DataFrame
    states: pd.DataFrame
    state_errors: pd.DataFrame
    paths: pd.DataFrame | None
    failure: str | None
    clock: str
    _forecaster: Forecaster

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the data against their filtered means; return the axes."""
        from epilib.plotting.plots import plot_reports

        return plot_reports(self.reports, list(self._forecaster.ssm.series.counts), ax)

    def plot_diagnostics(self, benchmark: Fit | None = None) -> np.ndarray:
        """Draw each report's conditional log-likelihood and effective sample size; return the axes.

        Dips show the reports that the model fails to foresee. A `benchmark`, such as a fit by
        `fit_autoregression`, adds a panel of the running difference from it.
        """
        return plot_diagnostics(self.reports, benchmark)

    def forecast(self, steps: int = 4, *, runs: int = 1_000, rng: Seed = None) -> pd.DataFrame:
        """Simulate the next reports, from states filtered at the last one: times × runs.

        The filter is run again, since its particles are not kept. The arguments are as for a fit's
        `forecast`.
        """
        if self.failure:
            raise ValueError(f"there is no state to forecast from, since {self.failure}")
        return self._forecaster(steps, runs, rng)

    def _fitted(self, times: pd.Index) -> dict[str, np.ndarray]:
        """Return the columns of a fit's `fitted_values`."""
        ssm = self._forecaster.ssm
        means = self.reports[[ssm.series.label("fitted", name) for name in ssm.series.counts]]
        table = means.join(self.states[ssm.compartments]).reindex(times)
        return {name: column.to_numpy() for name, column in table.items()}

    def __repr__(self) -> str:
        if self.failure:
            return f"Log-likelihood -inf: {self.failure}."
        error = "" if self.standard_error is None else f" ± {self.standard_error:.2g}"
        least = self.reports["effective_size"].min()
        return (
            f"Log-likelihood {self.log_likelihood:.3f}{error}; least effective size {least:,.0f}."
            f"\n{self.clock}"
        )


def _run_on(
    particles: int,
    ssm: StateSpaceModel,
    steps: int,
    pool: ThreadPool,
    theta: np.ndarray,
    *rest: Any,
) -> tuple[float, Any]:
    return Particles(ssm, particles, pool).run_on(repeatable_theta(theta, 0 * theta), steps, *rest)


def forecaster(
    ssm: StateSpaceModel, particles: int, thetas: np.ndarray, covariance: np.ndarray | None = None
) -> Forecaster:
    """Return forecasts from the filter's particles."""
    return Forecaster(ssm, partial(_run_on, particles), thetas, covariance, _MOST_FILTERS)


def _paths(ssm: StateSpaceModel, lines: np.ndarray) -> pd.DataFrame:
    n, times = len(ssm.compiled.compartments), ssm.series.index()
    columns = ssm.compartments + ssm.compiled.flows
    table = np.concatenate(
        [lines[:, :, : len(ssm.compartments)], lines[:, :, n + 1 :].cumsum(axis=1)], 2
    )
    index = pd.MultiIndex.from_product([range(len(lines)), times], names=["run", "time"])
    counts = table[:, ssm.lead_in :].reshape(len(index), -1).astype(np.int64)
    return pd.DataFrame(counts, index, columns)


class _Replicate(NamedTuple):
    """One filter's `Particles.record`, how many rows it got through, why no more, and its paths."""

    record: np.ndarray
    reached: int
    failure: str | None
    paths: Any


def filtered(
    ssm: StateSpaceModel,
    theta: np.ndarray,
    key: Stream,
    pool: ThreadPool,
    *,
    particles: int,
    replicates: int,
    paths: int = 0,
) -> Filtered:
    """Run independent filters at theta, and pool them."""
    rows, series, count = ssm.rows, ssm.series, len(ssm.observed)

    def run(key: Stream) -> _Replicate:
        one = Particles(ssm, particles, pool, moments=True, depth=rows + 1 if paths else 2)
        one.filter(theta, key)
        if one.failed is None:
            return _Replicate(one.record, rows, None, one.paths(paths, key) if paths else None)
        return _Replicate(one.record, one.failed, one.failure(theta), None)

    *own_keys, last_key = keys(key, replicates + 1)
    runs = pool.map(run, own_keys)
    _, reached, failure, _ = max(runs, key=lambda run: run.reached)
    records = np.array([run.record for run in runs])
    running = records[:, :, LOGLIK].cumsum(axis=1)
    loglik, error = logmeanexp(logliks := running[:, -1])
    # Replicates are pooled as one filter: each counts by its likelihood so far.
    running, records = running[:, :reached], records[:, :reached]
    totals = special.logsumexp(running, axis=0) if reached else np.empty(0)
    shares = np.exp(running - totals)[:, :, None]
    own_means, own_variances = records[:, :, MOMENTS::2], records[:, :, MOMENTS + 1 :: 2]
    means = (shares * own_means).sum(axis=0)
    variances = (shares * (own_variances + (own_means - means) ** 2)).sum(
        axis=0
    )  # within and between
    lead = ssm.lead_in
    times = series.index()[: max(reached - lead, 0)]
    seen, headings = (
        series.reported[: len(times)],
        [series.label("count", x) for x in series.counts],
    )
    reports = {
        **{name: cases[: len(times)] for name, cases in series.counts.items()},
        **ssm.fitted(means[lead:, :count].T, ssm.values(theta)),
        "log_likelihood": np.diff(totals, prepend=math.log(replicates))[lead:] * seen + 0.0,
        "effective_size": records[:, lead:, ESS].mean(axis=0),
    }
    states, errors = (
        pd.DataFrame(
            ssm.states(x[lead:, count:]) | dict(zip(headings, x[lead:].T, strict=False)), times
        )
        for x in (means, np.sqrt(variances))
    )
    lines = None
    if paths and not failure:
        owners = np.random.default_rng(last_key).choice(replicates, paths, p=shares[:, -1, 0])
        lines = _paths(ssm, np.array([runs[r].paths[i] for i, r in enumerate(owners)]))
    known = error if replicates > 1 else None
    table = pd.DataFrame(reports, times)
    ahead = forecaster(ssm, particles, np.tile(theta, (min(replicates, 8), 1)))
    return Filtered(
        loglik, known, logliks, table, states, errors, lines, failure, ssm.clock(), ahead
    )


def particle_filter(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports | Mapping[str, Reports],
    *,
    parameters: Any,
    particles: int = 5_000,
    replicates: int = 1,
    paths: int = 0,
    step: float | None = None,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    rng: Seed = None,
) -> Filtered:
    """Estimate a stochastic model's likelihood, by the bootstrap filter with systematic resampling.

    The result has `log_likelihood`, `standard_error`, tables of `reports` and `states`,
    `forecast()`, `plot()` and `plot_diagnostics()`. If no particle can explain some report, a
    warning and the result's `failure` say which and why, and the log-likelihood is −inf.

    Parameters
    ----------
    cases : anything that `read_cases` takes
        Gaps are passed over.
    model : CompartmentModel or Renewal
    reports : Reports, or a dict of them by column
        As for `fit_trajectory`.
    parameters : dict
        A value for each parameter of the model and of the reports. Covariates are as in the
        `fixed` of `fit_trajectory`.
    particles : int
    replicates : int
        Independent filters, whose scatter gives the standard error.
    paths : int
        How many whole histories to draw. Only this makes the memory grow with the reports.
    step : number, optional
        The longest binomial step of a compartment model, as in its `simulate`. By default it is a
        twentieth of the interval between reports.
    season, knots, period, unit, initial_time
        As for `fit_trajectory`.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> result = epi.particle_filter(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     parameters={"beta": 1.9, "gamma": 0.5, "N": 763, "I0": 1, "rho": 0.95, "k": 20},
    ...     particles=50_000,
    ...     step=0.1,
    ...     rng=1,
    ... )
    >>> round(result.log_likelihood, 1)
    -60.5
    """
    ssm = StateSpaceModel.of(
        cases,
        model,
        reports,
        fixed=parameters,
        season=season,
        knots=knots,
        unit=unit,
        zeros=True,
        period=period,
        initial_time=initial_time,
        step=step,
        stochastic=True,
        arguments=("parameters", "parameters"),
    )
    replicates, rows = checks.whole("replicates", replicates, 1, 100_000), ssm.rows
    width = len(ssm.process_model._columns) + 2
    paths = checks.whole("paths", paths, 0, threads.MOST_NUMBERS // (rows * width * replicates))
    checks.whole("replicates", replicates, 1, threads.MOST_NUMBERS // (rows * width))
    particles = checked_work(ssm, particles, replicates, rows // 2 + 1 if paths else 1)
    key, sizes = variates.key(rng), {"particles": particles, "replicates": replicates}
    with ThreadPool("filtering", replicates) as pool:
        result = filtered(ssm, ssm.theta0, key, pool, paths=paths, **sizes)
    if result.failure:
        warnings.warn(result.failure, stacklevel=2)
    return result
