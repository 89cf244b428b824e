"""Trajectory matching: the ODEs are the truth, and all the noise is in the reports."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epilib.dynamics.compartments import CompartmentModel
from epilib.foundations import checks
from epilib.inference import ascent, seasons
from epilib.inference.case_fit import CaseFit
from epilib.inference.problem import Problem
from epilib.inference.reports import Reports
from epilib.inference.series import Series


def _point(problem: Problem, squares: bool, place: np.ndarray) -> ascent.Point | None:
    values, seen = problem.values(place), problem.series.seen
    try:
        table = problem.solve(values, slopes=True)[seen][:, :, problem.counted].sum(axis=2)
    except ValueError:  # a start that leaves S negative, say
        return None
    counts, stretches = table[:, 0], problem.stretches(place)
    slopes = np.zeros((len(counts), len(place)))
    slopes[:, problem.of_model] = table[:, 1:] * stretches[problem.of_model]
    with np.errstate(all="ignore"):
        if squares:
            cases, rho = problem.series.cases[seen], float(values["rho"])
            slopes = rho * slopes + np.outer(counts, ~problem.of_model * stretches)
            point = ascent.least_squares(place, cases - rho * counts, slopes, cases.max())
        else:
            point = problem.score(place, counts, slopes)
        sound = np.isfinite(point.height + point.gradient.sum() + point.information.sum())
    return point if sound else None


def _without_dispersion(reports: Any, *tables: Any) -> tuple:
    """Return Poisson reports and the tables of values, with the dispersion taken out."""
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
    reports: Reports,
    *,
    start: Any,
    fixed: Any = None,
    method: str = "likelihood",
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    starts: int = 3,
) -> CaseFit:
    """Fit the solution of a model's ODEs to reports, by Fisher scoring on its sensitivities.

    Intervals are profile-likelihood ones. They ignore chance in the epidemic itself, and are too
    narrow where that matters. If the data cannot tell some parameters apart, there is a warning
    and ``converged`` is False.

    Parameters
    ----------
    cases : anything that `read_cases` takes
    model : CompartmentModel
    reports : Reports
    start : dict
        The parameters to estimate, of the model and of the reports, each with a first guess. The
        search works with logarithms, with the logit of rho, and with symbols declared real as they
        are.
    fixed : dict, optional
        The others. A parameter N or b that is in neither takes the table's population, or its
        births per unit time.
    method : "likelihood" or "least_squares"
        Least squares ignores the reports' noise, and simulates it as Poisson.
    season : "constant", "sinusoid" or "spline"
        What becomes of the model's beta. A sinusoid adds "amplitude" and "peak", the share of the
        cycle at which β is highest. A spline in log β replaces it by "beta_1" to "beta_<knots>".
        A guess for beta is enough for either.
    knots : int
    period : number, optional
        The length of the cycle; a year, if the times are dates or decimal years.
    unit : "days", "weeks", "fortnights" or "years", optional
        The model's unit of time, counted from 1 January of the first year. By default it is days
        for dates, and the table's own otherwise: years, for a table of years and weeks.
    initial_time : date or number, optional
        When the model starts, written as the table's times are. By default it is one interval
        before the first row.
    starts : int
        How many searches to make: one from `start`, and the rest from places around it.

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
    if squares:
        reports, start, fixed = _without_dispersion(reports, start, fixed)
    series, form = Series(cases, unit), seasons.season(season, knots)
    problem = Problem(series, model, reports, (start, fixed), (form, period), initial_time)
    problem.require_free()
    if not squares:
        reports._require_whole(series.cases[series.seen])
    problem.solve(problem.values(problem.origin))  # so that a fault at the start is named
    origins = problem.scattered(checks.whole("starts", starts, 1, 1_000))
    if reports._is_capped:  # Poisson noise allows any count, so it leads towards possible values
        gentle = copy.copy(problem)
        gentle.reports = replace(reports, noise="poisson")
        origins.append(ascent.highest(partial(_point, gentle, False), origins[:1], 1e-2)[0].place)
    function = partial(_point, problem, squares)
    summit = ascent.Summit(function, problem.scales, origins, kinked=reports._is_capped)
    values = problem.values(summit.top.place)
    table = problem.solve(values)[:, 0]
    counts = table[:, problem.counted].sum(axis=1)
    fitted = {"fitted": float(values["rho"]) * counts} | problem.states(table)
    simulators = problem.simulators(values, "deterministic")
    beta = partial(problem.transmission, summit)
    fit = CaseFit(summit, series, fitted, simulators, beta, free=len(summit.names) + squares)
    if (
        not squares
        and (never := np.isinf(reports.log_likelihood(series.cases, counts, values))).any()
    ):
        fit.converged, fit.log_likelihood = False, -np.inf
        fit.message = (
            f"no values were found that allow the count at time {series.index()[never][0]}; "
            "try other starts, or negative-binomial noise"
        )
    return fit
