"""Running a notebook in a fresh kernel, then its widgets, then its worked solutions."""

import ast
import contextlib
import json
import re
import subprocess
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty
from typing import Any

from jupyter_core.utils import ensure_event_loop
from nbformat import NotebookNode
from nbval.kernel import CURRENT_ENV_KERNEL_NAME, start_new_kernel
from nbval.plugin import find_comment_markers, find_metadata_tags

from epilib.workbook.checking.outputs import Page
from epilib.workbook.checking.solutions import Solution, worked_solutions

TIMEOUT = 2000.0  # seconds for a cell, as nbval has it


class KernelLost(Exception):
    """The kernel has died, or a cell has run out of time."""


@dataclass
class CellRun:
    """What a cell gave. `captured` went into Output widgets, and `notices` are no failures."""

    outputs: list[NotebookNode] = field(default_factory=list)
    captured: list[NotebookNode] = field(default_factory=list)
    count: int | None = None
    finished: bool = True  # with no error but one that it is marked to raise
    failures: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def markers(cell: Any) -> dict[str, bool]:
    """Return what nbval's tags and comments ask for a cell: "skip", "check", "check_exception"."""
    found = dict(find_metadata_tags(cell.metadata)) | dict(find_comment_markers(cell.source))
    return found | ({"skip": True} if "skip-execution" in cell.metadata.get("tags", []) else {})


def errors_in(outputs: list[NotebookNode]) -> list[str]:
    """Return the traceback of each error, without its colours."""
    errors = (x for x in outputs if x.output_type == "error")
    texts = ("\n".join(x.traceback) or f"{x.ename}: {x.evalue}" for x in errors)
    return [re.sub(r"\x1b\[[\d;]*m", "", text).strip("-\n") for text in texts]


class Kernel:
    """A fresh kernel, in a folder."""

    def __init__(
        self,
        folder: Path,
        name: str = CURRENT_ENV_KERNEL_NAME,
        timeout: float = TIMEOUT,
        startup: float = 60,
    ) -> None:
        self._manager, self._client = start_new_kernel(
            startup,
            name,
            cwd=str(folder),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            extra_arguments=["--HistoryManager.hist_file=:memory:"],
        )
        self._timeout, self._page = timeout, Page()

    def close(self) -> None:
        """Stop the kernel."""
        self._client.stop_channels()
        self._manager.shutdown_kernel(now=True)
        if threading.current_thread() is not threading.main_thread():
            ensure_event_loop().close()  # which jupyter_client opened for this thread

    def _answers(self, request: str, channel: Any, deadline: float) -> Iterator[dict]:
        while time.monotonic() < deadline:
            try:
                message = channel.get_msg(timeout=0.5)
            except Empty:
                if not self._manager.is_alive():
                    raise KernelLost("Python crashed") from None
                continue
            if message["parent_header"].get("msg_id") == request:
                yield message
        raise KernelLost(f"it took more than {self._timeout:g} seconds")

    def _execute(self, code: str, page: Page, **options: Any) -> dict:
        request = self._client.execute(code, allow_stdin=False, stop_on_error=False, **options)
        deadline = time.monotonic() + self._timeout
        for message in self._answers(request, self._client.iopub_channel, deadline):
            if message["content"].get("execution_state") == "idle":
                break
            page.receive(message)
        return next(self._answers(request, self._client.shell_channel, deadline))["content"]

    def run(self, code: str, aside: bool = False) -> CellRun:
        """Run a cell. One that is `aside` cannot update what other cells show."""
        page = Page() if aside else self._page
        reply = self._execute(code, page)
        return CellRun(*page.finish_cell(), reply.get("execution_count"))

    def call(self, call: str, module: str = "epilib.workbook.checking.in_kernel") -> Any:
        """Call a module's function, unseen by the notebook, and return its JSON's value."""
        code = f"__import__('importlib').import_module({module!r}).{call}"
        reply = self._execute("", Page(), silent=True, user_expressions={"x": code})
        if (result := reply["user_expressions"]["x"])["status"] != "ok":
            raise ValueError(f"{result['ename']}: {result['evalue']}")
        return json.loads(ast.literal_eval(result["data"]["text/plain"]) or "null")


def _solve(kernel: Kernel, place: int, solution: Solution, result: CellRun) -> None:
    if not solution.code:
        if not solution.checks or "Not attempted" in str(result.outputs):
            result.notices.append("it has no worked solution in a ```python block, so none was run")
        return
    kernel.call(f"begin_solution({place})")
    run = kernel.run(solution.code, aside=True)
    errors = errors_in(run.outputs + run.captured)
    result.failures += [f"its worked solution raised an error:\n{error}" for error in errors]
    warned = (x.text for x in run.outputs if x.get("name") == "stderr")
    result.notices += [f"its worked solution warns: {text}" for text in warned]
    for check in [] if errors else solution.checks:
        outputs = kernel.run(f"__import__('builtins').print({check})", aside=True).outputs
        said = "".join(x.text for x in outputs if x.get("name") == "stdout").strip()
        if not said.endswith("✓ Correct."):
            why = "\n".join(errors_in(outputs)) or said
            result.failures.append(f"its worked solution does not pass {check}:\n{why}")
    kernel.call(f"end_solution({place})")


def _use(kernel: Kernel, solutions: dict[int, Solution], results: dict[int, CellRun]) -> None:
    """Work the widgets, which see the variables as Run All leaves them; then try the solutions."""
    place = min(results)
    try:
        for place in kernel.call("cells_with_widgets()"):
            found = kernel.call(f"drive({place})")
            errors, warnings = (found[kind].items() for kind in ("errors", "warnings"))
            results[place].failures += [f"its widget fails {at}:\n{x}" for x, at in errors]
            results[place].notices += [f"its widget warns {at}: {x}" for x, at in warnings]
        for place, solution in solutions.items():
            if place in results:
                _solve(kernel, place, solution, results[place])
    except (KernelLost, ValueError) as error:
        results[place].failures.append(f"its widget or worked solution stopped the check: {error}")


def run(
    notebook: Any, folder: Path, skipped: Collection[int], use: bool = True, **settings: Any
) -> dict[int, CellRun]:
    """Return what each code cell gives, by its place; with `use`, try its widgets and solution."""
    cells = {
        i: x for i, x in enumerate(notebook.cells) if x.cell_type == "code" and i not in skipped
    }
    results, solutions = {place: CellRun() for place in cells}, worked_solutions(notebook)
    if not cells:
        return results
    with contextlib.closing(Kernel(folder, **settings)) as kernel:
        try:
            kernel.call("install()")
        except ValueError as error:
            raise ValueError(f"the notebook's kernel cannot load epilib ({error})") from None
        for place, cell in cells.items():
            try:
                if cell.source.strip():
                    results[place] = kernel.run(cell.source)
                    kernel.call(f"end_cell({place}, {place in solutions})")
            except KernelLost as error:
                for left in (x for x in cells if x >= place):
                    why = (
                        "it was not run, since an earlier cell stopped"
                        if left > place
                        else str(error)
                    )
                    results[left].failures, results[left].finished = [why], False
                return results
            if not markers(cell).get("check_exception"):
                errors = errors_in(results[place].outputs + results[place].captured)
                results[place].failures += [f"it raised an error:\n{error}" for error in errors]
                results[place].finished = not errors
        if use:
            _use(kernel, solutions, results)
    return results
