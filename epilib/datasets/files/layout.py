"""The table that a file holds: its columns, their roles, and the rows of data that are wanted."""

import itertools
import re
from collections.abc import Iterable

from epilib.datasets import headings, numerals
from epilib.datasets.files import formats, heading_row, selection, unusual_columns, wide
from epilib.datasets.files.formats import Row
from epilib.datasets.files.heading_row import Heading
from epilib.datasets.files.source import Source, TooLarge
from epilib.datasets.numerals import Cells
from epilib.datasets.options import CLOCK, PARTS_OF_A_YEAR, Options, Undecided, is_many
from epilib.datasets.times import dates, time_axis

_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b", re.I)


def _require_named(names: list, options: Options) -> None:
    for name, value in options.where.items():
        if headings.places(name, names):
            continue
        others = {key: x for key, x in options.where.items() if key != name}
        if not is_many(value) and headings.places(str(value), names):
            cause = f"{value!r} is not a value in a column, but has a column of its own"
            raise Undecided(cause, columns={"cases": str(value)}, where=others)
        cause, close = headings.unknown(name, names)
        raise Undecided(cause, where=others | {close: value}) if close else ValueError(cause)


def _wanted(source: Source, heading: Heading, options: Options, is_wide: bool) -> list[Row]:
    """Return the rows below the heading that `where` keeps."""
    grid, first = heading.grid, heading.top[0][0] if heading.top else None
    key = (*grid[1:], first, len(heading.top), repr(options.where))
    if key not in source.parsed:
        rows: Iterable[Row] = itertools.chain(heading.top, grid.rows)
        merged = selection.merged_columns(heading.top, is_wide)
        if merged := [i for i in merged if i not in heading.roles.values()]:
            rows = selection.filled_down(rows, merged)
        if options.where:
            _require_named(heading.names, options)
            guessed = grid.encoding == "cp1252" and not options.encoding
            rows = selection.selected(rows, heading.names, options, guessed)
        source.parsed[key] = list(formats.tidied(rows))
    return source.parsed[key]


def _is_data(cells: list, names: list, clock: list[int], counts: Iterable[int] | None) -> bool:
    """Return whether a row is other than a note, a total, units or a repeat of the heading."""
    timed = [time_axis.is_time(cells[i]) for i in clock]
    lead = str(next(cell for cell in [*cells, "#"] if cell != ""))
    if lead.startswith("#") and not (timed and all(timed) and 0 not in clock):
        return False
    if _SUMMARY.match(lead) and timed and not all(timed):
        return False
    if counts is None:  # a person may lack a date
        return any(timed) or (len(cells) - cells.count("") > 1 and cells[: len(names)] != names)
    figures = any(numerals.readings(cells[i]) for i in counts)
    return any(timed) or figures or bool(re.match(r"\d+\W*$", lead))


def _records(
    rows: list[Row], heading: Heading, clock: list[int], counts: Iterable[int] | None
) -> list[Row]:
    names, delimiter, records = heading.names, heading.grid.delimiter, []
    width = max(i for i, name in enumerate(names) if name != "") + 1
    for label, given in rows:
        cells = given + [""] * (len(names) - len(given))
        if not _is_data(cells, names, clock, counts):
            continue
        if len(given) < width and delimiter == " " and width > 2:
            raise ValueError(f"row {label} lacks a cell, and spaces cannot show which; write NA")
        if delimiter and any(cell != "" for cell in cells[len(names) :]):
            raise ValueError(
                f"row {label} has {len(cells)} cells under {len(names)} names; a number that "
                "holds the delimiter, such as 1,234, needs quotation marks"
            )
        records.append((label, cells))
    if not records:
        raise ValueError("the table has names for its columns, but no rows of data")
    return records


def _from_wide(source: Source, heading: Heading, options: Options) -> Cells | None:
    names = heading.names
    if heading.roles or not (found := wide.times(names)):
        return None
    kind, across = found
    if not (roles := wide.roles(names, kind, across, heading.top)):
        return None
    rows = _wanted(source, heading, options, is_wide=True)
    rows = [row for row in rows if row[1][: len(names)] != names]
    others = [i for i in range(len(names)) if i not in across]
    down = [others[j] for role, j in roles.items() if role in CLOCK and j < len(others)]
    rows = _records(rows, heading, down, across)
    if len(rows) > 1 and not (down or options.sum_over):
        labels = [(label, [cells[i] for i in others]) for label, cells in rows]
        return Cells([names[i] for i in others], labels, {})
    if len(rows) * len(across) > wide.MOST_COUNTS:
        raise TooLarge
    roles = {role: j for role, j in roles.items() if options.columns.get(role, "") is not None}
    title = next(role for role, j in roles.items() if j == len(others))
    names, rows = wide.melted(names, across, rows, "date" if kind == "date" else title)
    return Cells(names, rows, roles, heading.grid.delimiter, heading.grid.sheet, is_wide=True)


def _amended(roles: dict[str, int], names: list, rows: list[Row], options: Options) -> dict:
    """Return the roles, with those that only the rows or the options can show to be better."""
    roles, clock = dict(roles), [role for role in roles if role in CLOCK]
    named = headings.clock_places(names)
    first = [str(cells[roles[clock[0]]]) for _, cells in rows[:1000] if len(cells) == len(names)]
    if clock == ["year"] and len(set(first)) < len(first):
        roles |= {part: named[part] for part in [x for x in PARTS_OF_A_YEAR if x in named][:1]}
    elif clock == ["time"] and names[roles["time"]] == "" and "time" not in options.columns:
        # Row numbers would run on through every region of a long table.
        for i in [] if any(map(dates.is_date, first)) else unusual_columns.dated(names, rows)[:1]:
            written = [str(cells[i]) for _, cells in rows if cells[i] != ""]
            if len(set(written)) < len(written):
                roles["time"] = i
    if options.cumulative is True and "cases" not in options.columns:
        roles |= headings.running_total(names, options)
    return roles


def read(source: Source, options: Options) -> Cells:
    """Return the cells of the table of cases in a source.

    Of a wide table with several rows to choose from, only the labels come back, with no roles.
    """
    heading = heading_row.find(formats.grids(source, options.encoding, options.sheet), options)
    if cells := _from_wide(source, heading, options):
        return cells
    names, rows = heading.names, _wanted(source, heading, options, is_wide=False)
    whole = [(k, cells + [""] * (len(names) - len(cells))) for k, cells in rows[:5000]]
    roles = heading.roles or unusual_columns.roles(names, whole, options)
    roles = _amended(roles, names, whole, options)
    clock = [i for role, i in roles.items() if role in CLOCK]
    rows = _records(rows, heading, clock, None if options.line_list else [roles["cases"]])
    return Cells(names, rows, roles, heading.grid.delimiter, heading.grid.sheet)
