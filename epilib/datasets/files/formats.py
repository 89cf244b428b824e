"""From a file to rows of cells, in each way that the file might be meant."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from epilib.datasets.files import source as limits
from epilib.datasets.files.source import Source, TooLarge
from epilib.foundations import checks

_LAST_ROW = 2**20  # of a worksheet
_ROWS_AT_ONCE = 10_000

Row = tuple[Any, list]  # what to call it in a message, and its cells


class Grid(NamedTuple):
    """Rows, read only when asked for; and how text was read, or the name of a worksheet."""

    rows: Iterator[Row]
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def tidied(rows: Iterable[Row]) -> Iterator[Row]:
    """Trim each cell, and leave out the empty rows."""
    count = 0
    for label, raw in rows:
        cells = [
            x.strip().strip("\ufeff\u200b\x1a\0") if isinstance(x, str) else "" if x is None else x
            for x in raw
        ]
        if any(not isinstance(cell, str) or cell for cell in cells):
            if (count := count + 1) > limits.MOST_ROWS + 100:
                raise TooLarge
            yield label, cells


def _split(source: Source, encoding: str, delimiter: str) -> Iterator[Row]:
    marked = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    with io.TextIOWrapper(source.open(), marked, "replace") as file:
        lines = (line.replace("\t", " ").strip() for line in file) if delimiter == " " else file
        reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if reader.line_num > start + 1 and _holds_rows(cells, delimiter):
                    raise ValueError(
                        f"row {start} swallows the rows below: is a quotation mark left open?"
                    )
                yield start, cells
                start = reader.line_num + 1
        except csv.Error:
            raise ValueError(f"row {start} never ends: is a quotation mark left open?") from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Return whether a cell's further lines look like rows, and not like a long comment."""
    alike = rf"(\n(\d.*|(.*?{re.escape(delimiter)}){{{max(len(cells) - 1, 2)}}}\S*\d$)){{2}}"
    return any(re.search(alike, cell[:2000], re.M) for cell in cells)


def _worksheets(source: Source, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    def rows(values: Any, formulas: Any) -> Iterator[Row]:
        pages = (page.iter_rows(values_only=True) for page in (values, formulas))
        for number, pair in enumerate(zip(*pages, strict=True), 1):
            if number > _LAST_ROW:
                raise IndexError(number)
            if pair[1].count(None) == len(pair[1]):  # one stray cell can bring a million such rows
                continue
            # A formula that no spreadsheet has worked out must not pass for a gap.
            cells = [
                typed if x is None and _is_unworked(typed) else x
                for x, typed in zip(*pair, strict=True)
            ]
            last = max((i for i, x in enumerate(cells) if x is not None), default=0)
            yield number, cells[: last + 1]

    if source.size > limits.MOST_BYTES:
        raise TooLarge
    data, found = source.start(source.size), {}
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(part.file_size for part in parts) > 10 * limits.MOST_BYTES:
            raise TooLarge
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not used
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            ]
        names = [page.title for page in books[0].worksheets]
        for name in [name for name in names if sheet in (None, name)]:
            for book in books:
                book[name].reset_dimensions()  # some programs state them wrongly
            with warnings.catch_warnings(action="ignore"):
                listed = list(rows(books[0][name], books[1][name]))
            width = max((len(cells) for _, cells in listed[:100]), default=0)
            found[name] = [(k, cells + [None] * (width - len(cells))) for k, cells in listed]
    except TooLarge:
        raise
    except Exception as error:
        raise ValueError(
            "this archive is not a readable xlsx workbook; unpack it, or save it as xlsx or CSV"
        ) from error
    if not found:
        raise ValueError(f"sheet must be one of {names}, not {checks.shown(sheet)}")
    return found


def _is_unworked(formula: Any) -> bool:
    return isinstance(formula, str) and formula.startswith("=") and '""' not in formula


def _frame(table: pd.DataFrame | pd.Series) -> Iterator[Row]:
    if isinstance(table, pd.Series):
        if table.index.nlevels == 1 and (table.index.dtype.kind == "M" or not table.index.name):
            table = table.rename_axis("time")
        table = table.to_frame("cases")
    labels = table.index if table.index.nlevels == 1 else range(len(table))
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) and not table.index.name:
        table = table.rename_axis("date")
    if new := [name for name in table.index.names if name and name not in table.columns]:
        table = table.reset_index(new)
    yield "of names", [re.sub(r"^Unnamed: \d+$", "", str(name)) for name in table.columns]
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part = table.iloc[start : start + _ROWS_AT_ONCE]
        cells = part.astype(object).where(part.notna(), None).to_numpy().tolist()
        yield from zip(labels[start : start + _ROWS_AT_ONCE], cells, strict=True)


def grids(
    source: Source, encoding: str | None, sheet: str | None, delimiters: str = "\t;,| "
) -> Iterator[Grid]:
    """Yield each worksheet, or text split at each delimiter that it holds."""
    if source.frame is not None:
        yield Grid(_frame(source.frame))
    elif source.is_archive:
        if (key := ("sheets", sheet)) not in source.parsed:
            source.parsed[key] = _worksheets(source, sheet)
        yield from (Grid(iter(rows), sheet=name) for name, rows in source.parsed[key].items())
    else:
        for name in source.encodings(encoding):
            text = source.start().decode(name, "replace")
            if "\0" in text.rstrip("\0") or text.startswith("%PDF"):
                raise ValueError(
                    "this is neither text nor xlsx (an old xls?); save it as xlsx or CSV"
                )
            if re.match(r"\W*?<(!doctype html|html)", text[:200], re.I):
                raise ValueError("this is a web page; download the file itself, or its raw form")
            if re.match(r'\W?\s*(\[\s*)?\{\s*"', text[:200]) and text.lstrip("\ufeff")[0] != "#":
                raise ValueError("this is JSON; read it with pandas, and pass the DataFrame")
            for delimiter in dict.fromkeys([*(x for x in delimiters if x in text), ","]):
                yield Grid(_split(source, name, delimiter), delimiter, name)
