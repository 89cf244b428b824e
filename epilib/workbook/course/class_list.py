"""Reading a class list, as a spreadsheet or a learning platform saves it."""

import codecs
import hashlib
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from epilib.datasets.files.formats import Grid, Row, grids, tidied
from epilib.datasets.files.source import MOST_BYTES, Source
from epilib.datasets.headings import plain

# Names as `plain` leaves them. Where several columns fit a role, the earliest here is taken.
_HEADINGS = {
    "id": "studentid studentnumber studentno studentidnumber idnumber sisuserid orgdefinedid "
    "matriculationnumber matrikelnummer registrationnumber candidatenumber id userid username "
    "login sisloginid netid",
    "email": "email emailaddress mail studentemail",
    "first": "firstname firstnames givenname givennames forename forenames first vorname prenom",
    "last": "lastname surname familyname last nachname nom",
    "name": "name fullname studentname student",
}
_SAFE = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.@-]{0,62}[A-Za-z0-9])?")
_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?")  # on Windows
_PLATFORM_ROWS = {"pointspossible", "studenttest"}  # which Canvas adds to its lists


class Student(NamedTuple):
    """One row of a class list."""

    id: str
    first_name: str
    last_name: str
    email: str

    @property
    def folder(self) -> str:
        """Return the id if it is a safe name for a folder, or else a safe and distinct likeness."""
        if _SAFE.fullmatch(self.id) and not _RESERVED.fullmatch(self.id):
            return self.id
        letters = unicodedata.normalize("NFKD", self.id).encode("ascii", "ignore").decode()
        stem = "-".join(re.findall("[A-Za-z0-9]+", letters))[:40].strip("-") or "student"
        return f"{stem}-{hashlib.sha256(self.id.encode()).hexdigest()[:8]}"


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    # Joiners are part of the spelling in Persian and in Indian scripts.
    kept = "" if str(cell).encode("ascii", "ignore").strip() else "\u200c\u200d"
    visible = "".join(
        x for x in str(cell) if x.isspace() or x in kept or unicodedata.category(x)[0] != "C"
    )
    text = " ".join(unicodedata.normalize("NFC", visible).split())
    return re.sub(r'^="(.*)"$', r"\1", text)  # a spreadsheet's way of keeping leading zeros


def _columns(label: Any, cells: list, id_column: str | None) -> dict[str, int]:
    names = [plain(cell) for cell in cells]
    wanted = {role: usual.split() for role, usual in _HEADINGS.items()}
    wanted["id"] = [plain(id_column)] if id_column else wanted["id"] + wanted["email"]
    found = {role: [x for x in usual if x in names] for role, usual in wanted.items()}
    if found["id"] and names.count(found["id"][0]) > 1:
        raise ValueError(f"row {label} has two columns {cells[names.index(found['id'][0])]!r}")
    return {role: names.index(present[0]) for role, present in found.items() if present}


def _tables(every: Iterator[Grid], id_column: str | None) -> Iterator[tuple]:
    for grid in every:
        for label, cells in itertools.islice(tidied(grid.rows), 30):
            if "id" in (columns := _columns(label, cells, id_column)):
                yield grid, cells, columns
                break


def _student(label: Any, cells: list, heading: list, columns: dict[str, int]) -> Student | None:
    if any(map(_text, cells[len(heading) :])):
        raise ValueError(f"row {label} has more cells than the heading: does a name need quotes?")
    row = {role: _text(cells[i]) for role, i in columns.items() if i < len(cells)}
    identity = row.get("id", "")
    if plain(row.get("name", "")) in _PLATFORM_ROWS and not identity:
        return None
    if plain(identity) == plain(heading[columns["id"]]):  # the heading, again
        return None
    if not identity:
        raise ValueError(f"row {label} has no id. Give it one, or delete the row")
    if re.fullmatch(r"\d[.,]\d+E\+\d+", identity):
        raise ValueError(f"row {label} has the id {identity}, which a spreadsheet has rounded")
    alone = len(row) < len(columns) or len(columns) > 1 == sum(map(bool, row.values()))
    if re.match(r"(?i)#|\W+$|(totals?|sum|count)\b", identity) or (alone and " " in identity):
        raise ValueError(f"row {label}, {identity!r}, seems to be no student. Delete the row")
    identity = re.sub(r"^(\d+)\.0$", r"\1", identity)
    last = row.get("last") or row.get("name", "")
    return Student(identity, row.get("first", ""), last, row.get("email", ""))


def _students(rows: Iterator[Row], heading: list, columns: dict[str, int]) -> list[Student]:
    seen: dict[str, tuple[Any, Student]] = {}
    for label, cells in rows:
        if student := _student(label, cells, heading, columns):
            earlier, same = seen.setdefault(student.id.casefold(), (label, student))
            if same != student:
                raise ValueError(f"rows {earlier} and {label} differ, but share the id {same.id!r}")
    if not seen:
        raise ValueError("there are no students below the heading")
    return [student for _, student in seen.values()]


def _is_unicode(data: bytes) -> bool:
    if data.startswith((b"PK", codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data:
        return True
    return "\ufffd" not in data.decode("utf-8", "replace")


def _doubt_about_encoding(students: list[Student]) -> list[str]:
    """Refuse names that do not look Western, and show one that does."""
    accented = [text for student in students for text in student if not text.isascii()]
    advice = "Save it as CSV UTF-8 or xlsx, or give --encoding"
    for text in accented:
        strange = any(not (x.isascii() or x.isalpha() or x in "’–") for x in text)
        jumbled = any(
            a.islower() and b.isupper() and not b.isascii() for a, b in itertools.pairwise(text)
        )
        if (
            strange
            or jumbled
            or re.search(r"[^\x00-\x7f]{4}", text)
            or text in {x.id for x in students}
        ):
            raise ValueError(f"the file is not UTF-8, and {text!r} may be misread. {advice}")
    return [f"The list was read as cp1252. Is {x!r} wrong? {advice}." for x in accented[:1]]


def read_class_list(
    path: Path, id_column: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> tuple[list[Student], list[str]]:
    """Return the students, and remarks on how the file was understood."""
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise ValueError(f"the limit is {MOST_BYTES >> 20} MB")
        guessed = not (encoding or _is_unicode(data))
        every = grids(Source(path), "cp1252" if guessed else encoding, sheet, delimiters="\t;,|")
        tables = list(_tables(every, id_column))
        if not tables:
            wanted = repr(id_column) if id_column else "such as 'Student ID', 'Username' or 'Email'"
            raise ValueError(f"no column has a heading {wanted}. Name yours with --id-column")
        if len(sheets := [grid.sheet for grid, *_ in tables if grid.sheet]) > 1:
            raise ValueError(f"the sheets {sheets} all list students. Choose one with --sheet")
        grid, heading, columns = max(tables, key=lambda table: (len(table[2]), len(table[1])))
        students = _students(tidied(grid.rows), heading, columns)
        remarks = [f"The ids are from the column {_text(heading[columns['id']])!r}."]
        return students, remarks + (_doubt_about_encoding(students) if guessed else [])
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
