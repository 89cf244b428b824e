"""Tables whose times run across the columns."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets import headings, numerals
from epilib.datasets.files.formats import Row
from epilib.datasets.options import PARTS_OF_A_YEAR
from epilib.datasets.times import dates, time_axis

MOST_COUNTS = 1_000_000
_PREFIX = re.compile(r"([^\W\d]*)[\W_]*?(\d.*)")


def _time(cell: Any) -> tuple[str, Any]:
    """Return the kind of time that a heading is, if any, and the time without a prefix."""
    text = numerals.text(cell)
    prefix, rest = found.groups() if (found := _PREFIX.fullmatch(text)) else ("", "")
    prefix = headings.plain(prefix)
    if dates.is_date(cell) and not time_axis.YEAR_AND_WEEK.fullmatch(text):
        return "date", cell
    if time_axis.YEAR_AND_WEEK.fullmatch(rest):
        return "time", rest
    if dates.is_date(rest):  # R writes X1.22.20
        return "date", rest
    if re.fullmatch(r"(1[5-9]|2[01])\d\d", rest):
        return "year", rest
    if re.fullmatch(r"[2-6]\d{4}", text):  # a spreadsheet's count of days
        return "date", text
    if re.fullmatch(r"(1[5-9]|2[01])\d\d\.\d+", text):
        return "time", text
    if rest.isdecimal() and len(rest) < 4:
        kinds = dict.fromkeys(["w", "se", "kw"], "week") | dict.fromkeys(["", "x", "d"], "time")
        return kinds.get(prefix) or headings.clock_role(prefix) or "", rest
    return ("month", text) if dates.month_named(text) and text.rstrip(".").isalpha() else ("", "")


def times(names: list) -> tuple[str, dict[int, Any]] | None:
    """Return the kind of time that runs across a heading, and the time at each place."""
    found = list(map(_time, names))
    runs = [list(run) for _, run in itertools.groupby(range(len(names)), lambda i: found[i][0])]
    run = max((run for run in runs if found[run[0]][0]), key=len, default=[])
    cells = [found[i][1] for i in run]
    figures = [x for cell in cells if (x := numerals.readings(cell).get(".")) is not None]
    if len(run) < 2 + bool(figures) or len(set(cells)) < 0.9 * len(cells):
        return None
    if figures and not time_axis.YEAR_AND_WEEK.fullmatch(str(cells[0])):  # they could be counts
        steps = np.diff(figures)
        usual = np.isclose(steps, np.median(steps), 0.2 * (figures[0] % 1 > 0)) & (steps != 0)
        if usual.sum() < max(len(steps) - 1 - len(steps) // 10, 2):
            return None
    return found[run[0]][0], dict(zip(run, cells, strict=True))


def roles(names: list, kind: str, across: dict[int, Any], top: list[Row]) -> dict[str, int] | None:
    """Return the roles of the columns that `melted` gives, or None if the times run down."""
    others = [i for i in range(len(names)) if i not in across]
    place, found = len(others), {}
    for j, i in enumerate(others):
        cells = [row[i] for _, row in top[:5] if i < len(row) and row[i] != ""]
        role = headings.clock_role(names[i])
        timed = cells and all(time_axis.is_time(x) or dates.month_named(str(x)) for x in cells)
        if headings.plain(names[i]) in headings.USUAL["population"]:
            found["population"] = j
        elif timed and role:
            found[role] = j
        elif timed and kind != "date" and all(map(dates.is_date, cells)):
            return None
        elif role and kind == "time":  # the corner names the row that it begins
            kind = role
    down = [role for role in found if role != "population"]
    if down == ["year"] and kind == "time":
        last = max(int(x) if str(x).isdecimal() else 0 for x in across.values())
        kind = next((part for part, n in PARTS_OF_A_YEAR.items() if last in (n, n + 1)), kind)
    if down and kind != "date":
        pair = {*down, kind}
        if not (len(pair) == 2 and "year" in pair and pair & set(PARTS_OF_A_YEAR)):
            return None
    elif down:
        found = {role: j for role, j in found.items() if role == "population"}
    return found | {"time" if kind == "date" else kind: place, "cases": place + 1}


def melted(names: list, across: dict[int, Any], rows: list[Row], title: str) -> tuple[list, list]:
    """Return the long table's names and rows: the other columns, the time and the count."""
    table = pd.DataFrame([cells[: len(names)] for _, cells in rows], dtype=object)
    others = [i for i in range(len(names)) if i not in across]
    long = table.melt(others, list(across), "place", ignore_index=False).sort_index(kind="stable")
    if title == "week":  # most years have no week 53
        last = [i for i, week in across.items() if week == "53"]
        long = long[~(long["place"].isin(last) & long["value"].map(numerals.is_gap))]
    labels = [
        f"{rows[k][0]}, column {i + 1}" for k, i in zip(long.index, long["place"], strict=True)
    ]
    long["place"] = long["place"].map(pd.Series(across, dtype=object))
    cells = long.to_numpy(object).tolist()
    return [*(names[i] for i in others), title, "cases"], list(zip(labels, cells, strict=True))
