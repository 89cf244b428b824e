import base64
import contextlib
import io
import json
import math

import nbformat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from PIL import Image

import epilib as epi
from epilib.workbook import cli
from epilib.workbook.book import building
from epilib.workbook.book.contents import contents
from epilib.workbook.book.frames import Control, Widget, thin
from tests.workbook.book.site import dead_links, reading
from tests.workbook.browser import needs_browser

DRAW = """def draw(ax, a, b, kind):
    if a == 4:
        raise ValueError("<b>too far</b>")
    ax.plot([a, b], kind)
    ax.set_title(f"{a} {b}")
"""
CONTROLS = """a=epi.Slider("a <i>", 0, 4, step=1, value=1, play=True),
    b=epi.Slider("b", 0, 0.8, step=0.1, value=0.4),
    kind=epi.Choice("kind", {"<dots>": "o", "line": "-"})"""
Image.new("RGB", (4, 3)).save(_png := io.BytesIO(), "png")
PNG = base64.b64encode(_png.getvalue()).decode()
STILL = new_output("display_data", {"image/png": PNG, "text/plain": "Widget at a = 1\nFigure"})


def write(path, *cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=list(cells)), path)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A lecturer's folder as one really is, with the book inside it; and what the command said."""
    lessons = tmp_path_factory.mktemp("lecturer") / "lessons"
    code = f"import epilib as epi\n@epi.explore({CONTROLS})\n{DRAW}"
    write(
        lessons / "2 waves.ipynb",
        new_markdown_cell("# Waves"),
        new_code_cell(code, outputs=[STILL]),
    )
    write(lessons / "broken.ipynb", new_code_cell("1 / 0", outputs=[STILL]))
    write(lessons / "search.ipynb", new_code_cell("1"))
    write(lessons / "quiz.ipynb", new_code_cell("### BEGIN SOLUTION\nSECRET\n### END SOLUTION"))
    write(lessons / ".ipynb_checkpoints" / "old.ipynb", new_markdown_cell("SECRET"))
    text = (
        "Before the title.\n# Résumé <b>&amp;</b> `<co>`\n## A (b)\n## A (b)\n# Again\n"
        "![pasted](attachment:my%20image.png) ![own](../pic.png) [data](../data/cases%201.csv) "
        "[back](../2%20waves.ipynb#Waves) [here](#A-(b)) [quiz](../quiz.ipynb) [out](../../x.txt) "
        "[guide](../guide.md) <a href='http://[odd'>odd</a>"
    )
    outputs = [
        new_output("display_data", {"image/svg+xml": "<svg xmlns='http://www.w3.org/2000/svg'/>"}),
        new_output("stream", text="\x1b[31m<script>red\x1b[0m"),
        new_output("error", ename="KeyError", evalue="'x'", traceback=[]),
        new_output("display_data", {"application/json": {}}),
    ]
    write(
        lessons / "week #2" / "10.ipynb",
        new_markdown_cell(text, attachments={"my image.png": {"image/png": PNG}}),
        new_code_cell("epi.sir()", outputs=outputs),
    )
    (lessons / "README.md").write_bytes("# R₀ & <i>me</i>\r\n\r\nHello.".encode("utf-16"))
    (lessons / "guide.md").write_text("BEGIN SOLUTION SECRET")
    (lessons / "data").mkdir()
    for name in ["pic.png", "data/cases 1.csv", "keys_waves.py", "../x.txt"]:
        (lessons / name).write_text("SECRET" if name.endswith((".py", ".txt")) else "1")
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as said:
        patch.setattr("epilib.workbook.book.frames.MOST_FRAMES", 18)
        patch.setattr(building, "make_outputs_repeatable", lambda: None)
        assert cli.main(["book", str(lessons / "book"), "--lessons", str(lessons)]) == 0
    return lessons / "book", said.getvalue()


def test_the_folder_is_all_there_and_nothing_private(built):
    book, said = built
    assert dead_links(book) == []
    assert not any(b"SECRET" in x.read_bytes() for x in book.rglob("*") if x.is_file())
    page = (book / "week-2" / "10.html").read_text("utf-8")
    assert page.count("<h1>") == 1
    assert page.count("<img") == 3
    for expected in [
        "Résumé &amp; &lt;co&gt;",
        "<pre>&lt;script&gt;red</pre>",
        "KeyError",
        "R₀ &amp; me",
    ]:
        assert expected in page
    assert (book / "_files" / "data" / "cases 1.csv").is_file()
    assert "Shown at a = 1" in (book / "broken.html").read_text("utf-8")
    assert (book / "page-search.ipynb").is_file()
    for expected in [
        "Left out quiz.ipynb, which is an assignment",
        "broken.ipynb keeps its still pictures, since cell 1 fails with ZeroDivisionError",
        "search.ipynb has no outputs",
        "10.ipynb refers to ../../x.txt, which is not in the book",
        "with a problem, such as ValueError",
    ]:
        assert expected in said
    assert "WARNING" not in said


def test_a_frame_is_the_notebooks_own_picture(built):
    exec(f"@epi.explore({CONTROLS})\n{DRAW}", variables := {"epi": epi})
    variables["draw"].controls["b"].value = 0.7
    with Image.open(built[0] / "2-waves_files" / "widget-0" / "at-1-7-0.webp") as frame:
        live = Image.open(io.BytesIO(variables["draw"].picture.value))
        assert frame.convert("RGB").tobytes() == live.tobytes()


@needs_browser
def test_its_sliders_move_from_the_keyboard(built):
    from playwright.sync_api import expect

    with reading() as page:
        loaded = []
        page.on("request", lambda request: loaded.append(request.url))
        page.goto((built[0] / "2-waves.html").as_uri())
        assert not any(url.endswith(".webp") for url in loaded)
        picture, a, b = page.locator("figure img"), *page.get_by_role("slider").all()
        page.get_by_role("slider", name="b", exact=True).press("ArrowRight")
        assert page.locator("output").all_inner_texts() == ["1", "0.5"]
        expect(picture).to_have_attribute(
            "src", (built[0] / "2-waves_files/widget-0/at-1-5-0.webp").as_uri()
        )
        page.get_by_label("kind").select_option("line")  # two have moved, so b goes to the grid
        expect(b).to_have_attribute("aria-valuetext", "0.4")
        assert page.locator("output").all_inner_texts() == ["1", "0.4"]
        expect(picture).to_have_attribute("alt", "Figure. At a <i> = 1, b = 0.4, kind = line.")
        page.get_by_role("button", name="Play").click()
        expect(a).to_have_value("4")
        expect(page.get_by_role("status")).to_contain_text("ValueError: <b>too far</b>")


def test_a_book_is_rebuilt_and_other_files_are_left_alone(built, tmp_path, capsys):
    book, lessons = tmp_path / "book", tmp_path / "lessons"
    write(lessons / "one.ipynb", new_markdown_cell("# One"))
    book.mkdir()
    for name in ["gone.html", "CNAME", "../outside"]:
        (book / name).write_text("")
    (book / ".epilib-book.json").write_text(json.dumps(["gone.html", "../outside"]))
    assert cli.main(["book", str(book), "--lessons", str(lessons)]) == 0
    assert [(book / x).exists() for x in ["one.html", "gone.html", "CNAME", "../outside"]] == [
        1,
        0,
        1,
        1,
    ]
    (book / ".epilib-book.json").unlink()  # as in a book of the first release
    assert building._is_a_book(book)
    (tmp_path / "index.html").write_text("my home page")
    with pytest.raises(SystemExit, match="2"):
        cli.main(["book", str(tmp_path)])
    assert "not a book's" in capsys.readouterr().err


def test_pages_come_in_order_and_a_book_among_them_is_passed_over(built):
    found = contents(built[0].parent, print)
    assert [(x.name, x.unit) for x in found] == [
        ("README", ""),
        ("2-waves", ""),
        ("broken", ""),
        ("page-search", ""),
        ("week-2/10", "week #2"),
    ]


@pytest.mark.parametrize("text", ["", "{", "[]", '{"nbformat": 4}', None])
def test_a_folder_that_cannot_be_read_is_refused_by_name(tmp_path, capsys, text):
    (lessons := tmp_path / "lessons").mkdir()
    if text is not None:
        (lessons / "bad.ipynb").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["book", str(tmp_path / "book"), "--lessons", str(lessons)])
    assert (
        "holds no lessons" if text is None else "bad.ipynb is not a notebook"
    ) in capsys.readouterr().err


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 151), st.floats(0, 1), st.booleans()), max_size=7))
def test_a_grid_is_bounded_and_has_the_start_and_every_value_alone(sizes):
    controls = [Control("", [""] * n, round(at * (n - 1)), menu, False) for n, at, menu in sizes]
    thin(controls, 240)
    assert math.prod(len(x.grid) for x in controls) <= 240
    drawn = Widget("", controls).settings()
    assert len(drawn) <= 240 + sum(n for n, *_ in sizes)
    for i, control in enumerate(controls):
        assert control.start in control.grid
        assert {places[i] for places in drawn} == set(range(len(control.values)))
