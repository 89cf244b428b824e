"""Computing with a chain binomial in doubles, many digits or SymPy, within each one's limits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from epilib.foundations import checks
from epilib.foundations.precision import bits_for
from epilib.foundations.symbolic import require_numbers, to_mpf
from epilib.outbreaks.chain_binomial import escape
from epilib.outbreaks.chain_binomial.escape import Definition
from epilib.outbreaks.chain_binomial.forward_equation import Chain

_LARGEST_IN_DOUBLES = 5_000
_LARGEST_IF_COUNTS_DO_NOT_MATTER = 20_000
_LARGEST_IN_DIGITS = 200
_LARGEST_IN_DIGITS_OVER_TIME = 60
LARGEST_EXACT = 30
_LARGEST_POLYNOMIAL = 12
_LARGEST_GENERAL = 6
_FEWER_DIGITS = "Doubles go much further"


def require_small(model: Definition, task: str, largest: int = LARGEST_EXACT) -> None:
    """Refuse symbolic work on a large model."""
    advice = "The laws in doubles go much further, with numbers for any symbols"
    checks.whole(f"for {task}, susceptibles", model.susceptibles, 0, largest, advice)
    checks.whole(f"for {task}, infectives", model.infectives.support[-1], 0, 30, advice)


def checked_domain(model: Definition, task: str, *symbols: sp.Symbol) -> Any:
    """Return the model's exact domain, if the model is small enough for it."""
    require_small(model, task)
    domain = escape.exact_domain(model)
    if symbols or not domain.is_QQ:
        simple = domain.is_QQ or (domain.is_PolynomialRing and len(domain.symbols) == 1)
        require_small(
            model,
            task if symbols else f"{task} beyond fractions",
            _LARGEST_POLYNOMIAL if simple else _LARGEST_GENERAL,
        )
    return escape.exact_domain(model, *symbols) if symbols else domain


def tidied(model: Definition, formula: sp.Expr) -> sp.Expr:
    """Factor a formula, if the model is small enough for anyone to read it."""
    readable = model.susceptibles + model.infectives.support[-1] <= 8
    return sp.factor(formula) if readable and formula.is_polynomial() else formula


def computed(
    model: Definition,
    compute: Callable[[Chain], Any],
    digits: int | None,
    exact: bool,
    *,
    over_time: bool = True,
    every_count: bool = False,
) -> tuple[np.ndarray, float]:
    """Return compute(chain) as an array in the arithmetic asked for, and the mass dropped."""
    n = model.susceptibles
    if exact:
        domain = checked_domain(model, "exact=True")
        values = compute(escape.in_arithmetic(model, every_count, domain.from_sympy))
        written = np.frompyfunc(lambda value: tidied(model, domain.to_sympy(value)), 1, 1)
        return written(values), 0.0
    require_numbers("this", *model.parameters, advice="; exact=True takes symbols")
    if digits is not None:
        largest = _LARGEST_IN_DIGITS_OVER_TIME if over_time else _LARGEST_IN_DIGITS
        checks.whole("in many digits, susceptibles", n, 0, largest, _FEWER_DIGITS)
        checks.whole(
            "in many digits, infectives",
            model.infectives.support[-1],
            0,
            1_000,
            _FEWER_DIGITS,
        )
        # Nothing is subtracted, so a fixed margin covers all the rounding.
        with mp.workprec(bits_for(digits) + 40):
            return compute(escape.in_arithmetic(model, every_count, to_mpf)), 0.0
    counts_matter = every_count or model.escape.has(escape.Y)
    largest = _LARGEST_IN_DOUBLES if counts_matter else _LARGEST_IF_COUNTS_DO_NOT_MATTER
    checks.whole("susceptibles", n, 0, largest, "simulate_outbreaks() goes further")
    chain = escape.in_doubles(model, every_count)
    return compute(chain), chain.dropped
