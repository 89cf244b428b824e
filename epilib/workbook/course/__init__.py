"""The lecturer's side of the assignments: an nbgrader course with numbers for each student.

Start at `assign`, which reads a `class_list` and draws on the course's `secret` and `keys`.
`verify` tries an assignment out. The rest are steps of nbgrader's: `hiding` tests, the `repair` of
a damaged submission, `execute` and `export`. Every course imports `configure` from here, so it must
not move.
"""

from typing import Any

STUB = {"python": "# YOUR CODE HERE"}  # which raises nothing, so that Run All reaches the end


def configure(c: Any) -> None:
    """Fit epilib's steps into nbgrader's. Every course's nbgrader_config.py calls this."""
    from nbconvert.preprocessors import CSSHTMLHeaderPreprocessor
    from nbgrader import preprocessors as stock
    from nbgrader.converters import GenerateAssignment

    from epilib.workbook.course import execute, export, hiding, repair

    release = GenerateAssignment.class_traits()["preprocessors"].default()
    c.GenerateAssignment.preprocessors = [hiding.HideNumbers, *release]
    c.ClearSolutions.code_stub = STUB

    c.Autograde.create_student = False  # a misspelt folder would be marked on nobody's numbers
    c.Autograde.exporter_class = repair.TolerantExporter
    c.Autograde.sanitize_preprocessors = [
        repair.Repair,
        stock.OverwriteKernelspec,
        stock.CheckCellMetadata,
    ]
    c.Autograde.autograde_preprocessors = [
        execute.Run,
        stock.IgnorePattern,
        stock.LimitOutput,
        stock.SaveAutoGrades,
        stock.AssignLatePenalties,
        stock.CheckCellMetadata,
    ]
    c.GenerateFeedback.preprocessors = [
        hiding.HideTests,
        stock.GetGrades,
        CSSHTMLHeaderPreprocessor,
    ]
    c.ExportApp.plugin_class = export.MarkSheet
