"""Makes `pytest --nbval` check notebooks as `epilib check` does. pytest finds it by itself.

nbval's options, tags and comments keep their meaning. Little loads unless nbval is asked for.
"""

import re
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import nbformat
import pytest
from nbval.kernel import CURRENT_ENV_KERNEL_NAME
from nbval.plugin import IPyNbFile


class NotebookWarning(UserWarning):
    """Something in a notebook that could not be compared, or that warns when it is used."""


class Notebook(IPyNbFile):
    """A notebook, which is run whole, since a later cell can change what an earlier one shows."""

    def collect(self) -> Iterator["Cell"]:
        """Yield a test for each code cell, named as nbval names it."""
        self.nb = nbformat.reads(self.path.read_text("utf-8-sig"), as_version=4)
        places = [i for i, cell in enumerate(self.nb.cells) if cell.cell_type == "code"]
        for number, place in enumerate(places):
            yield Cell.from_parent(self, name=f"Cell {number}", place=place)

    def setup(self) -> None:
        """Run the notebook, its widgets and its solutions, and compare its outputs."""
        from epilib.workbook.checking import comparison, make_outputs_repeatable, running

        make_outputs_repeatable()
        self.setup_sanitize_files()
        option, cells = self.config.option, enumerate(self.nb.cells)
        own = self.nb.metadata.get("kernelspec", {}).get("name", "python3")
        results = running.run(
            self.nb,
            self.path.parent,
            [i for i, cell in cells if running.markers(cell).get("skip")],
            name=CURRENT_ENV_KERNEL_NAME
            if option.nbval_current_env
            else option.nbval_kernel_name or own,
            timeout=float(option.nbval_cell_timeout),
            startup=float(option.nbval_kernel_startup_timeout),
        )
        self.outcomes = comparison.outcomes(self.nb, results, self.compare_outputs, self._sanitized)

    def _sanitized(self, text: str) -> str:
        for pattern, replacement in self.sanitize_patterns.items():
            text = re.sub(pattern, replacement, text)
        return text

    def teardown(self) -> None:
        """Let go of the pictures."""
        self.outcomes = {}


class Cell(pytest.Item):
    """The check of one cell: its output, its widgets and its worked solution."""

    parent: Any

    def __init__(self, *, place: int, **options: Any) -> None:
        super().__init__(**options)
        self.place, self.section = place, ""

    def runtest(self) -> None:
        """Fail with what is wrong, and warn of what could not be checked."""
        from epilib.workbook.checking import report

        if (outcome := self.parent.outcomes.get(self.place)) is None:
            pytest.skip("the cell is marked to be skipped")
        if not outcome.passed:
            self.section = report.section(self.parent.nodeid or self.path.name, outcome)
            pytest.fail(outcome.described(self.path.name), pytrace=False)
        for notice in outcome.notices:
            message = f"{outcome.heading(self.path.name)}: {notice}"
            warnings.warn_explicit(message, NotebookWarning, self.path.name, self.place + 1)

    def reportinfo(self) -> tuple[Path, int, str]:
        """Return the place and the name of the test."""
        return self.path, 0, f"{self.path.name}::{self.name}"


class Report:
    """Gathers the failures, from every worker, into one page."""

    def __init__(self, path: Path) -> None:
        self._path, self._sections, self._checked = path, list[tuple](), False

    def pytest_runtest_logreport(self, report: Any) -> None:
        """Keep a failure's part of the page."""
        if hasattr(report, "epilib_section"):
            self._checked = True
            self._sections.append((report.fspath, report.start, report.epilib_section))

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        """Write the page, and say where it is."""
        from epilib.workbook.checking import report

        if self._checked and report.write(self._path, (x[-1] for x in sorted(self._sections))):
            terminalreporter.write_line(f"Old and new outputs, side by side: {self._path}")


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the report's place to the options."""
    parser.getgroup("nbval").addoption(
        "--epilib-report",
        metavar="PATH",
        default="epilib-report.html",
        help="where to write the page of old and new outputs, if a cell fails",
    )


def pytest_configure(config: pytest.Config) -> None:
    """Have the main process write the report."""
    wanted = any(getattr(config.option, name, False) for name in ("nbval", "nbval_lax"))
    if wanted and not hasattr(config, "workerinput"):
        path = config.invocation_params.dir / config.option.epilib_report
        config.pluginmanager.register(Report(path))


def _suits(path: Path, option: Any) -> bool:
    """Return whether a notebook is in Python, and needs nothing that only nbval itself does."""
    if option.nbdime or getattr(option, "cov_source", None):
        return False
    try:
        metadata = nbformat.reads(path.read_text("utf-8-sig"), as_version=4).metadata
    except (ValueError, nbformat.ValidationError):
        return False
    return metadata.get("kernelspec", {}).get("language", "python").lower() == "python"


@pytest.hookimpl(wrapper=True)
def pytest_collect_file(file_path: Path, parent: Any) -> Generator[None, list, list]:
    """Take over the notebooks that nbval has collected."""
    found = yield
    return [
        Notebook.from_parent(parent, path=file_path)
        if type(x) is IPyNbFile and _suits(file_path, parent.config.option)
        else x
        for x in found
    ]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: Any) -> Generator[None, Any, Any]:
    """Send a cell's part of the page along with its result."""
    report = yield
    if isinstance(item, Cell) and call.when == "call":
        report.epilib_section = item.section
    return report
