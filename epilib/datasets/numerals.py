"""Reading numbers, whichever of the point and the comma marks their decimals."""

import functools
import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from epilib.datasets.options import Options, Undecided, listed

_GAPS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv", "<na>", "missing", "?"}
_GAPS |= {"-", "--", "–", "—", ".", "..", "...", "…"}
_SPACES = str.maketrans(dict.fromkeys("\xa0\u202f\u2009'’", " ") | {"−": "-"})
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([ {other}]\d{{2,3}})*[ {other}]\d{{3}})([{mark}]\d*)?"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


class Column(NamedTuple):
    """A column's name, and each of its cells with the label of its row."""

    name: str
    rows: list
    cells: list

    def about(self, index: int) -> str:
        """Return the words that point to one cell."""
        return f"row {self.rows[index]}: {str(self.cells[index])[:40]!r} in {self.name!r}"

    def fault(self, index: int, problem: str, **options: Any) -> ValueError:
        """Return the error for one cell, with any options that would settle it."""
        cause = f"{self.about(index)} {problem}"
        return Undecided(cause, **options) if options else ValueError(cause)


class Cells(NamedTuple):
    """A table before its cells are read: each row has a label, and each role a place."""

    names: list
    rows: list[tuple[Any, list]]
    roles: dict[str, int]
    delimiter: str | None = None
    sheet: str | None = None
    is_wide: bool = False  # in the file

    def column(self, place: int) -> Column:
        """Return the column at a place."""
        labels = [label for label, _ in self.rows]
        return Column(str(self.names[place]), labels, [cells[place] for _, cells in self.rows])

    def only(self, wanted: Iterable) -> "Cells":
        """Return the rows for which `wanted` is true."""
        return self._replace(rows=list(itertools.compress(self.rows, wanted)))


def text(cell: Any) -> str:
    """Return a cell as a CSV file would hold it."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return "" if cell is None else str(cell).removesuffix(" 00:00:00")


def is_gap(cell: Any) -> bool:
    """Return whether a cell is empty, or says that its value is missing."""
    return isinstance(cell, str) and cell.casefold() in _GAPS


@functools.lru_cache(4096)
def _read(text: str, mark: str) -> float | None:
    text = unicodedata.normalize("NFKC", text.translate(_SPACES)).strip()
    if not _FORMS[mark].fullmatch(text):
        return None
    try:
        return float(text.replace(" ", "").replace(_OTHER[mark], "").replace(mark, "."))
    except ValueError:
        return None


def readings(cell: Any) -> dict[str, float]:
    """Return a cell's value under each decimal mark with which it is a number."""
    if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
        huge = isinstance(cell, int) and cell.bit_length() > 1000
        return dict.fromkeys(_OTHER, math.inf if huge else float(cell))
    if not isinstance(cell, str):
        return {}
    if cell.isdecimal():
        return dict.fromkeys(_OTHER, float(cell))
    return {mark: value for mark in _OTHER if (value := _read(cell, mark)) is not None}


def evident_marks(cells: Iterable) -> set[str]:
    """Return the decimal marks that some cell could not do without."""
    return {mark for values in map(readings, cells) if len(values) == 1 for mark in values}


def _mark(column: Column, doubtful: int, evident: set[str], table: Cells) -> str | None:
    """Decide a column that holds the likes of 1,234 and nothing that settles their meaning."""
    if len(evident) == 1:
        return next(iter(evident))
    separator = "," if "," in column.cells[doubtful] else "."
    # Nobody writes some counts to three decimals, and others to none.
    mixed = any(text(cell).isdecimal() and float(cell) for cell in column.cells)
    if table.delimiter == ",":
        return None if mixed and separator == "." else "."
    # A spreadsheet or pandas leaves 1,310 as text because it did not take it for a decimal.
    return _OTHER[separator] if mixed or (separator == "," and not table.delimiter) else None


def _not_numbers(column: Column, wrong: list[int], options: Options) -> ValueError:
    words = [*dict.fromkeys(text(column.cells[i]) for i in wrong)]
    if len(words) > 5 or len(wrong) == len(column.cells):
        return column.fault(
            wrong[0], "is not a number; leave the cell empty if its value is unknown"
        )
    return column.fault(
        wrong[0],
        f"is not a number. Correct it, or take {listed(map(repr, words))} for gaps",
        na_values=options.na_values + words,
    )


def values(
    column: Column, table: Cells, options: Options, evident: set[str], whole: bool
) -> np.ndarray:
    """Return a column's numbers, with NaN for its gaps. `whole` says that they count people."""
    if missing := set(options.na_values):
        column = column._replace(cells=["" if text(x) in missing else x for x in column.cells])
    choices = [readings(cell) for cell in column.cells]
    own = [next(iter(found)) for found in choices if len(found) == 1]
    mark = options.decimal or (max(_OTHER, key=own.count) if own else None)
    doubtful = [i for i, found in enumerate(choices) if len(set(found.values())) > 1]
    if doubtful and not mark:
        usable = whole or table.delimiter == "," or len(evident) == 1
        if not (mark := _mark(column, doubtful[0], evident, table) if usable else None):
            low, high = sorted(choices[doubtful[0]].items(), key=lambda pair: abs(pair[1]))
            raise column.fault(
                doubtful[0],
                f"could be {low[1]:g} or {high[1]:g}; say decimal={low[0]!r} for the first, or "
                f"decimal={high[0]!r} for the second",
                decimal=(high if whole else low)[0],
            )
    result, wrong = np.full(len(choices), np.nan), []
    for i, found in enumerate(choices):
        if math.isfinite(value := found.get(mark or ".", math.inf)):
            result[i] = value
        elif len(found) == 1 and mark not in found:
            raise column.fault(i, f"is not a number whose decimal mark is {mark!r}, as others are")
        elif str(column.cells[i]).startswith("="):
            raise column.fault(i, "is a formula with no value; open the file and save it again")
        elif not is_gap(column.cells[i]):
            wrong.append(i)
    if wrong:
        raise _not_numbers(column, wrong, options)
    return result
