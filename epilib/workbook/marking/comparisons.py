"""Ways to compare a result with the truth.

A judge takes a result and the arguments that gave it, and returns what is wrong or "". It never
quotes a number, or says too large or too small: that would let a student home in on the answer.
"""

from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from scipy import stats

from epilib.foundations import checks
from epilib.workbook.marking.exercise import formula_fault

Judge = Callable[[Any, tuple], str]
Mistakes = Mapping[str, Callable[..., Any]]

STANDARD_ERRORS = 5.3  # a right simulation is further out than this once in ten million


def as_numbers(result: Any, shape: tuple[int, ...]) -> np.ndarray | str:
    """Return a result as an array of doubles, or else what is wrong with its form."""
    if isinstance(result, mpmath.matrix):
        result = result.tolist()
    elif hasattr(result, "toarray"):
        result = result.toarray()
    wanted = ["a single number", "a list of numbers", "a matrix of numbers"][len(shape)]
    try:
        array = checks.floats("result", result).squeeze()
    except (TypeError, ValueError) as error:
        if str(error).endswith("not NaN"):
            return "holds NaN"
        return f"should be {wanted}, and this {type(result).__name__} is not"
    if array.ndim != len(shape):
        return f"should be {wanted}"
    return array if array.shape == shape else "has the wrong number of entries"


def close_to(
    right: Callable[..., Any],
    tolerance: float = 1e-4,
    floor: float = 0.0,
    mistakes: Mistakes | None = None,
) -> Judge:
    """Judge numbers, each to a relative `tolerance` plus an absolute `floor`."""

    def judge(result: Any, arguments: tuple) -> str:
        wanted = checks.floats("right", right(*arguments))
        if isinstance(given := as_numbers(result, wanted.shape), str):
            return given
        if np.allclose(given, wanted, tolerance, floor):
            return ""
        for diagnosis, mistake in (mistakes or {}).items():
            if np.allclose(given, mistake(*arguments), tolerance, floor):
                return diagnosis
        if (given < -floor).any() and (wanted >= 0).all():
            return "is negative" + " in places" * bool(given.ndim)
        if given.ndim and np.allclose(given, wanted, 0, tolerance * abs(wanted).max()):
            return "is right in its largest entries, but not in its smallest"
        return "is wrong, or not accurate enough"

    return judge


def equal_to(
    right: Callable[..., sp.Expr], above: int = 0, mistakes: Mistakes | None = None
) -> Judge:
    """Judge a formula by its values, so that any equal form passes."""

    def judge(result: Any, symbols: tuple) -> str:
        if not (fault := formula_fault(result, right(*symbols), above)):
            return ""
        for diagnosis, mistake in (mistakes or {}).items():
            if not formula_fault(result, mistake(*symbols), above):
                return diagnosis
        return fault

    return judge


def drawn_from(law: Callable[..., tuple]) -> Judge:
    """Judge a function of (..., runs, rng), given `law(...)`: some values and the cdf at each."""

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
