"""Columns without the usual names: those that cannot be mistaken, or else the likeliest."""

import difflib
import re
from collections.abc import Callable

from epilib.datasets import headings, numerals
from epilib.datasets.files.formats import Row
from epilib.datasets.options import CLOCK, PARTS_OF_A_YEAR, Options, Undecided
from epilib.datasets.times import dates, time_axis

LINE_LIST = (
    "This seems to be a line list, with a row for each person, who can be counted by 'day' or by "
    "'week'"
)
_NOT_OF_THE_CASE = re.compile(r"birth|dob|born|updat|creat|modif|load|extract|asof|retriev|version")
_OF_A_PERSON = re.compile(r"\b(id|age|sex|gender|outcome|patient|^name|onset|edad|sexo)\b")
_AN_IDENTITY = re.compile(
    r"\b(u?id|code|fips|iso\d?|lat\w*|long?(itude)?|age|index|pop\w*|(case|row) (no|num\w*))\b"
)
_A_COUNT = re.compile(
    r"cas[eoi]|\bcas\b|count\b|confirm|positi|f[aä]ll|infe[ck]|incid|\bin[cf]\b|\bili"
)
_ANY_COUNT = re.compile(r"^(n|num|value|freq\w*|total|number\b.*|anzahl)$|death|admi")


def _columns(names: list, rows: list[Row]) -> dict[int, list]:
    """Return the filled cells of each column, from rows spread through the table."""
    spread = [cells for _, cells in rows[:: len(rows) // 200 + 1]]
    return {
        i: [row[i] for row in spread if i < len(row) and not numerals.is_gap(row[i])]
        for i in range(len(names))
    }


def _mostly(test: Callable, cells: list) -> bool:
    return bool(cells) and sum(map(bool, map(test, cells))) >= 0.8 * len(cells)


def _is_dated(cell: object) -> bool:
    text = numerals.text(cell)
    if numerals.readings(cell):
        return bool(re.fullmatch(r"(1[89]|2[01])\d\d([0-5]\d|[01]\d[0-3]\d)", text))
    return dates.is_date(cell) or bool(time_axis.YEAR_AND_WEEK.fullmatch(text))


def dated(names: list, rows: list[Row]) -> list[int]:
    """Return the columns of dates, or of years and weeks; the likeliest to be the time first."""
    columns = _columns(names, rows)

    def rank(i: int) -> tuple:
        name = headings.plain(names[i])
        return "onset" not in name, "end" not in name, -round(len(columns[i]), -1), i

    found = [
        i
        for i, cells in columns.items()
        if _mostly(_is_dated, cells)
        and len(set(map(str, cells))) > (len(cells) > 1)
        and not all(map(time_axis.is_season, cells))
        and not _NOT_OF_THE_CASE.search(headings.plain(names[i]))
        and not _AN_IDENTITY.search(" ".join(headings.words(names[i])))
    ]
    return sorted(found, key=rank)


def _likeliest_count(names: list, numeric: dict[int, list]) -> tuple[int | None, bool]:
    """Return the column most like a count of cases, and whether its name says that it counts."""

    def rank(i: int) -> tuple:
        name = " ".join(headings.words(names[i]))
        derived = re.search(r"rate|\bper\b|percent|smooth|av(era)?ge?\b|\best|ratio", name)
        return (
            bool(
                derived
                or "%" in str(names[i])
                or re.search("spec|test|provider", name.partition(" by ")[0])
            ),
            len(numeric[i]) > 9 and set(map(numerals.text, numeric[i])) <= {"-1", "0", "1"},
            not _A_COUNT.search(name),
            not _ANY_COUNT.search(name),
            headings.says_total(names[i]),
            bool(headings.OUTCOME.search(name)),
            not (headings.says_new(names[i]) or "anzahl" in name),
            not all(numerals.text(cell).isdecimal() for cell in numeric[i]),
            len(name.split()) if _A_COUNT.search(name) else 0,
        )

    counts = [i for i in numeric if not _AN_IDENTITY.search(" ".join(headings.words(names[i])))]
    best = min(counts, key=rank, default=None)
    return best, best is not None and not all(rank(best)[2:4])


def has_people(names: list) -> bool:
    """Return whether some column is named as the columns of a line list are."""
    return any(_OF_A_PERSON.search(" ".join(headings.words(name))) for name in names)


def _require_chosen(names: list, options: Options, whole: str) -> None:
    for role, name in options.columns.items():
        if name is not None and not headings.places(name, names):
            close = difflib.get_close_matches(name, [str(x) for x in names], 1, 0.7)
            cause = f"no row names the columns {[name]} that were chosen; {whole}"
            raise Undecided(cause, columns={role: close[0]}) if close else ValueError(cause)


def _clock(names: list, rows: list[Row], options: Options) -> tuple[dict[str, int], bool]:
    """Return the columns that give the time, and whether no others could."""
    if usual := headings.clock(names, options):
        return usual, True
    times = dated(names, rows)
    if len(times) == 1:
        return {"time": times[0]}, True
    named = headings.clock_places(names)
    if times:
        return {"time": times[0]}, False
    if part := next((role for role in PARTS_OF_A_YEAR if role in named), None):
        return {role: named[role] for role in ("year", part) if role in named}, True
    if role := next((role for role in CLOCK if role in named), None):
        return {role: named[role]}, True
    timed = [i for i, cells in _columns(names, rows).items() if _mostly(time_axis.is_time, cells)]
    return {"time": timed[0]} if timed else {}, False


def roles(names: list, rows: list[Row], options: Options) -> dict[str, int]:
    """Return the place of each column that is wanted, or refuse with the likeliest."""
    whole = f"the columns are {[str(name) for name in names if name != ''][:100]}"
    _require_chosen(names, options, whole)
    clock, sure = _clock(names, rows, options)
    found = headings.counts(names, options, clock.values())
    if sure and ("cases" in found or options.line_list):
        return clock | found
    if not clock:
        raise ValueError(f"no row names a time, and no column holds dates or numbers; {whole}")
    choice = {} if sure else {role: str(names[i]) for role, i in clock.items()}
    if "cases" in found or options.line_list:
        raise Undecided(f"no row names the one column that is the time; {whole}", columns=choice)
    aside = {*clock.values(), *dated(names, rows)}
    aside |= {i for name in [*options.where, *options.keep] for i in headings.places(name, names)}
    numeric = {
        i: cells
        for i, cells in _columns(names, rows).items()
        if i not in aside and names[i] != "" and not headings.clock_role(names[i])
        if _mostly(numerals.readings, cells)
        if _A_COUNT.search(name := headings.plain(names[i])) or not re.search("(date|year)$", name)
    }
    best, counts = _likeliest_count(names, numeric)
    times = [tuple(str(cells[i]) for i in clock.values()) for _, cells in rows[:1000]]
    people = has_people(names) and len(set(times)) < len(times)
    if best is None and not (people or set(clock.values()) & set(dated(names, rows))):
        raise ValueError(f"no row names a time and a count of cases; {whole}")
    if best is None or (people and not counts):
        raise Undecided(
            f"no row names a count of cases; {whole}. {LINE_LIST}",
            columns=choice,
            line_list="week" if "week" in clock else "day",
        )
    raise Undecided(
        f"no row names {'a time and ' * bool(choice)}a count of new cases; {whole}. The call below "
        f"takes {str(names[best])!r} as a guess: give the one that you want in columns=",
        columns=choice | {"cases": str(names[best])},
    )
