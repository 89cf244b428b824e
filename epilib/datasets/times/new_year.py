"""Weeks and months that start again at New Year, where no column counts the years rightly.

The evidence is the order of the rows, so nothing is changed in a table that is not in order.
"""

import datetime as dt
import itertools

import numpy as np

from epilib.datasets.options import PARTS_OF_A_YEAR

# The last number of a cycle: months, fortnights, days of a month, weeks, years and days of a year.
_LAST = (12, 26, 27, 28, 29, 30, 31, 52, 53, 99, 365, 366)


def _sequences(groups: np.ndarray, years: np.ndarray, parts: np.ndarray) -> list[list[np.ndarray]]:
    """Return each group's rows, oldest first, with neighbours that share a time together."""
    order = np.argsort(groups, kind="stable")
    found = []
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)[:1000]:
        runs = np.split(rows, np.flatnonzero(np.diff(years[rows] * 1000 + parts[rows])) + 1)
        found.append(runs[:: -1 if np.sign(np.diff(parts[rows])).sum() < 0 else 1])
    return found


def years_of_weeks(years: np.ndarray, weeks: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the year that each week is numbered in, given the calendar year of one of its days.

    Week 52 or 53 can end in January, and week 1 can begin in December.
    """
    if weeks.max() < 52 or weeks.min() > 1:
        return years
    mended = years.copy()
    for runs in _sequences(groups, years, weeks):
        times = [(0, 0), *((years[run[0]], weeks[run[0]]) for run in runs), (0, 0)]
        for k, run in enumerate(runs):
            before, (year, week), after = times[k : k + 3]
            if week >= 52 and after == (year, 1) and before[0] in (0, year - 1):
                mended[run] -= 1
            elif week == 1 and before[0] == year and before[1] >= 52 and after[0] in (0, year + 1):
                mended[run] += mended[runs[k - 1][0]] == year
    return mended


def first_of_season(
    years: np.ndarray, parts: np.ndarray, groups: np.ndarray, kind: str | None
) -> float | None:
    """Return the part with which each season begins, if the rows run on through New Year."""
    if (parts % 1).any() or not 0 <= parts.min() < parts.max() <= 366:
        return None
    last = max(PARTS_OF_A_YEAR.get(kind or "", 0), parts.max())
    sequences = [[run[0] for run in runs] for runs in _sequences(groups, years, parts)]
    starts = []
    for rows in sequences:
        for _, block in itertools.groupby(rows, years.__getitem__):
            own = parts[list(block)]
            (falls,) = np.nonzero(np.diff(own) < 0)
            if len(falls) == 1 and own[-1] < own[0]:
                leap = last - own[falls[0]] + own[falls[0] + 1]
                if leap <= last / 4 if kind else last in _LAST and leap == (last != 99):
                    starts.append(own[0])
    if not starts:
        return None
    times = (years + (parts < min(starts))) * 1000 + parts
    return min(starts) if all((np.diff(times[rows]) > 0).all() for rows in sequences) else None


def _has_53_weeks(year: int, weekday: int) -> bool:
    """Return whether a year holds 53 of the weekday whose year is that of its whole week."""
    return weekday in (dt.date(year, 1, 1).weekday(), dt.date(year, 12, 31).weekday())


def lacking_week_53(years: np.ndarray, weeks: np.ndarray, name: str) -> list[int]:
    """Return the years inside a series whose week 53 has no row, as far as the file can show."""
    long = {int(year) for year in years[weeks == 53]}
    calendars = {"iso": 3, "mmwr": 2}  # ISO weeks go by their Thursday, and MMWR's by Wednesday
    days = [day for word, day in calendars.items() if word in name]
    if long:
        days = [x for x in days or calendars.values() if all(_has_53_weeks(y, x) for y in long)]
    inside = sorted(set(range(int(years.min()), int(years.max()))) - long)
    return [year for year in inside if days and all(_has_53_weeks(year, day) for day in days)]
