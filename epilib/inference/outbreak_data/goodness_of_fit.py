"""The result of fitting a model to whole outbreaks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epilib.foundations.progress import Progress
from epilib.inference.estimation import multistart, priors
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import FiniteDifferences, Search
from epilib.inference.estimation.profile_likelihood import ProfileLikelihood
from epilib.inference.estimation.transforms import Scale, to_estimation
from epilib.inference.outbreak_data import goodness
from epilib.inference.state_space.plausibility import Misfit

_QUICK = 20_000  # the largest group × parameters⁴, up to which the profiles take a few seconds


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
        return goodness.combined(self._counts(*self._surface.best))

    def goodness_of_fit(self) -> pd.Series:
        """Return Pearson's test of `expected_counts`, with counts expected below 5 pooled.

        Examples
        --------
        >>> fit = epi.fit_final_sizes(range(3), epi.ReedFrost, susceptibles=2, counts=[20, 30, 20])
        >>> list(fit.goodness_of_fit().index)
        ['chi_squared', 'degrees_of_freedom', 'p_value']
        """
        return goodness.pearson(self._counts(*self._surface.best), len(self._surface.names))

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
        surface = self._surface
        if len(surface.names) > 1:
            raise ValueError(f"posterior() serves fits of one parameter, not of {surface.names}")
        landmarks = [*surface.estimates, *self._interval(0, 0.95)]
        with Progress("posterior") as progress:
            curve = progress.counting(self._likelihood)
            return priors.posterior(curve, surface.scales[0], landmarks, prior)
