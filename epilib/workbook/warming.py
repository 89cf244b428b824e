"""Compiling ahead of the student, by running the shipped lessons in the background.

Each lesson runs in a process of its own, with its widgets and its worked solutions, and so leaves
in the cache just what it needs. A record lists those files: a lesson is warm while they are there.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn, Self

from epilib.workbook import NOTEBOOKS, needs_us_table

_ONE_THREAD = ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
_ONE_THREAD += ["VECLIB_MAXIMUM_THREADS", "LOKY_MAX_CPU_COUNT"]


class Warming:
    """A context during which the lessons are warmed, unless ``EPILIB_WARM=0``.

    `folder` is the student's, of which nothing is run.
    """

    def __init__(self, folder: Path, lessons: Path = NOTEBOOKS) -> None:
        self._folder, self._lessons = folder, lessons
        self._thread = threading.Thread(target=self._warm, daemon=True)
        self._process: subprocess.Popen | None = None
        self._starting, self._is_over = threading.Lock(), False

    def _is_wanted(self) -> bool:
        cache = os.environ.get("NUMBA_CACHE_DIR")
        return (
            os.environ.get("EPILIB_WARM") != "0"
            and not self._folder.samefile(self._lessons)  # or the lessons are being edited
            and (not cache or os.path.isabs(cache))  # or each notebook's folder has its own
        )

    def _call(self, path: Path) -> list[str] | None:
        """Run `_main` on a path; return what it prints, or None if it fails."""
        # Apart from the lab's group, so that a Ctrl-C which the user takes back does not end it.
        apart: Any = {"process_group": 0}
        if sys.platform == "win32":
            flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.IDLE_PRIORITY_CLASS
            apart = {"creationflags": flags}
        with tempfile.TemporaryDirectory(prefix="epilib-", ignore_cleanup_errors=True) as scratch:
            settings = {"MPLBACKEND": "Agg", "IPYTHONDIR": scratch, "EPILIB_PROGRESS": "0"}
            with self._starting:
                if self._is_over:
                    return None
                self._process = process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, path, scratch],
                    cwd=scratch,
                    env=os.environ | settings | dict.fromkeys(_ONE_THREAD, "1"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    **apart,
                )
            with process:
                printed = process.stdout.read()  # type: ignore[union-attr]
                return None if process.wait() else json.loads(printed)

    def _warm(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # the lessons can do without it
            if not self._is_wanted() or not (cold := self._call(self._lessons)):
                return
            print(
                f"epilib: compiling for {len(cold)} lesson(s) in the background. There is no need "
                "to wait. EPILIB_WARM=0 turns this off.",
                flush=True,
            )
            failed = [name for name in cold if self._call(self._lessons / name) is None]
            if not self._is_over:
                rest = f", but for {', '.join(failed)}, which will compile when run" * bool(failed)
                print(f"epilib: finished compiling{rest}.", flush=True)

    def __enter__(self) -> Self:
        with contextlib.suppress(RuntimeError):  # no thread is to be had
            self._thread.start()
        return self

    def __exit__(self, *error: Any) -> None:
        with self._starting:
            self._is_over = True
            if self._process:
                self._process.kill()
        if self._thread.is_alive():
            self._thread.join(5)


def _lacks_its_data(lesson: Path) -> bool:
    if not needs_us_table(lesson):
        return False
    from epilib.datasets import us_cities

    return not us_cities.place().exists()


def _cold(lessons: list[Path]) -> dict[Path, Path]:
    """Return the lessons that need warming and can have it, each with the place for its record."""
    from epilib.foundations.compiling import cache

    package, cold = Path(__file__).parents[1], {}
    sources = [*sorted(package.rglob("*.py")), *sorted(NOTEBOOKS.glob("keys/exercises/*.py"))]
    code = [str(package), metadata.version("sympy"), *map(cache.source_digest, sources)]
    for lesson in lessons:
        record = cache.path_for("lesson", (code, lesson.read_bytes()), cache.MODELS)
        is_warm = (files := cache.read(record)) and all(map(os.path.exists, json.loads(files)))
        if record and not is_warm and not _lacks_its_data(lesson):
            cold[lesson] = record
    return cold


def _run(notebook: Any) -> None:
    """Run a lesson's cells, its widgets and its solutions, whatever errors they raise."""
    from IPython.core.interactiveshell import InteractiveShell
    from matplotlib import pyplot

    from epilib.workbook.checking import in_kernel
    from epilib.workbook.checking.solutions import worked_solutions

    shell, solutions = InteractiveShell.instance(), worked_solutions(notebook)
    for place, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            shell.run_cell(cell.source)
            in_kernel.end_cell(place, place in solutions)
            pyplot.close("all")
    for place in json.loads(in_kernel.cells_with_widgets()):
        in_kernel.drive(place)
    for place, solution in solutions.items():
        in_kernel.begin_solution(place)
        shell.run_cell("\n".join([solution.code, *solution.checks]))
        in_kernel.end_solution(place)


def _end_with_the_lab(lifeline: int, scratch: str) -> NoReturn:
    os.read(lifeline, 1)  # the lab writes nothing, and the pipe closes however it ends
    with contextlib.suppress(OSError):
        os.chdir(os.path.dirname(scratch))
        shutil.rmtree(scratch)
    os._exit(1)


def _offline(*_: Any, **__: Any) -> NoReturn:
    raise OSError("warming uses no network")


def _main(path: Path, scratch: str) -> None:
    """Print the names of a folder's cold lessons; or warm one lesson."""
    if hasattr(os, "nice"):
        os.nice(19)
    # On Windows, a library can hang as it loads if a thread is reading the standard input.
    lifeline, answer, nothing = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    threading.Thread(target=_end_with_the_lab, args=(lifeline, scratch), daemon=True).start()
    socket.getaddrinfo = socket.socket.connect = _offline  # type: ignore[method-assign]
    from epilib.foundations.compiling import cache

    cold = _cold(sorted(path.glob("[0-9]*.ipynb")) if path.is_dir() else [path])
    if path in cold:  # unless another lab has got there first
        import nbformat

        _run(nbformat.read(path, as_version=4))
        cache.write(cold[path], json.dumps([str(x) for x in cache.used - {cold[path]}]).encode())
    os.write(answer, json.dumps([lesson.name for lesson in cold]).encode())
    os._exit(0)  # at once, since the other thread is still reading


if __name__ == "__main__":
    _main(Path(sys.argv[1]), sys.argv[2])
