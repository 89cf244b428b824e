"""Finding the row that names the columns, below any titles and comments."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from epilib.datasets import headings, numerals
from epilib.datasets.files import wide
from epilib.datasets.files.formats import Grid, Row, tidied
from epilib.datasets.options import Options, Undecided
from epilib.datasets.times import dates
from epilib.datasets.times.time_axis import is_time

_LONGEST_PREAMBLE = 100  # rows, besides comments


class Heading(NamedTuple):
    """The columns' names, the first rows below them, and the grid that holds the rest.

    The `roles` are empty unless the names are the usual ones.
    """

    names: list
    roles: dict[str, int]
    top: list[Row]
    grid: Grid


def is_comment(cells: list) -> bool:
    """Return whether a row begins as a comment does."""
    return isinstance(cells[0], str) and cells[0].startswith("#")


def _top(grid: Grid) -> list[Row]:
    top, left = [], _LONGEST_PREAMBLE
    for row in itertools.islice(tidied(grid.rows), 20 * _LONGEST_PREAMBLE):
        top.append(row)
        if not (left := left - (not is_comment(row[1]))):
            break
    return top


def _joined(top: list[Row]) -> list[Row]:
    """Return the rows with a heading of two, such as Cases over Male and Female, made one."""
    for k, ((label, upper), (_, lower)) in enumerate(itertools.pairwise(top[:20])):
        pairs = list(zip(upper, lower, strict=False))
        timed = any(headings.clock_role(a) and b == "" for a, b in pairs)
        spans = any(a == "" != b for a, b in pairs[1:])
        if timed and spans and not any(map(is_time, upper + lower)):
            groups: Iterable = itertools.accumulate(upper, lambda before, name: name or before)
            names = [
                f"{x} {b}".strip() if b else a for x, (a, b) in zip(groups, pairs, strict=False)
            ]
            return [*top[:k], (label, names), *top[k + 2 :]]
    return top


def _aligned(cells: list, below: list[Row], delimiter: str | None) -> list:
    """Return a heading with a name for each cell below it. R gives its row names none."""
    rows = [row for _, row in below[:20] if not is_comment(row)]
    if not (rows and delimiter):
        return cells
    if cells[0] == "#" and all(len(row) == len(cells) - 1 for row in rows):
        return cells[1:]
    if any(len(row) != len(cells) + 1 for row in rows) or all(row[-1] == "" for row in rows):
        return cells
    names = [row[0] for row in rows]
    if names != [str(k + 1) for k in range(len(rows))]:
        # An unquoted 1,234 or 1,5 in every row adds a cell too.
        split = delimiter == "," or all(re.fullmatch(r"\d{3}", row[-1]) for row in rows)
        timed = headings.clock_role(cells[0]) and not dates.is_date(rows[0][1])
        if len(set(names)) < len(names) or (timed and (split or dates.is_date(names[0]))):
            return cells
    return ["", *cells]


def _with_usual_names(grid: Grid, top: list[Row], options: Options) -> Heading | None:
    for k, (_, cells) in enumerate(top):
        if 2 * sum(bool(numerals.readings(x)) for x in cells[:40]) > min(len(cells), 40) and k > 2:
            continue
        names = _aligned(cells, top[k + 1 :], grid.delimiter)
        try:
            roles = headings.roles(names, options)
        except Undecided:
            if is_comment(cells):
                continue
            raise
        if not roles:
            continue
        # A title may hold the right words too, but it is not the last to do so above the data.
        below = [row for _, row in top[k + 1 :]]
        notes = list(
            itertools.takewhile(lambda row: is_comment(row) or not any(map(is_time, row)), below)
        )
        if any(headings.roles(row, options) for row in notes if not is_comment(row)):
            continue
        data = below[len(notes) : len(notes) + 5]
        if is_comment(cells) and not all(len(row) == len(names) for row in data):
            continue
        if options.line_list and (len(names) == 1 or grid.delimiter == " "):
            continue  # one name is enough here, so only the rows below can show the delimiter
        if not below or any(len(row) > 1 for row in data):
            return Heading(names, roles, top[k + 1 :], grid)
    bare = all(len(cells) == 2 and is_time(cells[0]) for _, cells in top)
    if top and bare and not options.columns and numerals.readings(top[0][1][1]):
        return Heading(["time", "cases"], {"time": 0, "cases": 1}, top, grid)
    return None


def _by_shape(grid: Grid, top: list[Row]) -> Iterator[tuple[int, Heading]]:
    """Yield each row that could be the heading, and how many figures stand under its names."""
    figures = [
        [] if is_comment(cells) else [is_time(cell) for cell in cells[:300]] for _, cells in top
    ]
    data = 0
    for k, (_, cells) in enumerate(top):
        after = next((sum(row) for row in figures[k + 1 :] if any(row)), 0)
        if 2 * sum(figures[k]) >= after and any(figures[k]) and (data > 2 or not wide.times(cells)):
            data += 1
            continue
        names = _aligned(cells, top[k + 1 :], grid.delimiter)
        named = [name != "" for name in names]
        count = sum(
            sum(itertools.compress(row, named))
            for row, (_, below) in zip(figures[k + 1 :], top[k + 1 :], strict=True)
            if len(below) == len(names) or (len(below) > 1 and not any(below[len(names) :]))
        )
        yield count * (2 - is_comment(cells)), Heading(names, {}, top[k + 1 :], grid)


def find(grids: Iterable[Grid], options: Options) -> Heading:
    """Return the heading that has the usual names or, failing that, the likeliest."""
    found, others, unreadable = [], [], []
    for grid in grids:
        try:
            top = _top(grid)
        except ValueError as error:  # perhaps only with this delimiter
            unreadable.append(error)
            continue
        chosen = options.columns.get("cases")
        if not (chosen and any(headings.places(chosen, cells) for _, cells in top[:20])):
            top = _joined(top)
        others.append((grid, top))
        if heading := _with_usual_names(grid, top, options):
            found.append(heading)
            if grid.sheet is None:
                break
    if not found and unreadable:
        raise unreadable[0]
    if not found:
        ranked = [[*_by_shape(grid, top)][::-1] for grid, top in others]
        best = [max(rows, key=lambda row: row[0]) for rows in ranked if rows]
        best.sort(key=lambda row: -row[0])
        found = [heading for count, heading in best if count > 2 and heading.grid.sheet]
        found = found or [heading for count, heading in best[:1] if count]
    if not found:
        raise ValueError("no row names the columns; add one, such as 'date,cases', above the data")
    if len(sheets := [heading.grid.sheet for heading in found]) > 1:
        held = "cases" if found[0].roles else "tables"
        raise Undecided(
            f"the sheets {sheets} all hold {held}; choose one with sheet=", sheet=sheets[0]
        )
    return found[0]
