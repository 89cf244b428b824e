"""Recognising the columns of a table of cases by their names."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from epilib.datasets.options import CLOCK, COUNTS, PARTS_OF_A_YEAR, Options, Undecided, listed

# Names as `plain` leaves them. Of the columns that could be the time, the earliest here is.
USUAL = {
    role: names.split()
    for role, names in {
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
    }.items()
}
# These count only where the usual names do not, so that no file's reading depends on their number.
_LESS_USUAL = {
    "week": r"(\w*week(ofyear|num\w*|no)?|se|kw|(melde|kalender)?woche|semai?n[ae](epi\w*)?"
    "|settimana)",
    "year": r"(report\w*|calendar|melde)?(year|jahr)|an[ni]?o|annee|(flu)?season",
    "month": r"monthofyear|monat|mois|mes|mese",
    "time": r"dayofyear|doy|tag|jour|dia|giorno",
}
_CASE = set("case cases casos cas casi falle faelle fallzahl confirmed confirmados".split())  # noqa: SIM905
_NEW = set("new daily weekly monthly incident nuevos novos nouveaux nuovi neue".split())  # noqa: SIM905
_TOTAL = set("cum cumul cumulative cumulated total tot totale running acumulados".split())  # noqa: SIM905
_IDLE = set("n s no num number of count counts sum reported all de anzahl".split())  # noqa: SIM905
_NOT_A_COUNT = re.compile(r"cum|total|rate|000|100k|thousand|million|%")
OUTCOME = re.compile(r"death|died|fatal|hospitali[sz]|admission|admitted|\bicu|recover", re.I)


@functools.lru_cache(4096)
def _plain(name: str) -> str:
    text = unicodedata.normalize("NFKD", name).casefold()
    text = re.sub(r"(?<=.)[(\[].*?[)\]]", lambda m: m[0] * bool(_NOT_A_COUNT.search(m[0])), text)
    return "".join(filter(str.isalnum, text))


def plain(name: Any) -> str:
    """Return a name without its case, accents, punctuation or bracketed units."""
    return _plain(str(name))


def words(name: Any) -> list[str]:
    """Return the words of a name, whether spaces, punctuation or capitals part them."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", str(name)))
    return [plain(word) for word in re.findall(r"[^\W_]+", parted)]


def says_total(name: Any) -> bool:
    """Return whether a name is that of a total, which may be a running one."""
    return not _TOTAL.isdisjoint(words(name))


def says_new(name: Any) -> bool:
    """Return whether a name says that its counts are new in each row."""
    return not _NEW.isdisjoint(words(name)) and not says_total(name)


def says_count(name: Any) -> bool:
    """Return whether a name is that of a count of cases, deaths or the like, and no covariate."""
    found = OUTCOME.search(str(name)) or (_CASE | {"tests", "count"}) & set(words(name))
    return bool(found) and not {"rate", "per", "excess", "percent", "change"} & set(words(name))


def clock_role(name: Any) -> str | None:
    """Return the part of the time that a name suggests, whether or not it is a usual name."""
    usual = (role for role in CLOCK[::-1] if plain(name) in USUAL[role])
    less = (role for role, form in _LESS_USUAL.items() if re.fullmatch(form, plain(name)))
    return next(usual, None) or next(less, None)


def clock_places(names: list) -> dict[str | None, int]:
    """Return the first column whose name suggests each part of the time."""
    return {clock_role(name): i for i, name in reversed(list(enumerate(names)))}


def places(name: str, cells: list) -> list[int]:
    """Return the places of the columns that have a name: exactly, or else nearly."""
    exact = [i for i, cell in enumerate(cells) if str(cell) == name.strip()]
    return exact or [i for i, cell in enumerate(cells) if plain(cell) == plain(name) != ""]


def unknown(name: str, cells: list) -> tuple[str, str | None]:
    """Say that no column has a name, and return the one that was probably meant."""
    names = {plain(cell): str(cell) for cell in cells if cell != ""}
    close = difflib.get_close_matches(plain(name), names, 1, 0.7)
    close += [other for other in names if plain(name) in other]
    cause = f"no column is named {name!r}, among {[*names.values()][:100]}"
    return cause, names[close[0]] if close else None


def place_of(name: str, cells: list) -> int:
    """Return the place of a column that the user named."""
    if not (found := places(name, cells)):
        raise ValueError(unknown(name, cells)[0])
    if len(found) > 1:
        raise ValueError(f"several columns are named {name!r}; give them different names")
    return found[0]


def _free(cells: list, options: Options) -> list[str]:
    """Return the plain names, without those that are kept or chosen."""
    further = [name for name in options.keep if name not in ("time", *COUNTS)]
    aside = set(map(plain, [*further, *filter(None, options.columns.values())]))
    return ["" if name in aside else name for name in map(plain, cells)]


def _found(cells: list, options: Options) -> dict[str, list[int]]:
    names, found = _free(cells, options), {}
    for role, usual in USUAL.items():
        if role in options.columns:
            found[role] = [] if (name := options.columns[role]) is None else places(name, cells)
        else:
            best = usual if role in COUNTS else [name for name in usual if name in names][:1]
            found[role] = [i for i, name in enumerate(names) if name in best]
    return found


def _only(cells: list, role: str, found: list[int], options: Options) -> int:
    if len(found) > 1:
        rivals = listed(repr(cells[i]) for i in found)
        cause = f"the columns {rivals} could each be the {role}"
        if len({str(cells[i]) for i in found}) < len(found):
            raise ValueError(f"{cause}; give them different names, and choose with columns=")
        best = max(found, key=lambda i: says_new(cells[i]) != (options.cumulative is True))
        raise Undecided(f"{cause}; choose one with columns=", columns={role: str(cells[best])})
    return found[0]


def _clock(cells: list, found: dict[str, list[int]], chosen: dict) -> list[str]:
    """Return the roles that together give the time."""
    parts = sorted((p for p in PARTS_OF_A_YEAR if found[p]), key=lambda p: p not in chosen)
    calendar = (["year"] if found["year"] else []) + parts[:1]
    asked = any(role in chosen for role in calendar) and "time" not in chosen
    if not found["time"] or asked or (parts and found["time"] == found[parts[0]]):
        return calendar
    is_day = plain(cells[found["time"][0]]) == "day" and "time" not in chosen
    return ["year", "month", "time"] if is_day and found["year"] and found["month"] else ["time"]


def clock(cells: list, options: Options) -> dict[str, int]:
    """Return the place of each part of the time that has a usual name, or a chosen one."""
    found = _found(cells, options)
    wanted = _clock(cells, found, options.columns)
    return {role: _only(cells, role, found[role], options) for role in wanted}


def _says_cases(name: Any, also: set[str]) -> bool:
    found = set(itertools.takewhile("by".__ne__, words(name)))  # as in "cases by specimen date"
    return bool(found & _CASE) and found <= _CASE | _IDLE | also and "%" not in str(name)


def running_total(cells: list, options: Options) -> dict[str, int]:
    """Return the place of the cases, if just one column is named as their running total."""
    names = _free(cells, options)
    found = [
        i for i, x in enumerate(cells) if names[i] and says_total(x) and _says_cases(x, _TOTAL)
    ]
    return {"cases": found[0]} if len(found) == 1 and not options.line_list else {}


def _lone(cells: list, options: Options, known: Collection[int]) -> list[int]:
    """Return the only unknown column, unless it says that it is a total or a rate."""
    grouping = [*options.where, *(options.sum_over if isinstance(options.sum_over, list) else [])]
    known = {*known, *(i for name in grouping for i in places(name, cells))}
    names = _free(cells, options)
    others = [i for i, name in enumerate(names) if name and i not in known]
    if len(others) != 1 or len(str(cells[others[0]])) >= 40:
        return []
    name = names[others[0]]
    name = name if options.cumulative is None else re.sub("cum|total", "a", name)
    return others if re.match(rf"(?!.*({_NOT_A_COUNT.pattern}))\D", name) else []


def counts(cells: list, options: Options, times: Collection[int]) -> dict[str, int]:
    """Return the place of each count, taking the likes of `new_case` for the cases."""
    if options.line_list:
        return {}
    found, names = _found(cells, options), _free(cells, options)
    named = [i for i, cell in enumerate(cells) if names[i] and _says_cases(cell, _NEW)]
    new = [i for i in named if says_new(cells[i])]
    totals = [*running_total(cells, options).values()] * (options.cumulative is not None)
    known = {*times, *(i for at in found.values() for i in at)}
    choices = [totals * bool(options.cumulative), new, named, totals, _lone(cells, options, known)]
    found["cases"] = found["cases"] or next(filter(None, choices), [])
    return {role: _only(cells, role, found[role], options) for role in COUNTS if found[role]}


def roles(cells: list, options: Options) -> dict[str, int] | None:
    """Return the place of each column that is wanted, or None if this row is not the heading.

    Only usual and chosen names count here. Those that are kept have no other role.
    """
    found, chosen = _found(cells, options), options.columns
    wanted = _clock(cells, found, chosen)
    if not wanted and found["cases"] and cells[0] == "" and "time" not in chosen:
        wanted, found["time"] = ["time"] * (not options.line_list), [0]  # as pandas saves its index
    if not wanted or not all(found[role] for role, name in chosen.items() if name is not None):
        return None
    if not options.line_list:
        known = {i for at in found.values() for i in at}
        found["cases"] = found["cases"] or _lone(cells, options, known)
        if not found["cases"]:
            return None
        wanted += [role for role in COUNTS if found[role]]
    return {role: _only(cells, role, found[role], options) for role in wanted}
