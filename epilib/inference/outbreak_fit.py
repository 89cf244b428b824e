"""The result of fitting a model to whole outbreaks."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from epilib.foundations.progress import Progress
from epilib.inference import goodness, likelihood
from epilib.inference.fit import Fit
from epilib.inference.surface import Surface


class OutbreakFit(Fit):
    """A `Fit` to final sizes or chains, which can be tested against their counts."""

    def __init__(self, surface: Surface, counts: Callable[..., goodness.Tables]) -> None:
        super().__init__(surface)
        self._counts = counts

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
        prior : frozen continuous scipy.stats distribution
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
            curve = progress.counting(surface.profile(0))
            return likelihood.posterior(curve, surface.scales[0], landmarks, prior)
