"""Reading a table of cases from a file as people really save it."""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets import headings, numerals, spacing, time_axis
from epilib.datasets.file_formats import MOST_ROWS, Grid, Row, grids
from epilib.datasets.numerals import Column
from epilib.foundations import checks

_COUNTS = ("cases", "births", "population")
_LONGEST_PREAMBLE = 100  # rows
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b", re.I)


def _heading(
    grid: Grid, chosen: dict[str, str], kept: list[str], seen: list
) -> tuple[list, dict, Iterator] | None:
    """Return the names, the place of each role, and the rows that follow."""
    top = list(itertools.islice(grid.rows, _LONGEST_PREAMBLE))
    for k, (_, cells) in enumerate(top):
        seen.append(cells if not any(map(time_axis.is_time, cells)) else [])
        roles = headings.roles(cells, chosen, kept)
        if not roles:
            continue
        # A title may hold the right words too, but it is not the last to do so above the data.
        below = [row for _, row in top[k + 1 :]]
        notes = list(itertools.takewhile(lambda row: not any(map(time_axis.is_time, row)), below))
        if any(headings.roles(row, chosen, kept) for row in notes):
            continue
        if not below or any(len(row) > 1 for row in below[len(notes) : len(notes) + 5]):
            return cells, roles, itertools.chain(top[k + 1 :], grid.rows)
    bare = all(len(cells) == 2 and time_axis.is_time(cells[0]) for _, cells in top)
    if top and bare and not chosen and numerals.readings(top[0][1][1]):
        return ["time", "cases"], {"time": 0, "cases": 1}, itertools.chain(top, grid.rows)
    return None


def _table(
    candidates: Iterator[Grid], chosen: dict[str, str], kept: list[str]
) -> tuple[Grid, list, dict, Iterator]:
    found, seen = [], []  # type: list[tuple], list[list]
    for grid in candidates:
        if table := _heading(grid, chosen, kept, seen):
            found.append((grid, *table))
            if grid.sheet is None:
                break
    if len(found) > 1:
        sheets = [grid.sheet for grid, *_ in found]
        raise ValueError(f"the sheets {sheets} all hold cases; choose, as in sheet={sheets[0]!r}")
    if not found:
        names = [
            str(x)[:30] for x in max(seen, key=lambda row: sum(map(bool, row)), default=[]) if x
        ]
        wanted = f"the columns {list(chosen.values())}, with " if chosen else ""
        raise ValueError(
            f"no row names {wanted}a time and a count of cases"
            + (f"; the likeliest has {names[:12]}" if names else "")
            + ". Say which columns to use, as in columns={'time': 'onset', 'cases': 'measles'}"
        )
    return found[0]


def _records(
    rows: Iterator[Row], names: list, roles: dict[str, int], delimiter: str | None
) -> list[Row]:
    """Return the rows of data, without notes, totals, units and repeats of the heading."""
    clock, records = [i for role, i in roles.items() if role not in _COUNTS], []
    width = max(i for i, name in enumerate(names) if name != "") + 1
    listed = list(rows)
    numbered = all(
        len(c) == len(names) + 1 and c[0] == str(k) for k, (_, c) in enumerate(listed, 1)
    )
    for label, cells in listed:
        cells = cells[1:] if numbered else cells  # R gives its row names no heading
        short, text = len(cells) < width, delimiter is not None
        cells += [""] * (width - len(cells))
        timed = [time_axis.is_time(cells[i]) for i in clock]
        lead = str(next(cell for cell in [*cells, "#"] if cell != ""))
        if not all(timed) and (_SUMMARY.match(lead) or lead.startswith("#")):
            continue
        if not (
            any(timed) or numerals.readings(cells[roles["cases"]]) or re.match(r"\d+\W*$", lead)
        ):
            continue
        if short and delimiter == " " and width > 2:
            raise ValueError(f"row {label} lacks a cell, and spaces cannot show which; write NA")
        if text and any(cell != "" for cell in cells[len(names) :]):
            raise ValueError(
                f"row {label} has {len(cells)} cells under {len(names)} names; a number that "
                "holds the delimiter, such as 1,234, needs quotation marks"
            )
        if any(
            "\n" in cell and cell.count("\n") > 1 and re.search(r"\n\d.*\n\d", cell)
            for cell in cells
            if text
        ):
            raise ValueError(f"row {label} swallows the rows below: is a quotation mark left open?")
        records.append((label, cells))
    if not records:
        raise ValueError("the table has names for its columns, but no rows of data")
    return records


def _is_clean(source: Any) -> bool:
    """Return whether a table is already as `read_cases` would leave it, as those of fits are."""
    if not isinstance(source, pd.DataFrame) or not 0 < len(source) <= MOST_ROWS:
        return False
    names = [name for name in ("time", *_COUNTS) if name in source]
    if list(source.columns) != names or names[:2] != ["time", "cases"]:
        return False
    times, *counts = (source[name].to_numpy() for name in names)
    if times.dtype not in ("M8[s]", float) or any(column.dtype != float for column in counts):
        return False
    lowest = [np.fmin.reduce(column) for column in counts]
    sound = all(
        low > 0 or (low == 0 and name != "population")
        for name, low in zip(names[1:], lowest, strict=True)
    )
    rising = np.isfinite(times).all() and (times[1:] > times[:-1]).all()
    return sound and rising and not np.isinf(counts).any() and spacing.is_even(times)


def read_cases(
    source: Any,
    *,
    columns: dict[str, str] | None = None,
    keep: Any = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read counts of cases at evenly spaced times, from CSV, TSV, xlsx or a DataFrame.

    Delimiters, encodings, title rows and the spelling of numbers and dates are worked out from the
    file. What cannot be is refused, with its row and the option that settles it. The limit is
    20 MB and 200,000 rows.

    Parameters
    ----------
    source : path, open file, DataFrame or Series
    columns : dict, optional
        Names that are not the usual ones, as in ``{"cases": "measles"}``. The keys are "time",
        "cases", "births", "population", "year", "week", "fortnight" and "month".
    keep : list of names, optional
        Further columns of numbers, such as a series of deaths or a covariate.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    decimal : "." or ",", optional
    encoding : str, optional
    sheet : str, optional
        The name of a worksheet, if several hold cases.

    Returns
    -------
    pandas.DataFrame
        "time" and "cases", and "births" and "population" if they are there; then those to `keep`.
        The oldest row is first. Dates stay dates and numbers stay numbers. A year and a week become
        the decimal year at the week's end. A missing count is NaN, never 0.

    Examples
    --------
    >>> import io
    >>> text = "Measles\nDate;Cases\n28.01.1944;1.271\n21.01.1944;\n14.01.1944;180"
    >>> epi.read_cases(io.StringIO(text))
            time   cases
    0 1944-01-14   180.0
    1 1944-01-21     NaN
    2 1944-01-28  1271.0
    """
    chosen = headings.checked_choices(columns)
    day_first = None if day_first is None else checks.flag("day_first", day_first)
    for name, value in {"decimal": decimal, "encoding": encoding, "sheet": sheet}.items():
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be text or None, not {checks.shown(value)}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    return read_table(
        source,
        chosen,
        headings.checked_keep(keep),
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )[0]


def read_table(
    source: Any,
    chosen: dict[str, str],
    keep: list[str],
    if_there: Collection[str] = (),
    *,
    day_first: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    sheet: Any = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Do as `read_cases` does, on checked options; also return the names of the columns left out.

    Columns named exactly as one in `if_there` are kept too.
    """
    if not (chosen or keep) and _is_clean(source):
        return source.reset_index(drop=True), []
    further = [name for name in keep if name not in ("time", *_COUNTS)]
    grid, names, roles, rows = _table(grids(source, encoding, sheet), chosen, further)
    spare = [str(name) for i, name in enumerate(names) if i not in roles.values()]
    further += [name for name in spare if name in set(if_there) - {"time", *_COUNTS, *further}]
    places = {
        name: headings.place_of(name, names)
        for name in [*further, *keep]
        if name in further or name not in ("time", *roles)
    }
    records = _records(rows, names, roles, grid.delimiter)
    labels = [label for label, _ in records]
    found, kept = (
        {
            x: Column(str(names[i]), labels, [cells[i] for _, cells in records])
            for x, i in where.items()
        }
        for where in (roles, places)
    )
    evident = numerals.evident_marks(cell for column in found.values() for cell in column.cells)

    def numbers(column: Column, whole: bool = False) -> np.ndarray:
        return numerals.values(column, decimal, evident, grid.delimiter, whole)

    clock = {role: column for role, column in found.items() if role not in _COUNTS}
    times, quoted = time_axis.times(clock, numbers, day_first)
    table = {"time": times}
    for role in (role for role in _COUNTS if role in found):
        counts = numbers(found[role], whole=True)
        if (wrong := counts <= 0 if role == "population" else counts < 0).any():
            problem = "is negative" if counts[wrong.argmax()] else "is zero"
            raise found[role].fault(
                int(wrong.argmax()), f"{problem}; correct it, or leave it empty"
            )
        if not np.isnan(counts).all():
            table[role] = counts + 0.0
        elif role == "cases":
            raise ValueError(f"the column {found[role].name!r} holds no counts")
    marks = numerals.evident_marks(cell for column in kept.values() for cell in column.cells)
    evident = evident or marks
    table |= {name: numbers(column) for name, column in kept.items()}
    order, used = spacing.ordering(times, quoted), {*roles.values(), *places.values()}
    left_out = [str(name) for i, name in enumerate(names) if i not in used]
    return pd.DataFrame({role: values[order] for role, values in table.items()}), left_out
