"""The checks of lesson 15: time steps."""

import math

import numpy as np
import sympy as sp

from epilib.workbook.marking.exercise import Exercise

_beta, _gamma, _h = sp.symbols("beta gamma h", positive=True)


def _matched(factor: float, *, corrected: bool = True) -> float:
    """Return the rate of recovery for R = 2.5, given the daily factor of growth."""
    period = 1.5 / (factor - 1)
    return -math.log1p(-1 / period) if corrected else 1 / period


def _lotka(first_lag: int) -> float:
    return 1 / np.dot([0.25, 0.5, 0.25], 1.3 ** -np.arange(first_lag, first_lag + 3.0))


EXERCISES = {
    "weekly-steps": Exercise(
        right=lambda: 7 / 13 / -math.expm1(-7 / 13),
        hint="R₀ is β times the mean infectious period.",
        mistakes={
            "half a step is only the first term of the series.": lambda: 16.5 / 13,
            "that is the mean period; divide it by the old one.": lambda: 7 / -math.expm1(-7 / 13),
        },
    ),
    "uncorrected-growth": Exercise(
        right=lambda: sp.log(_beta * _h + sp.exp(-_gamma * _h)) / _h,
        hint="Find the factor by which one step multiplies the infectives.",
        mistakes={
            "the share that stays is exp(−γh), not 1 − γh.": lambda: (
                sp.log(1 + (_beta - _gamma) * _h) / _h
            )
        },
    ),
    "match-an-outbreak": Exercise(
        right=lambda: _matched(2 ** (1 / 3)),
        hint="First find r from the doubling time, then μ, then the rate.",
        mistakes={
            "the rate 1/μ makes the illness too long.": lambda: _matched(
                2 ** (1 / 3), corrected=False
            ),
            "R = 1 + rμ holds only in continuous time.": lambda: _matched(1 + math.log(2) / 3),
        },
    ),
    "lotka": Exercise(
        right=lambda: _lotka(1),
        hint="Use the Euler-Lotka equation, with these three weights.",
        mistakes={
            "the first weight belongs to one week ago.": lambda: _lotka(0),
            "that takes every interval to be exactly two weeks.": lambda: 1.3**2,
        },
    ),
}
