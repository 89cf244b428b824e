"""`epilib lab`, with a real server on the loopback interface and a real browser."""

import json
import os
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request

import pytest

from tests.workbook.browser import launch, needs_browser


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("jupyter")
    # Many container images turn the token off like this.
    (home / "jupyter_server_config.json").write_text('{"IdentityProvider": {"token": ""}}')
    folders = dict.fromkeys(
        ["JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"], str(home)
    )
    command = [
        sys.executable,
        "-m",
        "epilib",
        "lab",
        str(home / "book"),
        "--no-browser",
        "--port=0",
    ]
    command += ["--LabApp.extension_manager=readonly"]
    with (home / "log").open("w") as log:
        variables = os.environ | folders | {"EPILIB_WARM": "0"}
        process = subprocess.Popen(command, env=variables, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 120
        while "is running at" not in (home / "log").read_text():
            assert process.poll() is None, (home / "log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.2)
        yield json.loads(next(home.glob("jpserver-*.json")).read_text())
    finally:
        process.terminate()
        process.wait(60)


def test_the_server_is_local_and_wants_its_token(server):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert server["hostname"] == "127.0.0.1"
    with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
        opener.open(server["url"] + "api/contents")
    refusal.value.close()
    with opener.open(f"{server['url']}api/contents?token={server['token']}") as response:
        assert "00-start.ipynb" in [entry["name"] for entry in json.load(response)["content"]]


@needs_browser
def test_a_slider_in_lesson_02_follows_the_mouse_and_the_keys(server):
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        browser = launch(playwright)
        # Tall enough that JupyterLab, which draws only what is in view, draws the whole lesson.
        page = browser.new_page(viewport={"width": 1280, "height": 16_000})
        page.set_default_timeout(120_000)
        expect.set_options(timeout=240_000)
        page.goto(f"{server['url']}lab/tree/02-final-size.ipynb?token={server['token']}")
        expect(page.locator(".jp-RenderedImage img").first).to_be_visible()  # the stored still
        expect(page.get_by_text("| Idle")).to_be_visible()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()

        widget = page.locator(".widget-vbox", has_text="susceptibles n")
        picture = widget.locator("img")
        expect(picture).to_be_visible()
        expect(page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
        address, before = picture.get_attribute("src"), picture.screenshot()
        track, handle = widget.locator(".noUi-base").first, widget.get_by_role("slider").first
        expect(handle).to_have_accessible_name("contact rate β")
        start, box = picture.get_attribute("alt"), track.bounding_box()
        assert start.startswith("Plot of probability against final size")
        handle.hover()
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"], box["y"], steps=20)
        expect(picture).not_to_have_attribute("src", address)  # before the slider is let go
        page.mouse.move(box["x"] - 20, box["y"], steps=20)
        page.mouse.up()
        expect(picture).to_have_attribute("alt", re.compile("= 0.000"))  # that of β = 0
        assert picture.screenshot() != before
        for _ in range(25):
            handle.press("ArrowRight")
        expect(picture).to_have_attribute("alt", start)
        assert picture.screenshot() == before
        assert page.locator('[data-mime-type="application/vnd.jupyter.stderr"]').count() == 0
        assert page.locator("mjx-merror").count() == 0
        assert page.get_by_role("menuitem", name="Nbgrader").count() == 0
        assert page.get_by_role("button", name="Validate").count() == 0
        assert page.get_by_text("Jupyter news").count() == 0
        browser.close()
