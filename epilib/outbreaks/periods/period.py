"""What every infectious period can do, and the two kinds that users bring."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from epilib.foundations import checks
from epilib.foundations.checks import Scalar, Seed
from epilib.foundations.interrupts import mp, sp
from epilib.foundations.precision import confirmed
from epilib.foundations.symbolic import (
    any_in_sympy,
    compiled,
    dummy,
    exactly,
    require_numbers,
    symbols_in,
    to_mpf,
    within_budget,
)
from epilib.outbreaks.binomial_mixtures import pmf_by_differences
from epilib.outbreaks.periods import quadrature

_MOST_SAMPLES = 10**8
_TRIAL_VALUES = (Fraction(3, 7), Fraction(17, 7), Fraction(3), Fraction(-3, 7))
_TOLERANCE = 1e-9  # on the total probability


class Period(abc.ABC):
    """The law of the infectious period D.

    Use a built-in family, `Period.from_density` or `Period.from_laplace`. SymPy in gives SymPy
    out; plain numbers give floats.

    Examples
    --------
    >>> s = sp.Symbol("s")
    >>> epi.Gamma(shape=2, rate=2).laplace(s)
    4/(s + 2)**2
    >>> epi.Gamma(shape=2, rate=2).laplace(2)
    0.25
    """

    @staticmethod
    def from_density(expr: sp.Expr, t: sp.Symbol) -> Period:
        """Make a period from its density on t > 0.

        Parameters
        ----------
        expr : sympy.Expr
            The density; use ``sympy.Piecewise`` for a bounded range. Other symbols are
            taken as positive in formulas.
        t : sympy.Symbol
            Its variable.

        Examples
        --------
        >>> t = sp.Symbol("t")
        >>> epi.Period.from_density(sp.Piecewise((t / 2, t < 2), (0, True)), t).mean()
        4/3
        """
        return DensityPeriod(expr, t)

    @staticmethod
    def from_laplace(expr: sp.Expr, s: sp.Symbol) -> Period:
        """Make a period from its Laplace transform E[exp(-s D)].

        Parameters
        ----------
        expr : sympy.Expr
            The transform. It may hold other symbols.
        s : sympy.Symbol
            Its variable.

        Examples
        --------
        >>> s = sp.Symbol("s")
        >>> epi.Period.from_laplace(sp.exp(-s) / (1 + s), s).mean()
        2
        """
        return LaplacePeriod(expr, s)

    @property
    @abc.abstractmethod
    def _values(self) -> dict[sp.Symbol, Scalar]:
        """The parameters of the formulas below, with their values."""

    @property
    def _parameters(self) -> tuple[Scalar, ...]:
        """Those values alone."""
        return tuple(self._values.values())

    @abc.abstractmethod
    def _density(self) -> sp.Expr:
        """Return the density in dummy("t") and the parameters."""

    @abc.abstractmethod
    def _transform(self) -> sp.Expr | None:
        """Return the transform in dummy("s") and the parameters, if it has a closed form."""

    @abc.abstractmethod
    def _moments(self, order: int) -> Scalar:
        """Return the mean (order 1) or the variance (order 2)."""

    @abc.abstractmethod
    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return independent periods."""

    @abc.abstractmethod
    def _with(self, values: dict[sp.Symbol, Scalar]) -> Self:
        """Return the period with checked values put for its symbols."""

    def subs(self, values: Mapping[sp.Symbol, Scalar]) -> Self:
        """Return the period with values put for its symbols."""
        try:
            pairs = dict(values).items()
        except (TypeError, ValueError):
            raise TypeError(
                f"values must be a dict from symbols to numbers, not {checks.shown(values)}"
            ) from None
        # SymPy's own `subs` would evaluate a string.
        return self._with({k: checks.real(str(k), v, symbolic=True) for k, v in pairs})

    @functools.cached_property
    def _pieces(self) -> list[quadrature.Piece]:
        """The density, ready for quadrature; empty for a period that has none."""
        return []

    def _stages(self) -> tuple[int, float] | None:
        """Return the number and the rate of exponential stages, if the period is made of them."""
        return None

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The symbols that still lack a value."""
        return symbols_in(*self._parameters)

    def _filled(
        self, formula: sp.Expr, variables: dict[sp.Symbol, Scalar] | None = None
    ) -> sp.Expr:
        values = self._values | (variables or {})
        return formula.subs({k: exactly(v) for k, v in values.items()}, simultaneous=True)

    def density(self, t: Any) -> Any:
        """Return the density at t > 0: a formula for a symbol, floats for a number or an array."""
        if any_in_sympy(t) or self.free_symbols:
            t = checks.real("t", t, 0, exclusive=True, symbolic=True)
            return self._filled(self._density(), {dummy("t"): t})
        times = checks.floats("t", t)
        if not self._pieces:
            raise ValueError(f"{self} has no density that is a function")
        values = [float(self.density(sp.Float(time))) for time in times.flat]
        return np.reshape(values, times.shape) if times.ndim else values[0]

    def mean(self) -> Scalar:
        """Return E[D]."""
        return self._moments(1)

    def var(self) -> Scalar:
        """Return the variance of D."""
        return self._moments(2)

    def laplace(self, s: Any) -> Any:
        """Return E[exp(-s D)] for s ≥ 0.

        A SymPy argument gives a formula, which is an unevaluated integral if there is no closed
        form. An mpmath number gives one at the current precision; numbers and arrays give floats.
        """
        if any_in_sympy(s) or self.free_symbols:
            s = exactly(checks.real("s", s, 0, symbolic=True))
            if s.is_zero:
                return sp.S.One
            if (transform := self._transform()) is not None:
                return self._filled(transform, {dummy("s"): s})
            t = sp.Dummy("t", positive=True)
            return sp.Integral(sp.exp(-s * t) * self.density(t), (t, 0, sp.oo))
        if isinstance(s, mp.mpf):
            checks.real("s", s, 0)
            return +confirmed(lambda: self._laplace_on_grid(s, 2), mp.mp.prec + 8)[1]
        rates = checks.floats("s", s)
        values = [self._laplace_in_doubles(checks.real("s", rate, 0))[0] for rate in rates.flat]
        return np.reshape(values, rates.shape) if rates.ndim else values[0]

    def _laplace_in_doubles(self, s: float) -> tuple[float, float]:
        """Return the transform and one minus it, each to full relative accuracy."""
        if s == 0:
            return 1.0, 0.0
        if self._pieces:

            def weighted_sum(t: np.ndarray, weights: np.ndarray) -> np.ndarray:
                with np.errstate(over="ignore"):
                    return np.array([np.exp(-s * t) @ weights, -np.expm1(-s * t) @ weights])

            parts = quadrature.expectation(self._pieces, weighted_sum)
            escape, infection = parts / parts.sum()
        else:

            def both() -> list[mp.mpf]:
                value = self._laplace_in_mpmath(to_mpf(s))
                return [value, 1 - value]

            escape, infection = confirmed(both, 56)
        return float(escape), float(infection)

    def _infection_with_slope(self, s: float) -> tuple[float, float]:
        """Return one minus the transform at s > 0, and its derivative E[D exp(-s D)]."""
        if not self._pieces:
            with mp.workprec(256 + 2 * max(0, -math.frexp(s)[1])):
                here, step = mp.mpf(s), mp.ldexp(s, -80)
                escape, beyond = map(self._laplace_in_mpmath, (here, here + step))
                return float(1 - escape), float((escape - beyond) / step)

        @np.errstate(over="ignore")
        def weighted_sum(t: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.array([-np.expm1(-s * t), t * np.exp(-s * t), np.ones(len(t))]) @ weights

        infection, slope, mass = quadrature.expectation(self._pieces, weighted_sum)
        return infection / mass, slope / mass

    def _laplace_in_mpmath(self, s: mp.mpf) -> mp.mpf:
        evaluate = compiled(self._transform(), (dummy("s"), *self._values), "mpmath")
        values = list(map(to_mpf, self._parameters))
        try:
            return mp.re(evaluate(s, *values)) if s else mp.mpf(1)
        except ZeroDivisionError:  # 0/0 at a removable singularity: step just off it
            bits = mp.mp.prec
            with mp.workprec(6 * bits):
                return mp.re(evaluate(s + mp.ldexp(s, -bits), *values))

    def _laplace_on_grid(self, step: mp.mpf, count: int) -> list[mp.mpf]:
        """Return the transform at 0, step, 2 step, ..., at the current precision."""
        if self._transform() is None:
            return quadrature.laplace_on_grid(self._pieces, step, count)
        return [self._laplace_in_mpmath(step * i) for i in range(count)]

    def sample(self, size: int, rng: Seed = None) -> np.ndarray:
        """Return `size` independent periods."""
        require_numbers("sample", *self._parameters)
        return self._draw((checks.whole("size", size, high=_MOST_SAMPLES),), checks.generator(rng))

    @abc.abstractmethod
    def _latex(self) -> str:
        """Return a statement of the law of D."""

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex()}$"


def checked_period(name: str, value: object) -> Period:
    """Return `value`, checked to be a period."""
    if not isinstance(value, Period):
        raise TypeError(
            f"{name} must be a Period, such as Exponential(), not {checks.shown(value)}"
        )
    return value


@dataclass(frozen=True, repr=False)
class _UserPeriod(Period):
    expr: sp.Expr
    variable: sp.Symbol

    def __post_init__(self) -> None:
        if not isinstance(self.expr, sp.Expr):
            raise TypeError(f"expr must be a SymPy expression, not {checks.shown(self.expr)}")
        if not isinstance(self.variable, sp.Symbol):
            raise TypeError(
                f"the variable must be a SymPy symbol, not {checks.shown(self.variable)}"
            )
        if self.expr.atoms(sp.core.function.AppliedUndef) or not self.expr.has(self.variable):
            raise ValueError(
                f"expr must be an explicit formula in {self.variable} (the very same symbol, "
                f"with the same assumptions), not {self.expr}"
            )
        expr = self.expr.xreplace({x: _as_meant(x) for x in self.expr.atoms(sp.Float)})
        # A Piecewise that says nothing of some times means 0 there.
        expr = expr.replace(sp.Piecewise, lambda *parts: sp.Piecewise(*parts, (0, True)))
        object.__setattr__(self, "expr", expr)
        if self.free_symbols:
            self._check_some_member()
        else:
            self._check()

    @abc.abstractmethod
    def _check(self) -> None:
        """Raise ValueError unless this is a probability law."""

    def _check_some_member(self) -> None:
        """Accept a family if it is a law at some trial values; `subs` checks the real ones."""
        symbols = sorted(self.free_symbols, key=str)
        trials = list(map(exactly, _TRIAL_VALUES))
        allowed = [[v for v in trials if sp.check_assumptions(v, s)] for s in symbols]
        problem = "no trial values meet their assumptions"
        for values in itertools.islice(itertools.product(*allowed), 12):
            try:
                self.subs(dict(zip(symbols, values, strict=True)))
                return
            except ValueError as error:
                problem = str(error)
        raise ValueError(f"{problem} (tried with several values of {symbols})")

    @property
    def _values(self) -> dict[sp.Symbol, Scalar]:
        return {symbol: symbol for symbol in self.expr.free_symbols - {self.variable}}

    def _with(self, values: dict[sp.Symbol, Scalar]) -> Self:
        numbers = {symbol: exactly(value) for symbol, value in values.items()}
        return type(self)(self.expr.subs(numbers), self.variable)

    def _moments(self, order: int) -> sp.Expr:
        mean = self._raw_moment(1)
        if order == 1 or mean == sp.oo:
            return mean
        variance = self._raw_moment(2) - mean**2
        return variance.evalf(12) if variance.has(sp.Float) else variance

    def _raw_moment(self, order: int) -> sp.Expr:
        if order not in self._known_moments:
            self._known_moments[order] = self._derive_moment(order)
        return self._known_moments[order]

    @cached_property
    def _known_moments(self) -> dict[int, sp.Expr]:
        return {}

    @abc.abstractmethod
    def _derive_moment(self, order: int) -> sp.Expr:
        """Return E[D^order]."""


class DensityPeriod(_UserPeriod):
    """A period given by its density."""

    def _density(self) -> sp.Expr:
        return self.expr.subs(self.variable, dummy("t"))

    @cached_property
    def _pieces(self) -> list[quadrature.Piece]:
        parts = quadrature.smooth_pieces(self._density(), dummy("t"))
        return [quadrature.Piece(functools.partial(quadrature.Formula, *part)) for part in parts]

    def _check(self) -> None:
        if self.expr.has(sp.DiracDelta):
            raise ValueError("expr has a point mass; give its transform to Period.from_laplace")
        try:
            total = sum(piece.mass for piece in self._pieces)
        except (ArithmeticError, NameError, TypeError) as error:
            raise ValueError(f"expr cannot be evaluated as a density: {error}") from error
        if not abs(total - 1) < _TOLERANCE:
            raise ValueError(f"expr is not a density: it integrates to {total:.10g}, not 1")

    def _integral(self, function: sp.Expr) -> sp.Expr | None:
        """Return E[function(D)] in closed form, if SymPy finds one in reasonable time."""
        # Without a sign SymPy cannot tell that an integral converges.
        signed = {s: sp.Dummy(positive=True) for s in self.free_symbols if s.is_positive is None}
        density = self._density().xreplace(signed)

        def derive() -> sp.Expr:
            parts = [(density, 0, sp.oo)]
            if not self.free_symbols:
                parts = quadrature.smooth_pieces(density, dummy("t"))
            integral, mass = (
                sum(sp.integrate(f * part, (dummy("t"), low, high)) for part, low, high in parts)
                for f in (function, 1)
            )
            # A mass that is off by a rounding error would swamp the smallest probabilities.
            return sp.simplify(integral / mass).xreplace({v: k for k, v in signed.items()})

        result = within_budget(derive)
        unusable = (sp.Integral, sp.meijerg, sp.exp_polar, sp.nan, sp.zoo)
        return None if result is None or result.has(*unusable) else result

    @cached_property
    def _closed_form(self) -> sp.Expr | None:
        formula = self._integral(sp.exp(-dummy("s") * dummy("t")))
        if formula is None or self.free_symbols:
            return formula
        # SymPy's integrals are now and then wrong, or right on one branch only.
        for s in (sp.Rational(3, 13), sp.Rational(47, 11)):
            if not _agree(formula.subs(dummy("s"), s), self._laplace_in_doubles(float(s))[0]):
                return None
        return formula

    def _transform(self) -> sp.Expr | None:
        return self._closed_form

    def _derive_moment(self, order: int) -> sp.Expr:
        formula = self._integral(dummy("t") ** order)
        if self.free_symbols:
            if formula is None:
                require_numbers("with no closed form, this moment", *self.free_symbols)
            return formula
        number = sum(piece.moment(order) for piece in self._pieces)
        if formula is not None and (math.isinf(number) or _agree(formula, number)):
            return formula
        return sp.Float(number, 14)

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return quadrature.sample(self._pieces, size, rng)

    def _latex(self) -> str:
        return rf"f_I({sp.latex(self.variable)}) = {sp.latex(self.expr)}"

    def __repr__(self) -> str:
        return f"Period.from_density({self.expr}, {self.variable})"


class LaplacePeriod(_UserPeriod):
    """A period given by its Laplace transform."""

    def _transform(self) -> sp.Expr:
        return self._normalised

    @cached_property
    def _normalised(self) -> sp.Expr:
        """The transform, with any rounding error in its total divided out."""
        formula = self.expr.subs(self.variable, dummy("s"))
        if self.free_symbols:
            return formula
        total = formula.subs(dummy("s"), 0)
        if not total.is_finite:
            total = within_budget(lambda: sp.limit(formula, dummy("s"), 0))
        if total is None or not total.is_comparable:
            near = formula.evalf(50, {dummy("s"): sp.Rational(1, 10**200)}, 1000)
            total = sp.S.One if abs(near - 1) < 1e-45 else None
        if total is None or not abs(total - 1) < _TOLERANCE:
            raise ValueError("its limit at 0 is not 1")
        return formula / total

    def _density(self) -> sp.Expr:
        raise ValueError(f"{self} has no density to show; Period.from_density takes one")

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        raise ValueError(f"{self} cannot be sampled from its transform; use Period.from_density")

    def _check(self) -> None:
        """Test Bernstein's conditions: 1 at the origin, and completely monotone."""
        try:
            for step in map(mp.mpf, 8.0 ** np.arange(-5, 4)):
                if not all(self._is_positive_at(step * i) for i in (1, 48)):
                    raise ValueError("it is not positive")
                pmf_by_differences(lambda i: self._laplace_in_mpmath(step * i), 48, 1e-30, 48)  # noqa: B023
        except (ArithmeticError, NameError, TypeError, ValueError) as error:
            reason = str(error).rpartition(": ")[2]
            raise ValueError(
                f"expr is not the Laplace transform of a probability law: {reason}"
            ) from None

    def _is_positive_at(self, s: mp.mpf) -> bool:
        value = self._transform().evalf(15, {dummy("s"): exactly(s) * sp.Rational(1000, 997)}, 5000)
        return bool(sp.re(value) > 1e10 * abs(sp.im(value)))

    def _derive_moment(self, order: int) -> sp.Expr:
        s = dummy("s")
        slope = (-1) ** order * self._transform().diff(s, order)
        moment = within_budget(lambda: sp.limit(slope, s, 0))
        if moment is not None and not moment.has(sp.Limit, sp.nan):
            return moment
        require_numbers("with no closed form, this moment", *self.free_symbols)
        near, nearer = (slope.evalf(20, {s: sp.Rational(1, 10**k)}, 2000) for k in (60, 120))
        return sp.Float(nearer, 14) if _agree(nearer, float(near)) else sp.oo

    def _latex(self) -> str:
        return (
            rf"\mathrm{{E}}\left[e^{{-{sp.latex(self.variable)} D}}\right] = {sp.latex(self.expr)}"
        )

    def __repr__(self) -> str:
        return f"Period.from_laplace({self.expr}, {self.variable})"


def _as_meant(number: sp.Float) -> sp.Expr:
    """Undo the rounding of a coefficient that Python has worked out, such as 1/3 or 0.7**3."""
    given = exactly(number)
    simple = given.limit_denominator(10**6)
    return simple if number._prec <= 53 and abs(simple - given) < 1e-15 * abs(given) else given


def _agree(formula: sp.Expr, number: float) -> bool:
    value = formula.evalf(20, chop=True)
    return bool(value.is_Number) and math.isclose(value, number, rel_tol=1e-9)
