"""Trying an assignment on many students: its solution must earn all, and a blank nothing."""

import contextlib
import copy
import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from nbgrader import utils
from nbgrader.preprocessors import ClearSolutions

from epilib.foundations.progress import Progress
from epilib.workbook.assignments import handout
from epilib.workbook.assignments.paper import drawn
from epilib.workbook.checking import running
from epilib.workbook.course import STUB, execute, keys, secret

Entrant = tuple[str, dict[str, Any], int]  # a name, the numbers, and the seed of the hidden inputs


def _entrants(root: Path, key: keys.Key | None, count: int) -> list[Entrant]:
    """Return the course's own students, and invented ones to make up the number."""
    if key is None:
        return [("everyone", {}, 0)]
    found = []
    if (root / secret.FILE).exists():
        course = secret.Secret(root)
        for student in sorted(x.name for x in root.glob("handouts/*") if x.is_dir()):
            numbers = course.numbers(key.name, student, key.paper)
            found.append((student, numbers, course.test_seed(key.name, student)))
    return found + [(f"invented-{k}", drawn(key.paper, k), k + 2) for k in range(len(found), count)]


def _marks(kernel: running.Kernel, notebook: Any, key: Any, entrant: Entrant) -> Iterator[tuple]:
    """Yield each test's name, the marks earned, the marks on offer, and what was said."""
    student, numbers, seed = entrant
    kernel.run("get_ipython().reset(new_session=False)")
    error = ""
    for cell in (copy.deepcopy(x) for x in notebook.cells if x.cell_type == "code"):
        call = key and execute.marking_call(cell)
        if key and handout.cell_name(cell, [handout.NUMBERS]):
            cell.source = key.cell(student, numbers)
        run = kernel.run(f"{key.marker(numbers, seed)}{call}" if call else cell.source)
        cell.outputs, cell.execution_count = run.outputs, run.count
        errors = [f"{x.ename}: {x.evalue}" for x in run.outputs if x.output_type == "error"]
        error = next(iter(errors), error)
        if call:
            execute.score(cell)
        if utils.is_grade(cell) and not utils.is_solution(cell):
            said = "".join(x.get("text", "") for x in cell.outputs).strip()
            yield cell.metadata.nbgrader.grade_id, *utils.determine_grade(cell), f"{said}\n{error}"
            error = ""


def _faults(source: Path, key: Any, entrants: list[Entrant], progress: Progress) -> list[tuple]:
    model = nbformat.read(source, as_version=4)
    blank, _ = ClearSolutions(code_stub=STUB).preprocess(copy.deepcopy(model), {})
    faults = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(source.parent, Path(scratch, "work"))
        with contextlib.closing(running.Kernel(folder, timeout=execute.TIMEOUT)) as kernel:
            kernel.run("__import__('os').environ['NBGRADER_EXECUTION'] = 'autograde'")
            for entrant in entrants:
                try:
                    for part, marks, most, said in _marks(kernel, model, key, entrant):
                        faults += [(f"the solution loses marks in {part!r}", entrant, said)] * (
                            marks < most
                        )
                    for part, marks, _, _ in _marks(kernel, blank, key, entrant):
                        faults += [(f"a blank earns marks in {part!r}", entrant, "")] * (marks > 0)
                except running.KernelLost as error:
                    return [*faults, (f"a cell stopped, since {error}", entrant, "")]
                progress.advance()
    return faults


def verify(root: Path, source: Path, students: int) -> tuple[bool, str]:
    """Return whether a notebook in the course's `source` is sound, and a report."""
    if key := keys.key_of(root, source):
        keys.require_match(key, source)
    cells = nbformat.read(source, as_version=4).cells
    tests = [
        x for x in cells if utils.is_grade(x) and x.cell_type == "code" and not utils.is_solution(x)
    ]
    if not tests:
        return True, f"{source.stem}: no part is marked automatically, so nothing was tried."
    entrants = _entrants(root, key, students)
    workers = min(os.cpu_count() or 1, len(entrants), 8)
    found = defaultdict(list)
    with Progress(source.stem, len(entrants)) as progress, ThreadPoolExecutor(workers) as pool:
        shares = (entrants[k::workers] for k in range(workers))
        for faults in pool.map(lambda share: _faults(source, key, share, progress), shares):
            for fault, *case in faults:
                found[fault].append(case)
    lines = []
    for fault, cases in found.items():
        (student, numbers, _), said = cases[0]
        lines.append(
            f"{source.stem}: {fault}, for {len(cases)} of {len(entrants)}. One is {student}, with "
            f"{str(numbers)[:300]}\n{said.strip()}".strip()
        )
    total = sum(float(cell.metadata.nbgrader.points) for cell in tests)
    sound = (
        f"{source.stem}: for each of {len(entrants)} student(s), the solution earns all {total:g} "
        "automatic marks, and a blank none."
    )
    return not lines, "\n".join(lines) or sound
