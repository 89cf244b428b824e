"""The checks of lesson 05: Greenwood's model."""

import sympy as sp

from epilib.outbreaks.chain_binomial.families import Greenwood
from epilib.workbook.marking.exercise import Exercise

_p, _alpha, _z = sp.symbols("p alpha z", positive=True)
_x0 = sp.Symbol("x_0", positive=True, integer=True)
_DORMITORY = Greenwood(susceptibles=6, p=0.2)


def _chain(chain: str) -> sp.Expr:
    return Greenwood(susceptibles=4, p=_p).chain_probability(chain)


def _second_mean(stops: bool) -> sp.Expr:
    first = ((1 - _alpha + _alpha * _z) ** _x0).diff(_z).subs(_z, 1)
    return _alpha * first + (_alpha**_x0 * (_x0 - _alpha * _x0) if stops else 0)


def _duration_if_all_ill(conditional: bool) -> float:
    row = _DORMITORY.size_and_duration().loc[6]
    return row @ row.index / (row.sum() if conditional else 1)


EXERCISES = {
    "greenwood-chain": Exercise(
        right=lambda: _chain("1-2-1-0"),
        hint="Each step is one binomial probability, with its coefficient.",
        mistakes={
            "you have left out the last step, in which nobody is infected.": lambda: _chain("1-2-1")
        },
    ),
    "stopped-mean": Exercise(
        right=lambda: _second_mean(stops=True),
        hint="Condition on the first step. For which of its outcomes is the second step different?",
        mistakes={"that is the chain that does not stop.": lambda: _second_mean(stops=False)},
    ),
    "variance-of-size": Exercise(
        right=lambda: _DORMITORY.final_size().var(),
        hint="Differentiate z to the power W twice. Which expectation does that give at z = 1?",
        mistakes={
            "G''(1) is not the mean of the square.": (
                lambda: _DORMITORY.final_size().var() - _DORMITORY.final_size().mean()
            ),
        },
    ),
    "duration-given-size": Exercise(
        right=lambda: _duration_if_all_ill(conditional=True),
        hint="One row of the joint law holds all that you need.",
        mistakes={
            "conditional probabilities must sum to 1.": lambda: _duration_if_all_ill(
                conditional=False
            ),
            "that is the mean over all outbreaks.": lambda: _DORMITORY.duration().mean(),
        },
    ),
}
