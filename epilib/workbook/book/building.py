"""Building a book, and putting it in place of the last."""

import contextlib
import json
import os
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from epilib.workbook import NOTEBOOKS
from epilib.workbook.book import website
from epilib.workbook.book.contents import MANIFEST, Page, contents, is_cover
from epilib.workbook.book.frames import cells_with_widgets, draw_frames
from epilib.workbook.book.rendering import Renderer
from epilib.workbook.checking import make_outputs_repeatable
from epilib.workbook.checking.running import KernelLost

_TITLE = "Stochastic epidemic models"
_PREFACE = (
    "These lessons are Jupyter notebooks, shown with the outputs of their code. To change the code "
    "and have your answers checked, install epilib and run ``epilib lab``."
)


def _say(message: str) -> None:
    print(f"{message}\n", end="", flush=True)


def _all_frames(pages: list[Page], site: Path) -> dict[str, dict]:
    """Draw the widgets of each page that can be run, a page to a core."""
    stop = threading.Event()

    def draw(page: Page) -> dict:
        try:
            widgets = draw_frames(page, site, stop)
        except (ValueError, RuntimeError, KernelLost) as error:
            _say(f"{page.path.name} keeps its still pictures, since {error}")
            return {}
        frames = sum(len(x.settings()) for x in widgets.values())
        problems = [problem for x in widgets.values() for problem in x.problems.values()]
        trouble = f"; {len(problems)} with a problem, such as {problems[0]}" if problems else ""
        _say(f"{page.path.name}: {frames} frames{trouble}")
        return widgets

    if lessons := [page for page in pages if cells_with_widgets(page)]:
        _say(f"Running {len(lessons)} notebook(s) to draw their widgets; --no-frames skips this.")
        make_outputs_repeatable()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            return dict(zip([x.name for x in lessons], pool.map(draw, lessons), strict=True))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


def _install(site: Path, folder: Path) -> None:
    """Copy a site over the last, and remove what only that had. Files added by others stay."""
    files = sorted(x.relative_to(site).as_posix() for x in site.rglob("*") if x.is_file())
    with contextlib.suppress(OSError, ValueError, TypeError):
        for name in set(json.loads((folder / MANIFEST).read_bytes())) - set(files):
            if (old := (folder / name).resolve()).is_relative_to(folder) and old.is_file():
                old.unlink()
                with contextlib.suppress(OSError):
                    os.removedirs(old.parent)
    (folder / MANIFEST).write_text(json.dumps(files, indent=0), "utf-8")
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(site / name, folder / name)


def _is_a_book(folder: Path) -> bool:
    index = folder / "index.html"
    signed = index.is_file() and website.SIGNATURE.encode() in index.read_bytes()
    return signed or (folder / MANIFEST).is_file()


def build_book(lessons: Path, folder: Path, with_frames: bool) -> None:
    """Make a site of a folder of lessons. Until it is whole, any earlier one is left as it is."""
    if any(folder.glob("[!.]*")) and not _is_a_book(folder):
        raise ValueError(f"{folder} holds files that are not a book's. Choose a new folder")
    folder.mkdir(parents=True, exist_ok=True)  # so that a bad place is refused before the work
    pages = contents(lessons, _say)
    names, rendered = {page.path: page.name for page in pages}, {}
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(scratch, "site")
        widgets = _all_frames(pages, site) if with_frames else {}
        for page in pages:
            code = [cell for cell in page.cells if cell.cell_type == "code" and cell.source.strip()]
            if code and not any(x.get("outputs") or x.get("execution_count") for x in code):
                _say(f"{page.path.name} has no outputs to show. `epilib refresh` stores them.")
            renderer = Renderer(page, lessons, site, names, _say)
            try:
                rendered[page.name] = renderer.render(widgets.get(page.name, {}))
            except (OSError, ValueError) as error:  # such as a picture that is damaged
                raise ValueError(f"{page.path} cannot be shown: {error}") from None
        has_cover = is_cover(pages[0].path) and not pages[0].unit
        title = rendered[pages[0].name][0].title if has_cover else lessons.name
        title = _TITLE if lessons == NOTEBOOKS else title
        if warned := website.assemble(title, _PREFACE, pages, rendered, site):
            _say(warned)
        _install(site, folder)
