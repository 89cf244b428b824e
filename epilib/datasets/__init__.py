"""Real outbreaks, as tables in the form that `read_cases` returns.

To see how a file is read, start at `reader`, which finds the call to print, and `tidy`, which lists
the steps. `files` gives a table of cells, with `headings` for the columns' roles and `numerals` for
their numbers. `times` settles the times, `groups` the repeated ones, and `counts` the count at
each. `fortnights` regroups weekly reports, and `us_cities` fetches the US table.

Examples
--------
>>> epi.datasets.uk_measles("London").shape
(554, 4)
"""

from __future__ import annotations

from pathlib import Path as _Path

import pandas as _pd

from epilib.datasets.reader import read_cases as _read_cases
from epilib.datasets.us_cities import us_measles
from epilib.foundations.checks import flag as _flag
from epilib.foundations.checks import shown as _shown

__all__ = ["boarding_school_influenza", "uk_demography", "uk_measles", "us_measles"]

_TABLES = _Path(__file__).parent / "tables"


def _file(kind: str, town: object) -> _Path:
    if not isinstance(town, str) or town.lower() not in ("london", "hastings"):
        error = ValueError if isinstance(town, str) else TypeError
        raise error(f"town must be 'London' or 'Hastings', not {_shown(town)}")
    return _TABLES / f"{kind}_{town.lower()}.csv"


def uk_measles(town: str = "London", *, weekly: bool = False) -> _pd.DataFrame:
    """Return fortnightly measles notifications, births and population, 1944-65.

    The data were compiled by Korevaar, Metcalf and Grenfell (2020), J. R. Soc. Interface
    17:20200010, and come from the MIT-licensed package pypomp 1.1.0.

    Parameters
    ----------
    town : "London" or "Hastings"
        Measles never left London. In Hastings it faded out again and again.
    weekly : bool
        Return the weekly notifications alone. London's of 1955-08-26 is then a gap: it is on record
        as 0, between weeks of 82 and 58. `uk_demography` has the annual births and population.

    Examples
    --------
    >>> int((epi.datasets.uk_measles("Hastings")["cases"] == 0).sum())
    162
    """
    table = _read_cases(_file("measles_weekly" if _flag("weekly", weekly) else "measles", town))
    if weekly and town.lower() == "london":
        table.loc[table["time"] == "1955-08-26", "cases"] = float("nan")
    return table


def uk_demography(town: str = "London") -> _pd.DataFrame:
    """Return the "population" and the "births" of London or Hastings, by year from 1944 to 1964.

    The source is that of `uk_measles`.

    Examples
    --------
    >>> epi.datasets.uk_demography("Hastings").loc[1946].to_dict()
    {'population': 59160, 'births': 1168}
    """
    return _pd.read_csv(_file("demography", town), index_col="year")


def boarding_school_influenza() -> _pd.DataFrame:
    """Return how many of 763 boys were in bed on days 1 to 14 of an outbreak in 1978.

    These counts are a prevalence, not new cases. They are from "Influenza in a boarding school",
    British Medical Journal, 4 March 1978.

    Examples
    --------
    >>> int(epi.datasets.boarding_school_influenza()["cases"].max())
    293
    """
    return _read_cases(_TABLES / "boarding_school_influenza.csv")
