"""The checks of lesson 03: when arithmetic fails."""

import math

from epilib.outbreaks.final_size.standard_sir import StandardSIR
from epilib.outbreaks.periods.families import Constant
from epilib.probability.distribution import Distribution
from epilib.workbook.marking.exercise import Exercise


def _law(n: int, m: int, rate: float) -> Distribution:
    return StandardSIR(
        susceptibles=n, infectives=m, contact_rate=rate, period=Constant()
    ).final_size()


EXERCISES = {
    "small-chance": Exercise(
        right=lambda theta, t: -math.expm1(-theta * t),
        hint="NumPy has a function for the exponential of a small number, less one.",
        mistakes={
            "the subtraction from 1 has cancelled your digits.": (
                lambda theta, t: 1 - math.exp(-theta * t)
            ),
            "θt is a good approximation only while it is small.": lambda theta, t: theta * t,
        },
        inputs=[(2.0, 0.5), (1e-9, 1e-9), (1e-6, 3.0), (1e-12, 0.7)],
        tolerance=1e-12,
    ),
    "far-tail": Exercise(
        right=lambda: _law(200, 1, 0.5).sf(180),
        hint="The answer is tiny. Can you reach it without subtracting?",
        mistakes={
            "it is possible, so its probability is not zero.": lambda: 0.0,
            "that is the chance of 180 or more.": lambda: _law(200, 1, 0.5).sf(179),
        },
    ),
    "many-bits": Exercise(
        right=lambda n, rate: _law(n, 1, rate).probabilities,
        hint="If only large n fails, look for a step done in doubles, and then count your bits.",
        inputs=[(5, 2.0), (60, 1.1), (150, 0.5)],
        tolerance=1e-10,
    ),
    "no-extra-bits": Exercise(
        right=lambda n, m, rate: _law(n, m, rate).probabilities,
        hint="What is T(s, j) when q is not random? How many act before the first new case does?",
        mistakes={
            "you have let only one initial infective act.": (
                lambda n, _, rate: _law(n, 1, rate).probabilities
            ),
        },
        inputs=[(5, 1, 2.0), (8, 3, 1.5), (200, 2, 0.5)],
        tolerance=1e-9,
    ),
}
