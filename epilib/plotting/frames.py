"""The frames of an interactive figure, drawn several times as quickly as ``savefig`` would.

Each frame has a figure of its own, so nothing can pass from one to the next. What they share
depends on the first frame alone: a blank figure to copy, and the places of the axes.
"""

import contextlib
import functools
import pickle
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Affine2D, Bbox
from PIL import Image

from epilib.plotting.figures import SummarisedFigure, lay_out

_SLACK = (18, 8)  # pixels, across and up, by which labels may grow before the axes must move


class _Renderer(RendererAgg):
    """A renderer that rasterises each piece of text once, and afterwards only pastes it."""

    def __init__(self, width: int, height: int, dpi: float) -> None:
        super().__init__(width, height, dpi)
        self._rasterised = functools.lru_cache(1024)(self._rasterise)

    def _rasterise(self, text: str, font: Any, angle: float, ismath: Any, colour: tuple) -> tuple:
        width, height, descent = self.get_text_width_height_descent(text, font, ismath)
        box = Bbox.from_bounds(0, -descent, width, height).padded(height / 2 + 2)
        corners = Affine2D().rotate_deg(angle).transform(box.corners())
        left, bottom = np.floor(corners.min(axis=0)).astype(int)
        right, top = np.ceil(corners.max(axis=0)).astype(int)
        scratch = RendererAgg(right - left, top - bottom, self.dpi)
        pen = scratch.new_gc()
        pen.set_foreground(colour)
        scratch.draw_text(pen, -left, top, text, font, angle, ismath)
        return left, bottom, np.asarray(scratch.buffer_rgba())[::-1].copy()

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float,
        ismath: Any = False, mtext: Any = None,
    ) -> None:  # fmt: skip
        if gc.get_alpha() < 1 or not gc.get_antialiased():
            return super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
        left, bottom, pixels = self._rasterised(s, prop.copy(), angle, ismath, gc.get_rgb())
        return self.draw_image(gc, round(x) + left, round(self.height - y) + bottom, pixels)


@contextlib.contextmanager
def _measuring_once(figure: Figure) -> Iterator[None]:
    """Place each tick and label once, while the axes stay put; Matplotlib does so many times."""
    remembered = []

    def remember(artist: Any, *methods: str) -> None:
        # The methods are private: if one goes, a frame is slower but still right.
        for name in (name for name in methods if hasattr(artist, name)):
            vars(artist)[name] = _once(getattr(artist, name))
            remembered.append((artist, name))

    for ax in (
        ax for ax in figure.axes if ax.name == "rectilinear" and ax.get_axes_locator() is None
    ):
        ax.apply_aspect()
        remember(ax, "_update_title_position")
        legend = ax.get_legend()
        texts = [ax.title, *(legend.texts if legend else [])]
        for axis in (ax.xaxis, ax.yaxis):
            remember(axis, "_update_ticks", "_get_ticklabel_bboxes", "_update_label_position")
            texts += [axis.label, *(tick.label1 for tick in axis.majorTicks)]
        for text in texts:
            remember(text, "_get_layout")
    try:
        yield
    finally:
        for artist, name in remembered:
            del vars(artist)[name]


def _once(method: Callable) -> Callable:
    results: list = []

    def first_result(*arguments: Any, **options: Any) -> Any:
        if not results:
            results.append(method(*arguments, **options))
        return results[0]

    return first_result


class Frames:
    """Makes blank figures of some panels, and turns them into pictures."""

    def __init__(self, panels: int) -> None:
        figure = SummarisedFigure()
        self._blank = pickle.dumps((figure, lay_out(figure, 1, panels)))
        self._renderer = functools.lru_cache(2)(_Renderer)
        self._size: tuple | None = None
        self._places: list[tuple[Bbox, Bbox]] = []  # each axes' box, and the room for its labels

    def blank(self) -> tuple[Figure, Any]:
        """Return a new figure and its axes."""
        return pickle.loads(self._blank)

    def picture(self, figure: Figure) -> Image.Image:
        """Lay out and render a figure that came from `blank`."""
        size = (int(figure.bbox.width), int(figure.bbox.height), figure.dpi)
        renderer, engine = self._renderer(*size), figure.get_layout_engine()
        renderer.clear()
        vars(figure.canvas)["get_renderer"] = lambda: renderer  # for it remembers texts' sizes
        plain = not (figure.texts or figure.legends or figure.subfigs)
        if plain and type(engine) is ConstrainedLayoutEngine:
            if self._size is None:
                self._size = size
                self._learn_from(figure, engine, renderer)
            if (size, len(figure.axes)) == (self._size, len(self._places)):
                self._draw_in_place(figure, renderer)
        if figure.get_layout_engine() is engine:
            figure.draw(renderer)
        return Image.frombuffer("RGBA", size[:2], renderer.buffer_rgba()).convert("RGB")

    def _learn_from(self, figure: Figure, engine: Any, renderer: RendererAgg) -> None:
        """Keep the first frame's layout, with some slack, and as many ticks as it needed."""
        usual = engine.get()
        engine.set(w_pad=(_SLACK[0] + 1) / figure.dpi, h_pad=(_SLACK[1] + 1) / figure.dpi)
        with contextlib.suppress(ValueError):  # as Matplotlib's own drawing does
            engine.execute(figure)
        engine.set(**usual)
        self._places = [
            (ax.get_position(original=True), _extent(ax, renderer).padded(*_SLACK))
            for ax in figure.axes
        ]
        blank, axes = self.blank()
        for ax, used in zip(blank.axes, figure.axes, strict=False):
            for axis, like in [(ax.xaxis, used.xaxis), (ax.yaxis, used.yaxis)]:
                axis.get_major_ticks(len(like.majorTicks))  # copying one is quicker than making it
                axis.get_minor_ticks(len(like.minorTicks))
        self._blank = pickle.dumps((blank, axes))

    def _draw_in_place(self, figure: Figure, renderer: RendererAgg) -> None:
        """Draw with the axes where the first frame had them, unless their labels would not fit."""
        for ax, (place, _) in zip(figure.axes, self._places, strict=True):
            if ax.get_in_layout():
                ax.set_position(place)
                ax.set_in_layout(True)
        with _measuring_once(figure):
            for ax, (_, room) in zip(figure.axes, self._places, strict=True):
                if not all(room.contains(*corner) for corner in _extent(ax, renderer).get_points()):
                    return
            figure.set_layout_engine("none")
            figure.draw(renderer)


def as_png(picture: Image.Image) -> bytes:
    """Encode RGB with no row filters. Pillow tries each, at thrice the cost and no gain here."""

    def chunk(body: bytes) -> bytes:
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    rows = np.pad(np.asarray(picture).reshape(picture.height, -1), [(0, 0), (1, 0)])
    header = b"IHDR" + struct.pack(">II5B", *picture.size, 8, 2, 0, 0, 0)
    chunks = header, b"IDAT" + zlib.compress(rows.tobytes(), 1), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks))


def _extent(ax: Any, renderer: RendererAgg) -> Bbox:
    return ax.get_tightbbox(renderer, for_layout_only=True) or ax.bbox
