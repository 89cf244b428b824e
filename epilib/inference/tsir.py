"""The time-series SIR model, fitted as a regression in logarithms."""

import copy
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epilib.foundations import checks, streams
from epilib.foundations.checks import Seed
from epilib.inference import bootstrap, plausibility, seasons, tsir_simulation
from epilib.inference.case_fit import CaseFit
from epilib.inference.optimise import Evaluation, climb, inverse, least_squares
from epilib.inference.profile_likelihood import Curve, Wald
from epilib.inference.reconstruction import reconstruct
from epilib.inference.series import Series
from epilib.inference.transforms import POSITIVE, Scale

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
        self.cycle = None if kind == "constant" else series.period(period)
        cycle = self.cycle or 26 * series.step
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
    """log I′ = log β + α log I + log(S / N), with the mean of S fitted or given.

    Attributes
    ----------
    solution : numpy.ndarray
        The log β's, any α, and the logarithm of that mean.
    theta : numpy.ndarray
        What is reported, in the order of `names`.
    """

    def __init__(self, series: Series, calendar: _Calendar, trend: tuple, given: tuple) -> None:
        self.calendar, self._trend, (self.alpha, self._mean, follows) = calendar, trend, given
        population = series.filled("population")
        self.size = population.mean()
        self.growth = population / self.size if follows else np.ones(len(population))
        self.used = series.seen[1:] & series.seen[:-1]
        self.names = [
            *["alpha"] * (self.alpha is None),
            *["mean_susceptibles"] * (self._mean is None),
            *["reporting_rate", "R0", "corrected_R0", *calendar.names],
        ]
        self._fit(series)

    def _fit(self, series: Series) -> None:
        self.series, self.found = series, reconstruct(series, *self._trend)
        self.reporting = self.found.reporting
        self.infectives = series.filled("cases") / self.reporting
        logs = np.log(self.infectives + 1)  # as in tsiR, so that a zero has a logarithm
        self.columns = np.column_stack([self.calendar.rows, logs[:-1]][: 1 + (self.alpha is None)])
        self.known = (self.alpha or 0) * logs[:-1]
        self._response = (logs[1:] - self.known)[self.used]
        self._basis, self._triangle = np.linalg.qr(self.columns[self.used])
        diagonal = abs(self._triangle.diagonal())
        if self.used.sum() < self.columns.shape[1] + 3 or diagonal.min() < 1e-8 * diagonal.max():
            raise ValueError(
                f"the {self.used.sum()} pairs of consecutive counts cannot determine "
                f"{self.columns.shape[1] + 1} parameters; use a simpler season, or fix alpha"
            )
        # Noise pulls α down the more, the less log I varies.
        self.ancillary = diagonal[-1] ** -2 if self.alpha is None else 0.0
        self.least = (-self.found.deviations / self.growth).max().clip(1e-9 * self.size)
        self.mean = self._best_mean() if self._mean is None else self._mean
        self.mean = float(checks.real("mean_susceptibles", self.mean, self.least, exclusive=True))
        target = self._target(self.shares(self.mean))
        self._squares = np.sum(self._unexplained(target) ** 2)
        coefficients = np.linalg.solve(self._triangle, self._basis.T @ target)
        self.solution = np.append(coefficients, math.log(self.mean))
        self.theta = self.summaries(self.solution, self.infectives.mean())

    def auxiliary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, log S at the start and log ρ; and the residuals."""
        theta = np.array([math.log(self.mean - self.least), 0])
        bounds = np.array([[-np.inf, math.log(self.size)], bootstrap.EXTRA_CASES]).T
        free = np.array([self._mean is None, True])
        theta = climb(self._at, self._at(theta), free, bounds, 1e-3, 20)[0].theta
        shares, more = self.shares(self.least + math.exp(theta[0]), theta[1]), math.log1p(theta[1])
        target, residuals = self._target(shares), np.full(len(self.used), np.nan)
        residuals[self.used] = self._unexplained(target)
        coefficients = np.linalg.solve(self._triangle, self._basis.T @ target)
        coefficients[: len(self.calendar.names)] += (1 - (self.alpha or coefficients[-1])) * more
        first, rho = shares[0] * self.size * self.growth[0], self.reporting.mean()
        return np.append(coefficients, [math.log(first), math.log(rho) - more]), residuals

    def again(self, series: Series) -> "_Regression":
        """Fit other counts with the same settings."""
        other = copy.copy(self)
        other._fit(series)
        return other

    def shares(self, mean: float, extra: float = 0.0) -> np.ndarray:
        """Return S / N at each time, were the true cases more by an `extra` share."""
        return (
            mean + (self.found.deviations - extra * self.found.totals) / self.growth
        ) / self.size

    def _target(self, shares: np.ndarray) -> np.ndarray:
        return self._response - np.log(shares[:-1][self.used])

    def _unexplained(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def _at(self, theta: np.ndarray) -> Any:
        """Score the logarithm of the mean's excess over its least, and any share of extra cases."""
        excess = math.exp(theta[0])
        if (shares := self.shares(self.least + excess, theta[1:].sum())).min() <= 0:
            return None
        changes = [np.full(len(shares), excess), -self.found.totals / self.growth][: len(theta)]
        slopes = self._unexplained((changes / shares / self.size).T[:-1][self.used])
        return least_squares(theta, self._unexplained(self._target(shares)), slopes, 1e-3)

    def loglik(self, mean: float) -> float:
        """Return the log-likelihood, maximised over β and α."""
        found = self._at(np.log([mean - self.least])) if mean > self.least else None
        return found.loglik if found else -math.inf

    def attenuation(self) -> float:
        """Return the share of the variation in log I, for the time of year, that is reports' noise."""
        residuals = np.nan_to_num(self.auxiliary()[1])
        noise, alpha = -(residuals[1:] @ residuals[:-1]), max(self.solution[-2], 0.3)
        return noise / alpha * self.ancillary

    def _best_mean(self) -> float:
        """Return the best mean number of susceptibles, up to the whole population."""
        if self.least >= self.size:
            raise ValueError("the susceptibles would exceed the population; check births' units")
        grid = np.log((self.size - self.least) * np.geomspace(1e-5, 1, 12))[:, None]
        start = max(map(self._at, grid), key=lambda found: found.loglik)
        end = climb(self._at, start, np.ones(1, bool), grid[[0, -1]], 1e-13)[0]
        return self.least + math.exp(end.theta[0])

    def summaries(self, solution: np.ndarray, incidence: float) -> np.ndarray:
        """Return theta for a solution, and a mean incidence."""
        logs = solution[: len(self.calendar.names)]
        alpha = solution[-2] if self.alpha is None else self.alpha
        beta = np.exp(self.calendar.rows @ logs).mean()
        chance = min(beta * incidence**alpha / self.size, 1 - 1e-12)
        corrected = -self.size / incidence * math.log1p(-chance)
        first = [alpha] * (self.alpha is None) + [solution[-1]] * (self._mean is None)
        return np.concatenate([first, np.log([self.reporting.mean(), beta, corrected]), logs])

    def covariance(self) -> np.ndarray:
        """Return that of theta, were the residuals independent and the reconstruction exact."""
        by_mean, profiled = self.mean / self.size / self.shares(self.mean)[:-1], self._mean is None
        slopes = np.column_stack([self.columns, by_mean][: 1 + profiled])[self.used]
        variance = self._squares / (len(slopes) - slopes.shape[1]) + 1e-20
        nudges, incidence = (
            1e-6 * np.eye(slopes.shape[1], len(self.solution)),
            self.infectives.mean(),
        )
        carry = np.array(
            [self.summaries(self.solution + x, incidence) - self.theta for x in nudges]
        )
        covariance = variance * carry.T @ inverse(slopes.T @ slopes) @ carry / 1e-12
        rho = self.names.index("reporting_rate")
        covariance[rho, rho] = self.found.log_error**2
        return covariance

    def process(self) -> tsir_simulation.Process:
        """Return the fitted model."""
        betas = np.exp(self.calendar.rows @ self.solution[: len(self.calendar.names)])
        return tsir_simulation.Process(
            betas / (self.size * self.growth[:-1]),
            self.solution[-2] if self.alpha is None else self.alpha,
            self.series.filled("births"),
            self.shares(self.mean) * self.size * self.growth,
            self.infectives,
            self.reporting,
        )

    def paths(
        self, parameters: np.ndarray, runs: int, noise: bootstrap.Noise, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return mean reports, of runs in which infection never dies out, and their true thetas."""
        coefficients, (first, rho) = parameters[:-2], np.exp(parameters[-2:])
        alpha, births = self.alpha or coefficients[-1], self.series.filled("births")
        betas = np.exp(self.calendar.rows @ coefficients[: len(self.calendar.names)])
        reporting = self.reporting * rho / self.reporting.mean()
        susceptibles, cases = np.empty((2, len(births), runs))
        susceptibles[0], cases[0] = first, max(self.series.cases[0] / reporting[0], 1)
        for t, contact in enumerate(betas / (self.size * self.growth[:-1])):
            new = contact * susceptibles[t] * cases[t] ** alpha
            new *= np.exp(noise.shocks(np.maximum(new, 1), 2, rng))
            cases[t + 1] = np.maximum(np.minimum(new, 0.9 * susceptibles[t]), 1)
            susceptibles[t + 1] = np.maximum(susceptibles[t] + births[t + 1] - cases[t + 1], 1)
        means = np.log((susceptibles.T / self.growth).mean(axis=1))
        pairs = zip(means, cases.mean(axis=0), strict=True)
        truths = np.array([self.summaries(np.append(coefficients, x), level) for x, level in pairs])
        truths[:, self.names.index("reporting_rate")] = parameters[-1]
        return cases.T * reporting, truths

    def transmission(self, theta: np.ndarray) -> pd.Series:
        """Return β over the year."""
        beta = np.exp(self.calendar.shown @ theta[-len(self.calendar.names) :])
        return pd.Series(beta, pd.Index(self.calendar.phases, name="phase"))


class _Result(bootstrap.Bootstrap):
    """The mean number of susceptibles has a profile of its own, and cannot exceed the population."""

    _fit: _Regression

    def profile(self, index: int) -> Curve:
        own = self.names[index] == "mean_susceptibles"
        return self._fit.loglik if own else super().profile(index)

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        low, high = super().interval(index, threshold)
        return low, min(high, self._fit.size) if self.names[index] == "mean_susceptibles" else high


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
    rng: Seed = 0,
) -> CaseFit:
    """Fit S′ = S + B − I′, I′ = β S I^α / N, where a step is one report and one generation.

    The estimates are "alpha", "mean_susceptibles", the mean "reporting_rate", "R0" (the mean β),
    "corrected_R0" (the β̂ with 1 − exp(−β̂ I / N) = β I^α / N at the mean incidence) and the β's.
    Fitted values look one step ahead. As in R's tsiR, 1 is added to the scaled counts before
    logarithms are taken.

    Intervals come from a parametric bootstrap, and take the model and the kind of trend to be
    right. ``details["naive_intervals"]`` has the regression's own 95% intervals.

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
    rng : int or numpy.random.Generator
        For the bootstrap. The estimates are not random.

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
    calendar = _Calendar(series, season, period, knots, holidays)
    model = _Regression(
        series, calendar, (regression, direction, smoothing), (alpha, mean_susceptibles, follows)
    )
    unused = {
        "period": period is not None and not calendar.cycle,
        "holidays": holidays is not _HOLIDAYS and season != "terms",
    }
    seasons.warn_if_unused(
        f"season={season!r}", 3, knots=knots != 6 and season != "spline", **unused
    )
    seasons.warn_if_unused(
        "regression='linear'", 3, smoothing=smoothing != 1 and regression == "linear"
    )
    scales = {name: Scale(unit=1) if name == "alpha" else POSITIVE for name in model.names}
    mle = Evaluation(model.theta, model.loglik(model.mean), np.empty(0), np.empty(0))
    naive = Wald(scales, mle, model.covariance())
    result = _Result(model, naive, scales, int(streams.key(rng)))
    if mean_susceptibles is None and model.mean > 0.999 * model.size:
        result.unidentified = ["mean_susceptibles", "R0"]

    process = model.process()
    ahead = (
        np.exp(model.columns @ model.solution[:-1] + model.known) * model.shares(model.mean)[:-1]
    )
    fitted = {
        "fitted": model.reporting * np.append(model.infectives[0], np.maximum(ahead - 1, 0)),
        "susceptibles": process.susceptibles,
        "reporting_rate": model.reporting,
    }
    review = plausibility.of_counts(series, model.reporting, calendar.cycle)
    if alpha is None and (share := model.attenuation()) > 0.12:
        review["doubts"].append(
            f"noise in the reports is about {min(share, 1):.0%} of the variation in log cases, which "
            "pulls alpha far down and inflates every β; fix alpha, at 0.97 or 1"
        )
    first = int((np.rint(model.infectives) > 0).argmax())
    if first:
        review["remarks"].append(
            "the series starts with zero cases, from which the model could give only zeros, so "
            f"simulations begin at {series.written(series.times[first])}; where infection dies "
            "out, simulate with restart=True"
        )
    interval = f"{series.step:.4g} {series.unit}" if series.unit else f"{series.step:.4g}"
    rate = math.exp(model.theta[model.names.index("corrected_R0")]) / series.step
    return CaseFit(
        result,
        series,
        fitted,
        {name: partial(process.simulate, name) for name in tsir_simulation.PROCESSES},
        model.transmission,
        clock=f"β is per generation, which is one report ({interval}); phase 0 is "
        + ("1 January." if series.year and period is None else f"at time {series.written(0)}."),
        free=len(model.solution) + (mean_susceptibles is None),
        details={"naive_intervals": bootstrap.naive_intervals(naive)},
        doubts=review["doubts"],
        remarks=review["remarks"],
        guesses={"beta": rate, "rho": min(model.reporting.mean(), 1)}
        | {"S0": process.susceptibles[0], "I0": max(model.infectives[0], 1)},
    )
