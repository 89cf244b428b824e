"""Making whatever a student handed in fit to be marked."""

import ast
import copy
import re
from pathlib import Path
from typing import Any

import nbformat
from nbconvert.exporters import NotebookExporter
from nbformat import v4
from nbgrader import utils
from nbgrader.api import Gradebook
from nbgrader.preprocessors import NbGraderPreprocessor

from epilib.workbook.assignments import handout
from epilib.workbook.course import keys
from epilib.workbook.course.hiding import GUIDE, NO_NUMBERS
from epilib.workbook.course.secret import Secret

_NEW_CELL = {"code": v4.new_code_cell, "markdown": v4.new_markdown_cell, "raw": v4.new_raw_cell}


class TolerantExporter(NotebookExporter):
    """Reads a submission without judging its form, and an unreadable one as if it were empty."""

    parent: Any  # nbgrader's converter

    def from_filename(self, filename: Any, resources: Any = None, **options: Any) -> tuple:
        """Convert a file. nbgrader comes here twice: with the submission, then with its mending."""
        path = Path(filename)
        resources["metadata"] = {"name": path.stem, "path": str(path.parent)}
        if path.parents[2].name == self.parent.coursedir.autograded_directory:
            return self.from_notebook_node(nbformat.read(path, as_version=4), resources, **options)
        try:
            resources["handed_in"] = handout.read_copy(path)["cells"]
        except ValueError:
            resources["handed_in"] = None
        return self.from_notebook_node(v4.new_notebook(), resources, **options)


def _plain(cell: dict, kind: str | None = None) -> Any:
    """Return a cell with the student's text and pasted pictures, and nothing else of theirs."""
    text = cell["source"].encode(errors="replace").decode()
    fresh = _NEW_CELL[kind or cell["cell_type"]](text)
    if fresh.cell_type == "markdown" and cell.get("attachments"):
        pictured = nbformat.from_dict({**fresh, "attachments": cell["attachments"]})
        if not any(nbformat.validator.iter_validate(v4.new_notebook() | {"cells": [pictured]})):
            return pictured
    return fresh


def _chosen_places(cells: list[dict], released: dict[str, Any]) -> dict[str, int]:
    """Return where each provided cell now is. Of several copies, the last with an answer counts."""
    places: dict[str, int] = {}
    for place, cell in enumerate(cells):
        if name := handout.cell_name(cell, released):
            untouched = handout.digest(cell) == handout.digest(released[name])
            if name not in places or not untouched or not utils.is_solution(released[name]):
                places[name] = place
    return places


def _rebuilt(cells: list[dict], released: dict[str, Any]) -> tuple[list, list[str]]:
    """Return the cells with each provided one there just once, and the names of those put back."""
    places, order = _chosen_places(cells, released), list(released)
    chosen = {place: name for name, place in places.items()}
    missing = [name for name in order if name not in places]
    waiting, result = list(missing), []

    def add(name: str, cell: dict) -> None:
        original = released[name]
        result.append(_plain(cell, original.cell_type))
        result[-1].update(id=original.id, metadata=copy.deepcopy(original.metadata))

    def put_back(name: str) -> None:
        original = released[name]
        # Not the stub, which would override an answer in another cell, or pass for no answer.
        notice = "# " * (original.cell_type == "code") + "This cell was missing."
        add(name, {"source": notice if cells and utils.is_solution(original) else original.source})

    for place, cell in enumerate(cells):
        if place in chosen:
            while waiting and order.index(waiting[0]) < order.index(chosen[place]):
                put_back(waiting.pop(0))
            add(chosen[place], cell)
        elif not (name := handout.cell_name(cell, released)) or (
            handout.digest(cell) != handout.digest(released[name])
        ):
            result.append(_plain(cell))
    for name in waiting:
        put_back(name)
    return result, missing


def _meaning(code: str) -> str | None:
    try:
        return ast.dump(ast.parse(code))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


class Repair(NbGraderPreprocessor):
    """Restore the provided cells and the hidden tests, around the student's own cells.

    nbgrader's own steps stop for the whole class at one notebook with damaged metadata.
    """

    def preprocess(self, notebook: Any, resources: Any) -> tuple:
        """Build the notebook to be run, from the cells that were handed in."""
        place, root = resources["nbgrader"], Path.cwd()  # nbgrader works in the course's root
        name, student, handed_in = place["notebook"], place["student"], resources["handed_in"]
        release, source = (
            nbformat.read(root / step / place["assignment"] / f"{name}.ipynb", as_version=4)
            for step in ("release", "source")
        )
        released, guides = _by_name(release), _by_name(source)
        cells, missing = _rebuilt(handed_in or [], released)
        notes = [f"Missing cells were put back: {', '.join(missing)}."] * bool(missing)
        if handed_in is None:
            notes = ["The file that was handed in is damaged, or is not a notebook."]
        with Gradebook(place["db_url"]) as book:
            stored = book.find_notebook(name, place["assignment"]).source_cells
            texts = {cell.name: cell.source for cell in stored}
            for cell in cells:
                key = cell.metadata.get("nbgrader", {}).get("grade_id")
                if key == handout.NUMBERS and (found := keys.key_for(resources)):
                    own = found.cell(student, Secret(root).numbers(name, student, found.paper))
                    notes += self._check_numbers(cell, own, student)
                elif key and utils.is_locked(cell):
                    cell.source = texts[key]
                notebook.cells.append(cell)
                if key in guides and utils.is_solution(cell) and utils.is_grade(cell):
                    notebook.cells.append(_guide(guides[key]))
            if notes:
                book.find_submission_notebook(name, place["assignment"], student).flagged = True
                book.db.commit()
        for note in notes:
            self.log.warning("%s: %s", student, note)
        notebook.cells[:0] = [v4.new_markdown_cell(f"**Note.** {note}") for note in notes]
        return notebook, resources

    def _check_numbers(self, cell: Any, own: str, student: str) -> list[str]:
        # Other numbers stay, so that the work gives the answers its author saw, and these fail.
        if _meaning(cell.source) in (None, _meaning(own), _meaning(NO_NUMBERS), _meaning("")):
            cell.source = own
            return []
        owner = re.search(r'student="([\w.@-]+)"', cell.source)
        if owner and owner[1] != student:
            self.log.warning("%s handed in a copy made for %s", student, owner[1])
        return ["The numbers in this copy are not those that you were given."]


def _by_name(notebook: Any) -> dict[str, Any]:
    names = (cell.metadata.get("nbgrader", {}).get("grade_id") for cell in notebook.cells)
    return {name: cell for name, cell in zip(names, notebook.cells, strict=True) if name}


def _guide(cell: Any) -> Any:
    """Return the model answer and its marking guide, to stand below the student's in formgrader."""
    text = cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
    return v4.new_markdown_cell(f"#### For the marker only\n\n{text}", metadata={"tags": [GUIDE]})
