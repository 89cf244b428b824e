"""Running a submission, so that a cell that hangs or crashes costs only its own marks."""

import ast
import os
import re
from pathlib import Path
from typing import Any
from unittest.mock import patch

from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient.exceptions import CellExecutionComplete, CellTimeoutError, DeadKernelError
from nbformat import v4
from nbgrader import utils
from nbgrader.preprocessors import ClearHiddenTests, Execute
from nbval.kernel import CURRENT_ENV_KERNEL_NAME, NbvalKernelspecManager
from traitlets import Integer

from epilib.workbook.checking.outputs import Page, as_stored
from epilib.workbook.course import keys
from epilib.workbook.course.hiding import WITHHELD
from epilib.workbook.course.secret import Secret

TIMEOUT = 120  # seconds for one cell
_PASSED = re.compile(r"(\d+) of (\d+) tests? passed")
_INLINE = "module://matplotlib_inline.backend_inline"
_SEALING = "__import__('importlib').import_module('epilib.workbook.marking.sealing')"
_MOST_STALLS = 5  # in one notebook, after which the rest of it is not run


class _KernelLostError(Exception):
    """The kernel has died, or no longer answers."""


def _fail(cell: Any, reason: str) -> None:
    cell.outputs = [v4.new_output("error", ename=reason, evalue="", traceback=[reason])]


def marking_call(cell: Any) -> str | None:
    """Return the call of `mark` that is a cell's hidden test, without the object before it."""
    call = utils.is_locked(cell) and utils.is_grade(cell) and keys.MARK.search(cell.source)
    return call[1] if call else None


class Run(Execute):
    """nbgrader's Execute, with each student's true numbers and with a new start after a crash."""

    timeout = Integer(TIMEOUT, allow_none=True, help="Seconds for one cell.").tag(config=True)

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
        if key := keys.key_for(resources):
            secret = Secret(Path.cwd())
            numbers = secret.numbers(name, student, key.paper)
            self._marker = key.marker(numbers, secret.test_seed(name, student))
        self._hidden = ClearHiddenTests(parent=self).begin_test_delimeter
        self._folder, self._written = Path(resources["metadata"]["path"]), set[Path]()
        self._stalls, self._fatal = 0, set[int]()
        self.shutdown_kernel, self.record_timing = "immediate", False
        self.store_widget_state = False
        with patch.dict(os.environ, EPILIB_PROGRESS="0", MPLBACKEND=_INLINE):
            while True:
                self._page, self._has_kept = Page(), False
                try:
                    result = super().preprocess(notebook, resources)
                    break
                except _KernelLostError:
                    self.log.warning("%s: a cell stopped the kernel, and is left out", student)
        for path in self._written:  # or nbgrader would copy it into the feedback
            path.unlink(missing_ok=True)
        return result

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> tuple:
        """Run one cell; for a test of epilib's, run the hidden part and turn it into marks."""
        if cell.cell_type != "code":
            return cell, resources
        source = cell.source
        call = self._marker and marking_call(cell)
        if index in self._fatal:
            _fail(cell, "This cell crashed Python, or could not be stopped.")
        elif self._stalls >= _MOST_STALLS:
            _fail(cell, "Not run, since too many cells before it hung or crashed.")
        else:
            try:
                cell.source = f"{self._marker}{call}" if call else source
                self._run(cell, resources, index, utils.is_locked(cell) and self._hidden in source)
            finally:
                cell.source = source
            if call:
                score(cell)
            elif self._has_kept and not utils.is_grade(cell):
                cell.metadata.tags = [*cell.metadata.get("tags", []), WITHHELD]
        return cell, resources

    def process_message(self, msg: dict, cell: Any, cell_index: int) -> None:
        """Gather outputs as a browser does. nbclient's own way fails on some widgets."""
        cell.execution_count = msg["content"].get("execution_count", cell.execution_count)
        if msg["content"].get("execution_state") != "idle":
            return self._page.receive(msg)
        own, captured = self._page.finish_cell()
        cell.outputs = as_stored(own + captured)
        raise CellExecutionComplete

    def _sealing(self, call: str) -> bool:
        """Call a function of `sealing` in the kernel. Return False only if it does."""
        request = self.kc.execute("", silent=True, user_expressions={"x": f"{_SEALING}.{call}"})
        reply = self.wait_for_reply(request, v4.new_code_cell(call)) or {"content": {}}
        result = reply["content"].get("user_expressions", {}).get("x", {})
        return result.get("data", {}).get("text/plain") != "False"

    async def _ping(self) -> None:
        await self.kc.kernel_info(reply=True, timeout=10)

    def _run(self, cell: Any, resources: Any, index: int, hidden: bool) -> None:
        try:
            self._page.frozen = hidden
            files = _files(self._folder) if hidden else set()
            if hidden:
                self._sealing("seal()")
            super().preprocess_cell(cell, resources, index)
            if any(output.get("ename") == "CellTimeoutError" for output in cell.outputs):
                run_sync(self._ping)()  # did the interrupt work?
                self._stalls += 1
                _fail(cell, f"Stopped after {self.timeout} seconds.")
            if hidden:
                self._has_kept |= self._sealing(f"unseal({_assigned(cell.source)})")
                self._written |= {path for path, *_ in _files(self._folder) - files}
                self._has_kept |= bool(self._written)
        except (DeadKernelError, CellTimeoutError, TimeoutError):
            self._stalls += 1
            self._fatal.add(index)
            raise _KernelLostError from None


def _files(folder: Path) -> set[tuple]:
    """Return each file in a folder, with what changes when it is written to."""
    paths = (x for x in folder.rglob("*") if x.is_file() and "__pycache__" not in x.parts)
    return {(path, path.stat().st_mtime_ns, path.stat().st_size) for path in paths}


def _assigned(code: str) -> list[str]:
    """Return the names that a cell itself binds."""
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except SyntaxError:
        return []
    stored = [x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)]
    named = (getattr(x, "asname", None) or getattr(x, "name", None) for x in nodes)
    return stored + [name.partition(".")[0] for name in named if name]


def score(cell: Any) -> None:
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
