"""A page's cells and stored outputs as HTML, with the files that it needs beside it."""

import base64
import io
import itertools
import json
import os
import posixpath
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any, NamedTuple, cast
from urllib.parse import quote, unquote, urlsplit

from bs4 import BeautifulSoup, NavigableString, Tag
from nbconvert.filters import markdown2html_mistune, strip_ansi
from PIL import Image
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

import epilib
from epilib.workbook.book import api_reference
from epilib.workbook.book.contents import Page
from epilib.workbook.book.frames import Control, Widget, is_widget
from epilib.workbook.checking.outputs import WIDGET_VIEW

_CAPTION = re.compile(r"\*\*Figure \S+\*\* (.*)")
_PICTURES = {"image/png": "png", "image/jpeg": "jpg", "image/gif": "gif", "image/svg+xml": "svg"}
_LIBRARY_NAME = re.compile(
    r'(?<=<span class="n">epi</span><span class="o">\.</span>)<span class="n">(\w+)</span>'
)


class Heading(NamedTuple):
    """A heading, with the name by which links between notebooks know it."""

    level: int
    title: str
    anchor: str


def _control(control: Control) -> str:
    values, start = [escape(x) for x in control.values], control.start
    if control.menu:
        options = (
            f"<option{' selected' * (i == start)}>{x}</option>" for i, x in enumerate(values)
        )
        inner = f"<select>{''.join(options)}</select>"
    else:
        inner = f'<input type="range" min="0" max="{len(values) - 1}" value="{start}">'
        inner += f'<output aria-hidden="true">{values[start]}</output>'
    row = f"<label><span>{escape(control.label)}</span>{inner}</label>"
    return row + '<button type="button">Play</button>' * control.play


def _grid(controls: list[Control]) -> str:
    """Say at which values a widget was drawn."""
    whole, grid = (
        " × ".join(str(len(getattr(x, y))) for x in controls) for y in ("values", "grid")
    )
    if whole == grid or len(controls) == 1:
        return f"Drawn in advance, at {whole or 1} settings."
    return (
        f"Drawn in advance. Moved alone, a control has all its values. Moved together, they go to "
        f"the nearest of a grid of {grid}, whose values are shown beside them."
    )


class Renderer:
    """Renders one page into a site. `names` has the address of each page, by its path."""

    def __init__(
        self, page: Page, lessons: Path, site: Path, names: Mapping[Path, str], say: Callable
    ) -> None:
        self._page, self._lessons, self._site, self._names = page, lessons, site, names
        self._say, self._count = say, itertools.count()

    def _address(self, name: str) -> str:
        return quote(posixpath.relpath(f"/{name}", posixpath.dirname(f"/{self._page.name}")))

    def _new_file(self, name: str) -> Path:
        (path := self._site / name).parent.mkdir(parents=True, exist_ok=True)
        return path

    def _local(self, link: str) -> str | None:
        """Return where a link leads in the book, copying its file; None if there is none."""
        if (
            re.match(r"[a-z][a-z0-9+.-]*:|//", link, re.IGNORECASE)
            or not (parts := urlsplit(link)).path
        ):
            return link
        path = Path(os.path.normpath(self._page.path.parent / unquote(parts.path)))
        if path in self._names:
            return self._address(f"{self._names[path]}.html") + f"#{parts.fragment}".rstrip("#")
        is_assignment = path.suffix.lower() in (".ipynb", ".md")  # or it would be a page
        if path.is_file() and path.is_relative_to(self._lessons) and not is_assignment:
            name = f"_files/{path.relative_to(self._lessons).as_posix()}"
            shutil.copyfile(path, self._new_file(name))
            return self._address(name)
        self._say(f"{self._page.path.name} refers to {unquote(link)}, which is not in the book.")
        return None

    def _markdown(self, text: str, attachments: Mapping | None = None) -> BeautifulSoup:
        for name, data in (attachments or {}).items():
            if address := self._save(data):
                for spelt in {name, quote(name)}:
                    text = text.replace(f"attachment:{spelt}", f"saved:{address}")
        soup = BeautifulSoup(markdown2html_mistune(text), "html.parser")
        for key in ("href", "src"):
            for tag in soup.select(f"[{key}]"):
                if (link := self._local(str(tag[key]))) is None:
                    del tag[key]
                else:
                    tag[key] = link.removeprefix("saved:")
        for table in soup.select("table"):
            table.wrap(soup.new_tag("div", attrs={"class": "table-wrapper"}))
            table["class"] = "docutils"
        for paragraph in soup.select("p:has(> strong)"):
            if str(paragraph).startswith("<p><strong>Figure "):
                paragraph["class"] = "legend"
        return soup

    def _text(self, cell: Any) -> Iterator[str | Heading]:
        for element in self._markdown(cell.source, cell.get("attachments")).contents:
            if not isinstance(element, Tag):
                yield cast(NavigableString, element).output_ready()
            elif re.fullmatch("h[1-6]", element.name):
                title = " ".join(element.get_text().removesuffix("¶").split())
                yield Heading(int(element.name[1]), title, unquote(str(element.get("id", ""))))
            else:
                yield str(element)

    def _code(self, source: str) -> str:
        def linked(found: re.Match) -> str:
            if not (page := api_reference.page_of(found[1])):
                return found[0]
            place = f"{'module-' * (epilib._HOMES[found[1]] == found[1])}epilib.{found[1]}"
            return f'<a href="{self._address(page)}.html#{place}">{found[0]}</a>'

        return _LIBRARY_NAME.sub(linked, highlight(source, PythonLexer(), HtmlFormatter()))

    def _save(self, data: Mapping[str, Any]) -> str | None:
        """Save an output's picture, if it has one, and return its address."""
        for kind in (kind for kind in _PICTURES if kind in data):
            name = f"{self._page.name}_files/figure-{next(self._count)}.{_PICTURES[kind]}"
            text = "".join(data[kind])
            self._new_file(name).write_bytes(
                text.encode() if "svg" in kind else base64.b64decode(text)
            )
            return self._address(name)
        return None

    def _figure(self, output: Any, address: str, caption: str, widget: Widget | None) -> str:
        first, *summary = output.data.get("text/plain", "Figure").splitlines() or [""]
        axes = "; ".join(line.strip() for line in summary if line.startswith("  axes"))
        size = ""
        if "image/png" in output.data:  # so that the page does not shift as pictures arrive
            shown = output.get("metadata", {}).get("image/png", {}).get("width")
            width, height = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))).size
            scale = shown / width if isinstance(shown, int) else 1
            size = f' width="{round(scale * width)}" height="{round(scale * height)}"'
        image = f'<img src="{address}" alt="{escape(caption or axes or "Figure.")}"{size}>'
        if widget:
            controls = "".join(map(_control, widget.controls))
            return (
                f'<figure class="widget" data-frames="{self._address(widget.folder)}" '
                f'data-widget="{escape(json.dumps(asdict(widget)))}">'
                f'<form autocomplete="off">{controls}</form>{image}<p role="status"></p>'
                f"<figcaption>{escape(_grid(widget.controls))}</figcaption></figure>"
            )
        if is_widget(output):
            setting = escape(first.removeprefix("Widget at "))
            image += (
                f"<figcaption>Shown at {setting}. In the notebook you can change it.</figcaption>"
            )
        return f"<figure>{image}</figure>"

    def _output(self, output: Any, caption: str, widget: Widget | None) -> str:
        data = output.get("data", {})
        if "text/latex" in data and "text/html" not in data:
            return escape(data["text/latex"])
        if address := self._save(data):
            return self._figure(output, address, caption, widget)
        if "text/html" in data:
            return data["text/html"]
        if "text/markdown" in data:
            return str(self._markdown(data["text/markdown"]))
        text = output.get("text") or data.get("text/plain", "")
        if output.output_type == "error":
            text = f"{output.ename}: {output.evalue}"
        if WIDGET_VIEW in data or text.startswith("interactive(children="):
            return "<p><em>The notebook has a widget here.</em></p>"
        skipped = not text or text.startswith("Not attempted")
        return "" if skipped else f"<pre>{escape(strip_ansi(text))}</pre>"

    def _blocks(self, widgets: Mapping[tuple[int, int], Widget]) -> Iterator[str | Heading]:
        cells = self._page.cells
        for place, (cell, below) in enumerate(itertools.zip_longest(cells, cells[1:])):
            if cell.cell_type == "markdown":
                yield from self._text(cell)
            elif cell.cell_type == "code" and cell.source.strip():
                yield self._code(cell.source)
                found, order = below and _CAPTION.match(below.source), itertools.count()
                caption = re.sub(r"[$\\*]", "", found[1]) if found else ""
                for output in cell.get("outputs", []):
                    widget = widgets.get((place, next(order))) if is_widget(output) else None
                    if shown := self._output(output, caption, widget):
                        yield f'<div class="output">{shown}</div>'

    def _download(self) -> str:
        """Copy the page's notebook into the site, and return the link to it."""
        if self._page.path.suffix.lower() != ".ipynb":
            return ""
        shutil.copyfile(self._page.path, self._new_file(name := f"{self._page.name}.ipynb"))
        link = f'<a href="{self._address(name)}" download>Download this notebook</a>'
        return f'<p class="download">{link}</p>'

    def render(self, widgets: Mapping[tuple[int, int], Widget]) -> list[Any]:
        """Return the page's title, and then its headings and pieces of HTML."""
        blocks = [block for block in self._blocks(widgets) if str(block).strip()]
        title = next((x for x in blocks if isinstance(x, Heading)), None)
        if title and (title.level == 1 or title is blocks[0]):
            blocks.remove(title)
        else:
            title = Heading(1, self._page.path.stem, "")
        return [title, self._download(), *blocks]
