"""A table of cases on the numerical clock that fits use."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.reader import read_cases
from epilib.foundations import checks

_DAYS = {"days": 1, "weeks": 7, "fortnights": 14, "years": 365.25}
LONGEST_BRIDGED = 6  # reports


class Series:
    """Counts at evenly spaced times. A `unit` is counted from 1 January of the first year.

    Attributes
    ----------
    year : float or None
        The length of a year, if the table shows it.
    """

    def __init__(
        self,
        cases: Any,
        unit: str | None = None,
        fewest: int = 2,
        *,
        trimmed: bool = False,
        zeros: bool = False,
    ) -> None:
        table = read_cases(cases)
        if trimmed:  # without the gaps at either end
            first, last = np.flatnonzero(table["cases"].notna())[[0, -1]]
            table = table.iloc[first : last + 1]
        self.table, self.cases = table, table["cases"].to_numpy()
        self.seen = ~np.isnan(self.cases)
        if (count := self.seen.sum()) < fewest:
            raise ValueError(f"this fit needs at least {fewest} counts, and cases has {count}")
        if len(table) < 2:
            raise ValueError("cases needs at least two rows, to show the interval between reports")
        if not (zeros or np.nanmax(self.cases)):
            raise ValueError("every count in cases is 0, which leaves nothing to fit")
        times = table["time"].to_numpy()
        self._dated, self._origin, self._unit = times.dtype.kind == "M", 0.0, 1.0
        self.year: float | None = None
        days = None if unit is None else _DAYS[checks.choice("unit", unit, _DAYS)]
        if self._dated:
            self._origin = times[0].astype("M8[Y]").astype("M8[s]").astype(float)
            self._unit, self.year = 86_400 * (days or 1), _DAYS["years"] / (days or 1)
        else:  # evened out, since decimal years come rounded
            times, step = np.linspace(times[0], times[-1], len(times), retstep=True)
            usual = any(abs(step * count - 1) < 0.02 for count in (12, 26, 52))
            if usual or (step < 0.3 and 1500 < times[0] < 2500):
                self.year = _DAYS["years"] / days if days else 1.0
                self._origin, self._unit = np.floor(times[0]) if days else 0.0, 1 / self.year
            elif days:
                raise ValueError(f"unit={unit!r} is for dates and years; plain times are their own")
        self.times = (times.astype(float) - self._origin) / self._unit
        self.step = (self.times[-1] - self.times[0]) / (len(times) - 1)

    def moment(self, name: str, value: Any) -> float:
        """Return a time that is written as the table's own are, on the fit's clock."""
        if not self._dated:
            return (float(checks.real(name, value)) - self._origin) / self._unit
        if isinstance(value, str | datetime.date | np.datetime64):
            with contextlib.suppress(ValueError):
                date = np.array(value, "M8[s]")
                if not np.isnat(date):
                    return (float(date.astype(float)) - self._origin) / self._unit
        raise TypeError(f"{name} must be a date, such as '1978-01-21', not {checks.shown(value)}")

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
        if name == "cases" and "births" in self.table:
            # A long gap may hide a whole epidemic, so it gets the usual share of its births.
            births = self.filled("births")
            usual = births * values[known].sum() / max(births[known].sum(), 1e-300)
            between = np.where(self.gap_lengths() > LONGEST_BRIDGED, usual, between)
        return np.where(known, values, between)

    def gap_lengths(self) -> np.ndarray:
        """Return the length of the gap in the cases that each row lies in; 0 for a count."""
        gaps = self.seen.cumsum()
        return ~self.seen * np.bincount(gaps, ~self.seen)[gaps]

    def index(self) -> pd.Index:
        """Return the table's own times, to label results with."""
        return pd.Index(self.table["time"], name="time")
