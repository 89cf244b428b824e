"""The one way in which lessons make an interactive figure."""

import contextlib
import gc
import html
import inspect
import io
import threading
import time
import types
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import ipywidgets
from IPython.display import display
from PIL import Image

from epilib.foundations import checks
from epilib.plotting.figures import in_words
from epilib.plotting.frames import Frames, as_png
from epilib.workbook.controls import Choice, Slider, line_up, with_player

EXPLORERS: weakref.WeakSet = weakref.WeakSet()  # for `epilib check` and `epilib book`
_DRAWING = threading.RLock()  # JupyterLab may move a slider while a cell runs

# ipywidgets gives an image no alternative text, and a slider's handle no name. This fixed script
# runs when its element enters the page; the words are in an attribute, and stay text.
_NAMING = """<style data-alt="{}" onload="const box = this.closest('.widget-vbox');
box?.querySelector('img')?.setAttribute('alt', this.dataset.alt);
box?.querySelectorAll('.widget-slider').forEach(row => row.querySelector('[tabindex]')
  ?.setAttribute('aria-label', row.querySelector('label').textContent))"></style>"""


@contextlib.contextmanager
def collecting_afterwards() -> Iterator[None]:
    """Collect a frame's garbage while it is young, since a full collection would drop frames."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and 200_000, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _with_frozen_globals(function: Callable) -> Callable:
    """Copy a function, and its notebook's other functions, onto a snapshot of their globals."""
    if not isinstance(function, types.FunctionType):
        return function
    snapshot = dict(function.__globals__)

    def rehomed(original: types.FunctionType) -> types.FunctionType:
        copy = types.FunctionType(
            original.__code__,
            snapshot,
            original.__name__,
            original.__defaults__,
            original.__closure__,
        )
        copy.__kwdefaults__ = original.__kwdefaults__
        return copy

    for name, value in snapshot.items():
        if isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__:
            snapshot[name] = rehomed(value)
    return rehomed(function)


class Explorer:
    """An interactive figure, as made by `explore`.

    Attributes
    ----------
    controls : dict
        The ipywidgets control of each argument.
    button : ipywidgets.Button or None
        The Run button.
    problem : str
        The error or the warnings of the last drawing; empty if there were none.
    error : Exception or None
        That error.
    drawings : int
        How many drawings have been tried.
    seconds : tuple of float
        How long the last drawing spent in the function, and in rendering the picture.
    """

    def __init__(
        self, draw: Callable, declared: dict[str, Slider | Choice], panels: int, run_button: bool
    ) -> None:
        self._draw, self._declared = _with_frozen_globals(draw), declared
        self.controls = {name: control._widget() for name, control in declared.items()}
        line_up(list(self.controls.values()))
        self.button = ipywidgets.Button(description="Run", icon="play") if run_button else None
        self.problem, self.seconds, self._frames = "", (0.0, 0.0), Frames(panels)
        self.error: BaseException | None = None
        self.drawings = 0
        EXPLORERS.add(self)
        # Replacing an image's bytes, unlike clearing an output, never leaves the page blank.
        self.picture = ipywidgets.Image(format="png", layout={"max_width": "100%"})
        self._message, self._names = ipywidgets.HTML(), ipywidgets.HTML(layout={"display": "none"})
        buttons = [self.button] if self.button else []
        rows = [
            with_player(widget) if getattr(declared[name], "play", False) else widget
            for name, widget in self.controls.items()
        ]
        self._box = ipywidgets.VBox(
            # A message comes below the picture, which it would otherwise push about.
            [*rows, *buttons, self.picture, self._message, self._names],
            layout={"align_items": "flex-start"},
        )
        if self.button:
            self.button.on_click(self._refresh)
        else:
            # The browser sends a control's newest value only when the last has been drawn.
            for control in self.controls.values():
                control.observe(self._refresh, "value")
        self._show_problem(self._render())  # here an error stops the cell, traceback and all

    def _frame(self, positions: dict[str, Any]) -> tuple[Any, Image.Image, str]:
        """Return the figure at some positions of the controls, its picture, and any warnings."""
        values = {name: self._declared[name]._read(x) for name, x in positions.items()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            # As in a cell, what one library deprecates in another is not the reader's concern.
            warnings.filterwarnings("ignore", "", DeprecationWarning, r"(?!__main__\Z)")
            figure, axes = self._frames.blank()
            began = time.perf_counter()
            self._draw(axes, **values)
            computed = time.perf_counter()
            picture = self._frames.picture(figure)
            self.seconds = (computed - began, time.perf_counter() - computed)
        said = dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught)
        return figure, picture, "\n".join(said)

    def _render(self) -> str:
        """Draw the picture and return any warnings."""
        with _DRAWING, collecting_afterwards():
            self.error, self.drawings = None, self.drawings + 1
            positions = {name: control.value for name, control in self.controls.items()}
            figure, picture, problem = self._frame(positions)
            self.picture.value = self._still = as_png(picture)
            self._names.value = _NAMING.format(html.escape(in_words(figure)))
            self._summary = repr(figure)
            if self.drawings == 1:  # the picture that is stored; `epilib check` watches savefig
                with warnings.catch_warnings(action="ignore"):  # they are in `problem`
                    figure.savefig(
                        png := io.BytesIO(), format="png", dpi="figure", metadata={"Software": None}
                    )
                self._still = png.getvalue()
            del figure
        return problem

    def _refresh(self, _: object) -> None:
        try:
            self._show_problem(self._render())
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
            self._show_problem(
                f"{type(error).__name__}: {error}\n(The picture is the previous one.)"
            )

    def _show_problem(self, problem: str) -> None:
        self.problem = problem
        style = "color: var(--jp-error-color1, #b00); white-space: pre-wrap; line-height: 1.4"
        self._message.value = (
            f'<div style="{style}">{html.escape(problem)}</div>' if problem else ""
        )

    def __repr__(self) -> str:
        settings = ", ".join(f"{w.description} = {w.value}" for w in self.controls.values())
        return "\n".join(filter(None, [f"Widget at {settings}", self.problem, self._summary]))

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # Viewers without a kernel fall back on the still picture; nbval compares the text.
        still = {"image/png": self._still, "text/plain": repr(self)}
        view = {"version_major": 2, "version_minor": 0, "model_id": self._box.model_id}
        return {"application/vnd.jupyter.widget-view+json": view} | still


def explore(
    *, panels: int = 1, run_button: bool = False, **controls: Slider | Choice
) -> Callable[[Callable], Explorer]:
    """Decorate a drawing function to show it with controls.

    The function takes the axes, then one argument for each control. It is called while a slider is
    dragged, with new axes each time. It keeps the notebook's variables as they were when its cell
    ran, so a later cell that reuses a name cannot change it.

    Parameters
    ----------
    panels : int
        How many axes, side by side. With several, the function gets an array of them.
    run_button : bool
        Redraw only on a click; for mathematics that takes longer than drawing.
    **controls : Slider or Choice

    Examples
    --------
    >>> @epi.explore(rate=epi.Slider("β", 0, 5, step=0.1, value=2))  # doctest: +ELLIPSIS
    ... def sizes(ax, rate):
    ...     epi.StandardSIR(susceptibles=50, contact_rate=rate).final_size().plot(ax)
    Widget at β = 2.0
    Figure
    ...
    """
    panels, run_button = checks.whole("panels", panels, 1, 4), checks.flag("run_button", run_button)
    for name, control in controls.items():
        if not isinstance(control, Slider | Choice):
            raise TypeError(f"{name} must be a Slider or a Choice, not {checks.shown(control)}")

    def show(draw: Callable) -> Explorer:
        try:
            inspect.signature(draw).bind("axes", **controls)
        except TypeError as error:
            raise TypeError(
                f"the function must take the axes, then {list(controls)}: {error}"
            ) from None
        explorer = Explorer(draw, controls, panels, run_button)
        display(explorer)
        return explorer

    return show
