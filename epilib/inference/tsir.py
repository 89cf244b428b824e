"""The time-series SIR model, fitted as a regression in logarithms."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from epilib.foundations import checks
from epilib.inference import ascent, case_fit, likelihood, seasons, tsir_simulation
from epilib.inference.case_fit import CaseFit
from epilib.inference.likelihood import POSITIVE, Curve, unbounded
from epilib.inference.reconstruction import Reconstruction, reconstruct
from epilib.inference.series import Series

# England's school holidays, as first and last days of the year (Keeling and Rohani 2008).
_HOLIDAYS = ((356, 6), (100, 115), (200, 251), (300, 307))


def _share_in_holidays(phases: np.ndarray, width: float, holidays: Any) -> np.ndarray:
    spans = checks.floats("holidays", holidays)
    if spans.ndim != 2 or spans.shape[1] != 2 or ((spans < 1) | (spans > 366)).any():
        raise ValueError(
            f"holidays must be pairs of days from 1 to 366, not {checks.shown(holidays)}"
        )
    days = np.floor(np.add.outer(phases, width * np.linspace(-0.5, 0.5, 29)[1::2]) % 1 * 365.25) + 1
    away = [(days - first) % 366 <= (last - first) % 366 for first, last in spans]
    return np.any(away, axis=0).mean(axis=1)


class _Calendar:
    """log β as a linear model: a row for each step, and one for each phase at which it is shown.

    A step takes the infectives of one row to those of the next, so it belongs to the time of the
    first of the two.
    """

    def __init__(self, series: Series, kind: Any, period: Any, knots: Any, holidays: Any) -> None:
        kind = checks.choice("season", kind, ("periods", "dates", "terms", "spline", "constant"))
        cycle = 26 * series.step if kind == "constant" else series.period(period)
        phases, count = series.times[:-1] / cycle % 1, round(cycle / series.step)
        self.phases = (np.arange(count) + 0.5) / count
        if kind == "constant":
            self.names, self.rows, self.shown = (
                ["beta"],
                np.ones((len(phases), 1)),
                np.ones((count, 1)),
            )
        elif kind == "terms":
            self.names = ["beta_term", "beta_holiday"]
            away = (_share_in_holidays(x, 1 / count, holidays) for x in (phases, self.phases))
            self.rows, self.shown = (np.column_stack([1 - share, share]) for share in away)
        elif kind == "spline":
            form = seasons.season(kind, knots)
            self.names = form.names
            self.rows, self.shown = (
                form.at(x, [1.0] * len(form.names))[1] for x in (phases, self.phases)
            )
        else:
            checks.whole("the number of reports in a cycle", count, 2, 60, "Use season='spline'")
            slots = np.floor(phases * count + 1e-6).astype(int) % count
            slots = (slots[0] + np.arange(len(slots))) % count if kind == "periods" else slots
            self.names = [f"beta_{k + 1}" for k in range(count)]
            self.rows, self.shown = np.eye(count)[slots], np.eye(count)
            turns = np.exp(2j * np.pi * phases) @ self.rows
            self.phases = np.angle(turns) / (2 * np.pi) % 1  # each period's mean place in the year


class _Regression:
    """log I′ = log β + α log I + log(S / N), with the mean of S profiled."""

    def __init__(
        self, series: Series, found: Reconstruction, calendar: _Calendar, alpha: Any, follows: bool
    ) -> None:
        population = series.filled("population")
        self.size = population.mean()
        self.growth = population / self.size if follows else np.ones(len(population))
        self.deviations, self.alpha = found.deviations, alpha
        self.infectives = series.filled("cases") / found.reporting
        self.used = series.seen[1:] & series.seen[:-1]
        logs = np.log(self.infectives + 1)  # as in tsiR, so that a zero has a logarithm
        self.columns = np.column_stack([calendar.rows, logs[:-1]][: 1 + (alpha is None)])
        self.known = (alpha or 0) * logs[:-1]
        self._response = (logs[1:] - self.known)[self.used]
        self._basis, self._triangle = np.linalg.qr(self.columns[self.used])
        diagonal = abs(self._triangle.diagonal())
        if self.used.sum() < self.columns.shape[1] + 3 or diagonal.min() < 1e-8 * diagonal.max():
            raise ValueError(
                f"the {self.used.sum()} pairs of consecutive counts cannot determine "
                f"{self.columns.shape[1] + 1} parameters; use a simpler season, or fix alpha"
            )
        self.least = (-self.deviations / self.growth).max().clip(1e-9 * self.size)

    def shares(self, mean: float) -> np.ndarray:
        """Return S / N at each time."""
        return (mean + self.deviations / self.growth) / self.size

    def _target(self, mean: float) -> np.ndarray:
        return self._response - np.log(self.shares(mean)[:-1][self.used])

    def height(self, mean: float) -> float:
        """Return the log-likelihood, maximised over β and α."""
        if mean <= self.least:
            return -math.inf
        target = self._target(mean)
        variance = np.mean((target - self._basis @ (self._basis.T @ target)) ** 2) + 1e-20
        return -len(target) / 2 * (math.log(2 * math.pi * variance) + 1)

    def best_mean(self) -> float:
        """Return the best mean number of susceptibles, up to the whole population."""
        if self.least >= self.size:
            raise ValueError("the susceptibles would exceed the population; check births' units")
        grid = self.least + (self.size - self.least) * np.geomspace(1e-5, 1, 24)
        k = int(np.argmax([self.height(mean) for mean in grid]))
        low, high = grid[max(k - 1, 0)], grid[min(k + 1, 23)]

        def slope(mean: float) -> float:  # its root has twice the digits of a search for the top
            target = self._target(mean)
            residuals = target - self._basis @ (self._basis.T @ target)
            return residuals @ (1 / self.shares(mean)[:-1][self.used])

        return optimize.brentq(slope, low, high) if slope(low) > 0 > slope(high) else grid[k]

    def solve(self, mean: float, profiled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients followed by log(mean), and their covariance."""
        target = self._target(mean)
        coefficients = np.linalg.solve(self._triangle, self._basis.T @ target)
        by_mean = mean / self.size / self.shares(mean)[:-1]
        slopes = np.column_stack([self.columns, by_mean][: 1 + profiled])[self.used]
        residuals = target - self.columns[self.used] @ coefficients
        variance = residuals @ residuals / (len(target) - slopes.shape[1]) + 1e-20
        covariance = variance * ascent.inverse(slopes.T @ slopes)
        return np.append(coefficients, math.log(mean)), np.pad(covariance, (0, not profiled))


class _Peak(ascent.Peak):
    """Normal intervals, except for the mean susceptibles, whose profile is far from quadratic."""

    regression: _Regression

    def profile(self, index: int) -> Curve:
        if self.names[index] == "mean_susceptibles":
            return self.regression.height
        return super().profile(index)

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        if self.names[index] != "mean_susceptibles":
            return super().interval(index, threshold)
        mean, curve = self.best[index], self.regression.height
        low, high = likelihood.interval(curve, POSITIVE, mean, mean, threshold)
        return low, min(high, self.regression.size)


def _summaries(solution: np.ndarray, regression: _Regression, calendar: _Calendar) -> dict:
    """Return what is reported, on the working scales, from the regression's solution."""
    logs = solution[: len(calendar.names)]
    alpha = solution[-2] if regression.alpha is None else regression.alpha
    beta, incidence = np.exp(calendar.rows @ logs).mean(), regression.infectives.mean()
    chance = min(beta * incidence**alpha / regression.size, 1 - 1e-12)
    corrected = -regression.size / incidence * math.log1p(-chance)
    first = {"alpha": alpha, "mean_susceptibles": solution[-1], "reporting_rate": 0.0}
    numbers = {"R0": math.log(beta), "corrected_R0": math.log(corrected)}
    return first | numbers | dict(zip(calendar.names, logs, strict=True))


def fit_tsir(
    cases: Any,
    *,
    regression: str = "linear",
    direction: str = "births_on_cases",
    smoothing: float = 1,
    alpha: float | None = None,
    mean_susceptibles: float | None = None,
    susceptibles: str = "constant",
    season: str = "periods",
    knots: int = 6,
    holidays: Any = _HOLIDAYS,
    period: float | None = None,
) -> CaseFit:
    """Fit S′ = S + B − I′, I′ = β S I^α / N, where a step is one report and one generation.

    The estimates are "alpha", "mean_susceptibles", the mean "reporting_rate", "R0" (the mean β),
    "corrected_R0" (the β̂ with 1 − exp(−β̂ I / N) = β I^α / N at the mean incidence) and the β's.
    Intervals take the reconstructed susceptibles as known. Fitted values look one step ahead. As
    in R's tsiR, 1 is added to the scaled counts before logarithms are taken.

    Parameters
    ----------
    cases : anything that `read_cases` takes
        It needs births and population. Gaps at either end are dropped.
    regression : "linear", "spline", "loess", "lowess" or "gaussian_process"
        The trend between cumulative births and cases, whose slope gives the reporting rate.
    direction : "births_on_cases" or "cases_on_births"
    smoothing : number from 0.1 to 10
        Larger is stiffer. At 1 the spline has 2.5 degrees of freedom, loess and lowess use 3/4 and
        2/3 of the data, and the Gaussian process has half of the range for its length scale.
    alpha, mean_susceptibles : numbers, optional
        Values to fix; 0.97 is customary for alpha. They are estimated by default.
    susceptibles : "constant" or "proportional"
        Whether S swings about one number, with N the mean population, or about a share of N(t).
    season : "periods", "dates", "terms", "spline" or "constant"
        A β for each report of the year, counted by rows as in tsiR or placed by its date (26
        fortnights fall a day short of a year); one for school terms and one for holidays; or a
        periodic spline in log β.
    knots : int
        For the spline.
    holidays : list of (first day, last day), optional
        Days of the year; England's by default.
    period : number, optional
        The length of a year, if the times are neither dates nor decimal years.

    Examples
    --------
    >>> fit = epi.fit_tsir(epi.datasets.uk_measles("London"), regression="linear")
    >>> fit.estimates[["alpha", "reporting_rate"]].round(3).tolist()
    [0.96, 0.483]
    """
    series = Series(cases, fewest=8, trimmed=True)
    alpha = None if alpha is None else float(checks.real("alpha", alpha, 0, 2, exclusive=True))
    follows = (
        checks.choice("susceptibles", susceptibles, ("constant", "proportional")) != "constant"
    )
    found = reconstruct(series, regression, direction, smoothing)
    calendar = _Calendar(series, season, period, knots, holidays)
    model = _Regression(series, found, calendar, alpha, follows)
    if profiled := mean_susceptibles is None:
        mean = model.best_mean()
    else:
        mean = float(
            checks.real("mean_susceptibles", mean_susceptibles, model.least, exclusive=True)
        )
    solution, covariance = model.solve(mean, profiled)

    summaries = partial(_summaries, regression=model, calendar=calendar)
    held = {"alpha": alpha is not None, "mean_susceptibles": not profiled}
    names = [name for name in summaries(solution) if not held.get(name)]
    place, *nudged = (
        np.array([*map(summaries(solution + nudge).get, names)])
        for nudge in 1e-6 * np.eye(len(solution) + 1, len(solution), -1)
    )
    slopes, rho = (np.array(nudged) - place).T / 1e-6, names.index("reporting_rate")
    spread = slopes @ covariance @ slopes.T
    place[rho], spread[rho, rho] = math.log(found.reporting.mean()), found.log_error**2
    scales = {name: unbounded(1) if name == "alpha" else POSITIVE for name in names}
    peak = _Peak(
        scales, ascent.Point(place, model.height(mean), 0 * place, spread), True, None, spread
    )
    peak.regression = model
    if profiled and mean > 0.999 * model.size:
        peak.unidentified = ["mean_susceptibles", "R0"]

    betas, shares = np.exp(calendar.rows @ solution[: len(calendar.names)]), model.shares(mean)
    ahead = np.exp(model.columns @ solution[:-1] + model.known) * shares[:-1] - 1
    fitted = {
        "fitted": found.reporting * np.append(model.infectives[0], np.maximum(ahead, 0)),
        "susceptibles": shares * model.size * model.growth,
        "reporting_rate": found.reporting,
    }
    process = tsir_simulation.Process(
        betas / (model.size * model.growth[:-1]),
        summaries(solution)["alpha"],
        series.filled("births"),
        fitted["susceptibles"],
        model.infectives,
        found.reporting,
    )
    shown = np.exp(calendar.shown @ solution[: len(calendar.names)])
    by_logs = np.pad(calendar.shown, [(0, 0), (len(names) - len(calendar.names), 0)])
    beta = partial(case_fit.transmission, calendar.phases, shown, shown[:, None] * by_logs, peak)
    simulators = {name: partial(process.simulate, name) for name in tsir_simulation.PROCESSES}
    return CaseFit(peak, series, fitted, simulators, beta, free=len(solution) + profiled)
