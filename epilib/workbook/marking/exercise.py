"""Comparing a student's answer with the right one, as mathematics and not as text."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from epilib.foundations import checks


@dataclass(frozen=True, repr=False)
class Verdict:
    """What a check found."""

    correct: bool
    message: str

    def __bool__(self) -> bool:
        return self.correct

    def __repr__(self) -> str:
        return self.message


_UNATTEMPTED = Verdict(False, "Not attempted yet: replace the ... with your answer.")


@dataclass(frozen=True)
class Exercise:
    """An exercise whose answer is a number, a formula or, if `inputs` are given, a function.

    `right` and each of the `mistakes` compute an answer: from nothing, or from one of `inputs`.
    A mistake is keyed by what to tell the student who makes it.
    """

    right: Callable[..., Any]
    hint: str
    mistakes: dict[str, Callable[..., Any]] = field(default_factory=dict)
    inputs: Sequence[tuple] = ()
    tolerance: float = 1e-3  # relative

    def mark(self, answer: Any) -> Verdict:
        """Judge `answer`. Nothing that the student's code does raises an error here."""
        if answer is ... or answer is None:
            return _UNATTEMPTED
        if not self.inputs:
            return self._judge(answer, (), "your answer")
        if not callable(answer):
            return self._wrong("the answer is a function: pass its name, without calling it.")
        for arguments in self.inputs:
            call = f"for the arguments ({', '.join(map(checks.shown, arguments))})"
            try:
                result = answer(*arguments)
            except Exception as error:
                return self._wrong(f"{call} your function raised {type(error).__name__}: {error}.")
            if result is ...:
                return _UNATTEMPTED
            if not (verdict := self._judge(result, arguments, f"{call} your result")):
                break
        return verdict

    def _judge(self, answer: Any, arguments: tuple, subject: str) -> Verdict:
        fault = self._fault(answer, self.right(*arguments))
        if not fault:
            return Verdict(True, "✓ Correct.")
        for diagnosis, mistake in self.mistakes.items():
            if not self._fault(answer, mistake(*arguments)):
                return self._wrong(diagnosis)
        return self._wrong(f"{subject} {fault}.")

    def _wrong(self, problem: str) -> Verdict:
        return Verdict(False, f"✗ Not yet: {problem}\nHint: {self.hint}")

    def _fault(self, answer: Any, right: Any) -> str:
        if answer is None:
            return "is None (is a return missing?)"
        if isinstance(right, sp.Expr) and right.free_symbols:
            return formula_fault(answer, right)
        return _number_fault(answer, right, self.tolerance)


def _number_fault(answer: Any, right: Any, tolerance: float) -> str:
    wanted = checks.floats("right", right)
    try:
        given = checks.floats("answer", answer)
    except (TypeError, ValueError):
        kind = "a list of numbers" if wanted.ndim else "a number"
        return f"should be {kind}, and is {checks.shown(answer)}"
    if given.shape != wanted.shape:
        kind = f"a list of {wanted.size} numbers" if wanted.ndim else "a single number"
        return f"should be {kind}, and is {checks.shown(answer)}"
    wrong = np.flatnonzero(~np.isclose(given, wanted, rtol=tolerance, atol=0))
    if not wrong.size:
        return ""
    first, truth = given.flat[wrong[0]], wanted.flat[wrong[0]]
    place = f" at position {wrong[0]}" if wanted.ndim else ""
    if abs(first - truth) < 0.02 * abs(truth):
        digits = math.ceil(-math.log10(tolerance)) + 1
        return f"is close{place}, but not close enough (if you rounded, keep {digits} digits)"
    return f"is too {'large' if first > truth else 'small'}{place}"


def formula_fault(answer: Any, right: sp.Expr, above: int = 0) -> str:
    """Say how a formula differs from `right`, where the symbols exceed `above` by less than 1."""
    # Symbols are matched by name, since the student's may carry other assumptions.
    names = sorted(symbol.name for symbol in right.free_symbols)
    if not isinstance(answer, sp.Expr):
        return f"should be a SymPy expression in {', '.join(names)}, and is {checks.shown(answer)}"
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
