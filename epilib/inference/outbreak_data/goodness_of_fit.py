"""The result of a fit to whole outbreaks: its expected counts, and Pearson's test of them."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart, priors
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.multistart import Misfit
from epilib.inference.estimation.optimise import FiniteDifferences, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.estimation.transforms import Scale, to_estimation

# One table for each group of like outbreaks; a key holds the group's (name, value) pairs.
Tables = dict[tuple, pd.DataFrame]

_LEAST_EXPECTED = 5
_QUICK = 20_000  # the largest group × parameters⁴, up to which the profiles take a few seconds


def tabulate(seen: Counter, expected: pd.Series) -> pd.DataFrame:
    """Put the counts seen beside those expected."""
    return pd.DataFrame(
        {"observed": [seen[outcome] for outcome in expected.index], "expected": expected}
    )


def combined(tables: Tables) -> pd.DataFrame:
    """Stack the groups' tables, labelled by whatever differs between the groups."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    labels = pd.DataFrame([dict(key) for key in tables], dtype=object)
    labels = labels.loc[:, labels.nunique() > 1]
    keys = list(labels.itertuples(index=False, name=None))
    return pd.concat(list(tables.values()), keys=keys, names=list(labels.columns))


def _pooled(table: pd.DataFrame) -> np.ndarray:
    """Merge the rarest outcomes into one, until every expected count is large enough."""
    cells = table[table.sum(axis=1) > 0].sort_values("expected", kind="stable").to_numpy(float)
    expected = cells[:, 1]
    merged = max(
        (expected < _LEAST_EXPECTED).sum(), (expected.cumsum() < _LEAST_EXPECTED).sum() + 1
    )
    return np.vstack([cells[:merged].sum(axis=0), cells[merged:]])


def pearson(tables: Tables, parameters: int) -> pd.Series:
    """Return Pearson's statistic, its degrees of freedom and the p-value."""
    observed, expected = np.concatenate([_pooled(table) for table in tables.values()]).T
    freedom = len(observed) - len(tables) - parameters
    if freedom < 1:
        raise ValueError(
            "there are too few outbreaks, or outcomes, for a goodness-of-fit test: no degree of "
            f"freedom is left once expected counts below {_LEAST_EXPECTED} are pooled"
        )
    statistic = ((observed - expected) ** 2 / expected).sum()
    p_value = stats.chi2.sf(statistic, freedom)
    return pd.Series({"chi_squared": statistic, "degrees_of_freedom": freedom, "p_value": p_value})


def _promising(starts: np.ndarray, logliks: np.ndarray) -> np.ndarray:
    """Return the starts to search from, best first: in one dimension, those atop their peaks."""
    order = np.argsort(-logliks, kind="stable")[: np.isfinite(logliks).sum()]
    if starts.shape[1] > 1:
        return starts[order[:3]]
    along = np.pad(logliks[ranks := starts[:, 0].argsort()], 1, constant_values=-np.inf)
    peaks = ranks[(along[1:-1] > along[:-2] + 1e-6) & (along[1:-1] > along[2:] + 1e-6)]
    return starts[[i for i in order if i == order[0] or i in peaks]]


class OutbreakFit(Fit):
    """A `Fit` to final sizes or chains, which can be tested against their counts."""

    def __init__(
        self,
        likelihood: Any,
        scales: dict[str, Scale],
        starts: Sequence[Sequence[float]],
        largest: int,
        metric: np.ndarray | None = None,
    ) -> None:
        """Maximise a function of the parameters' values, for groups of up to `largest` people."""
        self._likelihood, self._counts = likelihood, likelihood.counts
        ordered, metric = list(scales.values()), np.eye(len(scales)) if metric is None else metric
        distinct = list(dict.fromkeys(map(tuple, starts)))
        with Progress("fitting") as progress:
            counted: Callable = progress.counting(likelihood)
            logliks = np.array([counted(*start) for start in distinct])
            if logliks.max() == -np.inf:
                raise ValueError(
                    "the data are impossible, or all but impossible, under this model at any value"
                )
            if len(distinct) > 1 and np.ptp(logliks) < 1e-12:
                raise ValueError(
                    "the data say nothing about spread: their likelihood does not depend on it"
                )
            thetas = _promising(np.array([to_estimation(ordered, x) for x in distinct]), logliks)
            scored = FiniteDifferences(counted, ordered, metric)
            search = Search(scored, scales, thetas[0])
            for theta in thetas:
                search.start_from(theta, 1e-8)
            result = ProfileLikelihood(search, 1e-12)
        scored.loglik, result.quick = likelihood, largest * len(scales) ** 4 <= _QUICK
        if len(search.maxima) > 1:
            multistart.report(search, result, Misfit.NONE)
        # These likelihoods can be scored at a limit itself, which a search only nears.
        at_limits = np.where(
            np.isinf(result.estimates) & (len(scales) > 1), result.best, result.estimates
        )
        if (loglik := likelihood(*at_limits.tolist())) >= result.maximum - 1e-6:
            result.best, result.maximum = at_limits.tolist(), loglik
        super().__init__(result)

    def expected_counts(self) -> pd.DataFrame:
        """Return how often each outcome was "observed", and is "expected" under the fit.

        Outbreaks are grouped by their numbers at the start, by the generations seen, and by their
        covariates if those take at most 12 patterns.

        Examples
        --------
        >>> fit = epi.fit_final_sizes([0, 1], epi.ReedFrost, susceptibles=1, counts=[3, 1])
        >>> fit.expected_counts()["expected"].round(3).tolist()
        [3.0, 1.0]
        """
        return combined(self._counts(*self._result.best))

    def goodness_of_fit(self) -> pd.Series:
        """Return Pearson's test of `expected_counts`, with counts expected below 5 pooled.

        Examples
        --------
        >>> fit = epi.fit_final_sizes(range(3), epi.ReedFrost, susceptibles=2, counts=[20, 30, 20])
        >>> list(fit.goodness_of_fit().index)
        ['chi_squared', 'degrees_of_freedom', 'p_value']
        """
        return pearson(self._counts(*self._result.best), len(self._result.names))

    def posterior(self, prior: Any) -> Any:
        """Return the parameter's posterior, by quadrature, as a frozen SciPy distribution.

        Parameters
        ----------
        prior : continuous scipy.stats distribution, of the old kind or the new
            It is cut off at the ends of the parameter's range.

        Examples
        --------
        >>> from scipy import stats
        >>> fit = epi.fit_final_sizes([29], epi.StandardSIR, susceptibles=119)
        >>> print(f"{fit.posterior(stats.uniform(0, 5)).mean():.2f}")
        1.25
        """
        result = self._result
        if len(result.names) > 1:
            raise ValueError(f"posterior() serves fits of one parameter, not of {result.names}")
        landmarks = [*result.estimates, *self._interval(0, 0.95)]
        with Progress("posterior") as progress:
            curve = progress.counting(self._likelihood)
            return priors.posterior(curve, result.scales[0], landmarks, prior)
