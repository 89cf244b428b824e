"""The regression of each generation on the last, and the simulations that bootstrap it."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epilib.foundations import checks
from epilib.inference.estimation.optimise import inverse, least_squares, maximise_locally
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.seasonality import Calendar
from epilib.inference.tsir import bootstrap, simulation
from epilib.inference.tsir.reconstruction import Reconstruction


class Regression:
    """log I′ = log β + α log I + log(S / N), with the mean of S fitted or given.

    Attributes
    ----------
    solution : numpy.ndarray
        The log β's, any α, and the logarithm of that mean.
    theta : numpy.ndarray
        What is reported, in the order of `names`.
    """

    def __init__(
        self,
        series: CaseSeries,
        calendar: Calendar,
        reconstruct: Callable[[CaseSeries], Reconstruction],
        alpha: float | None,
        mean: float | None,
        proportional: bool,
    ) -> None:
        self.calendar, self._reconstruct = calendar, reconstruct
        self.alpha, self._mean = alpha, mean
        population = series.filled("population")
        self.size = population.mean()
        self.growth = population / self.size if proportional else np.ones(len(population))
        self.used = series.seen[1:] & series.seen[:-1]
        self.names = [
            *["alpha"] * (self.alpha is None),
            *["mean_susceptibles"] * (self._mean is None),
            *["reporting_rate", "R0", "corrected_R0", *calendar.names],
        ]
        self._fit(series)

    def _fit(self, series: CaseSeries) -> None:
        self.series, self.found = series, self._reconstruct(series)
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
        theta = maximise_locally(self._at, self._at(theta), free, bounds, 1e-3, 20)[0].theta
        shares, more = self.shares(self.least + math.exp(theta[0]), theta[1]), math.log1p(theta[1])
        target, residuals = self._target(shares), np.full(len(self.used), np.nan)
        residuals[self.used] = self._unexplained(target)
        coefficients = np.linalg.solve(self._triangle, self._basis.T @ target)
        coefficients[: len(self.calendar.names)] += (1 - (self.alpha or coefficients[-1])) * more
        first, rho = shares[0] * self.size * self.growth[0], self.reporting.mean()
        return np.append(coefficients, [math.log(first), math.log(rho) - more]), residuals

    def again(self, series: CaseSeries) -> "Regression":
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
        """Return the share of log I's variation about its seasonal mean that is noise."""
        residuals = np.nan_to_num(self.auxiliary()[1])
        noise, alpha = -(residuals[1:] @ residuals[:-1]), max(self.solution[-2], 0.3)
        return noise / alpha * self.ancillary

    def _best_mean(self) -> float:
        """Return the best mean number of susceptibles, up to the whole population."""
        if self.least >= self.size:
            raise ValueError("the susceptibles would exceed the population; check births' units")
        grid = np.log((self.size - self.least) * np.geomspace(1e-5, 1, 12))[:, None]
        start = max(map(self._at, grid), key=lambda found: found.loglik)
        end = maximise_locally(self._at, start, np.ones(1, bool), grid[[0, -1]], 1e-13)[0]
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
        nudges = 1e-6 * np.eye(slopes.shape[1], len(self.solution))
        incidence = self.infectives.mean()
        carry = np.array(
            [self.summaries(self.solution + x, incidence) - self.theta for x in nudges]
        )
        covariance = variance * carry.T @ inverse(slopes.T @ slopes) @ carry / 1e-12
        rho = self.names.index("reporting_rate")
        covariance[rho, rho] = self.found.log_error**2
        return covariance

    def process(self) -> simulation.Process:
        """Return the fitted model."""
        betas = np.exp(self.calendar.rows @ self.solution[: len(self.calendar.names)])
        return simulation.Process(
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
