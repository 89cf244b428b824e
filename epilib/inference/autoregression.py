"""A benchmark with no epidemic in it, against which to set a model's likelihood.

He, Ionides and King (2010) use a log-ARMA model in this way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from epilib.foundations import checks
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import FiniteDifferences, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.estimation.transforms import POSITIVE, Scale
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.observation.normal_mass import BELOW_ALL, log_mass
from epilib.inference.state_space.results.case_fit import reports_table

_HIGHEST_ORDER = 8


@dataclass(frozen=True)
class _Likelihood:
    """The probability of each report, given the `lags` before it, which ended `gaps` rows ago."""

    cases: np.ndarray
    lags: np.ndarray
    gaps: np.ndarray

    @np.errstate(all="ignore")
    def terms(self, intercept: float, *rest: float) -> np.ndarray:
        logs, (*weights, sd) = np.log1p(self.cases), rest
        centres = np.append(logs.mean(), intercept + self.lags @ weights)
        spreads = np.append(logs.std(), sd * np.sqrt(self.gaps))
        low, high = ((np.log1p(self.cases + half) - centres) / spreads for half in (-0.5, 0.5))
        return log_mass(np.where(self.cases > 0, low, BELOW_ALL), high)

    def __call__(self, *values: float) -> float:
        return float(self.terms(*values).sum())


def fit_autoregression(cases: Any, *, order: int = 2) -> Fit:
    """Fit a normal autoregression to log(1 + cases), as a benchmark for mechanistic models.

    Given the reports before it, log(1 + cases) is normal, with a mean that is linear in theirs. The
    count is then rounded and cut at 0. So the log-likelihood is a probability of all the reports,
    and compares with that of `particle_filter` and of the fits that give one. A model that scores
    below it has missed something plain.

    The parameters are "intercept", "lag_1", "lag_2", ... and "sd". ``details["reports"]`` has each
    report's "log_likelihood". The first is scored by the mean and the spread of the whole series,
    and stands for any earlier ones. Over a gap, the variance grows with its length.

    Parameters
    ----------
    cases : anything that `read_cases` takes
    order : int
        How many earlier reports each one depends on, up to 8. Choose by the fit's `aic`.

    Examples
    --------
    >>> fit = epi.fit_autoregression(epi.datasets.boarding_school_influenza())
    >>> round(fit.log_likelihood, 1)
    -58.0
    """
    order = checks.whole("order", order, 1, _HIGHEST_ORDER)
    series = CaseSeries(cases, fewest=2 * order + 4)
    counts = series.cases[series.seen]
    if (counts % 1).any() or not np.ptp(counts):
        raise ValueError("cases must be whole numbers that are not all the same")
    logs, earlier = np.log1p(counts), np.arange(len(counts) - 1)[:, None] - np.arange(order)
    loglik = _Likelihood(counts, logs[np.maximum(earlier, 0)], np.diff(np.flatnonzero(series.seen)))
    design = np.column_stack([np.ones(len(earlier)), loglik.lags])
    weights = np.linalg.lstsq(design, logs[1:], rcond=None)[0]
    sd = max((logs[1:] - design @ weights).std(), 0.3 / (1 + counts.max()))
    names = ["intercept", *(f"lag_{lag}" for lag in range(1, order + 1))]
    scales = dict.fromkeys(names, Scale(unit=1.0)) | {"sd": POSITIVE}
    metric = linalg.block_diag(design.T @ design / len(design) / sd**2, 1) + 1e-3 * np.eye(
        order + 2
    )
    theta = np.append(weights, np.log(sd))
    search = Search(FiniteDifferences(loglik, list(scales.values()), metric), scales, theta)
    search.start_from(theta)  # one is enough, as a censored normal regression has one maximum
    result = ProfileLikelihood(search, 1e-8)
    result.quick = len(counts) * len(scales) ** 4 < 20_000
    fit, terms = Fit(result), np.zeros(len(series.times))
    terms[series.seen] = loglik.terms(*result.best)
    fit.details |= reports_table(series, terms)
    return fit
