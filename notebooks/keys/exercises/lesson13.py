"""The checks of lesson 13: TSIR."""

import math

import numpy as np
import sympy as sp
from scipy import optimize, stats

from epilib.datasets import uk_measles
from epilib.inference.tsir.fitting import fit_tsir
from epilib.workbook.marking.exercise import Exercise

_beta, _alpha, _B, _share = sp.symbols("beta alpha B s", positive=True)


def _slope(births: np.ndarray, cases: np.ndarray) -> float:
    return stats.linregress(np.cumsum(cases), np.cumsum(births)).slope


def _corrected(beta: float, alpha: float, infectives: float, size: float) -> float:
    chance = beta * infectives**alpha / size
    return optimize.brentq(lambda x: -math.expm1(-x * infectives / size) - chance, 0, 100 * beta)


def _steady_share(exponent: sp.Expr) -> sp.Expr:
    return sp.solve(_beta * _share * _B**exponent - _B, _share)[0]


def _reporting_since(year: str) -> float:
    london = uk_measles("London")
    return fit_tsir(london[london["time"] >= year]).estimates["reporting_rate"]


EXERCISES = {
    "reporting-rate": Exercise(
        right=lambda births, cases: 1 / _slope(births, cases),
        hint="Add each column up first, and put the births on the vertical axis.",
        mistakes={"that is the slope, the number of true cases for each report.": _slope},
        inputs=[
            (np.full(8, 100.0), np.array([5.0, 20, 90, 120, 30, 4, 10, 80])),
            (np.arange(50.0, 56), np.array([0.0, 70, 10, 0, 60, 9])),
        ],
        tolerance=1e-8,
    ),
    "corrected-r0": Exercise(
        right=_corrected,
        hint="Get the exponential alone on one side, and take logarithms.",
        mistakes={
            "that holds only for a small chance.": lambda beta, alpha, count, _: (
                beta * count ** (alpha - 1)
            )
        },
        inputs=[(20, 0.97, 4000, 1e5), (12, 0.96, 2500, 3e6), (3, 1, 10, 100)],
        tolerance=1e-8,
    ),
    "tsir-steady": Exercise(
        right=lambda: _steady_share(_alpha),
        hint="If S is to stay the same, how many cases must each step have?",
        mistakes={"that holds only for α = 1.": lambda: _steady_share(sp.S.One)},
    ),
    "london-fifties": Exercise(
        right=lambda: _reporting_since("1950"),
        hint="The column of times holds dates, which can be compared with '1950'.",
        mistakes={"that is the rate for the whole series.": lambda: _reporting_since("1944")},
    ),
}
