"""Runs inside a lesson's kernel, and draws its widgets' frames."""

import json
from pathlib import Path
from typing import Any

import ipywidgets

from epilib.workbook.controls import steps_of
from epilib.workbook.widgets import EXPLORERS, Explorer, collecting_afterwards

_FINEST = 150  # steps of a slider; a finer one is taken in longer steps


def _explorer(model: str) -> Explorer:
    return next(explorer for explorer in EXPLORERS if explorer._box.model_id == model)


def _positions(control: Any) -> list:
    if hasattr(control, "options"):
        return list(control.options)
    steps = steps_of(control)
    places = [*range(0, steps, steps // _FINEST + 1), steps]
    others = (control.min + i * control.step for i in places)
    return sorted(
        [control.value, *(x for x in others if abs(x - control.value) > control.step / 1e6)]
    )


def describe(model: str) -> str:
    """Return JSON: whether a widget has a Run button, and the fields of each of its controls."""
    explorer, controls = _explorer(model), []
    for name, control in explorer.controls.items():
        positions, form = _positions(control), getattr(control, "readout_format", "")
        controls.append(
            {
                "label": control.description,
                "values": [format(x, form) for x in positions],
                "start": positions.index(control.value),
                "menu": isinstance(control, ipywidgets.Dropdown),
                "play": getattr(explorer._declared[name], "play", False),
            }
        )
    return json.dumps({"slow": bool(explorer.button), "controls": controls})


def draw(model: str, places: list[int], file: str) -> str:
    """Save the picture with the controls at some places. Return JSON: any error or warnings."""
    explorer = _explorer(model)
    controls = zip(explorer.controls.items(), places, strict=True)
    try:
        with collecting_afterwards():
            _, picture, problem = explorer._frame({k: _positions(x)[i] for (k, x), i in controls})
    except Exception as error:
        return json.dumps(f"{type(error).__name__}: {error}")
    picture.save(Path(file), "webp", lossless=True, method=1, quality=25)
    return json.dumps(problem)
