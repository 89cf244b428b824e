import io
import sys

import pytest
import tqdm.auto
import tqdm.notebook

from epilib.foundations import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _bars_are_due_at_once(monkeypatch):
    monkeypatch.delenv("EPILIB_PROGRESS")
    monkeypatch.setattr(progress, "_PATIENCE", -1)


def work():
    with progress.Progress("working", 100) as shown:
        shown.advance(40)
        shown.advance(45)
        return shown._bar


@pytest.mark.parametrize(
    ("kind", "setting", "is_shown"),
    [(Terminal, "", True), (Terminal, "0", False), (io.StringIO, "", False)],
)
def test_a_bar_is_written_only_to_a_terminal(monkeypatch, kind, setting, is_shown):
    monkeypatch.setenv("EPILIB_PROGRESS", setting)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    work()
    assert "working" in stream.getvalue() if is_shown else not stream.getvalue()


def test_short_work_has_no_bar(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 60)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert work() is None


def test_work_goes_on_where_there_is_no_stream_at_all(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert work().disable


def test_a_notebook_shows_the_bar_and_work_that_ends_early_leaves_no_red_one(monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", tqdm.notebook.tqdm)
    bar = work().container.children[1]
    assert bar.value == 100
    assert bar.bar_style != "danger"
