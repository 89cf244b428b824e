"""Warming, on small lessons of the tests' own."""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import MagicMock

import nbformat
import pytest

from epilib.workbook import lab
from epilib.workbook.warming import Warming

# Each call compiles something else.
COMPILE = """
import ipywidgets, numba
from epilib.foundations.compiling import cfunc
def times(n): cfunc("x", [f"return {n} * x"], numba.float64(numba.float64), {})
times(1)
ipywidgets.IntSlider(2, 2, 3).observe(lambda change: times(change.new), "value")
"""
SOLUTION = "<details><summary>Solution</summary>\n\n```python\ntimes(4)\n```\n</details>"


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The student's folder, the lessons' and the cache's."""
    folders = [tmp_path / name for name in ("student", "lessons", "cache")]
    for folder in folders:
        folder.mkdir()
    monkeypatch.delenv("EPILIB_WARM", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folders[2]))
    monkeypatch.chdir(folders[0])
    if hasattr(os, "nice"):  # or a busy machine would never get round to it
        (tmp_path / "sitecustomize.py").write_text(
            "import os; os.nice = lambda n: os.environ.update(NICE=str(n))"
        )
    paths = [tmp_path, Path(__file__).parents[2]]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, paths)))
    return folders


def write(path, *sources):
    cells = [*map(nbformat.v4.new_code_cell, sources), nbformat.v4.new_markdown_cell(SOLUTION)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path)


def test_lessons_are_warmed_once_and_a_crash_is_named(places, capsys):
    student, lessons, cache = places
    (student / "numba.py").write_text("raise SystemExit")
    report = lessons / "report"
    look = f"""
import os, socket
open("litter", "w").close()
try: socket.getaddrinfo("localhost", 1)
except OSError as error:
    open({str(report)!r}, "a").write(f"{{error}} {{os.environ.get('NICE', 19)}}")
"""
    (lessons / "01-crash.ipynb").write_text("no notebook")
    write(lessons / "02-sound.ipynb", "1 / 0", COMPILE, look)

    def warm():
        with Warming(student, lessons) as warming:
            warming._thread.join()
        return capsys.readouterr().out.splitlines()

    begun, ended = warm()
    assert "2 lesson(s)" in begun
    assert "but for 01-crash.ipynb," in ended
    files = list(cache.glob("*/formulas-*"))
    assert len(files) == 4
    (lessons / "01-crash.ipynb").unlink()
    assert warm() == []
    assert report.read_text() == "warming uses no network 19"
    assert [x.name for x in student.iterdir()] == ["numba.py"]
    files[0].unlink()
    with Warming(lessons, lessons) as idle:
        assert not idle._is_wanted()
        assert idle._call(lessons) == ["02-sound.ipynb"]


def test_it_ends_and_clears_up_when_the_lab_is_killed(places):
    student, lessons, _ = places
    sign = lessons / "sign"
    endless = f"import os, time\nwith open({str(sign)!r}, 'w') as f: f.write(os.getcwd())\n"
    (lessons.parent / "numba.py").write_text(endless + "time.sleep(300)")  # it is on the path
    code = (
        "import sys, pathlib; from epilib.workbook.warming import Warming\n"
        "with Warming(*map(pathlib.Path, sys.argv[1:])) as warming: warming._thread.join()"
    )

    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    with subprocess.Popen([sys.executable, "-c", code, student, lessons]) as process:
        try:
            wait_until(lambda: sign.exists() and sign.read_text())
        finally:
            process.kill()
    wait_until(lambda: not os.path.exists(sign.read_text()))


@pytest.mark.parametrize("setting", ["0", ""])
def test_the_lab_warms_unless_told_not_to_and_outlives_a_failure(places, monkeypatch, setting):
    popen, app = MagicMock(side_effect=OSError), MagicMock()
    monkeypatch.setitem(sys.modules, "jupyterlab.labapp", app)
    monkeypatch.setattr(sys, "argv", ["epilib"])
    monkeypatch.setattr(subprocess, "Popen", popen)
    monkeypatch.setattr(Warming, "__exit__", lambda self, *_: self._thread.join())
    monkeypatch.setenv("EPILIB_WARM", setting)
    assert lab.start(places[0], []) == 0
    assert app.LabApp.initialize_server().start.called
    assert popen.called == (setting != "0")
