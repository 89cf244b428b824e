"""Recognising the columns of a table of cases by their names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from epilib.foundations import checks

# Names as `plain` leaves them. Of the columns that could be the time, the earliest here is.
_NAMES = {
    "time": "date dates datetime timestamp enddate weekending weekenddate weekendingdate "
    "reportdate datereported dateofreport onsetdate datum fecha decimalyear time t day days "
    "weekend weekstart weekstarting weekcommencing yearmonth yearweek isoweek epiweek period",
    "year": "year yr years mmwryear isoyear epiyear",
    "week": "week wk weeks weekno weeknumber mmwrweek epiweek isoweek",
    "fortnight": "biweek fortnight",
    "month": "month months",
    "cases": "cases case count counts incidence newcases casecount ncases numberofcases "
    "reportedcases confirmedcases weeklycases dailycases reports notifications",
    "births": "births birth livebirths",
    "population": "population pop popsize populationsize",
}
PARTS_OF_A_YEAR = {"week": 52, "fortnight": 26, "month": 12}
_NOT_A_COUNT = re.compile(r"cum|total|rate|000|100k|thousand|million|%")


def plain(name: Any) -> str:
    """Return a name without its case, accents, punctuation or bracketed units."""
    text = unicodedata.normalize("NFKD", str(name)).casefold()
    text = re.sub(r"(?<=.)[(\[].*?[)\]]", lambda m: m[0] * bool(_NOT_A_COUNT.search(m[0])), text)
    return "".join(filter(str.isalnum, text))


def checked_choices(columns: Any) -> dict[str, str]:
    """Return the user's own names for columns, by role."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(
            f"columns must be a dict such as {{'cases': 'measles'}}, not {checks.shown(columns)}"
        )
    for role in columns:
        if role not in _NAMES:
            raise ValueError(f"the keys of columns must be among {list(_NAMES)}, not {role!r}")
    return {role: str(name) for role, name in columns.items()}


def _matches(cells: list, names: list[str], role: str, chosen: dict[str, str]) -> list[int]:
    if role in chosen:
        exact = [i for i, cell in enumerate(cells) if str(cell) == chosen[role].strip()]
        return exact or [i for i, name in enumerate(names) if name and name == plain(chosen[role])]
    taken = set(map(plain, chosen.values()))
    found = [
        [i for i, name in enumerate(names) if name == usual and name not in taken]
        for usual in _NAMES[role].split()
    ]
    if role in ("cases", "births", "population"):
        return sorted(i for places in found for i in places)
    return next(filter(None, found), [])


def _clock(found: dict[str, list[int]], chosen: dict[str, str]) -> list[str]:
    """Return the roles that together give the time."""
    parts = sorted((p for p in PARTS_OF_A_YEAR if found[p]), key=lambda p: p not in chosen)
    calendar = (["year"] if found["year"] else []) + parts[:1]
    asked = any(role in chosen for role in calendar) and "time" not in chosen
    if found["time"] and not asked and not (parts and found["time"] == found[parts[0]]):
        return ["time"]
    return calendar


def checked_keep(keep: Any) -> list[str]:
    """Return the names of the further columns to keep."""
    names = [] if keep is None else [keep] if isinstance(keep, str) else keep
    if not isinstance(names, list | tuple | set) or not all(isinstance(x, str) for x in names):
        raise TypeError(f"keep must be a list of names of columns, not {checks.shown(keep)}")
    return list(dict.fromkeys(sorted(names) if isinstance(names, set) else names))


def place_of(name: str, cells: list) -> int:
    """Return the place of a column that the user named."""
    found = _matches(cells, list(map(plain, cells)), name, {name: name})
    if len(found) != 1:
        names = [str(cell) for cell in cells if cell != ""]
        raise ValueError(
            f"{'several columns are' if found else 'no column is'} named {name!r}, among {names}"
        )
    return found[0]


def roles(cells: list, chosen: dict[str, str], kept: Sequence[str] = ()) -> dict[str, int] | None:
    """Return the place of each column that is wanted, or None if this row is not the heading.

    Those that are `kept` under their own names have no other role.
    """
    aside = set(map(plain, kept))
    names = ["" if name in aside else name for name in map(plain, cells)]
    found = {role: _matches(cells, names, role, chosen) for role in _NAMES}
    clock = _clock(found, chosen)
    if clock == ["time"] and names[found["time"][0]] == "day" and "time" not in chosen:
        clock = ["year", "month", "time"] if found["year"] and found["month"] else clock
    if not clock and found["cases"] and cells[0] == "" and "time" not in chosen:
        clock, found["time"] = ["time"], [0]  # pandas gives its index no heading
    if not clock or not all(found[role] for role in chosen):
        return None
    known = {i for places in found.values() for i in places}
    others = [i for i, name in enumerate(names) if name and i not in known]
    # A lone unknown column must be the count, unless it says that it is a total or a rate.
    if (
        not found["cases"]
        and len(others) == 1
        and re.match(rf"(?!.*({_NOT_A_COUNT.pattern}))\D", names[others[0]])
    ):
        found["cases"] = others if len(cells[others[0]]) < 40 else []
    if not found["cases"]:
        return None
    wanted = [role for role in [*clock, "cases", "births", "population"] if found[role]]
    for role in wanted:
        if len(found[role]) > 1:
            rivals = " and ".join(repr(cells[i]) for i in found[role])
            raise ValueError(
                f"the columns {rivals} could each be the {role}; give them different names, and "
                f"choose one with columns={{{role!r}: {cells[found[role][0]]!r}}}"
            )
    return {role: found[role][0] for role in wanted}
