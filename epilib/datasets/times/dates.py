"""Reading dates. A column is read as a whole, since one cell may not show which part is the day."""

import datetime as dt
import functools
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets.numerals import Column
from epilib.datasets.options import Notes
from epilib.datasets.times import spacing

_MONTHS = [  # English, German, French and Spanish
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
]
_IDLE_WORDS = re.compile(r"st|nd|rd|th|of|de|er|(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_CLOCK = re.compile(
    r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*(?:[-+]\d\d:?\d*)?$"
)


def month_named(word: str) -> int | None:
    """Return the number of the one month that a word of three letters or more begins."""
    word = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    found = [m for m, names in enumerate(_MONTHS, 1) if f" {word.rstrip('.')}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


@functools.lru_cache(4096)
def _parts(text: str) -> tuple[list[str], int | None, dt.timedelta] | None:
    """Return a date's numbers, its month if that is named, and its time of day."""
    text, clock = text.casefold(), dt.timedelta()
    if found := _CLOCK.search(text):
        hours, minutes, seconds = (int(x or 0) for x in found.groups()[:3])
        hours = hours % 12 + 12 * (found[4] == "pm") if found[4] else hours
        text, clock = text[: found.start()], dt.timedelta(0, seconds, 0, 0, minutes, hours)
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return list(found.groups()), None, clock
    words = [w for w in re.findall(r"[^\W\d_年月日]+", text) if not _IDLE_WORDS.fullmatch(w)]
    numbers, month = re.findall(r"\d+", text), month_named(words[0]) if len(words) == 1 else None
    if (words and not month) or not 2 <= len(numbers) + len(words) <= 3:
        return None
    if any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if not words and len(numbers) == 2 and not re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        return None
    return numbers, month, clock


def is_date(cell: Any) -> bool:
    """Return whether a cell has the form of a date."""
    if isinstance(cell, str):
        return _parts(cell) is not None
    return isinstance(cell, dt.date | pd.Period | np.datetime64)


def _date(cell: Any, order: str) -> tuple[int, int, int, dt.timedelta] | None:
    """Return the year, month, day and time of a cell read in an order such as "dmy"."""
    if not isinstance(cell, str):
        if not is_date(cell):
            return None
        moment = cell.to_timestamp(how="end").floor("D") if isinstance(cell, pd.Period) else cell
        moment = pd.Timestamp(moment).tz_localize(None)
        return moment.year, moment.month, moment.day, (moment - moment.floor("D")).to_pytimedelta()
    if (parts := _parts(cell)) is None:
        return None
    numbers, month, clock = parts
    if len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and len(numbers[-1]) == 4:
        return None
    absent = "m" * bool(month) + "d" * (len(numbers) + bool(month) == 2)
    letters = [letter for letter in order if letter not in absent]
    fields = {"m": month, "d": 1} | dict(zip(letters, map(int, numbers), strict=True))
    year = fields["y"] or 0
    try:
        dt.date(year if year > 99 else 2000 + year, fields["m"] or 0, fields["d"] or 0)
    except ValueError:
        return None
    return year, fields["m"] or 0, fields["d"] or 0, clock


def _assembled(dates: list, ahead: int) -> np.ndarray:
    """Return the times. Two-digit years run on without a break, and end by so many ahead."""
    short = sorted({year for year, *_ in dates if year < 100})
    full = {}
    if short:
        last = short[int(np.diff(short, append=short[0] + 100).argmax())]
        written = [year + 1 for year, *_ in dates if year > 99]
        latest = max(written, default=dt.date.today().year + ahead)
        end = latest - (latest - last) % 100
        full = {year: end - (last - year) % 100 for year in short}
    months = np.array([12 * (full.get(y, y) - 1970) + m - 1 for y, m, *_ in dates], "M8[M]")
    rest = [round((day - 1) * 86_400 + clock.total_seconds()) for *_, day, clock in dates]
    return months.astype("M8[s]") + np.array(rest, "m8[s]")


def dates(
    column: Column, day_first: bool | None, notes: Notes, in_heading: bool = False
) -> np.ndarray:
    """Return a column's dates, in the one order of day and month that makes sense of it."""
    orders = {None: ["dmy", "mdy", "ymd"], True: ["dmy"], False: ["mdy"]}[day_first]
    if all(not isinstance(cell, str) or cell[:4].isdecimal() for cell in column.cells):
        orders = orders[:1]  # the order cannot matter
    read = functools.cache(_date)  # a long table repeats its dates
    readings = {
        order: [(read if isinstance(x, str) else _date)(x, order) for x in column.cells]
        for order in orders
    }
    ahead = 10 if in_heading else 1  # years, since projections run across too
    valid = {order: _assembled(x, ahead) for order, x in readings.items() if None not in x}
    if not valid:
        best = min(readings.values(), key=lambda found: found.count(None))
        raise column.fault(best.index(None), "is not a date, or not written as the others are")
    even = {order: times for order, times in valid.items() if spacing.is_even(np.unique(times))}
    choices = even or valid
    if len(choices) > 1:
        choices.pop("ymd", None)  # a two-digit year in front is the last resort
    first, *others = choices.values()
    # Mar-21 is a month only if months follow it; among days, it is a date without its year.
    if [len(number) < 3 for number in (_parts(str(column.cells[0])) or [[]])[0]] == [True]:
        steps = np.diff(np.unique(first))
        if not (even and steps.size and steps.max() < np.timedelta64(360, "D")):
            raise column.fault(0, "has no year, or no day; write the dates in full")
    if not others or not (differ := first != others[0]).any():
        return first
    order, times = min(choices.items(), key=lambda choice: np.ptp(choice[1]))
    # The other order would give the same day of every month, which only the first can stand for.
    if in_heading and even and len(set(times)) > 2:
        rival = pd.DatetimeIndex(max(choices.values(), key=np.ptp))
        if rival.day.nunique() == 1 and rival.day[0] > 1:
            notes.append(
                f"the headings were read as days, from {spacing.written(times.min())}; for day "
                f"{rival.day[0]} of each month, say day_first={order != 'dmy'}"
            )
            return times
    raise column.fault(
        int(differ.argmax()),
        "could have the day or the month first; say day_first=True or day_first=False",
        day_first=order == "dmy",
    )
