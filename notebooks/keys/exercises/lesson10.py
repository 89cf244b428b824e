"""The checks of lesson 10: SIS extinction."""

import bisect
import math

import numpy as np
import sympy as sp

from epilib.dynamics.birth_death.asymptotics import ALPHA, BETA, rates
from epilib.dynamics.birth_death.sis import SIS
from epilib.workbook.marking.exercise import Exercise

_CLASSROOM = SIS(population=40, infection_rate=1.75, recovery_rate=1)


def _couple(start: int) -> sp.Expr:
    (birth, death), (_, from_both) = (rates(n, 2, ALPHA, BETA) for n in (1, 2))
    generator = sp.Matrix([[-birth - death, birth], [from_both, -from_both]])
    return generator.solve(-sp.ones(2, 1))[start - 1]


def _takes_hold(level: int, size: int, alpha: float) -> float:
    births, deaths = rates(np.arange(1.0, level), size, alpha, 1)
    balance = np.diag(births + deaths) - np.diag(births[:-1], 1) - np.diag(deaths[1:], -1)
    return np.linalg.solve(balance, np.eye(level - 1)[-1] * births)[0]


def _community(*, from_one: bool = False) -> int:
    def lifetime(size: int) -> float:
        model = SIS(population=size, infection_rate=1.25, recovery_rate=1)
        return model.mean_extinction_time(infectives=1 if from_one else model.quasi_stationary())

    return 1 + bisect.bisect(range(1, 1000), 5_200.0, key=lifetime)


EXERCISES = {
    "sis-couple": Exercise(
        right=lambda: _couple(1),
        hint="Write down the two rates in each state, and use the recursion from the top.",
        mistakes={"that is the time from two infectives.": lambda: _couple(2)},
    ),
    "taking-hold": Exercise(
        right=_takes_hold,
        hint="The differences h(k + 1) − h(k) are multiples of h(1), and they add up to 1.",
        mistakes={
            "that is the limit for a large population and a high level.": lambda _, __, alpha: (
                1 - 1 / alpha
            )
        },
        inputs=[(17, 40, 1.75), (2, 10, 3.0), (8, 8, 0.9), (100, 500, 1.25)],
        tolerance=1e-8,
    ),
    "sis-median": Exercise(
        right=lambda: _CLASSROOM.extinction_time(infectives=2).ppf(0.5),
        hint="You want a quantile of the law of the extinction time.",
        mistakes={
            "from two infectives the law is far from exponential.": lambda: (
                math.log(2) * _CLASSROOM.mean_extinction_time(infectives=2)
            )
        },
    ),
    "community-size": Exercise(
        right=_community,
        hint="Give the quasi-stationary distribution as `infectives`, and try one N after another.",
        mistakes={"that starts from a single infective.": lambda: _community(from_one=True)},
    ),
}
