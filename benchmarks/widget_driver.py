"""Runs inside a lesson's kernel, after its last cell: times every widget at its limits."""

import gc
import itertools

from epilib.workbook.widgets import Explorer


def positions(control):
    """Return a control's options, or its two ends."""
    return list(control.options) if hasattr(control, "options") else [control.min, control.max]


def drive(explorer):
    """Yield the settings, problem and timings at each control's ends, and at the two corners."""
    controls = list(explorer.controls.values())
    start = [control.value for control in controls]
    settings = [
        [*start[:i], position, *start[i + 1 :]]
        for i, control in enumerate(controls)
        for position in positions(control)
    ]
    corners = ([positions(control)[end] for control in controls] for end in (0, -1))
    for setting in itertools.chain(settings, corners):
        for control, value in zip(controls, setting, strict=True):
            control.value = value
        if explorer.button:
            explorer.button.click()
        yield setting, explorer.problem, explorer.seconds


def drive_all():
    """Return the runs of every widget."""
    return [
        {"name": found._draw.__name__, "button": bool(found.button), "runs": list(drive(found))}
        for found in gc.get_objects()
        if type(found) is Explorer
    ]
