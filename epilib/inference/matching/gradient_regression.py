"""The regression of smoothed slopes on the SIR model's, and the simulations that bootstrap it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, linalg, sparse

from epilib.dynamics.compartments.standard_models import sir
from epilib.inference.estimation.optimise import Evaluation, Search, least_squares, maximise_locally
from epilib.inference.estimation.transforms import (
    POSITIVE,
    bounds_of,
    jacobians,
    to_estimation,
    to_natural,
)
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import prediction
from epilib.inference.state_space.results.transmission import PHASES
from epilib.inference.state_space.seasonality import Season
from epilib.inference.tsir import bootstrap
from epilib.inference.tsir.reconstruction import Reconstruction


class NaturalSpline:
    """The least-squares natural cubic spline through values at those rows that are `seen`."""

    def __init__(self, seen: np.ndarray, spacing: float) -> None:
        self._seen, rows = seen, np.arange(len(seen), dtype=float)
        pieces = max(round(rows[-1] / spacing), 1)
        width = rows[-1] / pieces
        knots, size = np.arange(-3, pieces + 4) * width, pieces + 3
        # On even knots, no curvature at an end means that three coefficients lie on a line.
        natural = sparse.eye_array(size, size - 2, k=-1, format="lil")
        natural[0, [0, 1]], natural[size - 1, [size - 3, size - 4]] = [2, -1], [2, -1]
        design = partial(interpolate.BSpline.design_matrix, rows, extrapolate=True)
        steps = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
        self._basis = sparse.csr_array(design(knots, 3) @ natural)
        self._derivative = sparse.csr_array(design(knots[1:-1], 2) @ steps @ natural) / width
        if seen.sum() - (size - 2) < 3:
            raise ValueError(
                f"spacing={spacing:g} gives the spline too many knots for these counts"
            )
        bends, self._transposed = steps @ natural, sparse.csr_array(self._basis[seen].T)
        gram = self._transposed @ self._transposed.T + 1e-6 * bends.T @ bends  # spans gaps
        bands = [np.pad(gram.diagonal(k), (0, k)) for k in range(min(4, size - 2))]
        self._factor = linalg.cholesky_banded(bands, lower=True), True

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the spline and its derivative at each row."""
        coefficients = linalg.cho_solve_banded(self._factor, self._transposed @ values[self._seen])
        return self._basis @ coefficients, self._derivative @ coefficients


class Regression:
    """The slopes of log incidence against the model's. Theta ends with mean S and reporting."""

    ancillary = 0.0

    def __init__(
        self,
        series: CaseSeries,
        reconstruct: Callable[[CaseSeries], Reconstruction],
        *,
        form: Season,
        period: Any,
        gamma: float,
        mu: float,
        spacing: float,
    ) -> None:
        self.form, self.period, self.gamma, self.mu = form, period, gamma, mu
        self._reconstruct = reconstruct
        self._spline = NaturalSpline(series.seen, spacing)
        self._smooth(series)
        self.cycle = None if self.form.kind == "constant" else series.period(self.period)
        self.size = series.filled("population").mean()
        self.scales = self.form.scales() | {"mean_susceptibles": POSITIVE}
        self._scales = list(self.scales.values())

    def _smooth(self, series: CaseSeries) -> None:
        self.series, self.found = series, self._reconstruct(series)
        self.reporting = self.found.reporting
        self._logs = np.log((series.cases + 0.5) / self.reporting)
        self.smoothed, slopes = self._spline(self._logs)
        self.slopes = slopes / series.step
        self._births = series.filled("births") / series.step
        self._incidence = np.exp(self.smoothed) / series.step
        # A count belongs to the middle of its interval, and the reconstruction to the end.
        self._middles = series.times - series.step / 2
        self.deviations = np.interp(self._middles, series.times, self.found.deviations)
        self._totals = np.interp(self._middles, series.times, self.found.totals)

    def _growth(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope of log(β S I) at each row, and its derivatives by theta.

        After the season and the mean of S, theta may hold a share of extra cases.
        """
        own, extra = theta[: len(self._scales)], theta[len(self._scales) :].sum()
        *values, mean = to_natural(self._scales, own)
        nudge = 1e-4 * (self.cycle or 1)
        susceptibles = mean + self.deviations - extra * self._totals
        if susceptibles.min() <= 0:
            susceptibles = np.nan * susceptibles
        gains = self._births - (1 + extra) * self._incidence
        times = (self._middles + nudge * np.array([[0], [1], [-1]])).ravel()
        beta, slopes = self.form.at(times / (self.cycle or 1), values)
        beta, slopes = beta.reshape(3, -1), slopes.reshape(3, len(susceptibles), -1)
        growth = beta[0] * susceptibles / self.size - self.gamma - self.mu
        growth += np.log(beta[1] / beta[2]) / (2 * nudge) + gains / susceptibles
        relative = slopes / beta[:, :, None]
        by_season = slopes[0] * susceptibles[:, None] / self.size
        by_season += (relative[1] - relative[2]) / (2 * nudge)
        by_mean = beta[0] / self.size - gains / susceptibles**2
        by_own = np.column_stack([by_season, by_mean]) * jacobians(self._scales, own)
        by_extra = -self._totals * by_mean - self._incidence / susceptibles
        return growth, np.column_stack([by_own, by_extra])[:, : len(theta)]

    @np.errstate(all="ignore")
    def __call__(self, theta: np.ndarray) -> Evaluation | None:
        """Score all of theta but the reporting rate."""
        if not -self.found.deviations.min() < np.exp(theta[len(self._scales) - 1]) <= self.size:
            return None
        (growth, slopes), seen = self._growth(theta), self.series.seen
        found = least_squares(theta, (self.slopes - growth)[seen], slopes[seen], self.gamma)
        return found if np.isfinite(found.loglik + found.information.sum()) else None

    def search(self) -> Search:
        """Search from several levels of the susceptibles, and several peaks of the season."""
        least, starts = -self.found.deviations.min(), []
        for peak, times in [(0.25, 3), (0.6, 10), (-0.1, 1.5)]:
            mean = min(max(times * least, 0.005 * times * self.size), (least + self.size) / 2)
            first = self.form.guesses((self.gamma + self.mu) * self.size / mean)
            first |= {"peak": peak} if "peak" in first else {}
            starts.append(to_estimation(self._scales, [*first.values(), mean]))
        search = Search(self, self.scales, starts[0])
        for theta in starts:
            search.start_from(theta)
        return search

    def settle_at(self, theta: np.ndarray) -> None:
        """Take these estimates, with the reporting rate that the reconstruction gave."""
        self.theta = np.append(theta, math.log(self.reporting.mean()))
        self.growth = self._growth(theta)[0]

    def auxiliary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the season, log S at the start and log ρ; and the residuals."""
        theta, step = np.append(self.theta[:-1], 0), self.series.step
        bounds = np.array([*(scale.bounds for scale in self._scales), bootstrap.EXTRA_CASES]).T
        if start := self(theta):
            theta = maximise_locally(self, start, np.ones(len(theta), bool), bounds, 1e-2, 20)[
                0
            ].theta
        growth, extra = self._growth(theta)[0], theta[-1]
        first = math.exp(theta[-2]) + self.found.deviations[0] - extra * self.found.totals[0]
        first -= (self._births[0] - (1 + extra) * self._incidence[0]) * step
        start_and_rate = math.log(np.clip(first, 1, self.size)), self.theta[-1] - math.log1p(extra)
        residuals = np.diff(self._logs) - step * (growth[1:] + growth[:-1]) / 2
        return np.append(theta[:-2], start_and_rate), residuals

    def fitted_model(self) -> dict[str, float]:
        """Return the parameters of the SIR model at the estimates."""
        first = math.exp(self.theta[-2]) + self.deviations[0]
        return self.values(
            np.append(self.theta[:-2], [math.log(min(first, self.size)), self.theta[-1]])
        )

    def again(self, series: CaseSeries) -> "Regression":
        """Fit other counts with the same settings."""
        other, bounds = copy.copy(self), bounds_of(self._scales)
        other._smooth(series)
        theta = self.theta[:-1].copy()
        theta[-1] = max(theta[-1], math.log(1 - 1.5 * other.found.deviations.min()))
        if (start := other(theta)) is None:
            raise ValueError("the susceptibles would exceed the population")
        other.settle_at(
            maximise_locally(other, start, np.ones(len(theta), bool), bounds, 1e-3, 30)[0].theta
        )
        return other

    def values(self, parameters: np.ndarray) -> dict[str, float]:
        """Return those of the SIR model, as it stands one interval before the first row."""
        *values, first, rho = to_natural([*self._scales, POSITIVE], parameters).tolist()
        step, known = self.series.step, dict(zip(self.form.names, values, strict=True))
        force = self._beta(parameters, self._middles[:1])[0] * first / self.size
        incidence = math.exp(self.smoothed[0]) * self.reporting.mean() / rho / step
        infectives = incidence / force * math.exp(np.clip((self.gamma - force) * step / 2, -1, 1))
        known |= {"gamma": self.gamma, "mu": self.mu, "rho": min(rho, 1), "N": self.size}
        return known | {"S0": first, "I0": min(infectives, self.size - first)}

    def _beta(self, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
        values = to_natural(self._scales[:-1], parameters[:-2])
        return self.form.at(times / (self.cycle or 1), values)[0]

    def paths(
        self, parameters: np.ndarray, runs: int, noise: bootstrap.Noise, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return mean reports, of runs in which infection never dies out, and their true thetas."""
        series, start = self.series, self.values(parameters)
        parts = int(np.clip(math.ceil(4 * self.gamma * series.step), 2, 40))
        dt, births = series.step / parts, series.filled("births") / series.step
        times = series.times[:, None] - dt * (np.arange(parts)[::-1] + 0.5)
        contacts = self._beta(parameters, times.ravel()).reshape(times.shape) / self.size
        susceptibles, infectives = np.full(runs, start["S0"]), np.full(runs, max(start["I0"], 1))
        cases, total, exits = np.zeros((len(times), runs)), np.zeros(runs), self.gamma + self.mu
        for t, row in enumerate(contacts):
            for contact in row:  # by the midpoint rule, in log I
                gain = births[t] - (contact * infectives + self.mu) * susceptibles
                force = contact * np.maximum(susceptibles + gain * dt / 2, 1)
                shocks = noise.shocks(infectives, 2 * exits * series.step, rng, 1 / parts)
                factor = np.exp(np.minimum((force - exits) * dt + shocks, 5))
                new = np.minimum(
                    force * infectives * (1 + 4 * np.sqrt(factor) + factor) / 6 * dt,
                    susceptibles / 2,
                )
                susceptibles = susceptibles + (births[t] - self.mu * susceptibles) * dt - new
                infectives, cases[t] = np.clip(infectives * factor, 1, self.size), cases[t] + new
            total += susceptibles
        truths = np.tile(parameters, (runs, 1))
        truths[:, -2] = np.log(total / len(times))
        return cases.T * self.reporting * math.exp(parameters[-1] - self.theta[-1]), truths

    def simulate(self, process: str, *arguments: Any) -> np.ndarray:
        """Simulate Poisson reports."""
        model = sir(births="given"), Reports(of="incidence", noise="poisson")
        ssm = StateSpaceModel(
            self.series, *model, fixed=self.fitted_model(), season=self.form, period=self.period
        )
        return prediction.simulate(ssm, ssm.fixed, process, *arguments)

    def transmission(self, theta: np.ndarray) -> pd.Series:
        """Return β over its cycle."""
        beta = self.form.at(PHASES, to_natural(self._scales, theta[:-1])[:-1])[0]
        return pd.Series(beta, pd.Index(PHASES, name="phase"))
