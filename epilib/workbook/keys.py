"""The lessons' self-checks. They live here so that no notebook cell shows an answer."""

import difflib
import importlib
import pkgutil
from functools import cache
from typing import Any

from epilib.foundations import checks
from epilib.workbook.marking.exercise import Exercise, Verdict


@cache
def catalogue() -> dict[str, Exercise]:
    """Return every exercise by name. A name is for good: students' notebooks hold it."""
    modules = [m.name for m in pkgutil.iter_modules(__path__) if m.name.startswith("lesson")]
    lessons = [importlib.import_module(f"{__name__}.{module}") for module in modules]
    return {name: exercise for lesson in lessons for name, exercise in lesson.EXERCISES.items()}


def check(name: str, answer: Any) -> Verdict:
    """Check the answer to an exercise, and hint without giving it away.

    Parameters
    ----------
    name : str
        The exercise, as its lesson names it.
    answer : number, SymPy expression or function
        ``...`` stands for no attempt, and is not an error.

    Examples
    --------
    >>> epi.check("first-case", ...)
    Not attempted yet: replace the ... with your answer.
    >>> epi.check("first-case", 0.99).correct
    False
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be the name of an exercise, not {checks.shown(name)}")
    if name not in catalogue():
        nearest = difflib.get_close_matches(name, catalogue(), n=1, cutoff=0)[0]
        raise ValueError(f"name must be that of an exercise, such as {nearest!r}, not {name!r}")
    return catalogue()[name].mark(answer)
