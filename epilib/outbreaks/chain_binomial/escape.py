"""A chain binomial's escape probability, and the chains in each arithmetic that follow from it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from epilib.foundations import checks
from epilib.foundations.checks import Scalar
from epilib.foundations.progress import Progress
from epilib.foundations.symbolic import any_in_sympy, compiled, exactly, to_mpf
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, binomial_pmf
from epilib.outbreaks.chain_binomial import forward_equation
from epilib.outbreaks.chain_binomial.forward_equation import Chain
from epilib.outbreaks.chain_binomial.in_doubles import LargeChain
from epilib.probability.distribution import Distribution

X, Y = sp.symbols("x y", positive=True)
P = sp.Symbol("p", nonnegative=True)

_MOST_STATES = 6 * 10**7
_LARGEST_SMALL = 30  # so small a chain is solved before `LargeChain` could be compiled

_ROUNDING, _UNDERFLOW = 2.0**-53, 5e-324
_ROUGHEST = 64 * _ROUNDING  # the bound on a hazard's relative error beyond which mpmath takes over
_ENTRIES_AT_ONCE = 2**15

Bounded = tuple[Any, Any]  # doubles, and a bound on the error of each


class Definition(NamedTuple):
    """The checked arguments of a chain binomial. `escape` is a formula in X, Y and P."""

    susceptibles: int
    infectives: Distribution
    p: Scalar
    outside: Scalar
    escape: sp.Expr

    @property
    def parameters(self) -> tuple[Scalar, ...]:
        """All that may be a symbol."""
        return self.p, self.outside, *self.infectives.probabilities.tolist()


@lru_cache(maxsize=64)
def checked_formula(escape: sp.Expr) -> sp.Expr:
    """Return a user's escape probability in X, Y and P, matching its symbols by name."""
    ours = {symbol.name: symbol for symbol in (X, Y, P)}
    if escape.atoms(AppliedUndef) or {s.name for s in escape.free_symbols} - set(ours):
        raise ValueError(
            "escape must be an explicit formula in symbols named x (susceptibles), "
            f"y (infectives) and p, not {escape}"
        )
    return exactly(escape).xreplace({s: ours[s.name] for s in escape.free_symbols})


def _not_a_probability(formula: sp.Expr, x: Any, y: Any, value: Any) -> ValueError:
    return ValueError(f"escape must lie from 0 to 1, but {formula} is {value} at x = {x}, y = {y}")


def _bits(model: Definition) -> int:
    # The rule rounds 1 - p, so the nearer p is to 0 or 1, the more bits it needs.
    return 160 - 2 * math.frexp(min(float(model.p), float(1 - model.p)))[1]


def hazard_function(model: Definition) -> Callable[[float, float], float]:
    """Return (x, y) -> -log(escape), which keeps the digits of both escape and infection."""
    evaluate = compiled(model.escape, (X, Y, P), "mpmath")
    bits = _bits(model)
    with mp.workprec(bits):
        p = to_mpf(model.p)

    def hazard(x: float, y: float) -> float:
        if x == 0 or y == 0:
            return 0.0
        with mp.workprec(bits):
            try:
                value = mp.mpmathify(evaluate(mp.mpf(x), mp.mpf(y), p))
            except ZeroDivisionError:
                value = mp.nan
            if mp.im(value) or not 0 <= value <= 1:
                raise _not_a_probability(model.escape, x, y, mp.nstr(value, 6))
            return float(-mp.log(value))

    return hazard


def columns(model: Definition, every_count: bool) -> np.ndarray:
    """Return the numbers of infectives that the states must tell apart."""
    if not every_count and not model.escape.has(Y):
        return np.array([0, 1])
    from_outside = model.susceptibles if model.outside != 0 else 0
    initial = model.infectives.support
    at_start = np.arange(initial[0], initial[-1] + from_outside + 1)
    return np.union1d(np.arange(max(model.susceptibles, 1) + 1), at_start)


def _rounded(value: Any, error: Any = 0.0) -> Bounded:
    return value, error + _ROUNDING * abs(value) + _UNDERFLOW


def _product(first: Bounded, second: Bounded) -> Bounded:
    (a, a_error), (b, b_error) = first, second
    return _rounded(a * b, (abs(a) + a_error) * b_error + abs(b) * a_error)


def _sum(first: Bounded, second: Bounded) -> Bounded:
    return _rounded(first[0] + second[0], first[1] + second[1])


def _value(formula: Any, model: Definition, counts: dict) -> Bounded:
    """Evaluate a formula on arrays of x and y. What cannot be bounded here is NaN."""
    if formula in counts:
        return counts[formula], 0.0
    if not formula.has(X, Y):
        with mp.workprec(_bits(model)), contextlib.suppress(ZeroDivisionError, TypeError):
            return _rounded(np.float64(compiled(formula, (P,), "mpmath")(to_mpf(model.p))))
    elif formula.is_Add or formula.is_Mul:
        parts = (_value(part, model, counts) for part in formula.args)
        return reduce(_sum if formula.is_Add else _product, parts)
    elif formula.is_Pow and formula.exp.is_Rational and formula.exp.q <= 2:
        (base, error), power = _value(formula.base, model, counts), float(formula.exp)
        value = base**power
        return _rounded(value, abs(value * np.expm1(-abs(power) * np.log1p(-error / abs(base)))))
    elif formula.is_Pow or isinstance(formula, sp.exp):
        exponent, error = _log_by_parts(formula, model, counts)
        return _rounded(np.exp(exponent), np.exp(exponent) * np.expm1(error))
    elif isinstance(formula, sp.Min | sp.Max):
        values, errors = zip(*(_value(part, model, counts) for part in formula.args), strict=True)
        extreme = np.minimum if isinstance(formula, sp.Min) else np.maximum
        return reduce(extreme, values), reduce(np.maximum, errors)
    elif isinstance(formula, sp.log):
        return _log(formula.args[0], model, counts)
    return np.float64("nan"), np.float64("nan")


def _log_by_parts(formula: Any, model: Definition, counts: dict) -> Bounded:
    if formula.is_Mul:
        return reduce(_sum, (_log(part, model, counts) for part in formula.args))
    exponent = _value(formula.exp, model, counts)
    return _product(exponent, _log(formula.base, model, counts)) if formula.is_Pow else exponent


def _log(formula: Any, model: Definition, counts: dict) -> Bounded:
    """Return a formula's logarithm, at each point in whichever way has the lowest bound."""
    if not formula.has(X, Y):
        return _value(sp.log(formula, evaluate=False), model, counts)
    if formula.is_Pow or isinstance(formula, sp.exp):
        return _log_by_parts(formula, model, counts)
    value, error = _value(formula, model, counts)
    best = _rounded(np.log(value), -np.log1p(-error / value))
    ways = [_log_by_parts(formula, model, counts)] if formula.is_Mul else []
    excess, error = _value(_less_one(formula), model, counts)
    for way in [*ways, _rounded(np.log1p(excess), -np.log1p(-error / (1 + excess)))]:
        better = (way[1] < best[1]) | np.isnan(best[1])
        best = np.where(better, way[0], best[0]), np.where(better, way[1], best[1])
    return best


@lru_cache(maxsize=64)
def _less_one(formula: sp.Expr) -> sp.Expr:
    return formula - 1 if formula.is_Add else sp.together(formula - 1)


def hazard_table(model: Definition, infectives: np.ndarray, quickly: bool = False) -> np.ndarray:
    """Return the hazard by k and column; if the rule has no x, a single row.

    Each is correctly rounded, unless it is found `quickly`: in doubles, wherever they are sure to
    be right to nearly their last digit.
    """
    n, hazard = model.susceptibles, hazard_function(model)
    table = np.zeros((n + 1 if model.escape.has(X) else 1, len(infectives)))
    rows, most_initial = 1 + _ENTRIES_AT_ONCE // len(infectives), model.infectives.support[-1]
    with Progress("escape probabilities", len(table)) as progress:
        for first in range(0, len(table), rows):
            part = table[first : first + rows]
            k = first + np.arange(len(part))[:, None]
            # The rule need not make sense for more infectives than there can be.
            most = most_initial + (k if model.escape.has(X) else max(n - 1, 0))
            wanted = (infectives > 0) & (infectives <= most + 0 * k)
            if quickly:
                with np.errstate(all="ignore"):
                    log, error = _log(model.escape, model, {X: n - k * 1.0, Y: infectives * 1.0})
                    sure = wanted & (error < -_ROUGHEST * log) & (k < n)
                np.copyto(part, -log, where=sure)
                wanted &= ~sure
            for i, row in enumerate(wanted):
                part[i, row] = [hazard(n - first - i, int(y)) for y in infectives[row]]
                progress.advance()
    return table


def _start(
    model: Definition, infectives: np.ndarray, outside: np.ndarray, initial: Iterable
) -> np.ndarray:
    """Return the law at generation 0, from those of the outside cases and the initial ones."""
    checks.whole("the number of states", len(outside) * len(infectives), 0, _MOST_STATES)
    law = np.zeros((len(outside), len(infectives), *outside.shape[1:]), outside.dtype)
    if outside.dtype == object:
        law[:] = (outside * 0)[:, None]
    k = forward_equation.occupied(outside)
    for m, chance in zip(model.infectives.support, initial, strict=True):
        column = np.minimum(np.searchsorted(infectives, m + k), len(infectives) - 1)
        law[k, column] += outside[k] * chance
    return law


def first_infectives(model: Definition) -> sp.Expr:
    """Return the mean number of infectives at generation 0."""
    law = model.infectives
    terms = (
        int(m) * exactly(chance) for m, chance in zip(law.support, law.probabilities, strict=True)
    )
    return sum(terms) + model.susceptibles * exactly(model.outside)


def to_hazard(chance: Any) -> float:
    """Return -log(1 - chance)."""
    if float(chance) < 0.5:
        return -math.log1p(-float(chance))
    escape = float(1 - exactly(chance))
    return -math.log(escape) if escape else math.inf


def in_doubles(model: Definition, every_count: bool) -> Chain:
    """Return the chain in doubles."""
    infectives = columns(model, every_count)
    n = model.susceptibles
    outside = binomial_pmf(n, to_hazard(model.outside), FULL_FLOOR, n).law
    start = _start(model, infectives, outside, model.infectives.probabilities.astype(float))
    hazards = hazard_table(model, infectives, quickly=n > _LARGEST_SMALL)
    transition = forward_equation.transition_in_doubles(np.broadcast_to(hazards, start.shape))
    parts = start, infectives, transition, float(first_infectives(model))
    return LargeChain(*parts, hazards=hazards) if n > _LARGEST_SMALL else Chain(*parts)


def exact_escape(model: Definition, x: int, y: int) -> sp.Expr:
    """Return the escape probability in one state, in SymPy."""
    if x == 0 or y == 0:
        return sp.S.One
    value = model.escape.xreplace({X: sp.Integer(x), Y: sp.Integer(y), P: exactly(model.p)})
    return checked_escape(model, x, y, value)


def checked_escape(model: Definition, x: Any, y: Any, value: sp.Expr) -> sp.Expr:
    """Return a value of the rule, unless it is a number that is no probability."""
    if value.is_number and not (value.is_real and 0 <= value <= 1):
        raise _not_a_probability(model.escape, x, y, value)
    return value


def chances_function(model: Definition) -> Callable[[int, int], tuple[Any, Any]]:
    """Return (x, y) -> (infection, escape): in SymPy if a parameter is, and else in mpmath."""
    if any_in_sympy(*model.parameters):

        def exact(x: int, y: int) -> tuple[sp.Expr, sp.Expr]:
            for name, count in [("susceptibles", x), ("infectives", y)]:
                checks.whole(f"in SymPy, {name}", count, high=200, advice="Give p as a float")
            return 1 - (escape := exact_escape(model, x, y)), escape

        return exact
    hazard = hazard_function(model)
    return lambda x, y: (-mp.expm1(-(rate := hazard(x, y))), mp.exp(-rate))


def in_arithmetic(model: Definition, every_count: bool, convert: Callable[[sp.Expr], Any]) -> Chain:
    """Return the chain in the arithmetic into which `convert` takes SymPy numbers."""
    n, infectives, outside = model.susceptibles, columns(model, every_count), exactly(model.outside)
    pair = cache(lambda escape: (convert(1 - escape), convert(escape)))
    chances = cache(lambda x, y: pair(exact_escape(model, x, y)))
    initial = [convert(exactly(chance)) for chance in model.infectives.probabilities]
    from_outside = forward_equation.binomial(n, *pair(1 - outside))
    start = _start(model, infectives, from_outside, [np.fromiter([x], object) for x in initial])
    transition = forward_equation.transition_plainly(n, infectives, chances)
    return Chain(start, infectives, transition, convert(first_infectives(model)))


def exact_domain(model: Definition, *others: sp.Expr) -> Any:
    """Return a SymPy domain that holds every probability of the model, and `others`."""
    n, most = model.susceptibles, int(model.infectives.support[-1])
    states = [(x, y) for x in range(1, n + 1) for y in columns(model, False) if y <= n - x + most]
    values = {exact_escape(model, x, int(y)) for x, y in states}
    values |= {exactly(value) for value in model.parameters[1:]}
    domain = sp.construct_domain([sp.S.Half, *values, *others])[0]
    in_symbols = domain.is_Composite and all(part.is_Symbol for part in domain.symbols)
    return domain if domain.is_QQ or in_symbols else sp.EXRAW


def for_many_p(model: Definition, p: np.ndarray, outside: float) -> Chain:
    """Return a small chain in doubles for an array of p at once, as fits need it."""
    n = model.susceptibles
    infectives = np.arange(n + model.infectives.support[-1] + 1 if model.escape.has(Y) else 2)

    def chances(x: int, y: int) -> tuple[np.ndarray, np.ndarray]:
        escape = escapes(model.escape, x, y, p) if x else np.ones_like(p)
        return 1 - escape, escape

    from_outside = forward_equation.binomial(
        n, np.full_like(p, outside), np.full_like(p, 1 - outside)
    )
    start = _start(model, infectives, from_outside, model.infectives.probabilities)
    return Chain(start, infectives, forward_equation.transition_plainly(n, infectives, chances))


def escapes(formula: sp.Expr, x: Any, y: Any, p: np.ndarray) -> np.ndarray:
    """Evaluate a rule on arrays, for x, y ≥ 1."""
    with np.errstate(all="ignore"):
        values = compiled(formula, (X, Y, P), "numpy")(x * np.ones_like(p), y * 1.0, p) + 0 * p
    if (wrong := ~((values >= 0) & (values <= 1))).any():
        x, y, value = (np.broadcast_to(v, values.shape)[wrong][0] for v in (x, y, values))
        raise _not_a_probability(formula, x, y, f"{value:.6g} with p = {p[wrong][0]:.6g}")
    return values
