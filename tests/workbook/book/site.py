"""What the tests of a built book share."""

import contextlib
import html
import re
from urllib.parse import unquote

from tests.workbook.browser import launch


def dead_links(book):
    """Return each link to a file or a place that the book lacks, and what needs a network."""
    texts = {path: path.read_text("utf-8") for path in book.rglob("*.html")}
    places = {x: set(map(html.unescape, re.findall(r' id="([^"]*)"', y))) for x, y in texts.items()}
    dead = []
    for path, text in texts.items():
        dead += re.findall(r'<(?:script|link|img)\b[^>]*"(?:https?:)?//[^>]*', text)
        for link in set(re.findall(r' (?:href|src)="(?!data:|https?:)([^"]*)"', text)):
            file, _, place = html.unescape(link).partition("#")
            target = (path.parent / unquote(file.partition("?")[0])).resolve() if file else path
            if not target.is_file() or (place and unquote(place) not in places[target]):
                dead.append((path.name, link))
    return dead


@contextlib.contextmanager
def reading(**options):
    """Yield a page of a browser with no network, on which nothing may go wrong."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, contextlib.closing(launch(playwright)) as browser:
        page, faults = browser.new_page(offline=True, **options), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("requestfailed", lambda x: "ABORTED" in x.failure or faults.append(x.url))
        yield page
        assert not faults


def typeset(page):
    page.wait_for_function("window.MathJax?.isReady")
    page.evaluate("new Promise(done => MathJax.Hub.Queue(done))")
