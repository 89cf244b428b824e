"""The checks of lesson 06: the Reed-Frost model."""

import sympy as sp

from epilib.outbreaks.chain_binomial.families import Greenwood, ReedFrost
from epilib.outbreaks.chain_binomial.model import ChainBinomial
from epilib.probability.distribution import Distribution
from epilib.workbook.marking.exercise import Exercise

_p, _y = sp.symbols("p y", positive=True)


def _mean(x0: int, y0: int, p: float, t: int, *, mean_field: bool = False) -> float:
    model = ReedFrost(susceptibles=x0, infectives=y0, p=p)
    return (model.mean_field_path if mean_field else model.mean_path)(generations=t).iloc[-1, 0]


def _large(escape: sp.Expr) -> float:
    return ChainBinomial(susceptibles=6, p=0.2, escape=escape).final_size().sf(4)


def _takes_off(*chances: float) -> float:
    arrivals = Distribution(chances, first=1)
    return ReedFrost(susceptibles=100, infectives=arrivals, p=0.02).final_size().sf(25)


EXERCISES = {
    "reed-frost-chain": Exercise(
        right=lambda: ReedFrost(susceptibles=4, p=_p).chain_probability("1-2-1-0"),
        hint="Work out the chance of escape afresh in each generation.",
        mistakes={
            "that is Greenwood's answer.": lambda: Greenwood(
                susceptibles=4, p=_p
            ).chain_probability("1-2-1-0"),
        },
    ),
    "exact-mean": Exercise(
        right=_mean,
        hint="Keep the probability of every pair (x, y), in a dictionary or an array.",
        mistakes={
            "that is the mean-field recursion.": lambda *model: _mean(*model, mean_field=True)
        },
        inputs=[(5, 1, 0.3, 1), (5, 1, 0.3, 3), (12, 2, 0.1, 6), (4, 3, 0.5, 0)],
        tolerance=1e-9,
    ),
    "own-rule": Exercise(
        right=lambda: _large((1 - _p) ** sp.sqrt(_y)),
        hint="Give the escape probability as a SymPy expression in symbols named p and y.",
        mistakes={"that is the Reed-Frost model.": lambda: _large((1 - _p) ** _y)},
    ),
    "random-start": Exercise(
        right=lambda: _takes_off(0.6, 0.3, 0.1),
        hint="Condition on the number of infectives.",
        mistakes={
            "the three starts are not equally likely.": lambda: _takes_off(1 / 3, 1 / 3, 1 / 3)
        },
    ),
}
