"""`epilib refresh` and `epilib check`, on notebooks such as a lecturer writes."""

import os
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat import v4

from epilib.workbook import cli
from epilib.workbook.checking import comparison, running

START = """
import io, logging, os, time, warnings
import ipywidgets as w, matplotlib.pyplot as plt, numpy as np, pandas as pd, sympy as sp
from IPython.display import HTML, Image, Math, clear_output, display
import epilib as epi
c = float(os.environ.get("BEND", 1))
a, b = sp.symbols("a b")
"""
# Each is right, and each but the last few shows the factor c.
CELLS = {
    "pyplot": "plt.plot([1, 2 * c, 3], label='<b>cases</b>');",
    "pandas": "pd.Series([1, 2 * c, 3]).plot.bar()",
    "saved": (
        "fig, ax = plt.subplots(); ax.plot([0, c, 2]); fig.savefig('p.png'); "
        "plt.close()\nImage('p.png')"
    ),
    "cleared": "for k in range(3):\n    clear_output(wait=True)\n    print(k * c)",
    "updated": (
        "print(1, flush=True); print(2, flush=True); shown = display('old', display_id=True)"
    ),
    "interact": (
        "@w.interact(x=(1, 3))\ndef f(x):\n    print(x)\n"
        "    plt.plot([0, x * c, 9])\n    plt.show()"
    ),
    "output": (
        "out = w.Output()\nprint('above')\ndisplay(out)\n"
        "with out:\n    print(0)\n    clear_output()\n"
        "    print(c)"
    ),
    "appended": "log = w.Output(); log.append_stdout(f'{c}'); display(log)",
    "explore": (
        "@epi.explore(x=epi.Slider('x', 0, 1, step=1, value=0))\n"
        "def g(ax, x):\n    ax.quiver([0], [0], [c], [1])"
    ),
    "formula": "a + (1 if c == 1 else -1) * b",
    "matrices": (
        "F, V = sp.MatrixSymbol('F', 2, 2), sp.MatrixSymbol('V', 2, 2)\nF * V if c == 1 else V * F"
    ),
    "updating": "shown.update(c)",
    "volatile": "warnings.warn('careful'); display(object(), pd.DataFrame([1]).style)",
    "animated": (
        "from matplotlib.animation import FuncAnimation\n"
        "fig = plt.figure(figsize=(1, 1)); plt.close()\n"
        "HTML(FuncAnimation(fig, str, frames=2).to_jshtml())"
    ),
    "timed": "%time pass",
    "raises": "# NBVAL_RAISES_EXCEPTION\n1 / 0",
    "ignored": "# NBVAL_IGNORE_OUTPUT\ntime.time()",
    "reordered": (
        "print('so', sp.sstr(a - b, order=None if c == 1 else 'rev-lex'))\n"
        "Math(sp.latex(a - b, order=None if c == 1 else 'rev-lex'))"
    ),
}
BENT = list(CELLS)[: list(CELLS).index("updating")]


def notebook(*sources):
    cells = [v4.new_markdown_cell(x) if x.startswith("<") else v4.new_code_cell(x) for x in sources]
    return v4.new_notebook(cells=cells)


def write(path, *sources):
    nbformat.write(notebook(*sources), path)
    return str(path)


def command(folder, *words, **variables):
    done = subprocess.run(
        [sys.executable, "-m", *words],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lessons")
    write(folder / "mine.ipynb", START, *CELLS.values())
    write(folder / "other.ipynb", "1 + 1")
    assert cli.main(["refresh", str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    "words", [("epilib", "check", "-n0"), ("pytest", "--nbval", "--nbval-current-env")]
)
def test_what_refresh_stores_passes_and_each_change_fails(folder, words):
    status, said = command(folder, *words, "-q", BEND="1.01")
    failed = re.findall(r"FAILED mine.ipynb::Cell (\d+)", said)
    assert (status, [list(CELLS)[int(k) - 1] for k in failed]) == (1, BENT)
    assert "mine.ipynb, cell 2 from the top (plt.plot(" in said
    assert re.search(r"line '<b>cases</b>': y\n +old: 1, 2, 3\n +new: 1, 2.02, 3", said)
    assert re.search(r"the formula\n +old: .*a \+ b.*\n +new: .*a - b", said)
    page = (folder / "epilib-report.html").read_text("utf-8")
    assert (page.count("<img"), "<b>" in page) == (10, False)
    status, said = command(folder, *words, "-q", "-W", "error::UserWarning")
    assert status == 0, said
    assert not (folder / "epilib-report.html").exists()


def test_a_viewer_with_no_kernel_sees_what_the_widgets_showed(folder):
    cells = dict(zip(CELLS, nbformat.read(folder / "mine.ipynb", 4).cells[1:], strict=True))
    assert any("image/png" in x.get("data", {}) for x in cells["interact"].outputs)
    assert "widget-view" not in str(cells)
    assert cells["output"].outputs[0].text == "above\n1.0\n"
    assert cells["updated"].outputs[1].data["text/plain"] == "1.0"


def checked(book, folder):
    return list(comparison.outcomes(book, running.run(book, folder, [])).values())


def test_outputs_from_the_release_or_a_browser_pass_and_say_what_is_not_compared(
    tmp_path, monkeypatch
):
    own = "fig, ax = epi.subplots(); ax.plot([1, 2 * c]); plt.show()"
    book = notebook(START, CELLS["pyplot"], own, CELLS["interact"], CELLS["reordered"])
    NotebookClient(book, kernel_name="python3").execute(cwd=str(tmp_path))
    book.cells.append(v4.new_code_cell("1 + 1"))
    results = checked(book, tmp_path)
    assert all(x.passed for x in results)
    assert [k for k, x in enumerate(results) if "epilib refresh" in str(x.notices)] == [1, 3, 5]
    monkeypatch.setenv("BEND", "1.01")
    assert [k for k, x in enumerate(checked(book, tmp_path)) if not x.passed] == [2]


FRAGILE = {
    "at x = 0:\nZeroDivisionError": (
        "@epi.explore(x=epi.Slider('x', 0, 2, step=1, value=1))\ndef f(ax, x): 1 / x"
    ),
    "'Run' at y = 2": (
        "@epi.explore(y=epi.Slider('y', 0, 2, step=1, value=1), run_button=True)\n"
        "def f(ax, y): 1 / (2 - y)"
    ),
    "at n = 4": "w.interact(lambda n: 1 / (4 - n), n=(0, 4));",
    "at kind = b": "w.interact(lambda kind: {'a': 1, 'c': 2}[kind], kind=['a', 'b', 'c']);",
    "at on = True": "w.interact(lambda on: 1 / (1 - on), on=False);",
    "at p = 0, q = 0": "w.interact(lambda p, q: 1 / (p + q), p=(0, 2), q=(0, 2));",
    "at m = 0": "w.interact_manual(lambda m: 1 / m, m=(0, 2));",
    "at size = 1000": (
        "s = w.FloatLogSlider(10, min=0, max=3, description='size')\n"
        "s.observe(lambda change: 1 / (1000 - change.new), 'value')"
    ),
    "at span = (0, 0)": (
        "r = w.IntRangeSlider(max=5, description='span')\n"
        "w.interactive_output(lambda r: 1 / (r[1] - r[0]), {'r': r})"
    ),
    "click of 'Go'": "go = w.Button(description='Go'); go.on_click(lambda _: 1 / 0)",
    "NameError": "gone = 1\nw.interact(lambda k: gone, k=(0, 2))\ndel gone",
    "it raised an error": "early = w.Button(); early.on_click(lambda _: 1 / 0); early.click()",
}


def test_every_kind_of_control_is_driven_to_its_ends(tmp_path):
    warns = "@epi.explore(x=epi.Slider('x', 0, 2, step=1, value=1))\ndef f(ax, x): np.log(x)"
    sound = (
        "w.interact(lambda x, text: None, x=(0.0, 1.0), text='a'); w.IntProgress(); w.Dropdown()"
    )
    _, *results, warned, last = checked(notebook(START, *FRAGILE.values(), warns, sound), tmp_path)
    for words, outcome in zip(FRAGILE, results, strict=True):
        assert words in outcome.described("")
    assert (warned.passed, last.passed) == (True, True)
    assert "RuntimeWarning" in str(warned.notices)


def folded(code, summary="Worked solution"):
    return f"<details><summary>{summary}</summary>\n\n```python\n{code}\n```\n\n</details>"


def test_worked_solutions_are_run_with_the_variables_of_their_place(tmp_path):
    ask = "answer = ...\nepi.check(double, answer)"
    book = notebook(
        "import epilib as epi\nn = 2\ndouble = epi.marking.Exercise(lambda: 4, 'Add.')",
        *(ask, folded("not Python", "Hint"), folded("twice = lambda x: 2 * x\nanswer = twice(n)")),
        *("n = 3\n" + ask, folded("answer = twice(n)")),
        *("n = 4", folded("twice(m)", "Solution")),
        *("n = 5", folded("an illustration", "Answer")),
        ask,
    )
    _, right, wrong, broken, other, bare = checked(book, tmp_path)
    assert (right.passed, other.passed, bare.passed) == (True, True, True)
    assert "does not pass epi.check(double, answer):\n✗ Not yet" in wrong.failures[0]
    assert "NameError: name 'm'" in broken.failures[0]
    assert "no worked solution" in bare.notices[0]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (FRAGILE["it raised an error"], "ZeroDivisionError"),
        (FRAGILE["at n = 4"], "its widget fails"),
        ("np.random.rand()", "changes from one run to the next"),
        ("os._exit(1)", "Python crashed"),
    ],
    ids=["callback", "end", "unseeded", "crash"],
)
def test_refresh_refuses_what_check_would_fail(tmp_path, capsys, source, words):
    path = tmp_path / "mine.ipynb"
    write(path, "import os, ipywidgets as w, numpy as np", source)
    before = path.read_bytes()
    assert cli.main(["refresh", str(path)]) == 1
    assert path.read_bytes() == before
    assert words in capsys.readouterr().err


def test_notebooks_run_at_the_same_time(tmp_path):
    for own, other in ("ab", "ba"):
        wait = (
            f"import pathlib, time\npathlib.Path('{own}').touch()\n"
            f"while not pathlib.Path('{other}').exists(): time.sleep(0.1)"
        )
        write(tmp_path / f"{own}.ipynb", wait)
    workers = ["-n", "2"] * (os.cpu_count() == 1)
    status, said = command(tmp_path, "epilib", "check", "--nbval-cell-timeout=200", *workers)
    assert status == 0, said


@pytest.mark.parametrize(
    ("was", "now", "differs"),
    [
        ("Constant(length=1)", "Constant(length=1)", False),
        ("Constant(length=1)", "Constant(length=2)", True),
        ("<IPython.core.display.Math object>", "<IPython.core.display.Math object>", True),
    ],
)
def test_a_model_is_compared_by_its_definition_and_not_by_its_letters(was, now, differs):
    old, new = (
        [v4.new_output("display_data", {"text/plain": text, "text/latex": latex})]
        for text, latex in [(was, "$I = 1$"), (now, "$D = 1$")]
    )
    assert bool(list(comparison._Comparison(str).differences(old, new))) == differs
