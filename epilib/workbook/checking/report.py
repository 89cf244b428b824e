"""A web page of the cells that failed, with their old and new outputs side by side."""

import base64
import html
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from epilib.workbook.checking.comparison import Outcome

_START = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="generator" content="epilib check">
<title>Cells that failed</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 90em; padding: 0 1em }
h2 { font-size: 1.1em; margin-top: 2.5em }
table { border-collapse: collapse; table-layout: fixed; width: 100%; margin: 1em 0 }
th, td { border: 1px solid #ccc; padding: 0.4em 0.6em; text-align: left; vertical-align: top }
pre { margin: 0; white-space: pre-wrap; overflow-wrap: anywhere; font-size: 0.85em }
img { max-width: 100% }
</style>
<h1>Cells that failed</h1>
<p>If the new outputs are right, store them with <code>epilib refresh</code>.</p>
"""


def _pre(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def _pictures(outputs: list[Any]) -> str:
    shown: list[str] = []
    for data in (output.get("data", {}) for output in outputs):
        for kind in [x for x in ("image/png", "image/jpeg", "image/svg+xml") if x in data][:1]:
            text = base64.b64encode(data[kind].encode()).decode() if "svg" in kind else data[kind]
            picture = re.sub(r"[^A-Za-z0-9+/=]", "", text)
            shown.append(f'<img alt="figure {len(shown) + 1}" src="data:{kind};base64,{picture}">')
    return "".join(shown)


def section(name: str, outcome: Outcome) -> str:
    """Return the part of the page about one cell. All that came from the notebook stays text."""
    rows = [(html.escape(x.what), _pre(x.old), _pre(x.new)) for x in outcome.differences]
    if any(pictures := (_pictures(outcome.old), _pictures(outcome.new))):
        rows.insert(0, ("the pictures", *pictures))
    cells = "".join(
        f"<tr><th>{what}</th><td>{old}</td><td>{new}</td></tr>" for what, old, new in rows
    )
    table = f'<table><tr><td style="width: 14%"></td><th>Old</th><th>New</th></tr>{cells}</table>'
    return (
        f"<h2>{html.escape(outcome.heading(name))}</h2>"
        f"<details><summary>The cell's code</summary>{_pre(outcome.source)}</details>"
        f"{''.join(map(_pre, outcome.failures))}{table * bool(rows)}\n"
    )


def write(path: Path, sections: Iterable[str]) -> bool:
    """Write the page or, if nothing failed, remove the last one. Return whether there is a page."""
    if body := "".join(sections):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_START + body, encoding="utf-8", errors="replace")
    elif path.is_file() and b'content="epilib check"' in path.read_bytes()[:200]:
        path.unlink()
    return bool(body)
