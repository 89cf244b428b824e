"""Every slider widget in JupyterLab and Chromium, beside stock `interact`.

The delay runs from a key's press to the paint after the new picture has loaded. Frames are counted
while the first slider is dragged to and fro. Arguments, such as `02 04b`, choose lessons.
"""

import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[1]
DRAG = 2.0  # seconds
WATCH = """() => {
  window.painted = [];
  document.addEventListener("keydown", event => window.pressed = event.timeStamp, true);
  document.addEventListener("load", event => event.target.tagName == "IMG" &&
    requestAnimationFrame(() => painted.push(performance.now())), true);
}"""


@contextlib.contextmanager
def jupyterlab(folder):
    """Serve a folder, and yield the server's address and token."""
    own = dict.fromkeys(["JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR"], str(folder))
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--port=0"]
    command += ["--LabApp.extension_manager=readonly", "--LabApp.news_url=None"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, env=os.environ | own, stderr=log)
    try:
        while "is running at" not in (folder / "log").read_text():
            assert server.poll() is None, (folder / "log").read_text()
            time.sleep(0.2)
        yield json.loads(next(folder.glob("jpserver-*.json")).read_text())
    finally:
        server.terminate()
        server.wait(60)


def delay(page, widget):
    """Return the median time from a step of the slider to its picture, in milliseconds."""
    handle = widget.locator(".noUi-handle").first
    handle.focus()
    at_end = handle.get_attribute("aria-valuenow") == handle.get_attribute("aria-valuemax")
    times = []
    for key in (["ArrowLeft", "ArrowRight"][:: 1 if at_end else -1]) * 4:
        page.evaluate("painted = []")
        page.keyboard.press(key)
        page.wait_for_function("painted.length", polling=100)
        times.append(page.evaluate("painted[0] - pressed"))
        page.wait_for_timeout(100)
    return statistics.median(times[1:])


def frames_a_second(page, widget):
    """Return how often the picture changes while the slider crosses its track twice a second."""
    track = widget.locator(".noUi-base").first.bounding_box()
    widget.locator(".noUi-handle").first.hover()
    page.mouse.down()
    page.evaluate("painted = []")
    began = time.perf_counter()
    while (now := time.perf_counter() - began) < DRAG:
        along = abs(2 * (now % 1) - 1)
        page.mouse.move(track["x"] + along * track["width"], track["y"] + track["height"] / 2)
    frames = page.evaluate("painted.length")
    page.mouse.up()
    expect(page.get_by_text("| Idle")).to_be_visible()
    page.wait_for_timeout(700)
    return frames / now


def measure(browser, server, folder, lesson):
    """Yield the delay and the frame rate of each of a lesson's widgets, and of its twin."""
    code = f"{(ROOT / 'benchmarks' / 'widget_driver.py').read_text()}\nshow({str(lesson)!r})"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    notebook.cells[0].metadata.jupyter = {"source_hidden": True}
    nbformat.write(notebook, folder / lesson.name)
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.set_default_timeout(300_000)
    page.goto(f"{server['url']}lab/tree/{lesson.name}?reset&token={server['token']}")
    expect(page.get_by_text("| Idle")).to_be_visible()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.get_by_text("Run All Cells", exact=True).click()
    expect(page.locator(".jp-OutputArea").get_by_text("ready")).to_be_attached()
    page.wait_for_timeout(2000)
    page.evaluate(WATCH)
    for widget in page.locator(".widget-vbox").all():
        widget.evaluate("x => x.scrollIntoView()")
        yield delay(page, widget), frames_a_second(page, widget)
    page.close()
    with contextlib.closing(browser.new_context(base_url=server["url"])) as client:
        token = {"token": server["token"]}
        for session in client.request.get("api/sessions", params=token).json():
            client.request.delete(f"api/sessions/{session['id']}", params=token)


if __name__ == "__main__":
    expect.set_options(timeout=300_000)
    lessons = [
        x for x in sorted(ROOT.glob("notebooks/*.ipynb")) if b"epi.explore" in x.read_bytes()
    ]
    lessons = [x for x in lessons if x.name.partition("-")[0] in sys.argv or not sys.argv[1:]]
    rows, form = [], "| {} | {:.0f} ms | {:.1f} | {:.0f} ms | {:.1f} |"
    print("| Lesson | Delay | Frames a second | interact's delay | Its frames a second |")
    with (
        tempfile.TemporaryDirectory() as scratch,
        jupyterlab(Path(scratch)) as server,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for lesson in lessons:
            found = list(measure(browser, server, Path(scratch), lesson))
            for ours, theirs in zip(found[::2], found[1::2], strict=True):
                rows.append((*ours, *theirs))
                print(form.format(lesson.name.partition("-")[0], *rows[-1]), flush=True)
    print(form.format(f"Median of {len(rows)}", *map(statistics.median, zip(*rows, strict=True))))
