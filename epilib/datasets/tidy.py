"""From the cells of a file to the table of cases, one step after another."""

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from epilib.datasets import counts, groups, headings, numerals
from epilib.datasets.files import layout, unusual_columns
from epilib.datasets.files.source import Source
from epilib.datasets.numerals import Cells, Column
from epilib.datasets.options import CLOCK, COUNTS, Notes, Options, Undecided, listed
from epilib.datasets.times import regular, time_axis
from epilib.datasets.times.time_axis import Axis

Numbers = Callable[..., np.ndarray]


class Reading(NamedTuple):
    """A table of cases, the notes on it, and the names of the columns that were left out."""

    table: pd.DataFrame
    notes: Notes
    left_out: list[str]


def _require_one_date(table: Cells, options: Options) -> None:
    """Refuse to choose among a person's dates, unless the choice is the onset or the plain date."""
    dated, taken = unusual_columns.dated(table.names, table.rows), table.roles.get("time")
    if len(dated) > 1 and taken in dated and "time" not in options.columns:
        names, name = [str(table.names[i]) for i in dated], headings.plain(table.names[taken])
        if name != "date" and "onset" not in name:
            cause = f"each person has the dates {listed(map(repr, names))}; choose one"
            raise Undecided(cause, columns={"time": names[0]})


def _doubt_counts(table: Cells, notes: Notes) -> None:
    """Question a line list that has a column of counts, as a table of groups does."""
    for i, name in enumerate(table.names):
        if headings.plain(name) in set(headings.USUAL["cases"]) - {"case"}:
            figures = {x for x in map(numerals.text, table.column(i).cells) if x.isdecimal()}
            if figures - {"1"}:
                cause = f"each row was counted as one person, though {name!r} seems to count them"
                notes.append(Undecided(cause, line_list=None, sum_over=True))


def _with_times(table: Cells, options: Options, notes: Notes) -> Cells:
    """Return the table without the rows whose time is unknown, where that is allowed."""
    place = [i for role, i in table.roles.items() if role in CLOCK and role != "year"][-1:]
    column = table.column((place or [table.roles["year"]])[0])
    texts, missing = list(map(numerals.text, column.cells)), set(options.na_values)
    unknown = [x in missing or bool(options.line_list and numerals.is_gap(x)) for x in texts]
    words = {x for x in set(texts) - missing if not any(map(str.isdigit, x))}
    words = {x for x in words if not (options.line_list and numerals.is_gap(x))}
    if 0 < len(words) <= 3 and any(map(time_axis.is_time, set(texts) - words)):
        raise column.fault(
            next(i for i, x in enumerate(texts) if x in words),
            "leaves the row without a time. Correct it, or leave such rows out",
            na_values=options.na_values + sorted(words),
        )
    if all(unknown):
        raise ValueError(f"the column {column.name!r} holds no times")
    if any(unknown):
        rows = listed(itertools.compress(column.rows, unknown), 3)
        notes.append(
            f"left out {sum(unknown):,} of the {len(unknown):,} rows, which have no time in "
            f"{column.name!r}: {'row' if sum(unknown) == 1 else 'rows'} {rows}"
        )
    return table.only(not x for x in unknown) if any(unknown) else table


def _axis(
    table: Cells, options: Options, notes: Notes, numbers: Numbers, codes: np.ndarray
) -> Axis:
    try:
        return time_axis.Clock(table, options, notes, numbers, codes).axis()
    except Undecided:
        raise
    except ValueError as error:
        dated = set(unusual_columns.dated(table.names, table.rows))
        if "time" in options.columns or not dated or dated & set(table.roles.values()):
            raise
        raise Undecided(str(error), columns={"time": str(table.names[min(dated)])}) from None


def _demography(role: str, column: Column, numbers: Numbers, options: Options) -> np.ndarray:
    try:
        values = numbers(column, whole=True)
        if (wrong := values <= 0 if role == "population" else values < 0).any():
            problem = "is negative" if values[wrong.argmax()] else "is zero"
            raise column.fault(int(wrong.argmax()), f"{problem}; correct it, or leave it empty")
    except ValueError as error:
        if isinstance(error, Undecided) or role in options.columns:
            raise
        raise Undecided(f"{error}. Or do without that column", columns={role: None}) from None
    return values


def _kept(table: Cells, options: Options, if_there: Collection[str]) -> dict[str, int]:
    further = [name for name in options.keep if name not in ("time", *COUNTS)]
    spare = [str(name) for i, name in enumerate(table.names) if i not in table.roles.values()]
    further += [name for name in spare if name in set(if_there) - {"time", *COUNTS, *further}]
    return {
        name: headings.place_of(name, table.names)
        for name in [*further, *options.keep]
        if name in further or name not in ("time", *table.roles)
    }


def read(source: Source, options: Options, if_there: Collection[str] = ()) -> Reading:
    """Return the table of cases. Columns named exactly as one in `if_there` are kept too."""
    notes: Notes = []
    table = layout.read(source, options)
    if not table.roles:
        cause = f"the times run across the columns, and repeat in {len(table.rows):,} rows"
        raise groups.choice(table, np.zeros(len(table.rows)), cause, options)
    if options.line_list:
        _require_one_date(table, options)
        _doubt_counts(table, notes)
    table = _with_times(table, options, notes)
    kept, roles = _kept(table, options, if_there), table.roles
    evident = numerals.evident_marks(cells[i] for _, cells in table.rows for i in roles.values())

    def numbers(column: Column, whole: bool = False) -> np.ndarray:
        return numerals.values(column, table, options, evident, whole)

    codes = groups.codes(table, options)
    axis = _axis(table, options, notes, numbers, codes)
    if options.line_list:
        times, slots = regular.of_people(axis, options, notes)
        people = np.bincount(slots).astype(float)
        people[people == 0] = np.nan if options.absent == "gap" else 0
        return Reading(pd.DataFrame({"time": times, "cases": people}), notes, [])
    axis = regular.by_day(axis, notes)
    axis = axis if options.sum_over else regular.put_right(axis, options, notes)
    if not (wanted := groups.distinct(table, axis, codes, options, notes)).all():
        table, codes = table.only(wanted), codes[wanted]
        column = Column(
            axis.column.name, *([*itertools.compress(x, wanted)] for x in axis.column[1:])
        )
        axis = axis._replace(times=axis.times[wanted], column=column)
    groups.doubt_joined(table, options, notes)
    times, slots = regular.grid(axis, options, notes)
    found = {role: table.column(roles[role]) for role in COUNTS if role in roles}
    raw = {"cases": numbers(found["cases"], whole=True)}
    raw |= {x: _demography(x, found[x], numbers, options) for x in COUNTS[1:] if x in found}
    further = {name: table.column(i) for name, i in kept.items()}
    evident = evident or numerals.evident_marks(
        x for column in further.values() for x in column.cells
    )
    raw |= {name: numbers(column, headings.says_count(name)) for name, column in further.items()}
    groups.require_no_total(table, raw["cases"], slots, options)
    rows = counts.Rows(times, slots, codes, axis.listed, options, notes)
    rows.require_whole_groups()
    used = {*roles.values(), *kept.values()}
    left_out = [str(name) for i, name in enumerate(table.names) if i not in used]
    return Reading(
        pd.DataFrame({"time": times} | rows.series(found | further, raw)), notes, left_out
    )
