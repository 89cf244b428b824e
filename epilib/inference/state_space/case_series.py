"""A table of cases on the numerical clock that fits use."""

import contextlib
import copy
import datetime
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.counts import is_running_total
from epilib.datasets.headings import OUTCOME
from epilib.datasets.options import Options
from epilib.datasets.reader import read_table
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


def _date(year: float) -> np.datetime64:
    begin, end = (np.datetime64(int(year) + i - 1970, "Y").astype("M8[s]") for i in (0, 1))
    return begin + (end - begin) * (year % 1)


class CaseSeries:
    """Counts at evenly spaced times. A `unit` is counted from 1 January of the first year.

    The `names` are the columns of reports, and the `covariates` are kept if the table has them.
    Reports of a `stock`, such as prevalence, may rise all along without being a running total.

    Attributes
    ----------
    counts : dict
        Each series of reports, with NaN for its gaps.
    cases, seen : numpy.ndarray
        The one named "cases", or else the first; and where it has no gap.
    unused : list of str
        The other columns that seem to hold reports.
    remarks : list of str
        What the reading of the table warned of.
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
        names: Sequence[str] = ("cases",),
        covariates: Collection[str] = (),
        stock: bool = False,
        stacklevel: int = 3,
    ) -> None:
        main = "cases" if "cases" in names else names[0]
        chosen, others = {} if main == "cases" else {"cases": main}, [x for x in names if x != main]
        options = Options(
            columns=chosen, keep=[*chosen.values(), *others], cumulative=False if stock else None
        )
        table, notes, left_out = read_table(cases, options, covariates)
        # A simulated or trimmed series often ends while it still grows.
        excused = isinstance(cases, pd.DataFrame | pd.Series) and not any(
            is_running_total(table[x].to_numpy(float), plainly=True) for x in ["cases", *others]
        )
        notes = [x for x in notes if not (excused and "cumulative" in getattr(x, "options", ()))]
        self.remarks = [str(note).split(". ")[0] for note in notes]
        for note in notes:
            warnings.warn(str(note), stacklevel=stacklevel)
        if trimmed:  # without the gaps at either end
            first, last = np.flatnonzero(table["cases"].notna())[[0, -1]]
            table = table.iloc[first : last + 1]
        self.table, self.cases = table, table["cases"].to_numpy()
        self.counts = {x: self.cases if x == main else table[x].to_numpy(float) for x in names}
        self.seen, self.unused = ~np.isnan(self.cases), list(filter(OUTCOME.search, left_out))
        if (count := self.count) < fewest:
            raise ValueError(f"this fit needs at least {fewest} counts, and cases has {count}")
        if len(table) < 2:
            raise ValueError("cases needs at least two rows, to show the interval between reports")
        if not (zeros or np.nanmax([*self.counts.values()])):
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

    @property
    def count(self) -> int:
        """How many reports there are, in all the series."""
        return int(np.sum(~np.isnan([*self.counts.values()])))

    @property
    def reported(self) -> np.ndarray:
        """Which rows have a report in some series."""
        return np.sum(~np.isnan([*self.counts.values()]), axis=0) > 0

    def moments(self, name: str, times: Sequence, begin: float) -> list[float]:
        """Return the times of a covariate on the fit's clock, for a model that starts at `begin`.

        Numbers that reach back to the start are on that clock already. Otherwise they are written
        as the table's own times are or, beside dates, as decimal years.
        """
        subject, own = f"each time of {name}", self.table["time"].tolist()
        if any(map(is_date, times)):
            return [self.moment(subject, time) for time in times]
        numbers = [float(checks.real(subject, time)) for time in times]
        if self._dated:
            if not (begin < min(numbers) and 1500 < min(numbers) < own[-1].year + 1):
                return numbers
            if not own[0].year - 50 < max(numbers) < own[-1].year + 50:
                return numbers
            return [self.moment(subject, _date(year)) for year in numbers]
        if min(numbers) <= begin and (self._unit == 1 or numbers != own):
            return numbers
        evened = dict(zip(own, self.times.tolist(), strict=True))
        return [evened.get(time, (time - self._origin) / self._unit) for time in numbers]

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
        other.counts = {"cases": other.cases}
        return other

    def extended(self, steps: int) -> "CaseSeries":
        """Return the series up to its last report, and then so many rows of gaps."""
        other, rows, own = copy.copy(self), np.flatnonzero(self.reported)[-1] + 1, self.index()
        ahead = np.arange(1, max(rows + steps - len(own), 0) + 1)
        if not self._dated:
            later = own[-1] + ahead * self.step * self._unit
            times = self.times[-1] + ahead * self.step
        else:
            days = self.step * self._unit / 86_400
            gap = pd.Timedelta(days=round(days) if days > 0.9 else days).round("s")
            if (
                abs(days - 30.44 * (months := round(days / 30.44))) < 3
                and months
                and days != gap.days
            ):
                at_end = pd.DatetimeIndex(own).is_month_end.all()
                gap = pd.offsets.MonthEnd(months) if at_end else pd.DateOffset(months=months)
            later = np.array([own[-1] + gap * int(i) for i in ahead], own.dtype)
            times = (later.astype("M8[s]").astype(float) - self._origin) / self._unit
        other.table = pd.DataFrame({"time": np.append(own, later)[: rows + steps]})
        other.times, gaps = np.append(self.times, times)[: rows + steps], np.full(steps, np.nan)
        other.counts = {name: np.append(x[:rows], gaps) for name, x in self.counts.items()}
        other.cases = np.append(self.cases[:rows], gaps)
        other.seen = ~np.isnan(other.cases)
        return other

    def label(self, word: str, name: str) -> str:
        """Return the heading of a column about a series, such as "fitted" or "fitted_deaths"."""
        return f"{word}_{name}" if len(self.counts) > 1 else word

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
