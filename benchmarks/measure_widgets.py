"""For every widget: the time in its function, against the time to render its picture."""

import json
from pathlib import Path

import nbformat
import numpy as np

from epilib.workbook.checking import make_outputs_repeatable, running

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    make_outputs_repeatable()
    driver = (ROOT / "benchmarks" / "widget_driver.py").read_text()
    print("At each widget's slowest setting: computing, rendering, their ratio")
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        # The better of two passes leaves out warming up and pauses to collect garbage.
        twice = "\nimport json\nprint(json.dumps(drive_all() + drive_all()))"
        notebook.cells.append(nbformat.v4.new_code_cell(driver + twice))
        *_, last = running.run(notebook, path.parent, [], use=False).values()
        report = json.loads(last.outputs[0].text)
        for widget in report[: len(report) // 2]:
            passes = [[run[2] for run in w["runs"]] for w in report if w["name"] == widget["name"]]
            compute, render = max(np.min(passes, axis=0), key=lambda x: x[0] / x[1])
            ratio = "Run button" if widget["button"] else round(compute / render, 2)
            print(
                f"| {path.name[:2]} {widget['name']} | {1e3 * compute:.0f} ms "
                f"| {1e3 * render:.0f} ms | {ratio} |"
            )
