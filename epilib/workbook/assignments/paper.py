"""What each assignment defines: how to draw a student's numbers, and its autograded parts."""

import ast
import importlib
import random
import sys
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epilib.foundations import checks
from epilib.workbook import NOTEBOOKS, keys
from epilib.workbook.marking.comparisons import Mistakes, equal_to
from epilib.workbook.marking.trials import Part, Trial


class Dice:
    """Random numbers that are the same under every version of Python and of NumPy.

    Parameters
    ----------
    seed : int

    Attributes
    ----------
    share : callable
        Returns a number from 0 to 1.

    Examples
    --------
    >>> dice = epi.marking.Dice(1)
    >>> dice.between(2, 3), dice.whole(1, 6)
    (2.134, 6)
    """

    def __init__(self, seed: int) -> None:
        self.share = random.Random(seed).random  # the one method whose results Python keeps

    def between(self, low: float, high: float, decimals: int = 3) -> float:
        """Return a number with few decimals."""
        return round(low + (high - low) * self.share(), decimals)

    def whole(self, low: int, high: int) -> int:
        """Return a whole number from `low` to `high`."""
        return low + int((high - low + 1) * self.share())


class Paper(NamedTuple):
    """An assignment's key. Its file calls it ``PAPER``.

    Parameters
    ----------
    numbers : NamedTuple class
        What differs between students: numbers, text, and lists or tuples of them.
    draw : callable
        From `Dice` to a student's `numbers`. It must not change once they are handed out, since
        grading derives them anew.
    parts : dict
        The `Part` for each autograded answer, by name.
    hand_out_key : bool
        Give students the key's file. They can then check their work before they hand it in, but
        can also read how the answers are computed.

    Examples
    --------
    >>> from typing import NamedTuple
    >>> from epilib.marking import Dice, Paper, Part, close_to
    >>> class Numbers(NamedTuple):
    ...     R0: float
    >>> herd = Part("When is R equal to 1?", judge=close_to(lambda mine: 1 - 1 / mine.R0))
    >>> PAPER = Paper(Numbers, lambda dice: Numbers(dice.between(2, 3)), {"herd": herd})
    >>> PAPER.draw(Dice(1))
    Numbers(R0=2.134)
    """

    numbers: Any
    draw: Callable[[Dice], Any]
    parts: dict[str, Part]
    hand_out_key: bool = False


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value


def drawn(paper: Paper, seed: int) -> dict[str, Any]:
    """Return a student's numbers, as values that a cell can spell."""
    first, second = (paper.draw(Dice(seed)) for _ in range(2))
    if not isinstance(first, paper.numbers):
        raise ValueError(f"draw must return a {paper.numbers.__name__}, not {checks.shown(first)}")
    numbers = {name: _plain(value) for name, value in first._asdict().items()}
    try:
        ast.literal_eval(repr(numbers))
    except (ValueError, SyntaxError):
        raise ValueError(
            f"draw must give finite numbers, text, or lists of them, not {checks.shown(numbers)}"
        ) from None
    if _plain([*second]) != [*numbers.values()]:
        raise ValueError("draw gave two results for one student; take all chance from its dice")
    return numbers


def shipped_key(name: str) -> Path:
    """Return the file of a shipped assignment's key."""
    return keys.FOLDER / "assignments" / f"{name.partition('-')[2].replace('-', '_')}.py"


@cache
def papers() -> dict[str, Paper]:
    """Return the shipped assignments, by the names of their notebooks."""
    names = sorted(path.stem for path in (NOTEBOOKS / "assignments").glob("*.ipynb"))
    modules = (f"{keys.__name__}.assignments.{shipped_key(name).stem}" for name in names)
    return {x: importlib.import_module(m).PAPER for x, m in zip(names, modules, strict=True)}


@cache
def _run(path: Path, text: bytes) -> Any:
    module: Any = type(sys)(f"_epilib_key_{len(sys.modules)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, str(path.parent))  # its helpers are beside it, and not in a submission
    try:
        exec(compile(text, path, "exec"), vars(module))
    except Exception as error:
        lines = [
            x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        raise ValueError(f"the key {path} fails{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return getattr(module, "PAPER", None)


def load(path: Path) -> Paper:
    """Run a lecturer's key, and return its paper."""
    paper = _run(path.resolve(), path.read_bytes())
    if not isinstance(paper, Paper):
        raise ValueError(f"the key {path} must set PAPER to an epi.marking.Paper")
    fields = set(getattr(paper.numbers, "_fields", ["name"]))
    if fields & {"name", "student", "key", "self"}:
        raise ValueError(f"in {path}, numbers must be a NamedTuple with no name, student or key")
    if not isinstance(paper.parts, dict) or not all(
        isinstance(x, Part) for x in paper.parts.values()
    ):
        raise ValueError(f"in {path}, parts must be a dict from names to epi.marking.Part")
    return paper


def formula_part(
    hint: str, symbols: tuple, right: Callable, mistakes: Mistakes | None = None, above: int = 0
) -> Part:
    """Return the part whose answer is a function that turns `symbols` into a formula.

    Parameters
    ----------
    hint : str
    symbols : tuple of SymPy symbols
    right, mistakes, above
        As for `equal_to`.

    Examples
    --------
    >>> R0 = sp.Symbol("R0", positive=True)
    >>> part = epi.marking.formula_part("When is R equal to 1?", (R0,), lambda R0: 1 - 1 / R0)
    >>> part.hint
    'When is R equal to 1?'
    """
    judge = equal_to(right, above, mistakes)
    return Part(hint, lambda rng: [Trial("the formula", judge, symbols)])
