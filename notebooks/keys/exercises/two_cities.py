"""The answers to the exercises of lessons 19 and 20: measles in two cities."""

import math

import sympy as sp

import epilib as epi
from epilib.marking import Exercise

EXERCISES: dict[str, Exercise] = {}

_alpha, _R, _iota = sp.symbols("alpha R iota", positive=True)


# Lesson 19: London's measles


def _mean_beta(alpha: float | None) -> float:
    fifties = epi.datasets.uk_measles("London").query("'1950' <= time < '1960'")
    return epi.fit_tsir(fifties, season="dates", alpha=alpha).estimates["R0"]


EXERCISES |= {
    "mean-age": Exercise(
        right=lambda: 3.3e6 / (2_000 * 26 * 4.5),
        hint="First find how many are susceptible.",
        mistakes={"the births are by fortnight, and the age in years.": lambda: 3.3e6 / 9_000},
        tolerance=5e-3,
    ),
    "half-life": Exercise(
        right=lambda: -2 * sp.log(2) / sp.log(_alpha),
        hint="An area goes as the square of a width.",
        mistakes={"that is when the area has halved.": lambda: -sp.log(2) / sp.log(_alpha)},
    ),
    "london-mass-action": Exercise(
        right=lambda: _mean_beta(1),
        hint="fit_tsir takes alpha=, and its estimates hold R0.",
        mistakes={"α is still being estimated.": lambda: _mean_beta(None)},
        tolerance=5e-3,
    ),
}


# Lesson 20: Boston's measles. None needs its data


def _enough(risk: float) -> int:
    ended = 0.0
    for _ in range(6):
        ended = math.exp(0.5 * (ended - 1))
    return math.ceil(math.log(risk) / math.log(ended))


EXERCISES |= {
    "comparable-r0": Exercise(
        right=lambda: 22 / 430 ** (1 - 0.9),
        hint="In the steady state, cases equal births.",
        mistakes={"divide by that factor; do not multiply.": lambda: 22 * 430 ** (1 - 0.9)},
        tolerance=5e-3,
    ),
    "enough-cases": Exercise(
        right=lambda: _enough(0.05),
        hint="All n lines end with probability q₆ⁿ.",
        mistakes={"that leaves a 95% chance of dying out.": lambda: _enough(0.95)},
        tolerance=5e-3,
    ),
    "visitors": Exercise(
        right=lambda: _R * _iota / (1 - _R),
        hint="At that level, I′ = I.",
        mistakes={"the visitors are not cases of the city.": lambda: _iota / (1 - _R)},
    ),
}
