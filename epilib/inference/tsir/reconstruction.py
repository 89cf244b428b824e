"""Susceptibles and the reporting rate, from the balance of births and cases.

Everyone born is infected in the end, so cumulative births follow cumulative cases / ρ. What is
left over is the rise and fall of the susceptibles (Finkenstädt and Grenfell 2000).
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from epilib.foundations import checks
from epilib.inference.state_space.case_series import LONGEST_BRIDGED, CaseSeries
from epilib.inference.tsir.smoothers import SMOOTHERS


class Reconstruction(NamedTuple):
    """The susceptibles less their mean, and the reporting rate, at the end of each interval.

    `log_error` is roughly the standard error of the logarithm of the mean reporting rate.
    `totals` are the cumulative true cases less their mean: were the cases more by some share, the
    susceptibles would be fewer by that share of these.
    """

    deviations: np.ndarray
    reporting: np.ndarray
    log_error: float
    totals: np.ndarray


def reconstruct(
    series: CaseSeries, regression: Any, direction: Any, smoothing: Any
) -> Reconstruction:
    """Regress one cumulative count on the other. Gaps are interpolated, for this purpose only."""
    smoother = SMOOTHERS[checks.choice("regression", regression, SMOOTHERS)]
    forward = checks.choice("direction", direction, ("births_on_cases", "cases_on_births"))
    smoothing = float(checks.real("smoothing", smoothing, 0.1, 10))
    births, cases = series.filled("births").cumsum(), series.filled("cases").cumsum()
    x, y = (cases, births) if forward == "births_on_cases" else (births, cases)
    if len(np.unique(cases)) < 5 or births[-1] == births[0]:
        raise ValueError("reconstructing the susceptibles needs births, and cases at five times")
    trend, slope = smoother((x - x[0]) / np.ptp(x), y, smoothing)
    if (slope := slope / np.ptp(x)).min() <= 0:
        raise ValueError(
            f"the {regression} trend falls at time {series.index()[slope.argmin()]}, which would "
            "make the reporting rate negative; raise smoothing, or use regression='linear'"
        )
    deviations, reporting = (y - trend, 1 / slope) if x is cases else ((trend - y) / slope, slope)
    if (gaps := series.gap_lengths()).max() > LONGEST_BRIDGED:
        warnings.warn(
            f"the gap of {gaps.max():.0f} reports from time {series.index()[gaps.argmax()]} may "
            "hide an epidemic, and shift the susceptibles after it; fit each side on its own too",
            stacklevel=4,
        )
    if reporting.mean() > 1.5:
        warnings.warn(
            f"there are {reporting.mean():.1f} cases for each birth, so the susceptibles mean "
            "little. Are the births those of each interval, and is the infection endemic?",
            stacklevel=4,
        )
    # The totals miss the change in the susceptibles between the two ends, and the counts' noise.
    error = math.sqrt(2 * deviations.var() / births[-1] ** 2 + 1 / cases[-1])
    totals = (np.diff(cases, prepend=0) / reporting).cumsum()
    return Reconstruction(deviations, reporting, error, totals - totals.mean())
