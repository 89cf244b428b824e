"""Trying a student's answer, on inputs that may have to stay secret."""

import contextlib
import copy
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from IPython import get_ipython
from IPython.utils.capture import capture_output

from epilib.workbook import keys
from epilib.workbook.marking.comparisons import Judge, Verdict

_PACKAGE = Path(__file__).parents[2]
# Where the code lies that could answer for a student.
_SOLVERS = tuple(f"{_PACKAGE / x}{os.sep}" for x in ("outbreaks", "dynamics", "inference"))
_MARKERS = (_PACKAGE / "workbook" / "assignments", _PACKAGE / "workbook" / "marking", keys.FOLDER)


class Trial(NamedTuple):
    """One input for a student's function.

    Parameters
    ----------
    about : str
        The test's name, which students see. Trials that share it make one test, and must all pass.
    judge : callable
    arguments : tuple

    Examples
    --------
    >>> trial = epi.marking.Trial("measles", epi.marking.close_to(lambda R0: 1 - 1 / R0), (20,))
    >>> trial.judge(0.95, trial.arguments)
    ''
    """

    about: str
    judge: Judge
    arguments: tuple


def attempt(function: Callable, arguments: tuple) -> tuple[Any, BaseException | None]:
    """Call a student's function on copies of some arguments; return its result and any error."""
    own = copy.deepcopy(arguments)  # the judge needs them unchanged
    try:
        return function(*own), None
    except (Exception, SystemExit) as error:
        return None, error


@contextlib.contextmanager
def _unshown() -> Iterator[None]:
    """Drop what is printed or displayed. IPython's capture of displays breaks Output widgets."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(capture_output(display=False))
        if shell := get_ipython():
            stack.enter_context(patch.object(shell.display_pub, "publish"))
        yield


def _watched(
    function: Callable, arguments: tuple, barred: tuple[str, ...]
) -> tuple[Any, BaseException | None, bool]:
    """Do as `attempt` does, and note whether any code from the `barred` paths ran."""
    allowed = {getattr(x, "__code__", None) for x in (attempt, *arguments)}
    borrowed: list[bool] = []

    def watch(frame: Any, event: str, value: Any) -> None:
        if frame.f_code.co_filename.startswith(barred) and frame.f_code not in allowed:
            borrowed[:] = [True]

    before = sys.gettrace(), threading.gettrace()
    threading.settrace(watch)
    sys.settrace(watch)
    try:
        outcome = attempt(function, arguments)
    finally:
        sys.settrace(before[0])
        threading.settrace(before[1])
    return *outcome, bool(borrowed)


def usual_name(kind: type) -> str:
    """Return the name of an exception's class, or of its base if the student made it up."""
    return next(x.__name__ for x in kind.__mro__ if x.__module__ != "__main__")


def _failure(error: BaseException, secret: bool) -> str:
    if secret:  # the message might quote an input
        return f"raised {usual_name(type(error))}"
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename and frame.line]
    place = f" at `{own[-1].line}`" if own else ""
    return f"raised {type(error).__name__}{place}: {error}"


def _call_shown(arguments: tuple) -> str:
    if not any(isinstance(argument, Real) for argument in arguments):
        return ""
    return f" Arguments: ({', '.join(str(x) if isinstance(x, Real) else '…' for x in arguments)})."


_UNATTEMPTED = Verdict(False, "Not attempted yet.")


@dataclass(frozen=True)
class Part:
    """An autograded answer: a function to write if there are `trials`, or else a value.

    Parameters
    ----------
    hint : str
        Shown after a wrong answer.
    trials : callable, optional
        From a NumPy ``Generator`` to some `Trial`. Each test earns an equal share of the marks.
    judge : callable, optional
        Judges a value. Its one argument is the student's numbers.
    may_call_epilib : bool
        If not, a function that uses epilib's models or fits earns nothing.

    Examples
    --------
    >>> from epilib.marking import Part, Trial, close_to
    >>> judge = close_to(lambda R0: 1 - 1 / R0)
    >>> def trials(rng):
    ...     yield Trial("any R0", judge, (rng.uniform(2, 9),))
    >>> part = Part("When is R equal to 1?", trials)
    >>> part.may_call_epilib
    False
    """

    hint: str
    trials: Callable[[np.random.Generator], Iterable[Trial]] | None = None
    judge: Judge | None = None
    may_call_epilib: bool = False

    def __post_init__(self) -> None:
        given = [x for x in (self.trials, self.judge) if x is not None]
        if not isinstance(self.hint, str) or len(given) != 1 or not callable(given[0]):
            raise TypeError("a Part takes a hint, and one function: as trials= or as judge=")

    def _tried(
        self, answer: Any, numbers: Any, rng: np.random.Generator, secret: bool, key: str
    ) -> Verdict:
        """Test `answer`. The message starts "2 of 3 tests passed", if any could be tried."""
        if answer is ... or answer is None:
            return _UNATTEMPTED
        # What the student's code prints might give away an input, and its warnings are no fault.
        with _unshown(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if self.judge:
                fault = self.judge(answer, (numbers,))
                return self._verdict({"your numbers": fault and f"the answer {fault}."})
            return self._function_tried(answer, rng, secret, key)

    def _function_tried(
        self, answer: Any, rng: np.random.Generator, secret: bool, key: str
    ) -> Verdict:
        assert self.trials
        barred = (*(f"{x}{os.sep}" for x in _MARKERS), *filter(None, [key]))
        barred += () if self.may_call_epilib else _SOLVERS
        if not callable(answer):
            return Verdict(False, "✗ The answer should be a function.")
        faults: dict[str, str] = {}
        silent = True
        for about, judge, arguments in self.trials(rng):
            if faults.setdefault(about, ""):
                continue
            result, error, borrowed = _watched(answer, arguments, barred)
            if borrowed:
                return Verdict(False, "✗ This function calls epilib, so it earns no marks.")
            nothing = result is None or result is ...
            silent = silent and nothing and error is None
            if error is not None:
                fault = f"your function {_failure(error, secret)}"
            elif nothing:
                fault = "your function returned nothing"
            else:
                fault = (found := judge(result, arguments)) and f"the result {found}"
            faults[about] = fault and f"{fault}.{'' if secret else _call_shown(arguments)}"
        if silent:
            return Verdict(False, "Not attempted yet, or a return is missing.")
        return self._verdict(faults)

    def _verdict(self, faults: dict[str, str]) -> Verdict:
        passed = sum(not fault for fault in faults.values())
        lines = [f"{passed} of {len(faults)} test{'s' * (len(faults) > 1)} passed"]
        lines += [f"✗ {about}: {x}" if x else f"✓ {about}" for about, x in faults.items()]
        if passed < len(faults):
            lines.append(f"Hint: {self.hint}")
        return Verdict(passed == len(faults), "\n".join(lines))
