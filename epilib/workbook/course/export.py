"""Tables for a spreadsheet, in which names stay text."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import openpyxl
from nbgrader.api import Gradebook, MissingEntry
from nbgrader.plugins import ExportPlugin

_COLUMNS = (
    *("assignment", "duedate", "timestamp", "student_id", "last_name", "first_name", "email"),
    *("raw_score", "late_submission_penalty", "score", "max_score", "status"),
)


def write_table(path: Path, heading: Sequence[str], rows: Sequence[Sequence]) -> None:
    """Write xlsx or CSV. Only the first has a way to say that a cell is text."""
    if path.suffix.lower() == ".xlsx":
        book = openpyxl.Workbook()
        for i, row in enumerate([heading, *rows], 1):
            for j, value in enumerate(row, 1):
                cell = book.active.cell(i, j, value)
                if isinstance(value, str):
                    cell.data_type, cell.quotePrefix = "s", True
        book.save(path)
        return
    # Excel needs the byte-order mark for accents, and takes these first characters for formulas.
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            [
                f"'{x}" if isinstance(x, str) and x.lstrip().startswith(tuple("=+-@")) else x
                for x in row
            ]
            for row in [heading, *rows]
        )


class MarkSheet(ExportPlugin):
    """nbgrader's table of marks, with the class list's own ids and the state of each script."""

    def export(self, gradebook: Gradebook) -> None:
        """Write one row for each assignment and student."""
        names, ids = set(map(str, self.assignment)), set(map(str, self.student))
        rows = [
            self._row(gradebook, assignment, student)
            for assignment in sorted(gradebook.assignments, key=lambda x: x.name)
            if not names or assignment.name in names
            for student in sorted(gradebook.students, key=lambda x: x.id)
            if not ids or ids & {student.id, student.lms_user_id}
        ]
        path = Path(self.to or "grades.csv")
        write_table(path, _COLUMNS, rows)
        self.log.info("Exported %d rows to %s", len(rows), path)

    def _unread(self, book: Gradebook, assignment: Any, student: Any) -> Iterator[Path]:
        """Yield the student's misnamed or misplaced notebooks that may be for an assignment."""
        course = self.parent.coursedir
        folder = Path(course.format_path(course.submitted_directory, student.id, "."))
        read = {Path(a.name, f"{x.name}.ipynb") for a in book.assignments for x in a.notebooks}
        for path in sorted(folder.rglob("*.ipynb")):
            inner = path.relative_to(folder)
            named = [a.name for a in book.assignments if a.name in str(inner)]
            hidden = any(part.startswith(".") for part in inner.parts)
            if inner not in read and not hidden and (assignment.name in named or not named):
                yield path

    def _row(self, book: Gradebook, assignment: Any, student: Any) -> list:
        course = self.parent.coursedir
        handed_in, graded = (
            any(Path(course.format_path(step, student.id, assignment.name)).glob("*"))
            for step in (course.submitted_directory, course.autograded_directory)
        )
        try:
            script = book.find_submission(assignment.name, student.id)
        except MissingEntry:
            script = None
        time, raw, penalty = None, 0.0, 0.0
        states = {
            "not handed in": not (handed_in or graded),
            "not graded": handed_in and not graded,
        }
        if script:
            time, raw, penalty = script.timestamp, script.score, script.late_submission_penalty
            states["flagged"] = any(notebook.flagged for notebook in script.notebooks)
            states["to be marked by hand"] = graded and script.needs_manual_grade
        for path in self._unread(book, assignment, student):
            self.log.warning("nbgrader does not read %s. Is it for %s?", path, assignment.name)
            states["misplaced file"] = True
        return [
            assignment.name,
            *(str(x or "") for x in (assignment.duedate, time)),
            student.lms_user_id or student.id,
            *(x or "" for x in (student.last_name, student.first_name, student.email)),
            *(raw, penalty, max(raw - penalty, 0.0), assignment.max_score),
            ", ".join(state for state, holds in states.items() if holds) or "marked",
        ]
