"""From numbers to SymPy, and from SymPy to code or LaTeX."""

from __future__ import annotations

import contextlib
import operator
import sys
from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, TypeVar

from epilib.foundations.checks import Scalar
from epilib.foundations.interrupts import mp, sp

Result = TypeVar("Result")

_CALL_BUDGET = 3_000_000  # a few seconds; counting calls gives every machine the same verdict


@cache
def dummy(name: str, sign: str = "positive") -> sp.Symbol:
    """Return a symbol that no user's can clash with, and that is the same at every call."""
    return sp.Dummy(name, dummy_index=0, **{sign: True})


def exactly(value: Scalar) -> sp.Expr:
    """Return `value` in SymPy, reading a float as the decimal it prints as: 0.1 is 1/10."""
    if isinstance(value, sp.Basic):
        return value.xreplace({x: _rational_from_float(x) for x in value.atoms(sp.Float)})
    if isinstance(value, mp.mpf):
        return sp.Rational(*map(int, mp.libmp.to_rational(value._mpf_)))
    fraction = Fraction(repr(float(value))) if isinstance(value, float) else Fraction(value)
    return sp.Rational(fraction.numerator, fraction.denominator)


def _rational_from_float(number: sp.Float) -> sp.Expr:
    return exactly(float(number)) if number._prec <= 53 else sp.Rational(str(number))


def to_mpf(value: Scalar) -> mp.mpf:
    """Return a number at mpmath's current precision, with no stop at a double on the way."""
    return mp.mpf(exactly(value)._to_mpmath(mp.mp.prec))


def symbols_in(*values: Scalar) -> set[sp.Symbol]:
    """Return the free symbols of numbers and expressions."""
    return {s for value in values if any_in_sympy(value) for s in value.free_symbols}


def require_numbers(task: str, *values: Scalar, advice: str = "") -> None:
    """Refuse a numerical `task` while any of `values` holds a symbol."""
    if names := sorted(map(str, symbols_in(*values))):
        raise ValueError(f"{task} needs a number for {', '.join(names)}{advice}")


def any_in_sympy(*values: Scalar) -> bool:
    """Return whether any of `values` is a SymPy object, so that a result should be one."""
    return "sympy" in sys.modules and any(isinstance(value, sp.Basic) for value in values)


def like_inputs(result: sp.Expr, *inputs: Scalar) -> Scalar:
    """Return `result` in SymPy if any input was, and as a float otherwise."""
    if any_in_sympy(*inputs):
        return result
    return float(result.evalf(25, maxn=2000))


@lru_cache(maxsize=512)
def compiled(formula: sp.Basic | tuple, arguments: tuple[sp.Symbol, ...], target: str) -> Callable:
    """Lambdify `formula` for "mpmath" or "numpy", once."""
    modules: list = ["scipy", "numpy"]
    if target == "mpmath":
        # SymPy would write -p Mod(y, 2) as -p*y % 2, which is another number.
        whole = sp.Tuple(*formula) if isinstance(formula, tuple) else formula
        formula = whole.replace(sp.Mod, sp.Function("remainder"))
        modules = [{"remainder": operator.mod}, "mpmath"]
    return sp.lambdify(arguments, formula, modules, dummify=True)


def latex_text(text: str) -> str:
    """Return a user's words as LaTeX text, without the characters that would be markup."""
    plain = "".join(c if c.isalnum() or c in "-.,()'+/:" else " " for c in text)
    return rf"\text{{{plain}}}"


def latex(formula: sp.Basic) -> str:
    """Return LaTeX for a formula, in which a symbol's odd name is text and never markup."""
    names = {str(symbol): symbol for symbol in formula.free_symbols}
    odd = {s: latex_text(name) for name, s in names.items() if not name.isidentifier()}
    return sp.latex(formula, symbol_names=odd)


def number_latex(value: Scalar) -> str:
    """Return LaTeX for a number or a formula that is to stand as a factor."""
    if not isinstance(value, sp.Basic):
        return latex(sp.Float(float(value), 12) if value % 1 else sp.Integer(int(value)))
    return rf"\left({latex(value)}\right)" if value.is_Add else latex(value)


class _BudgetSpent(BaseException):
    """Not an Exception, so that no handler inside SymPy swallows it."""


def within_budget(derive: Callable[[], Result], patience: int = 1) -> Result | None:
    """Run a derivation that may never end; return None if SymPy fails or takes too long."""
    calls = 0

    def count(*_: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > patience * _CALL_BUDGET:
            raise _BudgetSpent

    # A trace hook, unlike an alarm signal, works on Windows and off the main thread.
    previous = sys.gettrace()
    with mp.workprec(mp.mp.prec), contextlib.suppress(_BudgetSpent, Exception):
        sys.settrace(count)
        try:
            return derive()
        finally:
            sys.settrace(previous)
    return None
