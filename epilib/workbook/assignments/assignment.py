"""The object at the top of each assignment's notebook."""

import os
import zlib
from pathlib import Path
from typing import Any, Self

import numpy as np
from IPython import get_ipython

from epilib.foundations import checks
from epilib.workbook.assignments import handout
from epilib.workbook.assignments.paper import papers
from epilib.workbook.marking.comparisons import Verdict


def _stage() -> str:
    """Return "autograde" or "validate" if nbgrader is running the notebook."""
    return os.environ.get("NBGRADER_EXECUTION", "")


def _checked(name: str, value: Any, kind: Any) -> Any:
    if kind is float:
        return float(checks.real(name, value, 0, 100, exclusive=True))
    if kind is int:
        return checks.whole(name, value, 1, 5_000)
    return tuple(checks.whole(name, x, 0, 5_000) for x in checks.floats(name, value).ravel())


class Assignment:
    """One student's assignment: their numbers, and the checks of their work.

    `epilib assign` writes the call into each student's copy.

    Parameters
    ----------
    name : str
        The assignment, as its notebook is named.
    student : str
        Whose numbers they are.
    **numbers
        The student's own parameters and data, which are kept in the attribute `numbers`.

    Examples
    --------
    >>> assignment = epi.Assignment(
    ...     "3-extinction", population=90, R0=2, caution=2, width=1, coupling=2
    ... )
    >>> assignment.numbers.population
    90
    >>> assignment.check("threshold", lambda w: 4 * w)
    0 of 1 test passed
    ✗ the formula: the result has the wrong value, for instance at w = 74/101.
    Hint: Let r tend to 0 in the self-consistency equation.
    """

    def __init__(self, name: str, *, student: str = "", **numbers: Any) -> None:
        self.name, self.student = checks.choice("name", name, papers()), student
        self._paper = papers()[name]
        kinds = self._paper.numbers.__annotations__
        if set(numbers) != set(kinds):
            raise TypeError(f"the numbers of {name} must be {list(kinds)}, not {list(numbers)}")
        self.numbers = self._paper.numbers(*(_checked(x, numbers[x], kinds[x]) for x in kinds))
        self._verdicts: dict[str, Verdict] = {}
        self._seed: int | None = None

    def __repr__(self) -> str:
        return f"Assignment({self.name!r}, student={self.student!r})"

    def _with_secret(self, seed: int) -> Self:
        self._seed = seed
        return self

    def _tried(self, part: str, answer: Any, seed: int, secret: bool) -> Verdict:
        checks.choice("part", part, self._paper.parts)
        rng = np.random.default_rng([seed, zlib.crc32(part.encode())])
        return self._paper.parts[part].tried(answer, self.numbers, rng, secret)

    def check(self, part: str, answer: Any) -> Verdict:
        """Try an answer on practice inputs, and hint at what is wrong."""
        verdict = self._verdicts[part] = self._tried(part, answer, 0, secret=False)
        if not verdict and _stage() == "validate":
            raise AssertionError(verdict.message)  # all that nbgrader's Validate button sees
        return verdict

    def mark(self, part: str, answer: Any) -> Verdict:
        """Try an answer as grading does, on inputs that the result does not reveal."""
        if self._seed is None and _stage() == "autograde":
            # Plain nbgrader would give full marks to any cell that raises no error.
            raise RuntimeError("grade in a course made by `epilib assign`, with its configuration")
        return self._tried(part, answer, self._seed or 1, secret=True)

    def review(self, path: str | os.PathLike | None = None) -> Verdict | None:
        """Sum up the checks so far, and look for damaged cells in the notebook as last saved.

        `path` is needed only if the notebook cannot be found.
        """
        if _stage() == "autograde":
            return None
        parts = self._paper.parts
        unfinished = [part for part in parts if not self._verdicts.get(part)]
        lines = [f"{len(parts) - len(unfinished)} of {len(parts)} parts passed their last check."]
        lines += [f"✗ Not passed: {', '.join(unfinished)}."] * bool(unfinished)
        problems = self._problems(self._own_file() if path is None else Path(path))
        lines += [f"✗ {problem}" for problem in problems] or ["✓ The saved notebook is in order."]
        return Verdict(not (unfinished or problems), "\n".join(lines))

    def _own_file(self) -> Path:
        shell = get_ipython()
        names = [
            os.environ.get("JPY_SESSION_NAME"),
            shell and shell.user_ns.get("__vsc_ipynb_file__"),
        ]
        paths = [Path(name) for name in names if name and name.endswith(".ipynb")]
        return next((path for path in paths if path.is_file()), Path(f"{self.name}.ipynb"))

    def _problems(self, path: Path) -> list[str]:
        try:
            notebook = handout.read_copy(path)
        except OSError:
            return [
                f'{path.name} was not found. Save it, or call review("its path") in a new cell.'
            ]
        except ValueError as error:
            return [f"{error}."]
        is_source = any("BEGIN HIDDEN TESTS" in cell["source"] for cell in notebook["cells"])
        if is_source and "epilib" not in notebook["metadata"]:
            return []
        renamed = [f"Rename {path.name} to {self.name}.ipynb before you hand it in."]
        return handout.problems_in(notebook) + renamed * (path.stem != self.name)
