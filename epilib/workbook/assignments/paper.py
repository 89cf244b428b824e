"""What each assignment defines: how to draw a student's numbers, and its autograded parts."""

import random
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from epilib.workbook import keys
from epilib.workbook.marking.comparisons import Mistakes, equal_to
from epilib.workbook.marking.trials import Part, Trial


class Dice:
    """Random numbers that are the same under every version of Python and of NumPy."""

    def __init__(self, seed: int) -> None:
        self.share = random.Random(seed).random  # the one method whose results Python keeps

    def between(self, low: float, high: float, decimals: int = 3) -> float:
        """Return a number with few decimals."""
        return round(low + (high - low) * self.share(), decimals)

    def whole(self, low: int, high: int) -> int:
        """Return a whole number from `low` to `high`."""
        return low + int((high - low + 1) * self.share())


class Paper(NamedTuple):
    """An assignment. `draw` must never change: courses under way derive their numbers anew."""

    numbers: Any  # a NamedTuple class
    draw: Callable[[Dice], Any]
    parts: dict[str, Part]


@cache
def papers() -> dict[str, Paper]:
    """Return the assignments, by the names of their notebooks."""
    return keys.collected("assignments", "PAPERS")


def formula_part(
    hint: str, symbols: tuple, right: Callable, mistakes: Mistakes, above: int = 0
) -> Part:
    """Return the part whose answer is a function that turns `symbols` into a formula."""
    judge = equal_to(right, above, mistakes)
    return Part(hint, lambda rng: [Trial("the formula", judge, symbols)])
