"""Runs in a notebook's kernel: shows a lesson's widgets, each also made with stock `interact`."""

from pathlib import Path

import ipywidgets
import nbformat
from IPython.display import display
from IPython.utils.capture import capture_output
from matplotlib import pyplot

import epilib as epi


def declared_in(lesson):
    """Run a lesson as far as its last widget. Return each one's function, panels and controls."""
    found, explore = [], epi.explore

    def collect(panels=1, run_button=False, **controls):
        def keep(draw):
            with capture_output():  # this freezes the function's globals
                explorer = explore(panels=panels, run_button=run_button, **controls)(draw)
            if not run_button:
                found.append((explorer, panels, controls))

        return keep

    cells = [x.source for x in nbformat.read(lesson, as_version=4).cells if x.cell_type == "code"]
    last = max(i for i, source in enumerate(cells) if "epi.explore" in source)
    epi.explore, variables = collect, {"__name__": "__main__", "display": display}
    with capture_output():
        for source in cells[: last + 1]:
            exec(source, variables)
    epi.explore = explore
    pyplot.close("all")
    return found


def stock(explorer, panels, controls):
    """Return the same drawing under `interact`, as its documentation would have it written."""

    def draw(**positions):
        _, axes = pyplot.subplots(1, panels, figsize=(6.8 if panels == 1 else 8.6, 3.4))
        explorer._draw(axes, **{name: controls[name]._read(x) for name, x in positions.items()})
        pyplot.show()

    widgets = {name: control._widget() for name, control in controls.items()}
    for widget in widgets.values():
        widget.continuous_update = True
    return ipywidgets.interactive(draw, **widgets)


def show(lesson):
    """Display each widget that has a slider, and after it its twin."""
    for explorer, panels, controls in declared_in(Path(lesson)):
        if not all(isinstance(x, ipywidgets.Dropdown) for x in explorer.controls.values()):
            display(explorer, stock(explorer, panels, controls))
    print("ready")
