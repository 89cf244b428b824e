"""Tables of several regions, ages or sources: what tells their rows apart, and which to add up."""

import functools
import itertools
import re

import numpy as np
import pandas as pd

from epilib.datasets import headings, numerals
from epilib.datasets.files import unusual_columns
from epilib.datasets.numerals import Cells
from epilib.datasets.options import Notes, Options, Undecided, counted, is_many, listed
from epilib.datasets.times.time_axis import Axis

_TOTAL = re.compile(
    r"\W*((grand )?totals?|all( (ages?|\w+s|persons))?|both( sexes)?|overall|world|national|gesamt|"
    r"insgesamt|todos|tous)\W*",
    re.I,
)
_A_SERIES = re.compile(
    "(country|state|province|region|county|city|town|district|area|location|disease)(name)?"
    "|indicator|partofcumulative.*"
)


class RepeatedTimes(Undecided):
    """The cause that is named before any other in the table."""


def _labels(table: Cells) -> pd.DataFrame:
    """Return the columns that have no role, as text."""
    spare = [
        i for i, name in enumerate(table.names) if i not in table.roles.values() and name != ""
    ]
    columns = {i: [numerals.text(cells[i]) for _, cells in table.rows] for i in spare}
    return pd.DataFrame(columns, index=range(len(table.rows)), dtype=object)


def _is_wanted(label: str) -> bool:
    """Return whether a label is the likeliest choice among its rivals."""
    return bool(_TOTAL.fullmatch(label)) or ("case" in label.lower() and label.count(" ") < 2)


def _telling(labels: pd.DataFrame, times: np.ndarray) -> list[int]:
    """Return few columns that, with the time, tell most rows apart: names before numbers."""
    crowd = np.bincount(times).max()
    ranks, codes = {}, {}
    for i, column in labels.items():
        codes[i], values = pd.factorize(column)
        numeric = all(numerals.readings(x) or numerals.is_gap(x) for x in values[:200])
        # A count or an id tells rows apart too, but a group's label comes back at other times.
        recurs = len(values) <= (1.5 if numeric else 5) * crowd and len(values) < len(times)
        if len(values) > 1 and (recurs or not times.any()):
            length = float(np.mean([len(x) for x in values[:200]]))  # a name, rather than its code
            ranks[i] = (numeric, "" in values, -min(length, 6.0))
    found: list[int] = []
    keys = times
    while ranks and keys.max() + 1 < len(keys):
        joined = {i: pd.factorize(keys * len(keys) + codes[i])[0] for i in ranks}
        if not (useful := [i for i in ranks if joined[i].max() > keys.max()]):
            break
        best = min(useful, key=lambda i: (*ranks[i][:2], -joined[i].max(), ranks[i][2]))
        keys, _ = joined[best], ranks.pop(best)
        found.append(best)
    return found


def choice(table: Cells, times: np.ndarray, cause: str, options: Options) -> RepeatedTimes:
    """Return the refusal of repeated times, with the columns and values that tell them apart."""
    labels, times = _labels(table), pd.factorize(times)[0]
    telling = _telling(labels, times)
    names = [str(table.names[i]) for i in telling]
    if not telling or (options.sum_over and labels[telling].assign(t=times).duplicated().any()):
        return RepeatedTimes(
            f"{cause}, and no column tells them apart. Delete those that are wrong or, if each has "
            "cases of its own, add them up",
            sum_over=True,
        )
    filled = np.ones(len(labels))
    if "cases" in table.roles:
        filled += [bool(numerals.readings(x)) for x in table.column(table.roles["cases"]).cells]
    sizes = pd.Series(filled).groupby([labels[i] for i in telling]).transform("sum").to_numpy()
    merits = labels[telling].map(functools.cache(_is_wanted)).sum(axis=1).to_numpy()
    best = labels[telling].iloc[int(np.argmax(merits * 2 * len(labels) + sizes))]
    where, rows = {}, np.ones(len(labels), bool)
    for i, name, value in zip(telling, names, best, strict=True):
        if len(set(times[rows])) < rows.sum():
            where[name] = value
            rows &= (labels[i] == value).to_numpy()
    held = (f"{table.names[i]!r} ({listed(map(repr, labels[i].unique()), 6)})" for i in telling)
    summed = [*options.sum_over, *names] if isinstance(options.sum_over, list) else names
    return RepeatedTimes(
        f"{cause}. They differ in {listed(held)}. Choose one series with where=, as the call below "
        f"does, or add them up with sum_over={summed}",
        where=options.where | where,
    )


def _is_line_list(table: Cells, options: Options) -> bool:
    """Return whether what was taken for the cases describes or numbers people."""
    count = table.column(table.roles["cases"])
    name, cells = headings.plain(count.name), list(map(numerals.text, count.cells))
    if name in headings.USUAL["cases"] or headings.says_count(count.name):
        numbered = name == "case" or cells == [str(k + 1) for k in range(len(cells))]
        return numbered and len(set(cells)) == len(cells) > 3
    described = unusual_columns.has_people([count.name]) or not any(map(numerals.readings, cells))
    return described and "cases" not in options.columns


def _repeated(table: Cells, axis: Axis, keys: np.ndarray, options: Options) -> RepeatedTimes:
    again = pd.Series(keys).duplicated().to_numpy()
    first = axis.column.rows[(keys == keys[again.argmax()]).argmax()]
    cause = f"{axis.column.about(int(again.argmax()))} repeats the time of row {first}"
    if (count := len(set(axis.times[again]))) > 1:
        cause += f"; in all, {count:,} times are repeated"
    if _is_line_list(table, options):
        line_list = "week" if axis.unit == "week" else "day"
        return RepeatedTimes(f"{cause}. {unusual_columns.LINE_LIST}", line_list=line_list)
    for i in [] if axis.times.dtype.kind == "M" else unusual_columns.dated(table.names, table.rows):
        finer = pd.Series(axis.times).groupby([numerals.text(x) for x in table.column(i).cells])
        if finer.ngroups > len(set(axis.times)) and finer.nunique().max() <= 2:
            name = str(table.names[i])
            return RepeatedTimes(f"{cause}, but {name!r} has finer ones", columns={"time": name})
    return choice(table, keys, cause, options)


def distinct(
    table: Cells, axis: Axis, groups: np.ndarray, options: Options, notes: Notes
) -> np.ndarray:
    """Return which rows are not copies of others, and refuse any other repeat of a time."""
    keys = np.unique(axis.times, return_inverse=True)[1] * (groups.max() + 1) + groups
    if options.sum_over is True or (count := len(np.unique(keys))) == len(keys):
        return np.ones(len(keys), bool)
    named = [i for i, name in enumerate(table.names) if name != ""]
    whole = {"time": keys, "row": [repr([cells[i] for i in named]) for _, cells in table.rows]}
    kept = ~pd.DataFrame(whole).duplicated().to_numpy()
    ones = set(map(numerals.text, table.column(table.roles["cases"]).cells)) == {"1"}
    if ones or count < kept.sum() or _is_line_list(table, options):
        raise _repeated(table, axis, keys, options)
    copies = listed(itertools.compress(axis.column.rows, ~kept), 3)
    notes.append(
        f"left out {counted((~kept).sum(), 'row')} that only repeated another ({copies}). If such "
        "rows have cases of their own, say sum_over=True"
    )
    return kept


def _within(labels: list[str]) -> dict[str, str]:
    """Return each range of ages that holds another, as 0-59 does 0-4, with one that it holds."""
    found = (re.fullmatch(r"\D*(\d+) ?(?:\+|(?:[-–_]|to) ?(\d+))\D*", x) for x in labels[:200])
    ranges = {x[0]: (int(x[1]), int(x[2] or 999)) for x in found if x}
    return {
        outer: inner
        for (outer, (a, b)), (inner, (c, d)) in itertools.permutations(ranges.items(), 2)
        if a <= c <= d <= b and (a, b) != (c, d)
    }


def _counted_twice(name: str, total: str, options: Options) -> Undecided:
    over = options.sum_over
    return Undecided(
        f"{total!r} in {name!r} seems to hold the others, so a sum would count them twice. Take it "
        "alone, or list those to be added in where=",
        where=options.where | {name: total},
        sum_over=([x for x in over if x != name] or None) if isinstance(over, list) else over,
    )


def _named_labels(table: Cells, names: list[str]) -> dict[str, pd.Series]:
    places = {name: headings.place_of(name, table.names) for name in names}
    return {x: pd.Series(map(numerals.text, table.column(i).cells)) for x, i in places.items()}


def _added(table: Cells, options: Options) -> dict[str, pd.Series]:
    """Return the labels of the groups that are added up, but for those that `where` lists."""
    if isinstance(options.sum_over, list):
        found = _named_labels(table, options.sum_over)
    else:
        spare = _labels(table).items() if options.sum_over else ()
        found = {str(table.names[i]): x for i, x in spare if not numerals.readings(x.max())}
    return {x: y for x, y in found.items() if y.nunique() > 1 and not is_many(options.where.get(x))}


def codes(table: Cells, options: Options) -> np.ndarray:
    """Return the number of each row's group, among those that are to be added up."""
    for name, column in _added(table, options).items():
        labels = [*column.unique()]
        if totals := [x for x in labels if _TOTAL.fullmatch(x)]:
            raise _counted_twice(name, totals[0], options)
        if outer := _within(labels):
            raise Undecided(
                f"in {name!r}, {listed(f'{a!r} holds {b!r}' for a, b in outer.items())}, so a sum "
                "would count some twice. List those to be added in where=",
                where=options.where | {name: [x for x in labels if x not in outer]},
            )
    if not isinstance(options.sum_over, list):
        return np.zeros(len(table.rows), int)
    keys = [*_named_labels(table, options.sum_over).values()]
    return pd.MultiIndex.from_arrays(keys).factorize()[0]


def require_no_total(table: Cells, cases: np.ndarray, slots: np.ndarray, options: Options) -> None:
    """Refuse to add up groups of which one, whatever its name, is the sum of the others.

    It may be a little more, since a total has the cases whose group is unknown.
    """
    for name, labels in _added(table, options).items():
        sums = pd.Series(cases).groupby(labels).sum()
        if len(sums) > 2 and len(set(slots)) > 2:
            excess = (
                pd.Series(np.where(labels == sums.idxmax(), cases, -cases)).groupby(slots).sum()
            )
            if excess.abs().sum() < (0.1 if excess.min() >= 0 else 0.005) * sums.max():
                raise _counted_twice(name, sums.idxmax(), options)


def doubt_joined(table: Cells, options: Options, notes: Notes) -> None:
    """Question a series whose rows come from several places, one after another."""
    for i, name in enumerate([] if options.sum_over else table.names):
        if i not in table.roles.values() and _A_SERIES.fullmatch(headings.plain(name)):
            labels = [*dict.fromkeys(filter(None, map(numerals.text, table.column(i).cells)))]
            if len(labels) > 1 and not headings.places(str(name), [*options.where]):
                cause = (
                    f"rows with {listed(map(repr, labels))} in {name!r} were joined into one "
                    "series. Choose one with where=, or list them all there if they belong together"
                )
                notes.append(Undecided(cause, where=options.where | {str(name): labels[0]}))
