"""Comparing a result with the truth, as mathematics and not as text.

A judge takes a result and the arguments that gave it, and returns what is wrong or "". Unless it is
`revealing`, it never quotes a number, or says too large or too small: in an assignment, that would
let a student home in on the answer.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from scipy import stats

from epilib.foundations import checks

Judge = Callable[[Any, tuple], str]
Mistakes = Mapping[str, Callable[..., Any]]

STANDARD_ERRORS = 5.3  # a right simulation is further out than this once in ten million


@dataclass(frozen=True, repr=False)
class Verdict:
    """What a check found."""

    correct: bool
    message: str

    def __bool__(self) -> bool:
        return self.correct

    def __repr__(self) -> str:
        return self.message


def as_numbers(result: Any, shape: tuple[int, ...]) -> np.ndarray | str:
    """Return a result as an array of doubles, or else what is wrong with its form.

    Parameters
    ----------
    result : anything
        What a student gave.
    shape : tuple of int
        The shape that it should have: () for one number.

    Examples
    --------
    >>> epi.marking.as_numbers([1, 2], ())
    'should be a single number'
    """
    if isinstance(result, mpmath.matrix):
        result = result.tolist()
    elif hasattr(result, "toarray"):
        result = result.toarray()
    wanted = ["a single number", "a list of numbers", "a matrix of numbers"][min(len(shape), 2)]
    try:
        array = checks.floats("result", result)
        array = array if array.shape == shape else array.squeeze()
    except (TypeError, ValueError) as error:
        if str(error).endswith("not NaN"):
            return "holds NaN"
        return f"should be {wanted}, and this {type(result).__name__} is not"
    if array.ndim != len(shape):
        return f"should be {wanted}"
    return array if array.shape == shape else "has the wrong number of entries"


def _direction(given: np.ndarray, wanted: np.ndarray, first: int, tolerance: float) -> str:
    """Say how the `first` wrong entry differs."""
    value, truth = given.flat[first], wanted.flat[first]
    where = f" at position {first}" if wanted.ndim else ""
    if abs(value - truth) < 0.02 * abs(truth):
        digits = math.ceil(-math.log10(tolerance)) + 1
        return f"is close{where}, but not close enough (if you rounded, keep {digits} digits)"
    return f"is too {'large' if value > truth else 'small'}{where}"


def number_fault(
    result: Any, right: Any, tolerance: float, floor: float = 0.0, revealing: bool = False
) -> str:
    """Say how numbers differ from `right`, beyond a relative `tolerance` plus a `floor`."""
    wanted = np.asarray(right, float)
    if isinstance(given := as_numbers(result, wanted.shape), str):
        kind = f"a list of {wanted.size} numbers" if wanted.ndim else "a single number"
        return f"should be {kind}, and is {checks.shown(result)}" if revealing else given
    if not (wrong := np.flatnonzero(~np.isclose(given, wanted, tolerance, floor))).size:
        return ""
    if revealing:
        return _direction(given, wanted, wrong[0], tolerance)
    if (given < -floor).any() and (wanted >= 0).all():
        return "is negative" + " in places" * bool(given.ndim)
    if given.ndim and np.allclose(given, wanted, 0, tolerance * abs(wanted).max()):
        return "is right in its largest entries, but not in its smallest"
    return "is wrong, or not accurate enough"


def formula_fault(answer: Any, right: sp.Expr, above: int = 0, revealing: bool = True) -> str:
    """Say how a formula differs from `right`, where the symbols exceed `above` by less than 1."""
    # Symbols are matched by name, since the student's may carry other assumptions.
    names = sorted(symbol.name for symbol in right.free_symbols)
    if not isinstance(answer, sp.Expr):
        shown = checks.shown(answer) if revealing else f"of the type {type(answer).__name__}"
        return f"should be a SymPy expression in {', '.join(names)}, and is {shown}"
    if extra := sorted({symbol.name for symbol in answer.free_symbols} - set(names)):
        return f"should depend on {', '.join(names)} only, and holds {', '.join(extra)}"
    rng = np.random.default_rng(0)
    for _ in range(5):
        # Values that make sense for counts, probabilities and rates alike. They all differ,
        # since a right formula may have a denominator such as a - b.
        shares = rng.choice(range(18, 84), len(names), replace=False).tolist()
        values = {
            symbol.name: sp.Integer(share // 9)
            if symbol.is_integer
            else above + sp.Rational(share, 101)
            for symbol, share in zip(sorted(right.free_symbols, key=str), shares, strict=True)
        }
        given, wanted = (
            formula.subs({s: values[s.name] for s in formula.free_symbols}).evalf(20)
            for formula in (answer, right)
        )
        error = abs(given - wanted)  # a right formula may pass through complex numbers
        if not (error.is_Number and error.is_finite) or error > 1e-10 * abs(wanted):
            where = ", ".join(f"{name} = {value}" for name, value in values.items())
            return f"has the wrong value, for instance at {where}"
    return ""


def require_functions(right: Any, mistakes: Any) -> None:
    """Refuse a key that gives values where it should give the functions that compute them."""
    if not callable(right):
        raise TypeError(f"right must be a function, as in lambda: 0.75, not {checks.shown(right)}")
    if not isinstance(mistakes or {}, Mapping) or not all(map(callable, (mistakes or {}).values())):
        raise TypeError(
            f"mistakes must be a dict from messages to functions, not {checks.shown(mistakes)}"
        )


def judge_by(
    fault: Callable[[Any, Any], str], right: Callable[..., Any], mistakes: Mistakes | None
) -> Judge:
    """Judge by `fault(result, truth)`; but if the result is a usual mistake, say which."""
    require_functions(right, mistakes)

    def judge(result: Any, arguments: tuple) -> str:
        if not (found := fault(result, right(*arguments))):
            return ""
        for diagnosis, mistake in (mistakes or {}).items():
            if not fault(result, mistake(*arguments)):
                return diagnosis
        return found

    return judge


def close_to(
    right: Callable[..., Any],
    tolerance: float = 1e-4,
    floor: float = 0.0,
    mistakes: Mistakes | None = None,
) -> Judge:
    """Return the judge of a number, or of a list or a matrix of them.

    Parameters
    ----------
    right : callable
        Computes the answer, from a trial's arguments or else from the student's numbers.
    tolerance, floor : float
        Each number may be out by this share of itself, plus the floor.
    mistakes : dict, optional
        From the end of the sentence "the result ...", to a function that makes that mistake.

    Examples
    --------
    >>> judge = epi.marking.close_to(lambda R0: 1 - 1 / R0)
    >>> judge(0.75, (4,)), judge(0.25, (4,))
    ('', 'is wrong, or not accurate enough')
    """
    require_functions(right, mistakes)
    tolerance, floor = (
        float(checks.real(*x, 0)) for x in [("tolerance", tolerance), ("floor", floor)]
    )

    def truth(*arguments: Any) -> np.ndarray:
        # A key that gives NaN must raise, and not mark every answer wrong.
        return checks.floats("right", right(*arguments))

    return judge_by(partial(number_fault, tolerance=tolerance, floor=floor), truth, mistakes)


def equal_to(
    right: Callable[..., sp.Expr], above: int = 0, mistakes: Mistakes | None = None
) -> Judge:
    """Return the judge of a SymPy formula. It goes by values, so any equal form passes.

    Parameters
    ----------
    right, mistakes
        As for `close_to`, but they give formulas.
    above : int
        The symbols are tried between this and 1 more; those of integers, from 2 to 9.

    Examples
    --------
    >>> R0 = sp.Symbol("R0")
    >>> epi.marking.equal_to(lambda R0: 1 - 1 / R0)((R0 - 1) / R0, (R0,))
    ''
    """
    above = checks.whole("above", above)
    return judge_by(partial(formula_fault, above=above, revealing=False), right, mistakes)


def drawn_from(law: Callable[..., tuple]) -> Judge:
    """Return the judge of a simulation: a function of (..., runs, rng) that gives `runs` numbers.

    Parameters
    ----------
    law : callable
        From the other arguments to a pair: a few values, and the true cdf at each.

    Examples
    --------
    >>> import numpy as np
    >>> judge = epi.marking.drawn_from(lambda mean: ([mean], [1 - np.exp(-1)]))
    >>> rng = np.random.default_rng(1)
    >>> judge(rng.exponential(2, 1000), (2, 1000, rng))
    ''
    """

    def judge(result: Any, arguments: tuple) -> str:
        *model, runs, _ = arguments
        if isinstance(sample := as_numbers(result, (runs,)), str):
            return sample
        values, chances = law(*model)
        counts = (sample[:, None] <= values).sum(axis=0)
        # The count's exact tails, since in a rare event it is far from normal.
        count = stats.binom(runs, np.clip(chances, 0, 1))
        if min(count.cdf(counts).min(), count.sf(counts - 1).min()) > stats.norm.sf(
            STANDARD_ERRORS
        ):
            return ""
        return "is over five standard errors from the true law"

    return judge
