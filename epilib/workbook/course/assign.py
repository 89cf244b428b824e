"""Making a course folder, or bringing one up to date."""

import glob
import logging
import os
import shutil
import sysconfig
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import nbformat
from nbgrader.api import Gradebook
from nbgrader.converters import GenerateAssignment, NbGraderException
from nbgrader.coursedir import CourseDirectory
from nbgrader.utils import compute_checksum
from traitlets.config import PyFileConfigLoader

from epilib.foundations.progress import Progress
from epilib.workbook.assignments import handout
from epilib.workbook.assignments.paper import papers
from epilib.workbook.course import keys, secret
from epilib.workbook.course.class_list import Student
from epilib.workbook.course.export import write_table

_CONFIGURATION = '''"""Settings for nbgrader. Add your own at the end."""

from epilib.workbook.course import configure

c = get_config()  # noqa: F821
configure(c)
c.CourseDirectory.course_id = "epilib"
c.Run.timeout = 120  # seconds for one cell
'''


def _lay_out(root: Path, sources: Path) -> None:
    """Add what the course lacks. Whatever is there already may have been edited, and stays."""
    root.mkdir(parents=True, exist_ok=True)
    if not (root / secret.FILE).exists() and not (root / "handouts").exists():
        if any(not path.name.startswith(".") for path in root.glob("*.db")):
            raise ValueError(f"{root} holds another course. Choose a new folder")
        secret.Secret.create(root)
    if not (root / "nbgrader_config.py").exists():
        (root / "nbgrader_config.py").write_text(_CONFIGURATION, encoding="utf-8")
    if not (root / "source").exists():  # only once, so that an assignment can be dropped
        for name in papers():
            (root / "source" / name).mkdir(parents=True)
            shutil.copyfile(sources / f"{name}.ipynb", root / "source" / name / f"{name}.ipynb")


def _enrol(book: Gradebook, students: list[Student]) -> tuple[dict[str, Student], int]:
    """Return everyone in the course by folder, and how many are new."""
    everyone = {
        x.id: Student(x.lms_user_id or x.id, x.first_name or "", x.last_name or "", x.email or "")
        for x in book.students
    }
    folders = {student.id.casefold(): folder for folder, student in everyone.items()}
    listed = {student.id.casefold() for student in students}
    absent = {name.lstrip("0"): name for name in folders if name not in listed}
    for student in students:
        if student.id.casefold() not in folders and (old := absent.get(student.id.lstrip("0"))):
            raise ValueError(
                f"the id {student.id} was {old} before: has a spreadsheet dropped leading zeros?"
            )
    before = len(everyone)
    for student in students:
        folder = folders.get(student.id.casefold(), student.folder)
        known = everyone.get(folder, student)
        # A list that lacks a column erases nothing.
        new = everyone[folder] = Student(*(x or y for x, y in zip(student, known, strict=True)))
        book.update_or_create_student(
            folder,
            lms_user_id=new.id,
            first_name=new.first_name,
            last_name=new.last_name,
            email=new.email,
        )
    return everyone, len(everyone) - before


def _release(course: CourseDirectory, name: str) -> None:
    """Have nbgrader strip an assignment, keeping the last release if it cannot."""
    folder, course.assignment_id = Path(course.root, "release", name), name
    log = logging.Logger("nbgrader", logging.ERROR)
    with tempfile.TemporaryDirectory() as backup:
        if had_one := folder.exists():
            shutil.copytree(folder, backup, dirs_exist_ok=True)
        try:
            GenerateAssignment(coursedir=course, config=course.config, force=True, log=log).start()
        except BaseException as error:
            if had_one:
                shutil.copytree(backup, folder, dirs_exist_ok=True)
            if not isinstance(error, NbGraderException):
                raise
            raise ValueError(
                f"nbgrader cannot release source/{name}, for the reason above"
            ) from None


def _numbers_given(path: Path) -> dict:
    """Return the student and the numbers in a handout; nothing, if someone has worked in it."""
    try:
        notebook = handout.read_copy(path)
    except ValueError:
        return {}
    cells = [x for x in notebook["cells"] if handout.cell_name(x, [handout.NUMBERS])]
    call = handout.is_untouched(notebook) and cells and keys.call_in(cells[0]["source"])
    return {name: value for name, value in call[1].items() if name != "key"} if call else {}


def _require_same_numbers(root: Path, source: Path, key: keys.Key, course: secret.Secret) -> None:
    """Refuse a key that would now mark students on other numbers than they were given."""
    name = source.parent.name
    for path in root.glob(f"handouts/*/{glob.escape(name)}/{glob.escape(source.name)}"):
        given, student = _numbers_given(path), path.parents[1].name
        is_theirs = given.pop("student", None) == student
        if is_theirs and given != course.numbers(key.name, student, key.paper):
            raise ValueError(
                f"the key of {key.name} now draws other numbers than are in "
                f"{path.relative_to(root)}. Undo the change or, if nobody has been given theirs, "
                f"delete handouts/*/{name}"
            )


def _hand_out(
    release: Path, target: Path, student: str, course: secret.Secret, found: dict
) -> Iterator[Path]:
    """Write a student's copy of an assignment, and yield the files in which someone has worked."""
    for original in sorted(path for path in release.rglob("*") if path.is_file()):
        path = target / original.relative_to(release)
        path.parent.mkdir(parents=True, exist_ok=True)
        if original.suffix != ".ipynb":
            if not path.exists():
                shutil.copyfile(original, path)
            continue
        key = found.get(original.stem)
        if key and isinstance(key.origin, Path):
            (copy := path.with_name(key.handed_out_as)).unlink(missing_ok=True)
            if key.paper.hand_out_key:
                shutil.copyfile(key.origin, copy)
        try:
            replaceable = not path.exists() or handout.is_untouched(handout.read_copy(path))
        except ValueError:
            replaceable = False
        if not replaceable:
            yield path
            continue
        notebook = nbformat.read(original, as_version=4)
        for cell in notebook.cells:
            if key and handout.cell_name(cell, [handout.NUMBERS]):
                cell.source = key.cell(student, course.numbers(key.name, student, key.paper))
                cell.metadata.nbgrader.checksum = compute_checksum(cell)
        notebook.metadata.epilib = handout.record_of(notebook)
        nbformat.write(notebook, path)


def assign(students: list[Student], root: Path, sources: Path) -> list[str]:
    """Make or update the course in `root`, and return what to tell the lecturer."""
    _lay_out(root, sources)
    course_secret, found = secret.Secret(root), defaultdict[str, dict](dict)
    for source in sorted(root.glob("source/[!.]*/*.ipynb")):
        if key := keys.key_of(root, source):
            keys.require_match(key, source)
            _require_same_numbers(root, source, key, course_secret)
            found[source.parent.name][source.stem] = key
    # nbgrader runs `alembic` by name, which is not on the path unless the environment is activated.
    programs = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    with chdir(root), patch.dict(os.environ, PATH=programs):
        course = CourseDirectory(config=PyFileConfigLoader("nbgrader_config.py", ".").load_config())
        with Gradebook(course.db_url, course.course_id) as book:
            everyone, added = _enrol(book, students)
        names = sorted({path.parent.name for path in root.glob("source/[!.]*/*.ipynb")})
        for name in names:
            _release(course, name)
    kept: list[Path] = []
    with Progress("handouts", len(everyone)) as progress:
        for student in everyone:
            for name in names:
                target = root / "handouts" / student / name
                kept += _hand_out(
                    root / "release" / name, target, student, course_secret, found[name]
                )
                (root / "submitted" / student).mkdir(parents=True, exist_ok=True)
            progress.advance()
    rows = [[folder, *student] for folder, student in sorted(everyone.items())]
    write_table(root / "handouts" / "folders.csv", ["folder", *Student._fields], rows)
    report = [f"{len(everyone)} student(s), {added} of them new; {len(names)} assignment(s)."]
    if absent := len(everyone) - len(students):
        report.append(f"{absent} student(s) of the course are not on this list, and were kept.")
    report += [f"Kept {path.relative_to(root)}, in which someone has worked." for path in kept]
    return [*report, f"Give each student their own folder of {root / 'handouts'}."]
