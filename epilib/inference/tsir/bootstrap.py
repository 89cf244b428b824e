"""Intervals for TSIR and gradient matching, by the parametric bootstrap.

See Efron and Tibshirani (1993), An Introduction to the Bootstrap.

A regression's own errors do not apply to either. Noise in the reports is in both sides of it, and
the susceptibles are reconstructed from the same counts. So the fitted model is simulated, with
noise like the data's, and the whole fit is made again.
"""

import contextlib
import math
import warnings
import zlib
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from epilib.foundations.progress import Progress
from epilib.inference.estimation.profile_likelihood import Wald
from epilib.inference.estimation.transforms import Scale, wrapped
from epilib.inference.state_space.case_series import CaseSeries

_ROUNDS, _PILOTS, _REPLICATES = 2, 16, 100
_WINDOWS = (1, 2, 4, 8)  # reports over which process noise may best be measured
EXTRA_CASES = np.array([-0.5, 1.0])  # the bounds of the share by which true cases may be more


class Noise(NamedTuple):
    """Variances of logarithms, for each report.

    The epidemic has a `share` of the demographic variance, and more that is `environmental`. The
    reports have the binomial variance, and more that is `observational`.
    """

    share: float
    environmental: float
    observational: float

    def shocks(
        self, infectives: np.ndarray, events: float, rng: np.random.Generator, part: float = 1.0
    ) -> np.ndarray:
        """Return changes in log I over a `part` of a report, in which each has so many `events`."""
        variance = np.minimum(self.share * events / infectives + self.environmental, 1) * part
        return np.sqrt(variance) * rng.standard_normal(len(infectives)) - variance / 2


class Regression(Protocol):
    """A fit that can be simulated, and made again."""

    series: CaseSeries
    theta: np.ndarray
    reporting: np.ndarray
    ancillary: float  # something seen in the data, on which the bias depends linearly

    def auxiliary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all that a simulation needs, and the residuals of each change in log cases.

        Here the level of reporting is fitted to the changes too. Over a few epidemics, the
        reconstruction's own is far off, and leaves a false trend in the susceptibles.
        """

    def again(self, series: CaseSeries) -> "Regression":
        """Fit other counts with the same settings."""

    def paths(
        self, parameters: np.ndarray, runs: int, noise: Noise, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean reports (runs × times), and the true theta of each run."""


def _variances(residuals: np.ndarray) -> np.ndarray:
    """Return the variance of the reports' noise, then that of the process by each window.

    The first enters two residuals with opposite signs, and cancels from their running sum.
    """
    centred = np.nan_to_num(residuals - np.nanmean(residuals))
    count, totals = np.isfinite(residuals).sum(), np.cumsum(np.append(0, centred))
    reports = -(centred[1:] @ centred[:-1]) / count
    sums = [np.sum((totals[k:] - totals[:-k]) ** 2) / count for k in _WINDOWS]
    return np.array(
        [reports, *((x - 2 * reports) / k for x, k in zip(sums, _WINDOWS, strict=True))]
    )


def _refits(
    fit: Regression, parameters: np.ndarray, runs: int, noise: Noise, rng: np.random.Generator
) -> list[tuple]:
    """Return the fit of each simulation that allows one, and its true theta."""
    (means, truths), found = fit.paths(parameters, runs, noise, rng), []
    scatter = math.sqrt(noise.observational)
    cases = means * np.exp(scatter * rng.standard_normal(means.shape) - scatter**2 / 2)
    cases += np.sqrt(means * np.maximum(1 - fit.reporting, 0)) * rng.standard_normal(means.shape)
    with Progress("bootstrapping", runs) as progress, warnings.catch_warnings(action="ignore"):
        for row, truth in zip(np.maximum(cases, 0), truths, strict=True):
            with contextlib.suppress(ValueError):
                found.append((fit.again(fit.series.with_cases(row)), truth))
            progress.advance()
    return found


def _calibrated(fit: Regression, rng: np.random.Generator) -> tuple[np.ndarray, Noise]:
    """Return parameters and noise whose simulations are fitted as the data were.

    This is indirect inference. The biased estimates themselves would give unlike epidemics.
    """
    wanted, residuals = fit.auxiliary()
    seen, cases = _variances(residuals), np.maximum(fit.series.cases, 1)
    binomial = np.nanmean(np.maximum(1 - fit.reporting, 0) / cases)
    demographic = np.nanmean(2 * fit.reporting / cases)
    parameters, noise = wanted, Noise(1.0, 0.0, float(np.clip(seen[0] - binomial, 0, 1)))
    for done in range(_ROUNDS):
        pilots = [x.auxiliary() for x, _ in _refits(fit, parameters, _PILOTS, noise, rng)]
        if len(pilots) < _PILOTS / 2:
            return wanted, noise
        parameters = parameters + 0.8 * (wanted - np.mean([x for x, _ in pilots], axis=0))
        variances = np.array([_variances(x) for _, x in pilots])
        excess, errors = seen - variances.mean(axis=0), variances.std(axis=0, ddof=1)
        best, process = 1 + errors[1:].argmin(), noise.share * demographic + noise.environmental
        # Noisy reports hide the process, so its noise is demographic unless shown otherwise.
        if abs(excess[best]) > (4 if done else 8) * errors[best]:
            process = max(process + excess[best], 0)
        observational = float(np.clip(noise.observational + excess[0], 0, 1))
        noise = Noise(min(process / demographic, 1), max(process - demographic, 0), observational)
    return parameters, noise


class Bootstrap(Wald):
    """Estimates whose intervals are normal on the estimation scales, and widened for their bias.

    The simulations are made when they are first needed. `naive` is the regression's own result.
    """

    def __init__(self, fit: Regression, naive: Wald, scales: dict[str, Scale], seed: int) -> None:
        self._fit, self._naive, self._seed = fit, naive, seed
        super().__init__(scales, naive.mle, naive.covariance)
        del self.covariance

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The bias of the estimates, and their covariance."""
        # With the counts in the seed, many fits' Monte Carlo errors do not all lean one way.
        counts = np.nan_to_num(self._fit.series.cases).astype(np.float32)
        rng = np.random.default_rng([self._seed, zlib.crc32(counts.tobytes())])
        parameters, noise = _calibrated(self._fit, rng)
        refits = _refits(self._fit, parameters, _REPLICATES, noise, rng)
        if len(refits) < _REPLICATES / 2:
            self.doubts.append(
                "most simulations of this fit cannot themselves be fitted, so its intervals are "
                "the regression's own, and may be far too narrow or too wide"
            )
            return 0 * self.mle.theta, self._naive.covariance
        errors = np.array([wrapped(self.scales, x.theta, truth) - truth for x, truth in refits])
        gaps = np.array([x.ancillary for x, _ in refits]) - self._fit.ancillary
        gaps -= np.clip(0, gaps.min(), gaps.max())  # no extrapolation
        design = np.column_stack([np.ones(len(gaps)), gaps / (gaps.std() or 1)])
        coefficients = np.linalg.lstsq(design, errors)[0]
        # As Student's t would, allow for the error of so few replicates.
        return coefficients[0], np.cov((errors - design @ coefficients).T) * (1 + 6 / len(errors))

    @cached_property
    def covariance(self) -> np.ndarray:  # type: ignore[override]
        """The mean square error."""
        bias, covariance = self._errors
        return covariance + np.outer(bias, bias)

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the normal interval, lengthened on the side to which the bias points.

        That side is as far off as the whole error, bias included, is at this level.
        """
        (bias, covariance), square = self._errors, 2 * (self.maximum - threshold)
        error, level = math.sqrt(covariance[index, index]) + 1e-12, stats.chi2.cdf(square, 1)
        shift = abs(bias[index]) / error
        far = math.sqrt(stats.ncx2.ppf(level, 1, min(shift, 8) ** 2)) + max(shift - 8, 0)
        short, long = (self._about(index, error * reach) for reach in (math.sqrt(square), far))
        return (long[0], short[1]) if bias[index] > 0 else (short[0], long[1])


def naive_intervals(naive: Wald) -> pd.DataFrame:
    """Return the 95% intervals that any regression program would print."""
    threshold = naive.maximum - stats.chi2.ppf(0.95, 1) / 2
    ends = [naive.interval(i, threshold) for i in range(len(naive.names))]
    return pd.DataFrame(ends, naive.names, ["lower", "upper"])
