"""Storing a notebook's outputs, if `epilib check` would then pass it."""

import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat

from epilib.workbook.checking import comparison, running
from epilib.workbook.checking.outputs import as_stored

_UNSTEADY = (
    "Its output changes from one run to the next. Seed what is random, or start the cell with "
    "# NBVAL_IGNORE_OUTPUT"
)


def _refreshed(path: Path) -> list[str]:
    """Rewrite a notebook and return any notices, or raise a ValueError that says why not."""
    notebook = nbformat.reads(path.read_text(encoding="utf-8-sig"), as_version=4)
    cells = {i: cell for i, cell in enumerate(notebook.cells) if cell.cell_type == "code"}
    never = [i for i, cell in cells.items() if "skip-execution" in cell.metadata.get("tags", [])]
    results = running.run(notebook, path.parent, never, use=False)
    for place, run in results.items():
        cells[place].outputs = as_stored(run.outputs + run.captured)
        cells[place].execution_count = run.count
    if not any(run.failures for run in results.values()):
        skipped = [i for i, cell in cells.items() if running.markers(cell).get("skip")]
        results = running.run(notebook, path.parent, skipped)
    outcomes = comparison.outcomes(notebook, results).values()
    if failed := [outcome for outcome in outcomes if not outcome.passed]:
        unsteady = [_UNSTEADY] * bool(failed[0].differences)
        raise ValueError("\n".join([failed[0].described(path.name), *unsteady]))
    notebook.metadata.pop("widgets", None)
    notebook.metadata.language_info = {"name": "python"}
    path.write_bytes(f"{nbformat.writes(notebook)}\n".encode(errors="backslashreplace"))
    return [f"{x.heading(path.name)}: {notice}" for x in outcomes for notice in x.notices]


def _refresh(path: Path) -> bool:
    try:
        notices = _refreshed(path)
    except (ValueError, RuntimeError, nbformat.ValidationError, running.KernelLost) as error:
        print(f"{path.name} is unchanged, since it fails. {error}", file=sys.stderr, flush=True)
        return False
    print("\n".join([*notices, f"{path.name} refreshed"]), flush=True)
    return True


def refresh(paths: Sequence[Path], jobs: int | None = None) -> int:
    """Rewrite each notebook with new outputs; leave those that fail untouched, and return 1."""
    with ThreadPoolExecutor(jobs or os.cpu_count()) as pool:
        try:
            return int(not all([*pool.map(_refresh, dict.fromkeys(paths))]))
        finally:
            pool.shutdown(cancel_futures=True)
