"""A pytest plugin: in the kernel that nbval leaves, solve the exercises and work the widgets."""

import json
import re
from pathlib import Path

import pytest
from nbval.plugin import IPyNbFile

from epilib.workbook.outputs import WIDGET_VIEW

HERE = Path(__file__).parent
CHECK = re.compile(r'epi\.check\("([^"]+)", \w+\)')
DRIVER = (HERE / "driving.py").read_text() + "\nimport json\nprint(json.dumps(drive_all()))"


def worked_solutions(notebook):
    """Return the code of each exercise, with the worked solution after the student's attempt."""
    solutions = []
    for cell, following in zip(notebook.cells, notebook.cells[1:], strict=False):
        if cell.cell_type == "code" and (call := CHECK.search(cell.source)):
            folded = re.match(
                r"<details>.*?```python\n(.*?)```.*?</details>", following.source, re.S
            )
            solutions.append(f"{cell.source}\n{folded[1]}\n{call[0]}")
    return solutions


def run(kernel, source):
    """Run code through a kernel's client, and return its outputs. Errors and warnings fail."""
    messages = []
    reply = kernel.execute_interactive(source, output_hook=messages.append, timeout=2000)
    outputs = [m["content"] for m in messages if {"text", "data"} & set(m["content"])]
    assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
    warnings = [output["text"] for output in outputs if output.get("name") == "stderr"]
    assert not warnings, warnings
    return outputs


def drive_widgets(kernel):
    """Return the number of a kernel's widgets, and the problems that they run into."""
    report = json.loads("".join(output.get("text", "") for output in run(kernel, DRIVER)))
    problems = [(w["name"], at, problem) for w in report for at, problem, _ in w["runs"] if problem]
    return len(report), problems


class LessonInUse(pytest.Item):
    def runtest(self):
        kernel, notebook = self.parent.kernel.kc, self.parent.nb
        for source in worked_solutions(notebook):
            verdict = run(kernel, source)[-1]["data"]["text/plain"]
            assert verdict == "✓ Correct.", f"{source}\n{verdict}"
        count, problems = drive_widgets(kernel)
        assert not problems, problems
        cells = self.parent.cells
        shown = sum(WIDGET_VIEW in x.get("data", {}) for cell in cells for x in cell.test_outputs)
        assert count == shown > 0, "every widget must be made with epi.explore"

    def reportinfo(self):
        return self.path, 0, f"{self.path.name}: {self.name}"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if isinstance(collector, IPyNbFile) and collector.path.parent.name == "notebooks":
        collector.cells = list(report.result)
        report.result.append(LessonInUse.from_parent(collector, name="solutions and widgets"))
    return report
