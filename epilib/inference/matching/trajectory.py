"""Trajectory matching: the ODEs are the truth, and all the noise is in the reports.

It is pomp's `traj_objfun` (King, Nguyen and Ionides 2016, J. Stat. Softw. 69), with exact
gradients.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.foundations import checks
from epilib.inference.estimation import multistart
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.matching.trajectory_search import TrajectoryLikelihood, search_trajectories
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import CaseFit, reports_table
from epilib.inference.state_space.results.transmission import Transmission

_QUICK = 8_000  # rows × parameters², up to which all the profiles take a few seconds


def _without_dispersion(reports: Any, *tables: Any) -> tuple:
    """Return Poisson reports and the tables of values, with the dispersion taken out."""
    if isinstance(reports, Mapping) or isinstance(getattr(reports, "noise", None), tuple):
        raise ValueError(
            "method='least_squares' takes one Reports with a standard noise, not a dict of series "
            "or a pmf; use method='likelihood'"
        )
    if not isinstance(reports, Reports):
        return reports, *tables
    unused = reports.parameters[1:]
    return replace(reports, noise="poisson"), *(
        {k: v for k, v in table.items() if str(k) not in unused}
        if hasattr(table, "items")
        else table
        for table in tables
    )


def fit_trajectory(
    cases: Any,
    model: CompartmentModel,
    reports: Reports | Mapping[str, Reports],
    *,
    start: Any,
    fixed: Any = None,
    method: str = "likelihood",
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    starts: int | None = None,
) -> CaseFit:
    """Fit the solution of a model's ODEs to reports, by Fisher scoring on its sensitivities.

    Intervals are profile-likelihood ones. They ignore chance in the epidemic itself, and are too
    narrow where that matters. If the data cannot tell some parameters apart, there is a warning
    and ``converged`` is False.

    Parameters
    ----------
    cases : anything that `read_cases` takes
    model : CompartmentModel
    reports : Reports, or a dict of them by column
        In a dict, each one's parameters end with its column's name: rho_cases, rho_deaths. Each
        series may have gaps of its own.
    start : dict or Fit
        The parameters to estimate, of the model and of the reports, each with a first guess. An
        earlier fit gives those of its estimates that this model has and that are not in `fixed`.
    fixed : dict, optional
        The others. A parameter N or b that is in neither takes the table's population, or its
        births per unit time; any other follows a column of its name. A covariate is a dict or a
        Series, by date or by time, whose values hold from one time to the next; or `Interpolated`.
        A parameter that is itself a time, in either dict, may be a date.
    method : "likelihood" or "least_squares"
        Least squares ignores the reports' noise, and simulates it as Poisson.
    season : "constant", "sinusoid" or "spline"
        What becomes of the model's beta. A sinusoid adds "amplitude" and "peak", the share of the
        cycle at which β is highest. A spline in log β replaces it by "beta_1" to "beta_<knots>".
        A guess for beta is enough for either.
    knots : int
    period : number or timedelta, optional
        The length of the cycle; a year, if the times are dates or decimal years.
    unit : "days", "weeks", "fortnights" or "years", optional
        The model's unit of time, counted from 1 January of the first year. By default it is days
        for dates, and the table's own otherwise: years, for a table of years and weeks. The
        fit's ``clock`` says which.
    initial_time : date or number, optional
        When the model starts, written as the table's times are. By default it is one interval
        before the first row.
    starts : int, optional
        How many searches to make; 1 is a local search from `start`. By default they go on, from
        far and wide, until enough agree. ``details["maxima"]`` has each distinct end.

    Examples
    --------
    >>> fit = epi.fit_trajectory(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     start={"beta": 1.5, "gamma": 0.4, "k": 10},
    ...     fixed={"N": 763, "I0": 1, "rho": 1},
    ... )
    >>> fit.estimates.round(3).to_dict()
    {'beta': 1.728, 'gamma': 0.541, 'k': 11.947}
    """
    squares = checks.choice("method", method, ("likelihood", "least_squares")) == "least_squares"
    unused = []
    if squares:
        before = set(map(str, start)) if hasattr(start, "items") else set()
        unused = sorted(before & {*getattr(reports, "parameters", ())[1:]})
        reports, start, fixed = _without_dispersion(reports, start, fixed)
    ssm = StateSpaceModel.of(
        cases,
        model,
        reports,
        start=start,
        fixed=fixed,
        season=season,
        knots=knots,
        unit=unit,
        fewest=2,
        period=period,
        initial_time=initial_time,
    )
    series = ssm.series
    ssm.require_free()
    ssm.ignore_noise("fit_trajectory")
    if not squares:
        ssm.require_whole_reports()
    starts = multistart.checked_starts(starts)
    ssm.solve(ssm.values(ssm.theta0))  # so that a fault at the start is named
    likelihood = TrajectoryLikelihood(ssm, squares)
    search = search_trajectories(likelihood, starts)
    result = ProfileLikelihood(
        search, kinked=any(one.density.needs_whole_counts for one in ssm.observed)
    )
    result.quick = len(series.times) * len(ssm.names) ** 2 <= _QUICK
    multistart.report(search, result, misfit := likelihood.misfit(result.mle))

    values = ssm.values(theta := result.mle.theta)
    table = ssm.solve(values, slopes=True)[:, 0]
    counts = ssm.true_counts(table)
    fitted = ssm.fitted(counts, values) | ssm.states(table)
    review = plausibility.review(ssm, theta, fitted, plausibility.FEWEST_IN_ODES)
    review["remarks"] += [f"least squares does not estimate {name}" for name in unused]
    logliks = ssm.logliks(counts, values)
    if not squares and (never := np.isinf(logliks)).any():
        result.maximum = -np.inf
        review["doubts"].append(
            f"no values were found that allow the count at time {series.index()[never][0]}; "
            "try other starts, or negative-binomial noise"
        )
    elif misfit == multistart.Misfit.CLEAR:
        review["remarks"].append(plausibility.TOO_NARROW)
    return CaseFit(
        result,
        series,
        fitted,
        prediction.simulators(ssm, values, "deterministic"),
        Transmission(ssm, theta),
        clock=ssm.clock(),
        details={} if squares else reports_table(series, logliks),
        free=len(result.names) + squares,
        doubts=review["doubts"],
        remarks=review["remarks"],
        forecaster=prediction.Forecaster(
            ssm, prediction.run_odes_on, theta[None], result.covariance
        ),
    )
