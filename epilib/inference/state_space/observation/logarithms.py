"""The logarithm of a user's probability function, in a form that cannot underflow."""

import functools
from collections.abc import Callable

import sympy as sp
from sympy.codegen.numpy_nodes import logaddexp

from epilib.inference.state_space.observation.normal_mass import BELOW_ALL, log_normal_mass

# The arguments of the gamma functions above and below the line.
_AS_GAMMAS: dict[type, Callable] = {
    sp.factorial: lambda x: ([x + 1], []),
    sp.gamma: lambda x: ([x], []),
    sp.binomial: lambda a, b: ([a + 1], [b + 1, a - b + 1]),
    sp.beta: lambda a, b: ([a, b], [a + b]),
    sp.RisingFactorial: lambda x, k: ([x + k], [x]),
    sp.FallingFactorial: lambda x, k: ([x + 1], [x - k + 1]),
}


def _cases(*pairs: tuple) -> sp.Expr:
    return sp.Piecewise(*pairs, evaluate=False)


def _may_underflow(formula: sp.Expr) -> bool:
    powers = any(not power.exp.is_number for power in formula.atoms(sp.Pow))
    return powers or formula.has(sp.exp, sp.erf, sp.erfc, sp.Piecewise, *_AS_GAMMAS)


def _of_normal_interval(formula: sp.Expr) -> sp.Expr | None:
    """Return the log of c (erf b − erf a), or of c (1 ± erf x); None for anything else."""
    terms = formula.rewrite(sp.erfc, sp.erf).as_coefficients_dict()
    constant, ends = terms.pop(sp.S.One, 0), sorted(terms.items(), key=lambda term: term[1])
    if not ends or not all(isinstance(term, sp.erf) for term, _ in ends):
        return None
    (first, fall), (last, rise) = ends[0], ends[-1]
    low, high = (sp.sqrt(2) * term.args[0] for term in (first, last))
    if len(ends) == 2 and constant == 0 and rise + fall == 0:
        return sp.log(2 * rise) + log_normal_mass(low, high)
    if len(ends) == 1 and constant - abs(rise) == 0:
        return sp.log(2 * constant) + log_normal_mass(BELOW_ALL, sp.sign(rise) * high)
    return None


def logarithm(formula: sp.Expr) -> sp.Expr:
    """Return the logarithm, with products as sums and factorials as log-gammas."""
    kind = type(formula)
    if formula == 0:
        return sp.Float(10 * BELOW_ALL)  # finite, so that SymPy can add and differentiate it
    if kind is sp.exp:
        return formula.args[0]
    if kind in _AS_GAMMAS:
        above, below = (map(sp.loggamma, x) for x in _AS_GAMMAS[kind](*formula.args))
        return sp.Add(*above) - sp.Add(*below)
    if kind is sp.Piecewise:
        return _cases(*((logarithm(value), test) for value, test in formula.args))
    if formula.has(sp.erf, sp.erfc) and (found := _of_normal_interval(formula)) is not None:
        return found
    if not _may_underflow(formula):
        return sp.log(formula, evaluate=False)
    if kind is sp.Pow:
        product = formula.exp * logarithm(formula.base)
        if formula.exp.is_number or formula.base.is_number:
            return product
        return _cases((0, sp.Eq(formula.exp, 0, evaluate=False)), (product, True))  # 0⁰ is 1
    if kind is sp.Mul and not formula.could_extract_minus_sign():
        apart = [factor for factor in formula.args if _may_underflow(factor)]
        rest = sp.Mul(*(factor for factor in formula.args if factor not in apart))
        return sp.Add(*map(logarithm, apart), 0 if rest == 1 else logarithm(rest))
    if kind is sp.Add and not any(term.could_extract_minus_sign() for term in formula.args):
        return functools.reduce(logaddexp, map(logarithm, formula.args))
    return sp.log(_plain(formula), evaluate=False)


def _plain(formula: sp.Expr) -> sp.Expr:
    """Return a formula with its factorials in terms that can be compiled."""
    return formula.replace(lambda x: type(x) in _AS_GAMMAS, lambda x: sp.exp(logarithm(x)))
