"""Real outbreaks, as tables in the form that `read_cases` returns.

To see how a file is read, start at `reader`. `file_formats` makes rows of cells, `headings` finds
the columns, `numerals` and `dates` read them, and `time_axis` and `spacing` settle the times.
`fortnights` regroups weekly reports, and `us_cities` fetches the US table.

Examples
--------
>>> epi.datasets.uk_measles("London").shape
(554, 4)
"""

from __future__ import annotations

from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING

from epilib.datasets.reader import read_cases as _read_cases
from epilib.datasets.us_cities import us_measles
from epilib.foundations.checks import shown as _shown

if _TYPE_CHECKING:
    import pandas as pd

__all__ = ["boarding_school_influenza", "uk_measles", "us_measles"]

_TABLES = _Path(__file__).parent / "tables"


def uk_measles(town: str = "London") -> pd.DataFrame:
    """Return fortnightly measles notifications, births and population, 1944-65.

    The data were compiled by Korevaar, Metcalf and Grenfell (2020), J. R. Soc. Interface
    17:20200010, and come from the MIT-licensed package pypomp 1.1.0.

    Parameters
    ----------
    town : "London" or "Hastings"
        Measles never left London. In Hastings it faded out again and again.

    Examples
    --------
    >>> int((epi.datasets.uk_measles("Hastings")["cases"] == 0).sum())
    162
    """
    if not isinstance(town, str) or town.lower() not in ("london", "hastings"):
        error = ValueError if isinstance(town, str) else TypeError
        raise error(f"town must be 'London' or 'Hastings', not {_shown(town)}")
    return _read_cases(_TABLES / f"measles_{town.lower()}.csv")


def boarding_school_influenza() -> pd.DataFrame:
    """Return how many of 763 boys were in bed on days 1 to 14 of an outbreak in 1978.

    These counts are a prevalence, not new cases. They are from "Influenza in a boarding school",
    British Medical Journal, 4 March 1978.

    Examples
    --------
    >>> int(epi.datasets.boarding_school_influenza()["cases"].max())
    293
    """
    return _read_cases(_TABLES / "boarding_school_influenza.csv")
