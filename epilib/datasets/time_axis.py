"""The time of each row: from a date, a number, or a year and a part of it."""

import re
from collections.abc import Callable

import numpy as np

from epilib.datasets import dates, numerals
from epilib.datasets.headings import PARTS_OF_A_YEAR, plain
from epilib.datasets.numerals import Column

Numbers = Callable[[Column], np.ndarray]

_YEAR_AND_WEEK = re.compile(
    r"(\d{4})(?:[-/_ ]?(?:w|wk|week|kw) ?|[-/_ ]?(?=\d\d$)|[-/_ ])(\d\d?)", re.I
)
_NUMBERED = re.compile(r"^(day|week|wk|w|d) ?(?=\d+$)", re.I)
_SPREADSHEET_DAY_0 = np.datetime64("1899-12-30", "s")


def is_time(cell: object) -> bool:
    """Return whether a cell could be a time, or a part of one."""
    if numerals.readings(cell) or dates.is_date(cell):
        return True
    return isinstance(cell, str) and bool(_YEAR_AND_WEEK.fullmatch(cell) or _NUMBERED.match(cell))


def _complete(column: Column, numbers: Numbers) -> np.ndarray:
    cells = [_NUMBERED.sub("", x) if isinstance(x, str) else x for x in column.cells]
    values = numbers(column._replace(cells=cells))
    if np.isnan(values).any():
        raise column.fault(int(np.isnan(values).argmax()), "leaves the row without a time")
    return values


def _in_range(column: Column, values: np.ndarray, low: int, high: int, kind: str) -> np.ndarray:
    if (wrong := (values < low) | (values > high) | (values % 1 != 0)).any():
        raise column.fault(int(wrong.argmax()), f"is not a {kind} from {low} to {high}")
    return values


def _decimal_years(years: np.ndarray, parts: np.ndarray, kind: str, column: Column) -> np.ndarray:
    """Return the end of each week, fortnight or month, as a decimal year.

    Week 53 exists in the years whose rows have it, since calendars of weeks disagree on which do.
    """
    usual = PARTS_OF_A_YEAR[kind]
    _in_range(column, parts, 1, usual + (kind != "month"), kind)
    return years + parts / (usual + np.isin(years, years[parts > usual]))


def _from_calendar(columns: dict[str, Column], numbers: Numbers) -> tuple[np.ndarray, Column]:
    kind = next(kind for kind in PARTS_OF_A_YEAR if kind in columns)
    year, part = columns["year"], columns[kind]
    years = list(year.cells)
    for i in range(1, len(years)):  # as merged cells leave them
        years[i] = years[i - 1] if years[i] == "" else years[i]
    whole_years = _in_range(year, _complete(year._replace(cells=years), numbers), 1, 9999, "year")
    named = [(kind == "month" and dates.month_named(str(x))) or x for x in part.cells]
    parts = _complete(part._replace(cells=named), numbers)
    fields = [whole_years, parts, *(_complete(columns[x], numbers) for x in columns if x == "time")]
    if "time" in columns:
        written = [f"{y:04g}-{m:g}-{d:g}" for y, m, d in zip(*fields, strict=True)]
        joined = Column("year, month and day", year.rows, written)
        return dates.dates(joined, None), joined
    written = [f"{y:g} {kind} {x:g}" for y, x in zip(*fields, strict=True)]
    joined = Column(f"{year.name} and {part.name}", year.rows, written)
    return _decimal_years(whole_years, parts, kind, part), joined


def times(
    columns: dict[str, Column], numbers: Numbers, day_first: bool | None
) -> tuple[np.ndarray, Column]:
    """Return the times as dates or numbers, and the column to quote in a message about them."""
    for kind in set(columns) & set(PARTS_OF_A_YEAR):
        first = columns[kind].cells[0]
        if dates.is_date(first) or _YEAR_AND_WEEK.fullmatch(str(first)):  # it has its own year
            columns = {kind: columns[kind]}
    if len(columns) > 1:
        return _from_calendar(columns, numbers)
    (column,) = columns.values()
    name = plain(column.name)
    texts = [f"{x:.15g}" if isinstance(x, int | float) else str(x) for x in column.cells]
    weeks = [_YEAR_AND_WEEK.fullmatch(text) for text in texts]
    if weeks[0] and ("w" in texts[0].lower() or "week" in name or name == "wk"):
        if None in weeks:
            raise column.fault(weeks.index(None), "is not a year and a week, as the first is")
        years, parts = np.array([week.groups() for week in weeks if week], float).T
        return _decimal_years(years, parts, "week", column), column
    if re.search("date|month", name) and all(re.fullmatch(r"[12]\d{3}[01]\d", x) for x in texts):
        return dates.dates(column._replace(cells=[f"{x[:4]}-{x[4:]}" for x in texts]), None), column
    if all(re.fullmatch(r"(1[6-9]|2[01])\d\d[01]\d[0-3]\d", text) for text in texts):
        return dates.dates(column._replace(cells=texts), None), column
    if 2 * sum(dates.is_date(x) and not numerals.readings(x) for x in column.cells) >= len(texts):
        return dates.dates(column, day_first), column
    values = _complete(column, numbers)
    # A spreadsheet writes a date that has lost its format as a count of days.
    if "date" in name and values.min() > 3_000 and values.max() < 80_000:
        return _SPREADSHEET_DAY_0 + (values * 86_400).round().astype("m8[s]"), column
    return values, column
