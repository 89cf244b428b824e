"""Keeping from students what is not theirs to see."""

import builtins
from typing import Any

from nbconvert.preprocessors import Preprocessor
from nbformat import v4
from nbgrader import preprocessors, utils
from traitlets import Bool
from traitlets.config import Config

from epilib.workbook.assignments import handout
from epilib.workbook.course import keys

GUIDE = "marking-guide"  # the tag of a cell that only markers see
WITHHELD = "withheld"  # the tag of a cell whose output may hold a hidden test's inputs
_WHY_WITHHELD = "This output is not shown, since your code kept something from a hidden test.\n"
NO_NUMBERS = 'raise RuntimeError("This copy has no numbers. Ask your lecturer for your own.")'


class HideNumbers(preprocessors.NbGraderPreprocessor):
    """Take the sample numbers out of nbgrader's common release, so that nobody works on them."""

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> tuple:
        """Replace the cell of numbers."""
        if handout.cell_name(cell, [handout.NUMBERS]) and keys.key_for(resources):
            cell.source = NO_NUMBERS
        return cell, resources


def _without_inputs(outputs: list) -> list:
    """Return what feedback may say of the outputs of a lecturer's own hidden tests."""
    if errors := [x.ename for x in outputs if x.output_type == "error"]:
        usual = hasattr(builtins, errors[0]) or " " in errors[0]  # or one of our own sentences
        name = errors[0] if usual else "An error"
        return [v4.new_output("error", ename=name, evalue="", traceback=[name])]
    warned = any(x.get("name") == "stderr" for x in outputs)
    text = "A test gave a warning, which counts as a failure." if warned else "The tests ran."
    return [v4.new_output("stream", name="stdout", text=f"{text}\n")]


class HideTests(Preprocessor):
    """Take the hidden tests and the marking guides out of feedback."""

    enabled = Bool(True)

    def preprocess(self, notebook: Any, resources: Any) -> tuple:
        """Remove them, and any output that could quote them."""
        notebook.cells = [x for x in notebook.cells if GUIDE not in x.metadata.get("tags", [])]
        # Only their own settings, since they would warn of those meant for the exporter.
        tests, schemes = (
            x(config=Config({x.__name__: self.config[x.__name__]}), enforce_metadata=False)
            for x in (preprocessors.ClearHiddenTests, preprocessors.ClearMarkScheme)
        )
        for cell in notebook.cells:
            cell.metadata.alt = "A figure from the notebook"
            if WITHHELD in cell.metadata.get("tags", []) and cell.get("outputs"):
                cell.outputs = [v4.new_output("stream", name="stdout", text=_WHY_WITHHELD)]
            if not utils.is_locked(cell):
                continue  # a student's own text may hold anything, even half a delimiter
            is_verdict = keys.MARK.search(cell.source)
            hidden = tests._remove_hidden_test_region(cell)
            schemes._remove_mark_scheme_region(cell)
            if cell.cell_type == "code" and utils.is_grade(cell):
                failed = any(x.output_type == "error" for x in cell.outputs)
                if failed or (hidden and not is_verdict):
                    cell.outputs = _without_inputs(cell.outputs)
        return notebook, resources
