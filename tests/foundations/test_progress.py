import tqdm.auto
import tqdm.notebook

from epilib.foundations import progress


def test_work_that_ends_early_leaves_no_red_bar_in_a_notebook(monkeypatch):
    monkeypatch.delenv("EPILIB_PROGRESS")
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setattr(tqdm.auto, "tqdm", tqdm.notebook.tqdm)
    with progress.Progress("working", 100) as shown:
        shown.advance(85)
        bar = shown._bar.container.children[1]
    assert bar.bar_style != "danger"
