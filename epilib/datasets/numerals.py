"""Reading numbers, whichever of the point and the comma marks their decimals."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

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

    def fault(self, index: int, problem: str) -> ValueError:
        """Return the error for one cell."""
        cell = str(self.cells[index])
        return ValueError(f"row {self.rows[index]}: {cell[:40]!r} in {self.name!r} {problem}")


def is_gap(cell: Any) -> bool:
    """Return whether a cell is empty, or says that its value is missing."""
    return isinstance(cell, str) and cell.casefold() in _GAPS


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


def _mark(column: Column, doubtful: int, evident: set[str], delimiter: str | None) -> str | None:
    """Decide a column that holds the likes of 1,234 and nothing that settles their meaning."""
    if len(evident) == 1:
        return next(iter(evident))
    separator = "," if "," in column.cells[doubtful] else "."
    # Nobody writes some counts to three decimals, and others to none.
    mixed = any(isinstance(cell, str) and cell.isdecimal() and int(cell) for cell in column.cells)
    if delimiter == ",":
        return None if mixed and separator == "." else "."
    return _OTHER[separator] if mixed else None


def values(
    column: Column, decimal: str | None, evident: set[str], delimiter: str | None, whole: bool
) -> np.ndarray:
    """Return a column's numbers, with NaN for its gaps. `whole` says that they count people."""
    options = [readings(cell) for cell in column.cells]
    own = [next(iter(found)) for found in options if len(found) == 1]
    mark = decimal or (max(_OTHER, key=own.count) if own else None)
    doubtful = [i for i, found in enumerate(options) if len(set(found.values())) > 1]
    if doubtful and not mark:
        usable = whole or delimiter == "," or len(evident) == 1
        if not (mark := _mark(column, doubtful[0], evident, delimiter) if usable else None):
            low, high = sorted(options[doubtful[0]].values())
            raise column.fault(
                doubtful[0], f"could be {low:g} or {high:g}; say decimal='.' or decimal=','"
            )
    result = np.full(len(options), np.nan)
    for i, found in enumerate(options):
        if math.isfinite(value := found.get(mark or ".", math.inf)):
            result[i] = value
        elif len(found) == 1 and mark not in found:
            raise column.fault(i, f"is not a number whose decimal mark is {mark!r}, as others are")
        elif str(column.cells[i]).startswith("="):
            raise column.fault(i, "is a formula with no value; open the file and save it again")
        elif not is_gap(column.cells[i]):
            raise column.fault(i, "is not a number; leave the cell empty if its value is unknown")
    return result
