"""The pictures of a lesson's widgets, drawn in advance on a grid of the controls' values."""

import contextlib
import itertools
import math
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epilib.workbook.book.contents import Page
from epilib.workbook.checking import running
from epilib.workbook.checking.outputs import WIDGET_VIEW

MOST_FRAMES = 240  # on one widget's grid
MOST_SLOW_FRAMES = 24  # on that of one with a Run button
_HELPER = "epilib.workbook.book.in_kernel"


@dataclass
class Control:
    """A slider or a menu: its values as they are shown, and the places of those on the grid."""

    label: str
    values: list[str]
    start: int
    menu: bool
    play: bool
    grid: list[int] = field(default_factory=list)


@dataclass
class Widget:
    """A widget's frames, each named after its controls' places, and what went wrong in any."""

    folder: str
    controls: list[Control]
    problems: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)

    def settings(self) -> list[tuple[int, ...]]:
        """Return the places to draw: the grid, and every value of each control on its own."""
        start = tuple(x.start for x in self.controls)
        alone = (
            (*start[:i], place, *start[i + 1 :])
            for i, control in enumerate(self.controls)
            for place in range(len(control.values))
        )
        return sorted({*itertools.product(*(x.grid for x in self.controls)), *alone})


def _spaced(control: Control, stride: int) -> list[int]:
    """Return every so many places, through the start, and the two ends."""
    last = len(control.values) - 1
    inner = (
        i for i in range(control.start % stride, last, stride) if min(i, last - i) >= stride / 2
    )
    return sorted({0, control.start, last, *inner})


def thin(controls: list[Control], most: int) -> None:
    """Choose the grid. The first slider is the main one, and keeps twice as many.

    A menu keeps every option, and a slider its start and ends, unless those alone are too many.
    Then the last controls stay at their start.
    """
    for control in controls:
        control.grid = list(range(len(control.values)))
    sliders = [x for x in controls if not x.menu]
    strides = {id(x): 1 for x in sliders}
    while math.prod(len(x.grid) for x in controls) > most:
        if finer := [x for x in sliders if len(x.grid) > 3]:
            finest = max(finer, key=lambda x: len(x.grid) / (2 if x is sliders[0] else 1))
            strides[id(finest)] += 1
            finest.grid = _spaced(finest, strides[id(finest)])
        elif others := [x for x in controls[1:] if len(x.grid) > 1]:
            others[-1].grid = [others[-1].start]
        else:
            return


def is_widget(output: Any) -> bool:
    """Say whether an output is one of `explore`'s."""
    data = output.get("data", {})
    return "image/png" in data and data.get("text/plain", "").startswith("Widget at ")


def cells_with_widgets(page: Page) -> list[int]:
    """Return the places of the cells whose stored outputs show a widget."""
    return [i for i, cell in enumerate(page.cells) if any(map(is_widget, cell.get("outputs", [])))]


def _run(kernel: running.Kernel, page: Page, stop: threading.Event) -> dict[tuple[int, int], str]:
    """Run a lesson to its last widget. Return their ids, by their cell and their order in it."""
    models = {}
    for place, cell in enumerate(page.cells[: cells_with_widgets(page)[-1] + 1]):
        skipped = "skip-execution" in cell.metadata.get("tags", [])
        if cell.cell_type != "code" or skipped or stop.is_set():
            continue
        outputs = kernel.run(cell.source).outputs
        errors = [x for x in outputs if x.output_type == "error"]
        if errors and not running.markers(cell).get("check_exception"):
            raise ValueError(f"cell {place + 1} fails with {errors[0].ename}: {errors[0].evalue}")
        for k, output in enumerate(filter(is_widget, outputs)):
            if WIDGET_VIEW in output.data:
                models[place, k] = output.data[WIDGET_VIEW]["model_id"]
    return models


def draw_frames(page: Page, site: Path, stop: threading.Event) -> dict[tuple[int, int], Widget]:
    """Run a lesson and save its widgets' frames. Return them, by their cell and order in it."""
    widgets: dict[tuple[int, int], Widget] = {}
    with contextlib.closing(running.Kernel(page.path.parent)) as kernel:
        for where, model in _run(kernel, page, stop).items():
            found = kernel.call(f"describe({model!r})", _HELPER)
            controls = [Control(**control) for control in found["controls"]]
            thin(controls, MOST_SLOW_FRAMES if found["slow"] else MOST_FRAMES)
            widgets[where] = widget = Widget(f"{page.name}_files/widget-{len(widgets)}", controls)
            (site / widget.folder).mkdir(parents=True)
            for places in widget.settings():
                if stop.is_set():
                    return {}
                name = "-".join(["at", *map(str, places)])
                file = site / widget.folder / f"{name}.webp"
                if problem := kernel.call(f"draw{model, list(places), str(file)!r}", _HELPER):
                    widget.problems[name] = problem
                    widget.missing += [name] * (not file.exists())
    return widgets
