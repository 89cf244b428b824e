"""For every widget: the time in its function, against the time to render its picture."""

import json
from pathlib import Path

import nbformat

from epilib.workbook.cli import make_outputs_repeatable
from epilib.workbook.outputs import execute

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    make_outputs_repeatable()
    driver = (ROOT / "tests" / "workbook" / "driving.py").read_text()
    print("At each widget's slowest setting: computing, rendering, their ratio")
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        twice = "\nimport json\ndrive_all()\nprint(json.dumps(drive_all()))"  # the first warms up
        notebook.cells.append(nbformat.v4.new_code_cell(driver + twice))
        execute(notebook, path.parent)
        for widget in json.loads(notebook.cells[-1].outputs[0].text):
            compute, render = max((run[2] for run in widget["runs"]), key=lambda x: x[0] / x[1])
            ratio = "Run button" if widget["button"] else round(compute / render, 2)
            print(
                f"| {path.name[:2]} {widget['name']} | {1e3 * compute:.0f} ms "
                f"| {1e3 * render:.0f} ms | {ratio} |"
            )
