"""The sliders and menus of an interactive figure."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import ipywidgets

from epilib.foundations import checks

_FRAME = 100  # milliseconds between a player's steps; it skips those that come too soon to draw


def _check_label(label: object) -> None:
    if not isinstance(label, str):
        raise TypeError(f"label must be text, not {checks.shown(label)}")
    if "$" in label or "\\" in label:
        raise ValueError(f"label {label!r} would show raw LaTeX; use Unicode, such as β or R₀")


def line_up(controls: list[ipywidgets.ValueWidget]) -> None:
    """Give the labels one width that holds the longest, since a browser would cut it short."""
    width = max([11, *(round(0.6 * len(control.description)) for control in controls)])
    for control in controls:
        control.style.description_width = f"{width}em"
        control.layout.width, control.layout.max_width = f"{width + 21}em", "95%"


@dataclass(frozen=True)
class Slider:
    """A range of numbers for `explore`; whole numbers if `low`, `step` and `value` all are.

    Parameters
    ----------
    label : str
        Plain Unicode text.
    low, high, step, value : numbers
        The range, its spacing and where the slider starts.
    play : bool
        Add buttons that run through the range, as an animation.

    Examples
    --------
    >>> epi.Slider("contact rate β", 0, 5, step=0.1, value=2).high
    5
    """

    label: str
    low: float
    high: float
    _: KW_ONLY
    step: float
    value: float
    play: bool = False

    def __post_init__(self) -> None:
        _check_label(self.label)
        checks.flag("play", self.play)
        low = float(checks.real("low", self.low))
        high = float(checks.real("high", self.high, low, exclusive=True))
        checks.real("step", self.step, 0, exclusive=True)
        checks.real("value", self.value, low, high)

    def _widget(self) -> ipywidgets.ValueWidget:
        whole = all(isinstance(x, numbers.Integral) for x in (self.low, self.step, self.value))
        kind, number = (ipywidgets.IntSlider, int) if whole else (ipywidgets.FloatSlider, float)
        decimals = max(
            len(f"{float(x):.12f}".rstrip("0").partition(".")[2]) for x in (self.low, self.step)
        )
        return kind(
            min=number(self.low),
            max=number(self.high),
            step=number(self.step),
            value=number(self.value),
            readout_format="d" if whole else f".{decimals}f",
            description=self.label,
        )

    def _read(self, position: float) -> float:
        return position if isinstance(position, int) else float(f"{position:.12g}")


@dataclass(frozen=True)
class Choice:
    """A list of options for `explore`: a slider if they are numbers, and a menu if not.

    Parameters
    ----------
    label : str
        Plain Unicode text.
    options : sequence, or mapping from names to values
    value : optional
        The option (or its name) to start at; the first by default.

    Examples
    --------
    >>> epi.Choice("period", {"exponential": epi.Exponential(), "constant": epi.Constant()}).value
    'exponential'
    """

    label: str
    options: Any
    _: KW_ONLY
    value: Any = None

    def __post_init__(self) -> None:
        _check_label(self.label)
        options = self.options
        if isinstance(options, str) or not isinstance(options, Iterable):
            raise TypeError(f"options must be a list or a dict, not {checks.shown(options)}")
        named = dict(options) if isinstance(options, Mapping) else {x: x for x in options}
        value = next(iter(named), None) if self.value is None else self.value
        if value not in named:
            raise ValueError(f"value must be one of options={list(named)}, not {value!r}")
        for name in named:
            _check_label(str(name))
        object.__setattr__(self, "options", named)
        object.__setattr__(self, "value", value)

    def _widget(self) -> ipywidgets.ValueWidget:
        settings = {"options": list(self.options), "value": self.value, "description": self.label}
        if all(isinstance(name, numbers.Real) for name in self.options):
            return ipywidgets.SelectionSlider(**settings)
        return ipywidgets.Dropdown(**settings)

    def _read(self, position: Any) -> Any:
        return self.options[position]


def steps_of(slider: ipywidgets.ValueWidget) -> int:
    """Return how many whole steps fit in a slider's range."""
    return int((slider.max - slider.min) / slider.step + 1e-9)


def with_player(slider: ipywidgets.ValueWidget) -> ipywidgets.HBox:
    """Return a slider beside buttons that step it along."""

    def frame() -> int:
        return round((slider.value - slider.min) / slider.step)

    player = ipywidgets.Play(min=0, max=steps_of(slider), value=frame(), interval=_FRAME)

    def follow_player(_: object) -> None:
        if player.value != frame():
            slider.value = slider.min + player.value * slider.step

    def follow_slider(_: object) -> None:
        playing = player.playing if player.has_trait("playing") else player._playing  # version 7
        if not playing:  # or a slow drawing would drag the player back
            player.value = frame()

    player.observe(follow_player, "value")
    slider.observe(follow_slider, "value")
    return ipywidgets.HBox([slider, player])
