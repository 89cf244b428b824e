"""Sphinx, which gives rendered pages their navigation, search and theme."""

import html
import io
import itertools
import json
import re
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from docutils import nodes
from jupyter_server_mathjax.app import STATIC_ASSETS_PATH
from nbconvert.filters import strip_ansi
from sphinx.application import Sphinx
from sphinx.parsers import Parser
from sphinx.util.docutils import docutils_namespace, patch_docutils

from epilib.workbook.book import api_reference
from epilib.workbook.book.contents import Page

SIGNATURE = '<meta name="generator" content="epilib">'
_SETTINGS = {
    "extensions": ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.githubpages", __name__],
    "language": "en",
    "smartquotes_action": "D",
    "default_role": "py:obj",
    "add_module_names": False,
    "autodoc_typehints": "none",
    "napoleon_google_docstring": False,
    "napoleon_use_ivar": True,
    "toc_object_entries_show_parents": "hide",
    "html_theme": "furo",
    "html_static_path": [str(Path(__file__).with_name("static"))],
    "html_css_files": ["book.css"],
    "html_js_files": ["book.js"],
    "html_copy_source": False,
    "html_show_copyright": False,
    "html_use_index": False,
    "html_domain_indices": False,
}


class _Sections(Parser):
    """Reads a rendered page, and tells Sphinx only of its headings."""

    supported = ("rendered",)

    def parse(self, inputstring: Any, document: nodes.document) -> None:
        open_sections: list[tuple[int, Any]] = [(0, document)]
        for block in json.loads(inputstring):
            if isinstance(block, str):
                text = block.encode(errors="replace").decode()  # a notebook may hold half an emoji
                open_sections[-1][1].append(nodes.raw("", f"{text}\n", format="html"))
                continue
            level, title, anchor = block
            level = max(level, 2) if document.children else 1  # a page has one title
            while open_sections[-1][0] >= level:
                open_sections.pop()
            section = nodes.section("", nodes.title("", title), names=[title])
            document.set_id(section)
            if anchor and anchor not in document.ids:
                section["ids"].append(anchor)
                document.ids[anchor] = section
            open_sections[-1][1].append(section)
            open_sections.append((level, section))


def _sign(_app: Sphinx, _name: str, _template: str, context: dict, _tree: Any) -> None:
    context["metatags"] = f'{context.get("metatags", "")}{SIGNATURE}<link rel="icon" href="data:,">'


def setup(app: Sphinx) -> None:
    """Extend Sphinx."""
    app.add_source_suffix(".json", "rendered")
    app.add_source_parser(_Sections)
    app.connect("html-page-context", _sign)


def _cover(title: str, preface: str, units: Sequence[tuple[str, list[str]]]) -> str:
    heading = re.sub(r"([^\w\s]|_)", r"\\\1", " ".join(title.split()))
    lines = [heading, "=" * 2 * (len(heading) + 2), "", preface, ""]
    for unit, names in units:
        lines += [".. toctree::", "   :maxdepth: 1"]
        lines += [f"   :caption: {' '.join(unit.split())}"] * bool(unit.strip())
        lines += ["", *(f"   /{name}" for name in names), ""]
    return "\n".join(lines)


def _copy_mathjax(folder: Path) -> None:
    # File by file, since copytree would pass on the permissions of a read-only installation.
    for path in STATIC_ASSETS_PATH.rglob("*"):
        name = path.relative_to(STATIC_ASSETS_PATH)
        if path.is_file() and not {"localization", "a11y", "otf", "eot", "SVG"} & set(name.parts):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / name)


def assemble(
    title: str, preface: str, pages: Sequence[Page], rendered: Mapping[str, list], site: Path
) -> str:
    """Make a site of the rendered pages, working beside it, and return what Sphinx warned of."""
    sources = site.with_name("sources")
    for name, blocks in rendered.items():
        (source := sources / f"{name}.json").parent.mkdir(parents=True, exist_ok=True)
        source.write_text(json.dumps(blocks), "utf-8")
    reference = dict(api_reference.sources())
    grouped = itertools.groupby(pages, lambda page: page.unit)
    units = [(unit, [page.name for page in inside]) for unit, inside in grouped]
    cover = _cover(title, preface, [*units, ("API reference", list(reference))])
    for name, text in (reference | {"index": cover}).items():
        (sources / f"{name}.rst").write_text(text, "utf-8")
    settings = _SETTINGS | {"project": html.escape(title), "html_title": html.escape(title)}
    with patch_docutils(sources), docutils_namespace(), warnings.catch_warnings():
        for deprecation in (DeprecationWarning, PendingDeprecationWarning):  # among Sphinx's parts
            warnings.filterwarnings("ignore", "", deprecation, "sphinx|docutils|furo")
        warned = io.StringIO()
        Sphinx(sources, None, site, sources / ".doctrees", "html", settings, None, warned).build()
    _copy_mathjax(site / "mathjax")
    return strip_ansi(warned.getvalue())
