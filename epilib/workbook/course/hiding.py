"""Keeping from students what is not theirs to see."""

from typing import Any

from nbgrader import preprocessors, utils

from epilib.workbook.assignments import handout
from epilib.workbook.assignments.paper import papers

GUIDE = "marking-guide"  # the tag of a cell that only markers see
NO_NUMBERS = 'raise RuntimeError("This copy has no numbers. Ask your lecturer for your own.")'


class HideNumbers(preprocessors.NbGraderPreprocessor):
    """Take the sample numbers out of nbgrader's common release, so that nobody works on them."""

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> tuple:
        """Replace the cell of numbers."""
        if resources["nbgrader"]["notebook"] in papers() and handout.cell_name(
            cell, [handout.NUMBERS]
        ):
            cell.source = NO_NUMBERS
        return cell, resources


class HideTests(preprocessors.NbGraderPreprocessor):
    """Take the hidden tests and the marking guides out of feedback."""

    def preprocess(self, notebook: Any, resources: Any) -> tuple:
        """Remove them, and the tracebacks that would quote them."""
        notebook.cells = [x for x in notebook.cells if GUIDE not in x.metadata.get("tags", [])]
        for cell in notebook.cells:
            if not utils.is_locked(cell):
                continue  # a student's own text may hold anything, even half a delimiter
            for remover in (preprocessors.ClearHiddenTests, preprocessors.ClearMarkScheme):
                remover(parent=self, enforce_metadata=False).preprocess_cell(cell, resources, 0)
            for output in cell.get("outputs", []):
                if output.output_type == "error" and utils.is_grade(cell):
                    output.evalue, output.traceback = "", [output.ename]
        return notebook, resources
