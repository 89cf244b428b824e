"""The checks of lesson 02: the final size."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from epilib.outbreaks.final_size.standard_sir import StandardSIR
from epilib.outbreaks.periods.families import Constant
from epilib.workbook.marking.exercise import Exercise


def _one_of_two(infectives: int) -> sp.Expr:
    rate = sp.Symbol("lambda", positive=True)
    model = StandardSIR(susceptibles=2, infectives=infectives, contact_rate=rate)
    return model.final_size(exact=True).pmf(1)


def _passed(thresholds: Sequence, periods: Sequence, rate: float, m: int) -> np.ndarray:
    return np.sort(thresholds) <= rate / len(thresholds) * np.cumsum(periods)[m - 1 : -1]


def _after_vaccination(rate: float, above: int) -> float:
    return StandardSIR(susceptibles=30, contact_rate=rate, period=Constant()).final_size().sf(above)


def _school(conditional: bool) -> float:
    law = StandardSIR(susceptibles=200, contact_rate=3).final_size()
    return law.support[21:] @ law.probabilities[21:] / (law.sf(20) if conditional else 1)


EXERCISES = {
    "two-and-two": Exercise(
        right=lambda: _one_of_two(2),
        hint="The equation for l = 0 gives P₀; put that into the one for l = 1.",
        mistakes={"that is for one initial infective.": lambda: _one_of_two(1)},
    ),
    "sellke-rule": Exercise(
        right=lambda *outbreak: np.cumprod(_passed(*outbreak)).sum(),
        hint="Take the thresholds in increasing order, and keep a running total of the pressure.",
        mistakes={
            "the outbreak is over at the first threshold that it misses.": (
                lambda *outbreak: _passed(*outbreak).sum()
            ),
        },
        inputs=[
            ([0.9, 0.2, 3.0], [1.0, 2.0, 0.5, 1.0], 1.0, 1),
            ([0.1, 1.3, 1.4], [1.0, 0.2, 9.0, 1.0], 3.0, 1),
            ([0.8, 0.6], [0.5, 4.0, 4.0], 2.0, 1),
            ([1.7, 0.4, 1.1, 0.7], [0.3, 0.7, 0.6, 1.0, 1.1, 0.2], 2.0, 2),
            ([2.5, 0.4, 1.1, 0.7], [0.1, 0.2, 0.7, 0.6, 0.1, 5.0, 5.0], 2.0, 3),
        ],
    ),
    "vaccination": Exercise(
        right=lambda: _after_vaccination(0.9, 10),
        hint="Work out the rate for one pair, and keep that the same in the smaller model.",
        mistakes={
            "with that contact rate, each pair meets more often than before.": (
                lambda: _after_vaccination(1.5, 10)
            ),
            "that is the chance of 10 or more.": lambda: _after_vaccination(0.9, 9),
        },
    ),
    "given-take-off": Exercise(
        right=lambda: _school(conditional=True),
        hint="Conditional probabilities must sum to 1.",
        mistakes={
            "you have dropped the small sizes, but not rescaled the rest.": (
                lambda: _school(conditional=False)
            ),
        },
    ),
}
