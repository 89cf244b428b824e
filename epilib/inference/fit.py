"""The result of fitting a model."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from epilib.foundations import checks
from epilib.foundations.progress import Progress
from epilib.inference import likelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """A maximum-likelihood fit. The fitting functions return it; do not build one yourself.

    Attributes
    ----------
    estimates : pandas.Series
        The estimate of each parameter, by name.
    log_likelihood : float
        Its value at the estimates.
    converged : bool
        Whether the maximum was found.
    on_boundary : bool
        Whether an estimate is at the end of its range, such as 0 or infinity.
    message : str
        The same, in words.

    Examples
    --------
    >>> fit = epi.fit_final_sizes([0, 0], epi.StandardSIR, susceptibles=5)
    >>> fit.on_boundary, float(fit.estimates["contact_rate"])
    (True, 0.0)
    """

    def __init__(
        self, curve: likelihood.Curve, name: str, scale: likelihood.Scale, starts: Sequence[float]
    ) -> None:
        self._curve, self._scale, self._start = curve, scale, starts[0]
        with Progress("fitting") as progress:
            estimate, self.converged = likelihood.maximise(progress.counting(curve), scale, starts)
        self._name, self._estimate = name, estimate
        self.log_likelihood = curve(estimate)
        self.on_boundary = estimate in scale.limits
        self.message = "converged" if self.converged else "the search did not converge"
        if self.on_boundary:
            self.message = (
                f"the estimate of {name} is on the boundary, at {estimate:g}: the data bound it "
                "on one side only, and the interval's level is rough"
            )

    @property
    def estimates(self) -> pd.Series:
        """The estimate of each parameter, by name."""
        return pd.Series({self._name: self._estimate}, name="estimate")

    def _threshold(self, level: float) -> float:
        level = float(checks.real("level", level, 0, 1, exclusive=True))
        return self.log_likelihood - stats.chi2.ppf(level, 1) / 2

    def _interval(self, level: float) -> tuple[float, float]:
        with Progress("profiling") as progress:
            return likelihood.interval(
                progress.counting(self._curve),
                self._scale,
                self._estimate,
                self._start,
                self._threshold(level),
            )

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return profile-likelihood intervals: "lower" and "upper", by parameter name.

        Examples
        --------
        >>> epi.fit_final_sizes([29], epi.StandardSIR, susceptibles=119).intervals().round(2)
                      lower  upper
        contact_rate   0.67   1.88
        """
        return pd.DataFrame([self._interval(level)], [self._name], ["lower", "upper"])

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
        landmarks = [self._estimate, *self._interval(0.95)]
        with Progress("posterior") as progress:
            return likelihood.posterior(
                progress.counting(self._curve), self._scale, landmarks, prior
            )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the log-likelihood with the 95% interval, and return the axes."""
        from epilib.workbook.plots import plot_profile

        low, high = self._interval(0.998)
        values = np.linspace(low, high if np.isfinite(high) else 5 * self._interval(0.5)[0] + 1, 81)
        with Progress("profiling", len(values)) as progress:
            heights = list(map(progress.counting(self._curve), values))
        threshold = self._threshold(0.95)
        return plot_profile(values, heights, self._name, self._estimate, threshold, ax)

    def _table(self) -> pd.DataFrame:
        table = self.intervals().rename(columns=lambda end: f"{end} 95%")
        return pd.concat([self.estimates, table], axis=1).map("{:.5g}".format)

    def _caption(self) -> str:
        return f"Log-likelihood {self.log_likelihood:.4f}; {self.message}."

    def __repr__(self) -> str:
        return f"{self._table()}\n{self._caption()}"

    def _repr_html_(self) -> str:
        return f"{self._table().to_html()}<p>{html.escape(self._caption())}</p>"
