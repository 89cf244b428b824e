"""A file's bytes, unpacked and within the limits, to be read as often as is needed."""

import codecs
import contextlib
import gzip
import io
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import charset_normalizer
import pandas as pd

from epilib.foundations import checks

MOST_BYTES = 20 * 2**20
MOST_BYTES_WITH_WHERE = 2**30
MOST_ROWS = 200_000
_BLOCK = 2**20
_MARKS = [  # UTF-32's begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
]
_ARCHIVE = b"PK\x03\x04"


class TooLarge(ValueError):
    """The refusal of a file or a table that is past the limit."""

    def __init__(self) -> None:
        super().__init__(
            f"the limit is {MOST_BYTES >> 20} MB and {MOST_ROWS:,} rows or, with where=, "
            f"{MOST_BYTES_WITH_WHERE >> 20:,} MB of text from which it keeps that many rows"
        )


class Source:
    """What `read_cases` was given. A large stream waits in a temporary file, and not in memory.

    Attributes
    ----------
    name : str
        What to write for it in a call.
    frame : DataFrame, Series or None
    size : int
        Its bytes, unpacked; counted only until they pass `most`.
    parsed : dict
        Rows that were costly to get, for a second reading with other options.
    """

    def __init__(self, given: Any, most: int | None = None) -> None:
        self.name, self.size, self.is_text = "file", 0, False
        self.frame: pd.DataFrame | pd.Series | None = None
        self.parsed: dict[Any, Any] = {}
        self._most, self._stack = most or MOST_BYTES, contextlib.ExitStack()
        self._content: bytes | str = b""  # or the path of a file
        if isinstance(given, pd.DataFrame | pd.Series):
            self.name, self.frame = "table", given
            return
        with self._stack:
            self._take(given)
            self._unpack()
            self._stack = self._stack.pop_all()

    def _take(self, given: Any) -> None:
        if isinstance(given, str) and "\n" in given:
            raise ValueError("source must be a file's path; wrap the text itself in io.StringIO")
        if isinstance(given, str) and re.match("(ht|f)tps?://", given):
            raise ValueError("source must be a file's path, not an address; download the file")
        if isinstance(given, str | os.PathLike):
            self.name, path = repr(os.fspath(given)), os.path.expanduser(given)
            if os.path.isfile(path):
                self._content, self.size = path, os.path.getsize(path)
                return
            given = self._stack.enter_context(open(path, "rb"))  # noqa: SIM115 (a pipe, perhaps)
        if not hasattr(given, "read"):
            raise TypeError(
                "the source of the cases must be a path, an open file, a DataFrame or a Series, "
                f"not {checks.shown(given)}"
            )
        with contextlib.suppress(AttributeError, OSError):  # so that a printed call can be followed
            if given.seekable():
                self._stack.callback(given.seek, given.tell())
        self._copy(given)

    def _copy(self, stream: Any) -> None:
        target: IO[bytes] = io.BytesIO()
        path, self.size = None, 0
        while self.size <= self._most and (block := stream.read(_BLOCK)):
            if isinstance(block, str):
                self.is_text, block = True, block.encode("utf-8", "replace")
            if self.size > 4 * _BLOCK and isinstance(held := target, io.BytesIO):
                folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                path = os.path.join(self._stack.enter_context(folder), "cases")
                target = self._stack.enter_context(open(path, "wb"))  # noqa: SIM115
                target.write(held.getvalue())
            self.size += target.write(block)
        target.flush()
        self._content = target.getvalue() if isinstance(target, io.BytesIO) else str(path)

    def _unpack(self) -> None:
        if not (start := self.start(4)).startswith((b"\x1f\x8b", _ARCHIVE)):
            return
        if self.size > self._most and self.name == "file":  # and so cut short
            raise TooLarge
        try:
            with self.open() as file:
                if start != _ARCHIVE:
                    return self._copy(gzip.GzipFile(fileobj=file))
                archive = zipfile.ZipFile(file)
                names = [x for x in archive.namelist() if not re.search("/$|^__MACOSX", x)]
                tables = [x for x in names if x.lower().endswith((".csv", ".tsv"))] or names
                if len(tables) == 1:
                    self._copy(archive.open(tables[0]))
        except zipfile.BadZipFile:
            return  # it is refused as a workbook
        except (OSError, EOFError, RuntimeError, zlib.error):
            raise ValueError("this compressed file is damaged or locked; unpack it first") from None

    def close(self) -> None:
        """Remove any temporary file, and wind an open file back to where it was."""
        self._stack.close()

    def open(self) -> IO[bytes]:
        """Return a new stream of the bytes."""
        content = self._content
        return io.BytesIO(content) if isinstance(content, bytes) else open(content, "rb")

    def start(self, size: int = _BLOCK) -> bytes:
        """Return the first bytes."""
        with self.open() as file:
            return file.read(size)

    @property
    def is_archive(self) -> bool:
        """Whether this is a zip archive, as a workbook is."""
        return self.start(4) == _ARCHIVE

    def sample(self) -> "Source":
        """Return the first rows, as a source of their own."""
        if self.frame is not None:
            return Source(self.frame.head(MOST_ROWS // 10))
        start = self.start(min(_BLOCK, MOST_BYTES))
        end = len(b"".join(start.splitlines(True)[:-1][: MOST_ROWS // 10]))
        sample = Source(io.BytesIO(start[: end + (end % 2 if b"\0" in start else 0)]))
        sample.is_text = self.is_text
        return sample

    def _undecodable(self, encoding: str) -> tuple[int, bytes] | None:
        """Return the place of the first byte that is not valid, and the block that holds it."""
        decoder, done = codecs.getincrementaldecoder(encoding)(), 0
        with self.open() as file:
            while True:
                block = file.read(_BLOCK)
                try:
                    decoder.decode(block, final=not block)
                except UnicodeError as error:
                    return done + getattr(error, "start", 0), block
                if not block:
                    return None
                done += len(block)

    def encodings(self, given: str | None) -> Iterator[str]:
        """Yield the likeliest encodings first. They differ only in names and in odd spaces."""
        if self.is_text:
            yield "utf-8"
            return
        start = self.start(400)
        marked = next((name for marks, name in _MARKS if start.startswith(marks)), None)
        if not marked and start.count(0) > len(start) / 4:
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        encoding = given or marked or "utf-8"
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError(f"encoding must name one, such as 'cp1252', not {given!r}") from None
        if not (fault := self._undecodable(encoding)):
            yield encoding
            return
        place, block = fault
        if given or marked:
            raise ValueError(f"the file is not valid {encoding} at byte {place}")
        # Only as a space between digits is Mac Roman's no-break space told from a letter.
        yield "mac-roman" if re.search(rb"\d\xca\d", block) else "cp1252"
        yield from (match.encoding for match in charset_normalizer.from_bytes(block))
