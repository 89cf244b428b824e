"""Run All in a new kernel, on a cold and on a warm compile cache.

Give the numbers of other lessons than 09, 16 and 25 as arguments. With `--against CHECKOUT`, that
version of epilib takes turns with this one.
"""

import argparse
import contextlib
import os
import statistics
import tempfile
from pathlib import Path
from unittest.mock import patch

import nbformat
from timing import seconds

from epilib.workbook.checking import make_outputs_repeatable, running

ROOT = Path(__file__).parents[1]


def cold_and_warm(lesson, checkout):
    """Return the times of two runs that share a new cache, each with the start of its kernel."""
    notebook = nbformat.read(lesson, as_version=4)

    def run_all():
        with contextlib.closing(running.Kernel(lesson.parent)) as kernel:
            for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
                assert not running.errors_in(kernel.run(cell.source).outputs)

    with tempfile.TemporaryDirectory() as folder:
        settings = {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
        with patch.dict(os.environ, settings):
            return seconds(run_all), seconds(run_all)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lessons", nargs="*", default=["09", "16", "25"])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    checkouts = [ROOT, *([arguments.against.resolve()] if arguments.against else [])]
    make_outputs_repeatable()
    print("| Lesson | Version | Cold | Warm | Difference |\n|:--|:--|--:|--:|--:|")
    for number in arguments.lessons:
        (lesson,) = ROOT.glob(f"notebooks/{number}-*.ipynb")
        rounds = [[cold_and_warm(lesson, x) for x in checkouts] for _ in range(arguments.rounds)]
        for checkout, times in zip(checkouts, zip(*rounds, strict=True), strict=True):
            cold, warm = map(statistics.median, zip(*times, strict=True))
            row = f"{cold:.1f} s | {warm:.1f} s | {cold - warm:.1f} s"
            print(f"| {number} | {checkout.name} | {row} |", flush=True)
