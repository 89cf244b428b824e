import inspect
import re
from pathlib import Path

import pytest

import epilib as epi
from epilib.workbook import cli, pages
from tests.workbook.book.site import dead_links, reading, typeset
from tests.workbook.browser import needs_browser


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading") / "my book"
    assert cli.main(["book", str(folder), "--no-frames"]) == 0
    return folder


def test_every_lesson_and_figure_is_there_and_nothing_else(book):
    own = {x.stem for x in book.glob("*.html") if not x.stem.startswith("api-")}
    assert own == {*(x.stem for x in pages()), "index", "search"}
    index = (book / "index.html").read_text("utf-8")
    assert index.index("Chain binomials") < index.index("05-greenwood") < index.index("Dynamics")
    for lesson in pages():
        page = (book / f"{lesson.stem}.html").read_text("utf-8")
        pictures = lesson.read_text("utf-8").count('"image/png"')
        assert page.count("<img") == page.count('class="legend"') == pictures
        assert 'alt="axes' not in page
        assert not re.search("BEGIN SOLUTION|Marking guide|Not attempted", page)
        assert f'href="{lesson.stem}.html"' in index
        if lesson.suffix == ".ipynb":
            assert f'href="{lesson.name}" download' in page
            assert (book / lesson.name).read_bytes() == lesson.read_bytes()
    assert len(list(book.rglob("*.ipynb"))) == sum(x.suffix == ".ipynb" for x in pages())
    assert dead_links(book) == []


def test_the_reference_has_every_public_name_and_what_it_returns(book):
    text = "".join(page.read_text("utf-8") for page in book.glob("api-*.html"))
    described = set(re.findall(r' id="(?:module-)?epilib[\w.]*\.(\w+)"', text))
    assert {*epi.__all__, *epi.datasets.__all__, *epi.marking.__all__} <= described
    assert 'class="problematic"' not in text
    source = "".join(x.read_text("utf-8") for x in Path(epi.__file__).parent.rglob("*.py"))
    classes, returned = set(re.findall(r"(?m)^class (\w+)", source)), set()
    for thing in (getattr(epi, name) for name in epi.__all__):
        methods = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
        for call in [thing, *(x for name, x in methods if not name.startswith("_"))]:
            if inspect.isfunction(call):
                returned |= set(re.findall(r"\w+", str(call.__annotations__.get("return"))))
    assert {"CaseFit", "TransitionMatrix"} <= returned & classes <= described


@needs_browser
def test_it_is_searched_and_read_on_a_phone_with_no_network(book):
    with reading(viewport={"width": 360, "height": 700}, is_mobile=True) as page:
        page.goto((book / "index.html").as_uri())
        page.locator(".nav-overlay-icon").click()
        page.get_by_placeholder("Search").fill("Laplace transform")
        page.keyboard.press("Enter")
        results = page.locator("#search-results a")
        assert results.first.inner_text() == "Glossary > Laplace transform"
        results.get_by_text("01 · Infectious periods").first.click()
        typeset(page)
        assert page.locator(".MathJax").count() > 50
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator("details").count() == page.locator("details[open]").count() > 5
        page.locator("article pre").evaluate_all("code => code.forEach(x => x.remove())")
        assert not set(page.inner_text("article")) & set("$\\")
