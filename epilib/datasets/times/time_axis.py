"""The time of each row: from a date, a number, or a year and a part of it."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epilib.datasets import headings, numerals
from epilib.datasets.numerals import Cells, Column
from epilib.datasets.options import CLOCK, PARTS_OF_A_YEAR, Notes, Options, Undecided, listed
from epilib.datasets.times import dates, new_year, spacing

YEAR_AND_WEEK = re.compile(
    r"(\d{4})(?:[-/_ ]?(?:w|wk|week|kw|ew|se|s) ?|[-/_ ]?(?=\d\d$)|[-/_ ])(\d\d?)", re.I
)
_NUMBERED = re.compile(r"^(day|week|wk|w|d) ?(?=\d+$)", re.I)
_SEASON = re.compile(r"(\d{4}) ?[-/–_] ?(?:\d\d)?(\d\d)")
_SPREADSHEET_DAY_0 = np.datetime64("1899-12-30", "s")


class Axis(NamedTuple):
    """The time of each row, and the column to quote in a message about it.

    Parts of years come with a `calendar`: every such part in the years that they span.
    """

    times: np.ndarray
    column: Column
    unit: str = ""
    calendar: np.ndarray | None = None

    def written(self, time: Any) -> str:
        """Return a time as a message gives it."""
        if self.calendar is None:
            return spacing.written(time)
        year = np.ceil(time - 1e-9) - 1
        part = np.count_nonzero((self.calendar > year + 1e-9) & (self.calendar < time + 1e-9))
        return f"{year:g} {self.unit} {part}"

    def listed(self, times: np.ndarray) -> str:
        """Return the first few of some times, and how many more there are."""
        return listed([*map(self.written, times[:3]), *times[3:]], 3)


def is_time(cell: object) -> bool:
    """Return whether a cell could be a time, or a part of one."""
    if numerals.readings(cell) or dates.is_date(cell):
        return True
    return isinstance(cell, str) and bool(YEAR_AND_WEEK.fullmatch(cell) or _NUMBERED.match(cell))


def _in_range(column: Column, values: np.ndarray, low: int, high: int, kind: str) -> np.ndarray:
    if (wrong := (values < low) | (values > high) | (values % 1 != 0)).any():
        raise column.fault(int(wrong.argmax()), f"is not a {kind} from {low} to {high}")
    return values


def is_season(cell: object) -> bool:
    """Return whether a cell names two years that follow each other, as 2019-20 does."""
    found = _SEASON.fullmatch(str(cell))
    return bool(found and (int(found[1]) + 1) % 100 == int(found[2]))


def _respelt(weeks: list[str]) -> list[str]:
    """Return the likes of 03/2021, 20213 and 2021.03 in a column of weeks as 2021-03."""
    if all(re.fullmatch(r"[12]\d{3}\.\d\d?", x) for x in weeks):
        hundredths = np.diff(np.unique([round(100 * float(x)) for x in weeks]))
        if np.sum(hundredths == 1) > len(hundredths) / 2:  # a week is twice that in decimal years
            return [f"{float(x):.2f}".replace(".", "-") for x in weeks]
    turned = (re.sub(r"^(\d\d?)[-/ ](\d{4})$", r"\2-\1", x) for x in weeks)
    return [re.sub(r"^((?:19|20)\d\d)(\d)$", r"\1-\2", x) for x in turned]


class Clock(NamedTuple):
    """What the reading of a table's times needs. The rows of one of the `groups` are a series."""

    table: Cells
    options: Options
    notes: Notes
    numbers: Callable[[Column], np.ndarray]
    groups: np.ndarray

    def _complete(self, column: Column, kind: str = "") -> np.ndarray:
        cells = [_NUMBERED.sub("", x) if isinstance(x, str) else x for x in column.cells]
        cells = [dates.month_named(str(x)) or x for x in cells] if kind == "month" else cells
        values = self.numbers(column._replace(cells=cells))
        if np.isnan(values).any():
            raise column.fault(int(np.isnan(values).argmax()), "leaves the row without a time")
        return values

    def _dates(self, column: Column, cells: list | None = None) -> Axis:
        column = column._replace(cells=cells or column.cells)
        day_first = self.options.day_first
        return Axis(dates.dates(column, day_first, self.notes, self.table.is_wide), column)

    def _years(self, column: Column) -> np.ndarray:
        years = [str(x)[:4] if is_season(x) else x for x in column.cells]
        for i in range(1, len(years)):  # as merged cells leave them
            years[i] = years[i - 1] if years[i] == "" else years[i]
        return _in_range(column, self._complete(column._replace(cells=years)), 1, 9999, "year")

    def _decimal_years(
        self, years: np.ndarray, parts: np.ndarray, kind: str, column: Column
    ) -> Axis:
        """Return the end of each week, fortnight or month, as a decimal year.

        Week 53 exists in the years whose rows have it, since calendars disagree on which do.
        """
        usual = PARTS_OF_A_YEAR[kind]
        long = [*years[parts > usual]]
        # 2020-W05 is the way of ISO, but those who follow MMWR write it too.
        name = headings.plain(column.name)
        name += "iso mmwr" * ("W" in str(column.cells[0]) and not re.search("iso|mmwr", name))
        if kind == "week" and (lacking := new_year.lacking_week_53(years, parts, name)):
            long += lacking if self.options.absent else []
            if not self.options.absent and np.diff(np.unique(parts)).min(initial=2) == 1:
                cause = (
                    f"week 53 of {listed(lacking)} has no row, though the calendar has that week"
                )
                self.notes.append(Undecided(cause, absent="gap"))
        span = np.arange(years.min(), years.max() + 1)
        lengths = usual + np.isin(span, long)
        every = [year + np.arange(1, n + 1) / n for year, n in zip(span, lengths, strict=True)]
        times = years + parts / (usual + np.isin(years, long))
        return Axis(times, column, kind, np.concatenate(every))

    def _own_years(
        self, stated: np.ndarray, parts: np.ndarray, kind: str, year: Column
    ) -> np.ndarray:
        """Return the year of each part, where the column holds that of its date or its season."""
        years = new_year.years_of_weeks(stated, parts, self.groups) if kind == "week" else stated
        if (moved := years != stated).any():
            weeks = zip(parts[moved], stated[moved], years[moved], strict=True)
            done = dict.fromkeys(f"week {x:g} of {old:g} in {new:g}" for x, old, new in weeks)
            self.notes.append(
                f"{listed(done, 3)}: weeks that span New Year were put where the order of the rows "
                "shows them to belong"
            )
        first = new_year.first_of_season(years, parts, self.groups, kind)
        named = all(is_season(cell) for cell in year.cells if cell != "")
        if first is not None and not named:
            self.notes.append(
                f"the {kind}s run through New Year while the year stays the same, so that was "
                f"taken for the year in which a season begins, at {kind} {first:g}"
            )
        elif first is None and named:
            first = PARTS_OF_A_YEAR[kind] / 2 + 0.5
            if len(set(parts < first)) == 1:
                return years + (parts < first)
            raise year.fault(
                0, f"is a season, but its {kind}s do not run through New Year; give each its year"
            )
        return years if first is None else years + (parts < first)

    def _from_parts(
        self,
        years: np.ndarray,
        parts: np.ndarray,
        kind: str,
        year: Column,
        part: Column,
        quoted: Column,
    ) -> Axis:
        if kind == "week" and (opening := parts == 0).any() and not opening.all():
            long = np.isin(years - 1, years[parts == 53])
            years, parts = years - opening, np.where(opening, 52 + long, parts)
            self.notes.append("week 0 was taken for the end of the last week of the year before")
        _in_range(part, parts, 1, PARTS_OF_A_YEAR[kind] + (kind != "month"), kind)
        return self._decimal_years(self._own_years(years, parts, kind, year), parts, kind, quoted)

    def _from_calendar(self, columns: dict[str, Column]) -> Axis:
        kind = next(kind for kind in PARTS_OF_A_YEAR if kind in columns)
        year, part = columns["year"], columns[kind]
        years, parts = self._years(year), self._complete(part, kind)
        if "time" in columns:
            fields = zip(years, parts, self._complete(columns["time"]), strict=True)
            written = [f"{y:04g}-{m:g}-{d:g}" for y, m, d in fields]
            return self._dates(Column("year, month and day", year.rows, written))
        written = [f"{y:g} {kind} {x:g}" for y, x in zip(years, parts, strict=True)]
        joined = Column(f"{year.name} and {part.name}", year.rows, written)
        return self._from_parts(years, parts, kind, year, part, joined)

    def _from_codes(self, column: Column, texts: list[str], kind: str | None) -> Axis | None:
        """Read the likes of 202405 and 2024-W05, unless they are to be dates or plain numbers."""
        name, codes = headings.plain(column.name), [YEAR_AND_WEEK.fullmatch(x) for x in texts]
        if not codes[0]:
            return None
        weekly = kind == "week" or "week" in name or re.search("[a-z]", texts[0], re.I)
        if weekly and None in codes:
            raise column.fault(codes.index(None), "is not a year and a week, as the first is")
        if None in codes or (not weekly and all(map(is_season, texts))):
            return None
        years, parts = np.array([code.groups() for code in codes if code], float).T
        figures = texts[0].isdecimal()
        if not weekly:
            if not (
                years.min() >= 1000 and years.max() < 3000 and 1 <= parts.min() <= parts.max() < 54
            ):
                return None
            monthly = (
                kind == "month" or re.search("date|month", name) or np.ptp(years) or not figures
            )
            if parts.max() <= 12 and monthly:
                months = [f"{y:g}-{m:02g}" for y, m in zip(years, parts, strict=True)]
                return self._dates(column, months if figures else None)
            if parts.max() <= 12:
                cause = (
                    f"{column.about(0)} was read as a plain number. If it is a year and a week, or "
                    "a year and a month, choose the column as the 'week' or the 'month'"
                )
                self.notes.append(Undecided(cause, columns={"week": column.name}))
                return None
            if figures and not np.ptp(years):
                self.notes.append(f"{column.name!r} was read as years and weeks, in decimal years")
        return self._from_parts(
            years, parts, "week", column._replace(cells=[*years]), column, column
        )

    def _year_beside(self) -> Column | None:
        """Return a column of several years or seasons that was not taken for the time."""
        for place, name in enumerate(self.table.names):
            if headings.clock_role(name) == "year":
                with contextlib.suppress(ValueError):
                    year = self.table.column(place)
                    if np.ptp(self._years(year)):
                        return year
        return None

    def _from_numbers(self, column: Column, kind: str | None) -> Axis:
        values = self._complete(column, kind or "")
        # A spreadsheet writes a date that has lost its format as a count of days.
        if "date" in headings.plain(column.name) and values.min() > 3_000 and values.max() < 80_000:
            return Axis(_SPREADSHEET_DAY_0 + (values * 86_400).round().astype("m8[s]"), column)
        steps = np.diff(values)
        if (steps > 0).all() or (steps < 0).all():
            in_season = any(is_season(cell) for cell in self.table.rows[0][1])
            if (
                in_season
                and kind in PARTS_OF_A_YEAR
                and values.min() == 1
                and values.max() > 0.75 * PARTS_OF_A_YEAR[kind]
            ):
                self.notes.append(
                    f"the {kind}s of this season are sorted by number. If {kind} 1 is in January, "
                    "put the rows in the season's own order"
                )
            return Axis(values, column, kind or "")
        part = kind if kind in PARTS_OF_A_YEAR else None
        if part and values.max() <= PARTS_OF_A_YEAR[part] + 1 and (year := self._year_beside()):
            return self._from_calendar({"year": year, part: column})
        if (first := new_year.first_of_season(0 * values, values, self.groups, part)) is not None:
            cycle = max(PARTS_OF_A_YEAR.get(part or "", 0), values.max()) + (values.min() == 0)
            self.notes.append(
                f"{column.name!r} starts again after {values.max():g}, so the rows were kept in "
                f"their order, and {values.min():g} was numbered {values.min() + cycle:g}"
            )
            values = values + cycle * (values < first)
        return Axis(values, column, kind or "")

    def axis(self) -> Axis:
        """Return the times, as dates or as numbers."""
        roles = self.table.roles
        columns = {role: self.table.column(i) for role, i in roles.items() if role in CLOCK}
        for kind in set(columns) & set(PARTS_OF_A_YEAR):
            first = columns[kind].cells[0]
            if dates.is_date(first) or YEAR_AND_WEEK.fullmatch(numerals.text(first)):
                columns = {kind: columns[kind]}  # it has its own year
        if len(columns) > 1:
            return self._from_calendar(columns)
        ((role, column),) = columns.items()
        named = headings.clock_role(column.name) if role == "time" else role
        part = None if named == "time" else named
        texts = [numerals.text(cell) for cell in column.cells]
        if len(set(texts)) > 1 and part != "week" and all(map(is_season, texts)):
            self.notes.append(f"each season in {column.name!r} has the year in which it begins")
            return Axis(self._years(column), column, "year")
        if axis := self._from_codes(column, _respelt(texts) if part == "week" else texts, part):
            return axis
        if all(re.fullmatch(r"(1[6-9]|2[01])\d\d[01]\d[0-3]\d", text) for text in texts):
            return self._dates(column, texts)
        dated = sum(dates.is_date(x) and not numerals.readings(x) for x in column.cells)
        return self._dates(column) if 2 * dated >= len(texts) else self._from_numbers(column, part)
