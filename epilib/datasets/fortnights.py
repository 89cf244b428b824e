"""From weekly reports and annual demography to a table of fortnights."""

from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.reader import read_cases
from epilib.foundations import checks

_FORTNIGHT = 14 / 365.25  # years


def _in_years(times: pd.Series) -> np.ndarray:
    if times.dtype.kind != "M":
        return times.to_numpy()
    return (times.dt.year + (times.dt.day_of_year - 1) / (365 + times.dt.is_leap_year)).to_numpy()


def _interpolated(name: str, annual: Any, years: np.ndarray) -> np.ndarray:
    if not isinstance(annual, dict | pd.Series):
        raise TypeError(f"{name} must be a dict or a Series by year, not {checks.shown(annual)}")
    figures = sorted(
        (checks.whole(f"each year of {name}", year, 1, 9999), float(checks.real(name, value, 0)))
        for year, value in annual.items()
        if pd.isna(value) is not True
    )
    if not figures or len(dict(figures)) < len(figures):
        raise ValueError(f"{name} must have at least one figure, and only one for each year")
    known, values = np.array(figures).T
    if years[0] < known[0] - 1 or years[-1] > known[-1] + 2:
        raise ValueError(
            f"{name} covers {known[0]:g} to {known[-1]:g}, but the cases run from {years[0]:.1f} "
            f"to {years[-1]:.1f}; it must reach to within a year of both ends"
        )
    return np.interp(years, known + 0.5, values)


def to_fortnights(weekly: Any, *, births: Any = None, population: Any = None) -> pd.DataFrame:
    """Sum weekly cases in pairs, and add the births and the population of each fortnight.

    A fortnight has the time of its second week, and is a gap if either week is. An odd last week
    is dropped. Annual figures stand at mid-year; they are interpolated linearly, and held constant
    beyond the ends.

    Parameters
    ----------
    weekly : anything that `read_cases` takes
        Its times are dates, years and weeks, or decimal years.
    births, population : dict or Series by year, optional
        They replace any columns of those names. Births are for a whole year.

    Examples
    --------
    >>> import pandas as pd
    >>> weekly = pd.DataFrame({"year": 1950, "week": [25, 26, 27, 28], "cases": [3, 4, 0, 9]})
    >>> epi.to_fortnights(weekly, births={1950: 1461}, population={1950: 90_000}).round(2)
          time  cases  births  population
    0  1950.50    7.0    56.0     90000.0
    1  1950.54    9.0    56.0     90000.0
    """
    weeks = read_cases(weekly)
    if len(weeks) < 2:
        raise ValueError("weekly must hold at least two weeks")
    step, dated = weeks["time"].diff().mean(), weeks["time"].dtype.kind == "M"
    days = step / pd.Timedelta(days=1) if dated else step * 365.25
    if not 6.5 < days < 7.5:
        apart = f"{days:.3g} days" if dated else f"{step:.3g} years"
        raise ValueError(f"weekly must have a row for each week, but its times are {apart} apart")
    first, table = weeks.iloc[:-1:2], weeks.iloc[1::2].reset_index(drop=True)
    for name in {"cases", "births"} & set(table):
        table[name] += first[name].to_numpy()
    for name, annual, share in [("births", births, _FORTNIGHT), ("population", population, 1)]:
        if annual is not None:
            table[name] = share * _interpolated(name, annual, _in_years(table["time"]))
    return table[[name for name in ("time", "cases", "births", "population") if name in table]]
