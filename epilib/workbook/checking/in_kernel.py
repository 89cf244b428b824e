"""Runs inside a notebook's kernel: notes each figure's data, and works the widgets to their ends.

It loads NumPy and Matplotlib, and adds no name to the notebook's variables.
"""

import base64
import contextlib
import functools
import gc
import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from IPython import get_ipython
from matplotlib.figure import Figure

from epilib.plotting import figure_data
from epilib.workbook.checking import FORMAT

_MOST_OPTIONS = 30  # of a menu that are tried

_saved: dict[bytes, dict] = {}  # the record of each saved picture, by the digest of its bytes
_cell_of: dict[str, int] = {}  # each widget's, by its id
_variables: dict[int, dict] = {}  # as each exercise's cell left them
_solved: dict[str, tuple] = {}  # what the solutions gave a name, and what it had before
_driving = False


def _record(figure: Figure) -> dict:
    try:
        return figure_data.record(figure)
    except Exception as error:  # a notebook must never fail because of its checker
        return {f"the figure ({error!r})": json.dumps({figure_data.UNCOMPARED: ""})}


def _key(picture: bytes) -> bytes:
    return hashlib.sha256(picture).digest()


def _record_of_picture(data: dict) -> dict | None:
    for kind, picture in data.items():
        if kind in ("image/png", "image/jpeg"):
            with contextlib.suppress(ValueError, TypeError):
                return _saved.get(
                    _key(picture if isinstance(picture, bytes) else base64.b64decode(picture))
                )
    return None


def _has_ordered_product(shown: Any) -> bool:
    """Return whether a formula multiplies matrices' symbols, or others that do not commute."""
    if (sympy := sys.modules.get("sympy")) and isinstance(shown, sympy.Basic):
        return any(
            x.is_Matrix or not x.is_commutative
            for x in shown.atoms(sympy.Symbol, sympy.MatrixSymbol)
        )
    return isinstance(shown, list | tuple) and any(map(_has_ordered_product, shown))


def install() -> None:
    """Have every figure that is shown, or saved and then shown, carry the record of its data."""
    gc.set_threshold(20_000)  # at the usual 700, collecting takes a fifteenth of a lesson's time
    formatter: Any = get_ipython().display_formatter
    formatted, save = formatter.format, Figure.savefig

    def format_with_record(shown: Any, *arguments: Any, **options: Any) -> tuple[dict, dict]:
        data, metadata = formatted(shown, *arguments, **options)
        if data and not _driving:
            found = _record(shown) if isinstance(shown, Figure) else _record_of_picture(data)
            if found is not None:
                metadata = metadata | {"epilib": {"format": FORMAT, "figure": found}}
            elif "text/latex" in data and _has_ordered_product(shown):
                metadata = metadata | {"epilib": {"format": FORMAT, "ordered": True}}
        return data, metadata

    @functools.wraps(save)
    def save_with_record(figure: Figure, fname: Any, **options: Any) -> None:
        save(figure, fname, **options)
        if not _driving:
            with contextlib.suppress(OSError, AttributeError):
                is_path = isinstance(fname, str | os.PathLike)
                _saved[_key(Path(fname).read_bytes() if is_path else fname.getvalue())] = _record(
                    figure
                )

    formatter.format, Figure.savefig = format_with_record, save_with_record  # type: ignore[method-assign,assignment]


def _widgets() -> dict[str, Any]:
    if not (module := sys.modules.get("ipywidgets.widgets.widget")):
        return {}
    return dict(module._instances if hasattr(module, "_instances") else module.Widget.widgets)


def end_cell(cell: int, is_exercise: bool) -> None:
    """Note which widgets a cell made and, for its worked solution, the variables that it left."""
    for name in _widgets():
        _cell_of.setdefault(name, cell)
    if is_exercise:
        _variables[cell] = dict(get_ipython().user_ns)


def begin_solution(cell: int) -> None:
    """Put the variables back as at an exercise, but for what earlier solutions changed."""
    variables = _variables[cell]
    kept = {name: new for name, (old, new) in _solved.items() if variables.get(name) is old}
    get_ipython().user_ns.update(variables | kept)
    _variables[-1] = dict(get_ipython().user_ns)


def end_solution(cell: int) -> None:
    """Note what a solution defined, since the next may use it."""
    for name, value in get_ipython().user_ns.items():
        if name not in _variables[-1] or value is not _variables[-1][name]:
            _solved[name] = _variables[cell].get(name), value


def _ends(control: Any) -> tuple[str, list]:
    """Return the trait that moves a control, and the positions to try: its ends first and last."""
    import ipywidgets

    if getattr(control, "disabled", True) or isinstance(control, ipywidgets.Play):
        return "", []  # a player only moves a slider, and is usually linked in the browser
    if hasattr(control, "options"):
        places = list(range(len(control._options_labels)))
        places = [*places[: -1 : len(places) // _MOST_OPTIONS + 1], *places[-1:]]
        if isinstance(control, ipywidgets.SelectionRangeSlider):
            return "index", [(0, 0), (0, places[-1]), (places[-1],) * 2]
        many = isinstance(control.index, tuple)
        return "index", [(), *((i,) for i in places), tuple(places)] if many else places
    value = getattr(control, "value", None)
    if isinstance(value, bool):
        return "value", [False, True]
    low, high = getattr(control, "min", None), getattr(control, "max", None)
    if low is None or high is None:
        return "", []
    if isinstance(control, ipywidgets.FloatLogSlider):
        low, high = control.base**low, control.base**high
    return "value", [(low, low), (low, high), (high, high)] if isinstance(value, tuple) else [
        low,
        high,
    ]


def _setting(controls: list) -> str:
    def shown(control: Any) -> str:
        value = getattr(control, "label", control.value)
        return f"{getattr(control, 'description', '') or type(control).__name__} = {value}"

    return ", ".join(map(shown, controls))


def _moves(controls: list) -> Iterator[tuple[Any, Any]]:
    """Yield each control with each position, the others at their start; then the corners."""
    for control in controls:
        trait, positions = _ends(control)
        start = getattr(control, trait)
        yield from ((control, position) for position in [*positions, start])
    for end in (0, -1) if len(controls) > 1 else ():
        yield from ((x, positions[end]) for x in controls if (positions := _ends(x)[1]))


def _drive(widgets: list, attempt: Callable) -> None:
    import ipywidgets

    controls = [widget for widget in widgets if _ends(widget)[1]]
    buttons = [x for x in widgets if isinstance(x, ipywidgets.Button) and not x.disabled]
    for control, position in _moves(controls):
        trait = _ends(control)[0]
        if trait and getattr(control, trait) != position:
            attempt(functools.partial(setattr, control, trait, position), controls)
            for button in buttons:
                attempt(button.click, controls, button)
    for button in [] if controls else buttons:
        attempt(button.click, controls, button)


def drive(cell: int) -> str:
    """Work a cell's widgets. Return JSON: each error and warning, and where it first arose."""
    global _driving
    _driving, shell = True, get_ipython()
    found: dict[str, dict[str, str]] = {"errors": {}, "warnings": {}}
    raised: list[BaseException | None] = []
    module = sys.modules.get("epilib.workbook.widgets")
    widgets = [x for name, x in _widgets().items() if _cell_of.get(name) == cell]

    def attempt(action: Callable, controls: list, button: Any = None) -> None:
        explorers = {x: x.drawings for x in module.EXPLORERS} if module else {}
        try:
            action()
        except Exception as error:
            raised.append(error)
        place = [f"on a click of {button.description!r}"] if button else []
        place += [f"at {_setting(controls)}"] * bool(controls)
        for explorer in (x for x, drawings in explorers.items() if x.drawings > drawings):
            if explorer.error:
                raised.append(explorer.error)
            elif explorer.problem:
                found["warnings"].setdefault(explorer.problem, " ".join(place))
        for each in filter(None, raised):
            found["errors"].setdefault(f"{type(each).__name__}: {each}", " ".join(place))
        raised.clear()
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")

    # Whatever swallows a callback's error, as Output and Button do, shows it through this method.
    shell.showtraceback = lambda given=None, *_, **__: raised.append((given or sys.exc_info())[1])
    try:
        _drive(widgets, attempt)
    finally:
        del shell.showtraceback
        _driving = False
    return json.dumps(found)


def cells_with_widgets() -> str:
    """Return JSON: the cells that made widgets."""
    return json.dumps(sorted(set(_cell_of.values())))
