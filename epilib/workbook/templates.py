"""Starting a lesson or an assignment, from one that works."""

import re
from pathlib import Path

import nbformat

from epilib.foundations import checks
from epilib.workbook import NOTEBOOKS
from epilib.workbook.assignments.paper import papers, shipped_key

_TEMPLATES = NOTEBOOKS / "templates"


def _write(
    name: str, notebook: Path, key: Path, copies: list[Path], changes: dict[str, str]
) -> list[Path]:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,60}", name):
        raise ValueError(f"NAME may hold letters, digits, - and _, as in 5-vaccines; not {name!r}")
    if there := [path for path in copies if path.exists()]:
        raise ValueError(f"{there[0]} exists already. Choose another name")
    book = nbformat.read(notebook, as_version=4)
    for cell in book.cells:
        cell.source = re.sub(
            "|".join(map(re.escape, changes)), lambda x: changes[x[0]], cell.source
        )
    for path, text in zip(
        copies, [nbformat.writes(book) + "\n", key.read_text("utf-8")], strict=True
    ):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
    return copies


def new_lesson(name: str, folder: Path) -> list[Path]:
    """Write a lesson and the key of its exercise, and return their paths."""
    module, template = f"keys_{name.replace('-', '_')}", _TEMPLATES / "lessons"
    copies = [folder / f"{name}.ipynb", folder / f"{module}.py"]
    originals = template / "my-lesson.ipynb", template / "keys_my_lesson.py"
    return _write(name, *originals, copies, {"keys_my_lesson": module})


def new_assignment(name: str, root: Path, like: str | None) -> list[Path]:
    """Write an assignment and its key in a course: the template, or a copy of a shipped one."""
    copies = [root / "source" / name / f"{name}.ipynb", root / "keys" / f"{name}.py"]
    if like is None:
        old, course = "my-assignment", _TEMPLATES / "course"
        originals = course / "source" / old / f"{old}.ipynb", course / "keys" / f"{old}.py"
        return _write(name, *originals, copies, {old: name})
    like = checks.choice("--like", like, papers())
    changes = {f'    "{like}",\n': f'    "{name}",\n    key="../../keys/{name}.py",\n', like: name}
    return _write(
        name, NOTEBOOKS / "assignments" / f"{like}.ipynb", shipped_key(like), copies, changes
    )
