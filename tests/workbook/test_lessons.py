"""The lessons' form."""

import ast
import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest

from epilib.workbook.checking.outputs import WIDGET_VIEW
from epilib.workbook.checking.solutions import worked_solutions
from epilib.workbook.marking.exercise import catalogue

CHECK = re.compile(r'epi\.check\("([^"]+)", \w+\)')
HERE = Path(__file__).parent
LESSONS = sorted((HERE.parents[1] / "notebooks").glob("*.ipynb"))


def read(path):
    return nbformat.read(path, as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_form(path):
    notebook = read(path)
    nbformat.validate(notebook)
    assert not re.search(r"(?i)nbval.(skip|ignore|raises)|validate_ignore", path.read_text("utf-8"))
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert cell.execution_count
            assert len(cell.source.splitlines()) <= 30
            assert not any(isinstance(x, ast.Assert) for x in ast.walk(ast.parse(cell.source)))
        for target in re.findall(r"\]\(([^)]+\.ipynb)\)", cell.source):
            assert (path.parent / target).is_file()
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
    for output in outputs(notebook):
        data = output.get("data", {})
        assert WIDGET_VIEW not in data, "store outputs with `make outputs`"
        assert ("image/png" in data) == (
            " points: " in data.get("text/plain", "") or " image (" in data.get("text/plain", "")
        )
        assert ("image/png" in data) == ("figure" in output.get("metadata", {}).get("epilib", {}))
    assert "Widget at" in str(outputs(notebook))
    assert "ipywidgets" not in str(notebook), "every widget must be made with epi.explore"
    if not path.name.startswith("00"):
        assert 3 <= sum(all(solution) for solution in worked_solutions(notebook).values()) <= 5
        assert path.name in LESSONS[0].read_text("utf-8")
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        for part in ["**Predict:**", "# A tempting mistake: ", "## Exercises", "## Summary"]:
            assert part in prose


def test_every_exercise_is_set_exactly_once():
    names = [n for path in LESSONS for cell in read(path).cells for n in CHECK.findall(cell.source)]
    assert sorted(names) == sorted(catalogue())


def test_the_table_of_lesson_02_is_the_reference_table():
    texts = (output.get("data", {}).get("text/html", "") for output in outputs(read(LESSONS[2])))
    (shown,) = [text for text in texts if "P2" in text]
    reference = pd.read_csv(HERE.parent / "data" / "final_size_table.csv")
    rows = reference.sort_values(["contact_rate", "susceptibles"], kind="stable")[
        ["p0", "p1", "p2"]
    ]
    assert re.findall(r"<td>(.*?)</td>", shown) == [f"{p:.5g}" for p in rows.to_numpy().flat]
