"""From a file to rows of cells, in each way that the file might be meant."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import charset_normalizer
import pandas as pd

from epilib.foundations import checks

MOST_BYTES = 20 * 2**20
MOST_ROWS = 200_000
_WIDEST = 256  # columns of a worksheet that are looked at
_LAST_ROW = 2**20  # of a worksheet
_MARKS = [  # UTF-32's begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
]

Row = tuple[Any, list]  # what to call it in a message, and its cells


class Grid(NamedTuple):
    """Rows, read only when asked for; and the delimiter of text, or the name of a worksheet."""

    rows: Iterator[Row]
    delimiter: str | None = None
    sheet: str | None = None


def _too_large() -> ValueError:
    return ValueError(
        f"the limit is {MOST_BYTES >> 20} MB and {MOST_ROWS:,} rows. Read the file with pandas, "
        "reduce it to one row for each time, and pass the DataFrame"
    )


def _tidied(rows: Any) -> Iterator[Row]:
    """Trim each cell, and leave out the empty rows."""
    count = 0
    for label, raw in rows:
        cells = [x.strip().strip("\ufeff\u200b\x1a") if isinstance(x, str) else x for x in raw]
        cells = ["" if cell is None else cell for cell in cells]
        if any(not isinstance(cell, str) or cell for cell in cells):
            if (count := count + 1) > MOST_ROWS + 100:
                raise _too_large()
            yield label, cells


def _texts(data: bytes, encoding: str | None) -> Iterator[str]:
    """Yield the likeliest decodings first. They differ only in column names and odd spaces."""
    marked = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if not (encoding or marked) and data[:400].count(0) > len(data[:400]) / 4:
        marked = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        yield data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must name one, such as 'cp1252', not {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"the file is not valid {error.encoding} at byte {error.start}"
            ) from None
        # Only as a space between digits is Mac Roman's no-break space told from a letter.
        yield data.decode("mac-roman" if re.search(rb"\d\xca\d", data) else "cp1252", "replace")
        yield from map(str, charset_normalizer.from_bytes(data))


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text.lstrip("\ufeff"), newline=None)
    padded = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    reader, start = csv.reader(padded, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"row {start} never ends: is a quotation mark left open?") from None


def _worksheets(data: bytes, sheet: str | None) -> Iterator[Grid]:
    import openpyxl

    def rows(values: Any, formulas: Any) -> Iterator[Row]:
        pages = (page.iter_rows(1, None, 1, _WIDEST, True) for page in (values, formulas))
        for number, pair in enumerate(zip(*pages, strict=True), 1):
            if number > _LAST_ROW:
                raise IndexError(number)
            if pair[1].count(None) == _WIDEST:  # one stray cell can bring a million such rows
                continue
            # A formula that no spreadsheet has worked out must not pass for a gap.
            yield (
                number,
                [
                    typed if x is None and _is_unworked(typed) else x
                    for x, typed in zip(*pair, strict=True)
                ],
            )

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > 10 * MOST_BYTES
        ):
            raise OverflowError
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not used
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            ]
        names = [page.title for page in books[0].worksheets]
        grids = []
        for name in [name for name in names if sheet in (None, name)]:
            for book in books:
                book[name].reset_dimensions()  # some programs state them wrongly
            cells = list(_tidied(rows(books[0][name], books[1][name])))
            grids.append(Grid(iter(cells), sheet=name))
    except OverflowError:
        raise _too_large() from None
    except Exception as error:
        if str(error) == str(_too_large()):
            raise
        raise ValueError(
            "this archive is not a readable xlsx workbook; unpack it, or save it as xlsx or CSV"
        ) from error
    if not grids:
        raise ValueError(f"sheet must be one of {names}, not {checks.shown(sheet)}")
    yield from grids


def _is_unworked(formula: Any) -> bool:
    return isinstance(formula, str) and formula.startswith("=") and '""' not in formula


def _frame(table: pd.DataFrame | pd.Series) -> Grid:
    if len(table) > MOST_ROWS:
        raise _too_large()
    if isinstance(table, pd.Series):
        if table.index.nlevels == 1 and (table.index.dtype.kind == "M" or not table.index.name):
            table = table.rename_axis("time")
        table = table.to_frame("cases")
    labels = table.index if table.index.nlevels == 1 else range(len(table))
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) and not table.index.name:
        table = table.rename_axis("date")
    if new := [name for name in table.index.names if name and name not in table.columns]:
        table = table.reset_index(new)
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return Grid(
        _tidied([("of names", list(map(str, table.columns))), *zip(labels, cells, strict=True)])
    )


def _content(source: Any) -> bytes | str:
    if isinstance(source, str) and "\n" in source:
        raise ValueError("source must be a file's path; wrap the text itself in io.StringIO")
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            return file.read(MOST_BYTES + 1)
    if not hasattr(source, "read"):
        raise TypeError(
            "the source of the cases must be a path, an open file, a DataFrame or a Series, not "
            f"{checks.shown(source)}"
        )
    return source.read(MOST_BYTES + 1)


def grids(
    source: Any, encoding: str | None, sheet: str | None, delimiters: str = "\t;,| "
) -> Iterator[Grid]:
    """Yield each worksheet, or text split at each delimiter that it holds."""
    if isinstance(source, pd.DataFrame | pd.Series):
        yield _frame(source)
        return
    data = _content(source)
    if len(data) > MOST_BYTES:
        raise _too_large()
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        yield from _worksheets(data, sheet)
        return
    for text in _texts(data, encoding) if isinstance(data, bytes) else [data]:
        if "\0" in text.rstrip("\0") or text.startswith("%PDF"):
            raise ValueError("this is neither text nor xlsx (an old xls?); save it as xlsx or CSV")
        for delimiter in [x for x in delimiters if x in text] or [","]:
            yield Grid(_tidied(_split(text.rstrip("\0"), delimiter)), delimiter)
