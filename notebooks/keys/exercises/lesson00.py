"""The check of the starting page."""

from epilib.outbreaks.periods.families import Exponential
from epilib.workbook.marking.exercise import Exercise

EXERCISES = {
    "first-case": Exercise(
        right=lambda: Exponential().laplace(2),
        hint="Two events race, and each wins in proportion to its rate.",
        mistakes={
            "that is the chance that the contact wins.": lambda: 1 - Exponential().laplace(2)
        },
        tolerance=0.011,
    ),
}
