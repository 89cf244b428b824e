"""A table of cases on the numerical clock that fits use."""

from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.reader import read_cases
from epilib.foundations import checks

_DAYS = {"days": 1, "weeks": 7, "fortnights": 14, "years": 365.25}


class Series:
    """Counts at evenly spaced times. Dates are measured in `unit` from 1 January of the first year.

    Attributes
    ----------
    year : float or None
        The length of a year, if the table shows it.
    """

    def __init__(self, cases: Any, unit: str = "days", fewest: int = 2) -> None:
        self.table = table = read_cases(cases)
        days = _DAYS[checks.choice("unit", unit, _DAYS)]
        self.cases = table["cases"].to_numpy()
        self.seen = ~np.isnan(self.cases)
        if (count := self.seen.sum()) < fewest:
            raise ValueError(f"this fit needs at least {fewest} counts, and cases has {count}")
        if not np.nanmax(self.cases):
            raise ValueError("every count in cases is 0, which leaves nothing to fit")
        times = table["time"].to_numpy()
        self.year: float | None = None
        if times.dtype.kind == "M":
            self.times = (times - times[0].astype("M8[Y]")).astype(float) / 86_400 / days
            self.year = _DAYS["years"] / days
        else:  # evened out, since decimal years come rounded
            self.times = np.linspace(times[0], times[-1], len(times))
        self.step = (self.times[-1] - self.times[0]) / (len(times) - 1)
        usual = any(abs(self.step * count - 1) < 0.02 for count in (12, 26, 52))
        if self.year is None and (usual or (self.step < 0.3 and 1500 < self.times[0] < 2500)):
            self.year = 1.0

    def period(self, given: Any) -> float:
        """Return the length of the seasons' cycle: the one given, or else a year."""
        if given is not None:
            return float(checks.real("period", given, 2 * self.step * (1 - 1e-9)))
        if self.year is None:
            raise ValueError(
                "the times do not show how long a year is; give it in their units, as in period=26"
            )
        return self.year

    def filled(self, name: str) -> np.ndarray:
        """Return a column with its gaps interpolated; cases on a logarithmic scale."""
        if name not in self.table:
            raise ValueError(f"this fit needs a column of {name}, and cases has none")
        values = self.table[name].to_numpy()
        known = ~np.isnan(values)
        if known.all():
            return values
        forth, back = (np.log1p, np.expm1) if name == "cases" else (np.asarray, np.asarray)
        between = back(np.interp(self.times, self.times[known], forth(values[known])))
        return np.where(known, values, between)

    def index(self) -> pd.Index:
        """Return the table's own times, to label results with."""
        return pd.Index(self.table["time"], name="time")
