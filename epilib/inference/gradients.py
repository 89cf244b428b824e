"""Gradient matching: regress the slope of smoothed log incidence on the susceptibles."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, sparse, stats
from scipy.sparse.linalg import splu

from epilib.dynamics.ready_made import sir
from epilib.foundations import checks
from epilib.inference import ascent, case_fit, seasons
from epilib.inference.case_fit import CaseFit
from epilib.inference.likelihood import POSITIVE
from epilib.inference.problem import Problem
from epilib.inference.reconstruction import reconstruct
from epilib.inference.reports import Reports
from epilib.inference.series import Series


class NaturalSpline:
    """A least-squares natural cubic spline through values at the rows 0, 1, ..., with gaps.

    Attributes
    ----------
    heights, slopes : numpy.ndarray
        The spline and its derivative at each row.
    """

    def __init__(self, values: np.ndarray, spacing: float) -> None:
        seen, rows = ~np.isnan(values), np.arange(len(values), dtype=float)
        pieces = max(round(rows[-1] / spacing), 1)
        width = rows[-1] / pieces
        knots, size = np.arange(-3, pieces + 4) * width, pieces + 3
        # On even knots, no curvature at an end means that three coefficients lie on a line.
        natural = sparse.eye_array(size, size - 2, k=-1, format="lil")
        natural[0, [0, 1]], natural[size - 1, [size - 3, size - 4]] = [2, -1], [2, -1]
        design = partial(interpolate.BSpline.design_matrix, rows, extrapolate=True)
        steps = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
        basis = sparse.csr_array(design(knots, 3) @ natural)
        self._derivative = sparse.csr_array(design(knots[1:-1], 2) @ steps @ natural) / width
        bends, self._basis = steps @ natural, basis[seen]
        self._gram = self._basis.T @ self._basis
        self._solver = splu(sparse.csc_array(self._gram + 1e-6 * bends.T @ bends))  # spans gaps
        coefficients = self._solver.solve(self._basis.T @ values[seen])
        self.heights, self.slopes = basis @ coefficients, self._derivative @ coefficients
        if (freedom := seen.sum() - len(coefficients)) < 3:
            raise ValueError(
                f"spacing={spacing:g} gives the spline too many knots for these counts"
            )
        self._variance = np.nansum((values - self.heights) ** 2) / freedom

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of `weights.T @ slopes` that the residuals imply."""
        pulled = self._solver.solve(self._derivative.T @ weights)
        return self._variance * pulled.T @ (self._gram @ pulled)


def _long_run_covariance(scores: np.ndarray, lags: int) -> np.ndarray:
    """Return the covariance of the sum of correlated rows, with Newey and West's weights."""
    total = scores.T @ scores
    for lag in range(1, min(lags, len(scores))):
        product = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / lags) * (product + product.T)
    return total


def fit_gradients(
    cases: Any,
    *,
    gamma: float,
    mu: float = 0,
    spacing: float = 6,
    season: str = "sinusoid",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    regression: str = "linear",
    direction: str = "births_on_cases",
    smoothing: float = 1,
) -> CaseFit:
    """Fit d log I / dt = β(t) S / N − (γ + μ) to the slopes of a spline through log incidence.

    No ODE is solved. S is reconstructed as in `fit_tsir`, and its mean is estimated with β(t).
    Intervals carry the uncertainty of the slopes and the correlation of the residuals, but not the
    bias of smoothing, which flattens peaks and troughs and so understates the seasons.

    ``details["gradients"]`` has the "smoothed" and "fitted" slopes by time, and
    ``details["naive_intervals"]`` the 95% intervals that take the slopes for independent data.

    Parameters
    ----------
    cases : anything that `read_cases` takes
        It needs births and population. Half a case is added to each count, for the zeros.
    gamma, mu : numbers
        The known rates of recovery and death, per unit of time.
    spacing : number
        How many reports lie between the spline's knots.
    season, knots, period, unit
        As for `fit_trajectory`.
    regression, direction, smoothing
        As for `fit_tsir`.

    Examples
    --------
    >>> fit = epi.fit_gradients(epi.datasets.uk_measles(), gamma=1, unit="fortnights")
    >>> list(fit.estimates.index)
    ['beta', 'amplitude', 'peak', 'mean_susceptibles', 'reporting_rate']
    """
    series, form = Series(cases, unit, fewest=12, trimmed=True), seasons.season(season, knots)
    gamma, mu = (
        float(checks.real("gamma", gamma, 0, 1e100, exclusive=True)),
        float(checks.real("mu", mu, 0, 1e100)),
    )
    spacing = float(checks.real("spacing", spacing, 1.5, len(series.times)))
    found = reconstruct(series, regression, direction, smoothing)
    spline = NaturalSpline(np.log((series.cases + 0.5) / found.reporting), spacing)
    # A count belongs to the middle of its interval, and the reconstruction to the end.
    middles = series.times - series.step / 2
    deviations = np.interp(middles, series.times, found.deviations)
    phases = middles / (1 if form.kind == "constant" else series.period(period))
    size, least, seen = series.filled("population").mean(), -found.deviations.min(), series.seen
    observed, scales = spline.slopes / series.step, form.scales() | {"mean_susceptibles": POSITIVE}

    def regress(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *values, mean = ascent.natural([*scales.values()], place)
        (beta, by_season), shares = form.at(phases, values), (mean + deviations) / size
        slopes = np.column_stack([by_season * shares[:, None], beta / size])
        slopes *= ascent.stretches([*scales.values()], place) * seen[:, None]
        return beta * shares - gamma - mu, slopes

    def point(place: np.ndarray) -> ascent.Point | None:
        if not least < math.exp(place[-1]) <= size:
            return None
        growth, slopes = regress(place)
        return ascent.least_squares(place, (observed - growth)[seen], slopes[seen], gamma)

    guess = min(max(3 * least, 0.05 * size), (least + size) / 2)
    first = form.guesses((gamma + mu) * size / guess) | {"mean_susceptibles": guess}
    peaks = [{"peak": x} for x in (0.1, 0.6)] if "peak" in first else [{}]
    starts = [ascent.working([*scales.values()], [*(first | peak).values()]) for peak in peaks]
    top, converged, _ = ascent.highest(point, starts)
    growth, slopes = regress(top.place)
    bread, scores = ascent.inverse(slopes.T @ slopes), slopes * (observed - growth)[:, None]
    noise = spline.covariance(slopes) / series.step**2 + _long_run_covariance(
        scores, round(4 * spacing)
    )

    def peak_with(covariance: np.ndarray) -> ascent.Peak:
        """Add the reporting rate, which the reconstruction estimated apart."""
        rho, precision = math.log(found.reporting.mean()), found.log_error**-2
        spread, information = np.pad(covariance, (0, 1)), np.pad(top.information, (0, 1))
        spread[-1, -1], information[-1, -1] = 1 / precision, precision
        both = top._replace(place=np.append(top.place, rho), information=information)
        names = scales | {"reporting_rate": POSITIVE}
        return ascent.Peak(names, both, converged, np.append(starts[0], rho), spread)

    peak, naive = peak_with(bread @ noise @ bread), peak_with(ascent.inverse(top.information))
    *values, mean, rho = peak.best
    if mean > 0.99 * size:
        peak.unidentified = ["mean_susceptibles", form.names[0]]
    threshold = top.height - stats.chi2.ppf(0.95, 1) / 2
    ends = [naive.interval(i, threshold) for i in range(len(naive.names))]
    details = {
        "gradients": pd.DataFrame({"smoothed": observed, "fitted": growth}, series.index()),
        "naive_intervals": pd.DataFrame(ends, naive.names, ["lower", "upper"]),
    }
    fitted = {
        "fitted": np.maximum(found.reporting * np.exp(spline.heights) - 0.5, 0),
        "susceptibles": mean + found.deviations,
        "reporting_rate": found.reporting,
    }
    known = dict(zip(form.names, values, strict=True)) | {"gamma": gamma, "rho": min(rho, 1)}
    known |= {"mu": mu, "N": size, "S0": mean + deviations[0]}
    known["I0"] = min(math.exp(spline.heights[0]) / (gamma * series.step), size - known["S0"])

    def simulate(process: str, *arguments: Any) -> np.ndarray:
        reports = Reports(of="incidence", noise="poisson")
        problem = Problem(series, sir(births="given"), reports, ({}, known), (form, period))
        return problem.simulators(problem.fixed, process)[process](*arguments)

    def transmission() -> case_fit.Transmission:
        beta, by_season = form.at(cycle := np.linspace(0, 1, 53), values)
        stretched = np.pad(by_season, [(0, 0), (0, 2)]) * ascent.stretches(
            peak.scales, peak.top.place
        )
        return case_fit.transmission(cycle, beta, stretched, peak)

    simulators = {name: partial(simulate, name) for name in ("steps", "deterministic", "exact")}
    return CaseFit(peak, series, fitted, simulators, transmission, details=details)
