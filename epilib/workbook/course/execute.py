"""Running a submission, so that a cell that hangs or crashes costs only its own marks."""

import os
import re
from pathlib import Path
from typing import Any
from unittest.mock import patch

from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from nbformat import v4
from nbgrader import utils
from nbgrader.preprocessors import Execute
from nbval.kernel import CURRENT_ENV_KERNEL_NAME, NbvalKernelspecManager
from traitlets import Integer

from epilib.workbook.assignments.paper import papers
from epilib.workbook.course.secret import Secret

_MARK = re.compile(r"(?s)BEGIN HIDDEN TESTS\s+assignment(\.mark\(.*\))\s+#+ END HIDDEN TESTS\s*$")
_PASSED = re.compile(r"(\d+) of (\d+) tests? passed")
_INLINE = "module://matplotlib_inline.backend_inline"
_MOST_STALLS = 5  # in one notebook, after which the rest of it is not run


class _KernelLostError(Exception):
    """The kernel has died, or no longer answers."""


def _fail(cell: Any, reason: str) -> None:
    cell.outputs = [v4.new_output("error", ename=reason, evalue="", traceback=[reason])]


class Run(Execute):
    """nbgrader's Execute, with each student's true numbers and with a new start after a crash."""

    timeout = Integer(120, allow_none=True, help="Seconds for one cell.").tag(config=True)

    def create_kernel_manager(self) -> Any:
        """Use this Python, whichever kernel the user's "python3" stands for."""
        self.km = AsyncKernelManager(
            kernel_name=CURRENT_ENV_KERNEL_NAME, kernel_spec_manager=NbvalKernelspecManager()
        )
        return self.km

    def preprocess(self, notebook: Any, resources: Any = None, km: Any = None) -> tuple:
        """Run the notebook, each time without the cells that have lost the kernel."""
        name, student = resources["nbgrader"]["notebook"], resources["nbgrader"]["student"]
        self._marker = None
        if name in papers():
            secret = Secret(Path.cwd())
            # A new object, since the student's own may hold other numbers.
            self._marker = (
                f"__import__('epilib').Assignment({name!r}, **{secret.numbers(name, student)!r})"
                f"._with_secret({secret.test_seed(name, student)})"
            )
        self._stalls, self._fatal = 0, set[int]()
        self.shutdown_kernel, self.record_timing, self.coalesce_streams = "immediate", False, True
        self.store_widget_state = False
        with patch.dict(os.environ, EPILIB_PROGRESS="0", MPLBACKEND=_INLINE):
            while True:
                try:
                    return super().preprocess(notebook, resources)
                except _KernelLostError:
                    self.log.warning("%s: a cell stopped the kernel, and is left out", student)

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> tuple:
        """Run one cell; for a test of epilib's, run the hidden part and turn it into marks."""
        if cell.cell_type != "code":
            return cell, resources
        source = cell.source
        call = (
            self._marker and utils.is_locked(cell) and utils.is_grade(cell) and _MARK.search(source)
        )
        if index in self._fatal:
            _fail(cell, "This cell crashed Python, or could not be stopped.")
        elif self._stalls >= _MOST_STALLS:
            _fail(cell, "Not run, since too many cells before it hung or crashed.")
        else:
            try:
                cell.source = f"{self._marker}{call[1]}" if call else source
                self._run(cell, resources, index)
            finally:
                cell.source = source
            if call:
                _score(cell)
        return cell, resources

    async def _ping(self) -> None:
        await self.kc.kernel_info(reply=True, timeout=10)

    def _run(self, cell: Any, resources: Any, index: int) -> None:
        try:
            super().preprocess_cell(cell, resources, index)
            if any(output.get("ename") == "CellTimeoutError" for output in cell.outputs):
                run_sync(self._ping)()  # did the interrupt work?
                self._stalls += 1
                _fail(cell, f"Stopped after {self.timeout} seconds.")
        except (DeadKernelError, CellTimeoutError, TimeoutError):
            self._stalls += 1
            self._fatal.add(index)
            raise _KernelLostError from None


def _score(cell: Any) -> None:
    """Leave only the verdict and the marks. Without a verdict there are none."""
    errors = [output.ename for output in cell.outputs if output.output_type == "error"]
    results = [
        x.data.get("text/plain", "") for x in cell.outputs if x.output_type == "execute_result"
    ]
    verdict = f"No marks: {errors[0]}" if errors else results[-1] if results else "No result."
    passed = _PASSED.match(verdict)
    share = min(int(passed[1]) / max(int(passed[2]), 1), 1) if passed else 0
    marks = {"text/plain": f"{share * float(cell.metadata.nbgrader.points):g}"}
    cell.outputs = [
        v4.new_output("stream", name="stdout", text=f"{verdict}\n"),
        v4.new_output("execute_result", marks, execution_count=cell.execution_count),
    ]
