"""What a lecturer needs to write the key of an exercise or an assignment.

An `Exercise` is for a lesson. A `Paper` is an assignment's key: it draws each student's numbers
with `Dice`, and has a `Part` for each answer. A part has a judge, or makes a `Trial` of each input.
A judge is any function of a result and the arguments that gave it, which returns what is wrong, or
"". `close_to`, `equal_to` and `drawn_from` make the usual ones.

Examples
--------
>>> herd = epi.marking.Exercise(right=lambda: 1 - 1 / 4, hint="When is R equal to 1?")
>>> epi.check(herd, 0.75)
✓ Correct.
"""

from epilib.workbook.assignments.paper import Dice, Paper, formula_part
from epilib.workbook.marking.comparisons import as_numbers, close_to, drawn_from, equal_to
from epilib.workbook.marking.exercise import Exercise
from epilib.workbook.marking.trials import Part, Trial

__all__ = [
    "Dice",
    "Exercise",
    "Paper",
    "Part",
    "Trial",
    "as_numbers",
    "close_to",
    "drawn_from",
    "equal_to",
    "formula_part",
]
