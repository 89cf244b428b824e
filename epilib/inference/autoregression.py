"""A benchmark with no epidemic in it, against which to set a model's likelihood.

He, Ionides and King (2010) use a log-ARMA model in this way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from epilib.foundations import checks
from epilib.inference.estimation import multistart
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import FiniteDifferences, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.estimation.transforms import POSITIVE, Scale, to_estimation
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.observation.normal_mass import BELOW_ALL, log_mass
from epilib.inference.state_space.results.case_fit import reports_table

_HIGHEST_ORDER = 8


def _autocorrelations(partials: tuple[float, ...], count: int) -> np.ndarray:
    """Return them from lag 0, by Durbin and Levinson's recursion on the partial ones."""
    found, weights, unexplained = np.ones(1), np.empty(0), 1.0
    for partial in partials:
        found = np.append(found, weights @ found[:0:-1] + partial * unexplained)
        weights = np.append(weights - partial * weights[::-1], partial)
        unexplained *= 1 - partial**2
    recursion = np.append(1, -weights)
    state = signal.lfiltic([1], recursion, found[:0:-1])
    return np.append(found, signal.lfilter([1], recursion, np.zeros(count), zi=state)[0])


@dataclass(frozen=True)
class _Likelihood:
    """The probability of each report, given the last few that were seen."""

    rows: np.ndarray
    cases: np.ndarray

    @np.errstate(all="ignore")
    def terms(self, mean: float, sd: float, *partials: float) -> np.ndarray:
        order, correlations = len(partials), _autocorrelations(partials, self.rows[-1])
        before = np.arange(len(self.rows))[:, None] - np.arange(1, order + 1)
        known, lags = before >= 0, self.rows[:, None] - self.rows[np.maximum(before, 0)]
        among = correlations[abs(lags[:, :, None] - lags[:, None])]
        among = np.where(known[:, :, None] & known[:, None], among, np.eye(order))
        with_next = correlations[lags] * known
        weights = np.linalg.solve(among + 1e-13 * np.eye(order), with_next[..., None])[..., 0]
        centres = mean + (weights * (np.log1p(self.cases[before]) - mean)).sum(axis=1)
        spreads = sd * np.sqrt(1 - (weights * with_next).sum(axis=1))
        low, high = ((np.log1p(self.cases + half) - centres) / spreads for half in (-0.5, 0.5))
        return log_mass(np.where(self.cases > 0, low, BELOW_ALL), high)

    def __call__(self, *values: float) -> float:
        return float(self.terms(*values).sum())


def fit_autoregression(cases: Any, *, order: int = 2) -> Fit:
    """Fit a normal autoregression to log(1 + cases), as a benchmark for mechanistic models.

    Each report is the next value of the process, rounded to a whole number and cut at 0. So the
    log-likelihood is a probability of all the reports, and compares with that of `particle_filter`
    and of the fits that give one. A model that scores below it has missed something plain.

    The parameters are the "mean" and the "sd" of log(1 + cases), and the partial autocorrelations
    "partial_1", "partial_2", ... ``details["reports"]`` has each report's "log_likelihood" given
    those before. A gap is passed over, at the cost in precision that the process implies.

    Parameters
    ----------
    cases : anything that `read_cases` takes
    order : int
        How many earlier reports each one depends on, up to 8. Choose by the fit's `aic`.

    Examples
    --------
    >>> fit = epi.fit_autoregression(epi.datasets.boarding_school_influenza())
    >>> round(fit.log_likelihood, 1)
    -57.4
    """
    order = checks.whole("order", order, 1, _HIGHEST_ORDER)
    series = CaseSeries(cases, fewest=2 * order + 4)
    counts = series.cases[series.seen]
    if (counts % 1).any() or not np.ptp(counts):
        raise ValueError("cases must be whole numbers that are not all the same")
    loglik, logs = _Likelihood(np.flatnonzero(series.seen), counts), np.log1p(counts)
    scales = {"mean": Scale(unit=logs.std()), "sd": POSITIVE}
    scales |= {f"partial_{lag}": Scale(-1.0, 1.0) for lag in range(1, order + 1)}
    transforms, starts = list(scales.values()), []
    for first in (0.8, 0.0):
        starts.append(
            to_estimation(transforms, [logs.mean(), logs.std(), first, *[0] * (order - 1)])
        )
    search = Search(FiniteDifferences(loglik, transforms, np.eye(len(scales))), scales, starts[0])
    for theta in starts:
        search.start_from(theta)
    result = ProfileLikelihood(search, 1e-8)
    result.quick = len(counts) * len(scales) ** 4 < 20_000
    multistart.report(search, result, multistart.Misfit.NONE)
    fit, terms = Fit(result), np.zeros(len(series.times))
    terms[series.seen] = loglik.terms(*result.best)
    fit.details |= reports_table(series, terms)
    return fit
