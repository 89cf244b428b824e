"""The browser that some tests need."""

import shutil

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

needs_browser = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")


def launch(playwright):
    return playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
