"""The checks of lesson 01: infectious periods."""

import sympy as sp

from epilib.outbreaks.periods.families import Exponential, Uniform
from epilib.workbook.marking.exercise import Exercise

_theta, _c, _t = sp.symbols("theta c t", positive=True)


def _stages() -> list[sp.Expr]:
    return [Exponential(rate).laplace(_theta) for rate in (3, 1.5)]


def _derivative(order: int) -> sp.Expr:
    return sp.exp(3 - sp.sqrt(9 + 4 * _theta)).diff(_theta, order).subs(_theta, 0)


def _recovers_first() -> sp.Expr:
    return sp.integrate(sp.exp(-_theta * _t) * Exponential().density(_t), (_t, 0, _c))


EXERCISES = {
    "two-stages": Exercise(
        right=lambda: sp.Mul(*_stages()),
        hint="What must happen in each stage for you to escape both?",
        mistakes={
            "the times add, but their transforms do not.": lambda: sp.Add(*_stages()),
            "that is one exponential stage with the same mean.": lambda: Exponential().laplace(
                _theta
            ),
        },
    ),
    "variance-from-transform": Exercise(
        right=lambda: _derivative(2) - _derivative(1) ** 2,
        hint="Each derivative of the transform at zero gives a moment.",
        mistakes={
            "that is the mean of the square.": lambda: _derivative(2),
            "that is the mean.": lambda: -_derivative(1),
        },
    ),
    "at-least-one": Exercise(
        right=lambda: 1 - Uniform().laplace(1.5),
        hint="At what rate does the patient meet somebody?",
        mistakes={
            "you have treated the escapes as independent.": lambda: 1 - Uniform().laplace(0.5) ** 3,
            "that is the chance of infecting nobody.": lambda: Uniform().laplace(1.5),
        },
    ),
    "isolation": Exercise(
        right=lambda: _recovers_first() + sp.exp(-_c) * sp.exp(-_theta * _c),
        hint="Split the expectation by whether recovery or isolation comes first.",
        mistakes={"you have left out the patients who are isolated.": _recovers_first},
    ),
}
