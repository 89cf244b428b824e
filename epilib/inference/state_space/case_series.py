"""A table of cases on the numerical clock that fits use."""

import contextlib
import copy
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.reader import read_cases
from epilib.foundations import checks

_DAYS = {"days": 1, "weeks": 7, "fortnights": 14, "years": 365.25}
LONGEST_BRIDGED = 6  # reports


def is_date(value: Any) -> bool:
    """Return whether a value is meant as a date."""
    if isinstance(value, str):
        return bool(re.match(r"\d{4}-\d\d", value))
    return isinstance(value, datetime.date | np.datetime64)


def _decimal_year(date: np.ndarray) -> float:
    year = date.astype("M8[Y]")
    begin, end = year.astype("M8[s]"), (year + np.timedelta64(1, "Y")).astype("M8[s]")
    return 1970 + year.astype(float) + (date - begin) / (end - begin)


class CaseSeries:
    """Counts at evenly spaced times. A `unit` is counted from 1 January of the first year.

    Attributes
    ----------
    year : float or None
        The length of a year, if the table shows it.
    unit : str or None
        The name of the unit of time, if the table shows it.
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
        self.unit, self.unit_is_assumed = unit, unit is None
        days = None if unit is None else _DAYS[checks.choice("unit", unit, _DAYS)]
        if self._dated:
            self.unit = unit or "days"
            self._origin = times[0].astype("M8[Y]").astype("M8[s]").astype(float)
            self._unit, self.year = 86_400 * (days or 1), _DAYS["years"] / (days or 1)
        else:  # evened out, since decimal years come rounded
            times, step = np.linspace(times[0], times[-1], len(times), retstep=True)
            usual = any(abs(step * count - 1) < 0.02 for count in (12, 26, 52))
            if usual or (step < 0.3 and 1500 < times[0] < 2500):
                self.unit, self.year = unit or "years", _DAYS["years"] / days if days else 1.0
                self._origin, self._unit = np.floor(times[0]) if days else 0.0, 1 / self.year
            elif days:
                raise ValueError(f"unit={unit!r} is for dates and years; plain times are their own")
        self.times = (times.astype(float) - self._origin) / self._unit
        self.step = (self.times[-1] - self.times[0]) / (len(times) - 1)

    def moment(self, name: str, value: Any) -> float:
        """Return a date, or a time that is written as the table's own are, on the fit's clock."""
        if not self._dated and not (self.year and is_date(value)):
            return (float(checks.real(name, value)) - self._origin) / self._unit
        if is_date(value) or isinstance(value, str):
            with contextlib.suppress(ValueError):
                local = value.replace(tzinfo=None) if hasattr(value, "tzinfo") else value
                date = np.array(local, "M8[s]")
                if not np.isnat(date):
                    time = date.astype(float) if self._dated else _decimal_year(date)
                    return (float(time) - self._origin) / self._unit
        raise TypeError(f"{name} must be a date, such as '1978-01-21', not {checks.shown(value)}")

    def length(self, name: str, value: Any) -> Any:
        """Return a `timedelta` in the fit's unit of time, and anything else as it is."""
        if not isinstance(value, datetime.timedelta | np.timedelta64):
            return value
        if self.unit is None:
            raise TypeError(f"{name} must be a number, since the times are, not {value!r}")
        return pd.Timedelta(value) / pd.Timedelta(days=_DAYS[self.unit])

    def written(self, time: float) -> str:
        """Return a time on the fit's clock as the table would write it."""
        own = self._origin + time * self._unit
        if self._dated:
            return str(np.datetime64(round(own), "s")).removesuffix("T00:00:00").replace("T", " ")
        return f"{round(own, 3) if self.year else round(own, 9) + 0:.7g}"

    def lasting(self, length: float) -> str:
        """Return a length of time with its unit."""
        unit = self.unit[: -1 if length == 1 else None] if self.unit else ""
        return f"{length:.4g} {unit}".strip()

    def clock(self, initial_time: float | None = None) -> str:
        """Say what the unit of the rates is, what time 0 is, and when any model starts."""
        if self.unit is None:
            parts = ["Rates are per unit of the table's times", "time 0 is the table's own"]
        else:
            zero = self.written(0) if self._dated else f"the start of the year {self.written(0)}"
            counted = (
                f"time 0 is {zero}" if self._dated or self._origin else "times are decimal years"
            )
            parts = [f"Rates are per {self.unit[:-1]}", counted]
        if initial_time is not None:
            parts.append(f"the model starts at {self.written(initial_time)}")
        return "; ".join(parts) + "."

    def period(self, given: Any) -> float:
        """Return the length of the seasons' cycle: the one given, or else a year."""
        if given is not None:
            given = self.length("period", given)
            return float(checks.real("period", given, 2 * self.step * (1 - 1e-9)))
        if self.year is None:
            raise ValueError(
                "the times do not show how long a year is; give it in their units, as in period=26"
            )
        return self.year

    def with_cases(self, cases: np.ndarray) -> "CaseSeries":
        """Return the series with other counts, and the same gaps."""
        other = copy.copy(self)
        other.cases = np.where(self.seen, cases, np.nan)
        return other

    def filled(self, name: str) -> np.ndarray:
        """Return a column with its gaps interpolated; cases on a logarithmic scale."""
        if name not in self.table:
            raise ValueError(f"this fit needs a column of {name}, and cases has none")
        values = self.cases if name == "cases" else self.table[name].to_numpy()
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
