"""Which pages a book has, in what order and in which units."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import nbformat
from charset_normalizer import from_bytes

from epilib.workbook import NOTEBOOKS, pages

MANIFEST = ".epilib-book.json"  # the files that a book's last build wrote
REFERENCE = "Reference"
_RESERVED = re.compile(r"index|search|genindex|api(-.*)?|_.*")
_LISTED = re.compile(r"^#+ (.*)|^ *(?:\||[-*]|\d+\.) *\[[^\]]*\]\(([^)#]+)", re.MULTILINE)


@dataclass
class Page:
    """A notebook or a Markdown file. `name` is its address in the book, less the suffix."""

    path: Path
    name: str
    cells: list[Any]
    unit: str


def is_cover(path: Path) -> bool:
    """Say whether a file is the one that opens its folder."""
    return path.stem.lower() in ("index", "readme")


def _in_order(path: Path) -> tuple:
    """Return a key that puts a folder's README first, its subfolders last, and 2 before 10."""
    *folders, name = (
        [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", part.lower()))]
        for part in path.parts
    )
    return folders, not is_cover(path), path.suffix.lower() != ".ipynb", name


def _files(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.startswith((".", "__")):
            continue
        if path.is_dir() and not path.is_symlink() and not (path / MANIFEST).exists():
            yield from _files(path)
        elif path.is_file() and path.suffix.lower() in (".ipynb", ".md"):
            yield path


def _cells(path: Path) -> list[Any]:
    data = path.read_bytes()
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = str(from_bytes(data, cp_isolation=["utf_16", "cp1252"]).best() or "")
        if not text:
            raise ValueError(f"{path} is not in UTF-8. Save it again as that") from None
    if path.suffix.lower() == ".md":
        return [nbformat.v4.new_markdown_cell(text.replace("\r\n", "\n"))]
    try:
        cells = nbformat.convert(nbformat.reader.reads(text), 4).cells
        for cell in cells:
            cell.update(source="".join(cell.source), cell_type=str(cell.cell_type))
    except (ValueError, KeyError, TypeError, AttributeError, nbformat.ValidationError) as error:
        raise ValueError(f"{path} is not a notebook that can be read: {error}") from None
    return cells


def _is_assignment(cells: list[Any]) -> bool:
    marks = (cell.metadata.get("nbgrader") or {} for cell in cells)
    return any(x.get("solution") or x.get("grade") for x in marks) or any(
        re.search("BEGIN (SOLUTION|HIDDEN TESTS)", cell.source) for cell in cells
    )


def _units(first: Page) -> dict[Path, str]:
    """Return the heading under which the first page lists each of the others, if it does."""
    units, heading = dict[Path, str](), ""
    for cell in (cell for cell in first.cells if cell.cell_type == "markdown"):
        for title, target in _LISTED.findall(cell.source):
            heading = title.strip() or heading
            if target:
                units.setdefault(first.path.parent / unquote(target), heading)
    return units


def contents(lessons: Path, say: Callable[[str], None]) -> list[Page]:
    """Return the pages in a folder. An assignment is left out, since it may hold its solutions."""
    paths = pages() if lessons == NOTEBOOKS else sorted(_files(lessons), key=_in_order)
    found: list[Page] = []
    taken = set()
    for path in paths:
        inside, cells = path.relative_to(lessons), _cells(path)
        if _is_assignment(cells):
            say(f"Left out {inside}, which is an assignment.")
            continue
        name = re.sub(r"[^\w/-]+", "-", inside.with_suffix("").as_posix()).lstrip("_")
        name = f"page-{name}" if _RESERVED.fullmatch(name.lower()) or not name else name
        while name.lower() in taken:
            name += "-2"
        taken.add(name.lower())
        unit = REFERENCE if lessons == NOTEBOOKS and path.suffix == ".md" else ""
        found.append(Page(path, name, cells, unit or " / ".join(inside.parts[:-1])))
    if not found:
        raise ValueError(f"{lessons} holds no lessons: no notebook and no Markdown file")
    units = _units(found[0])
    for page in found[1:]:
        page.unit = units.get(page.path, page.unit)
    return found
