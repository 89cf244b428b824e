"""What every infectious period can do."""

from __future__ import annotations

import abc
import functools
from collections.abc import Mapping
from typing import Any, Self

import mpmath as mp
import numpy as np
import sympy as sp

from epilib.foundations import checks
from epilib.foundations.checks import Scalar, Seed
from epilib.foundations.precision import confirmed
from epilib.foundations.symbolic import compiled, exactly, require_numbers, symbols_in, to_mpf
from epilib.outbreaks.periods import quadrature

# The variables of every period's formulas; dummies, so that no user's symbol can clash.
TIME = sp.Dummy("t", positive=True)
RATE = sp.Dummy("s", positive=True)

_MOST_SAMPLES = 10**8


class Period(abc.ABC):
    """The law of the infectious period I.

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
        from epilib.outbreaks.periods.user_periods import DensityPeriod

        return DensityPeriod(expr, t)

    @staticmethod
    def from_laplace(expr: sp.Expr, s: sp.Symbol) -> Period:
        """Make a period from its Laplace transform E[exp(-s I)].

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
        from epilib.outbreaks.periods.user_periods import LaplacePeriod

        return LaplacePeriod(expr, s)

    @property
    @abc.abstractmethod
    def _values(self) -> dict[sp.Symbol, Scalar]:
        """The parameters of the formulas below, with their values."""

    @abc.abstractmethod
    def _density(self) -> sp.Expr:
        """Return the density in TIME and the parameters."""

    @abc.abstractmethod
    def _transform(self) -> sp.Expr | None:
        """Return the transform in RATE and the parameters, if it has a closed form."""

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
        return symbols_in(*self._values.values())

    def _filled(
        self, formula: sp.Expr, variables: dict[sp.Symbol, Scalar] | None = None
    ) -> sp.Expr:
        values = self._values | (variables or {})
        return formula.subs({k: exactly(v) for k, v in values.items()}, simultaneous=True)

    def density(self, t: Any) -> Any:
        """Return the density at t > 0: a formula for a symbol, floats for a number or an array."""
        if isinstance(t, sp.Basic) or self.free_symbols:
            t = checks.real("t", t, 0, exclusive=True, symbolic=True)
            return self._filled(self._density(), {TIME: t})
        times = checks.floats("t", t)
        if not self._pieces:
            raise ValueError(f"{self} has no density that is a function")
        values = [float(self.density(sp.Float(time))) for time in times.flat]
        return np.reshape(values, times.shape) if times.ndim else values[0]

    def mean(self) -> Scalar:
        """Return E[I]."""
        return self._moments(1)

    def var(self) -> Scalar:
        """Return the variance of I."""
        return self._moments(2)

    def laplace(self, s: Any) -> Any:
        """Return E[exp(-s I)] for s ≥ 0.

        A SymPy argument gives a formula, which is an unevaluated integral if there is no closed
        form. An mpmath number gives one at the current precision; numbers and arrays give floats.
        """
        if isinstance(s, sp.Basic) or self.free_symbols:
            s = exactly(checks.real("s", s, 0, symbolic=True))
            if s.is_zero:
                return sp.S.One
            if (transform := self._transform()) is not None:
                return self._filled(transform, {RATE: s})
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

    def _laplace_in_mpmath(self, s: mp.mpf) -> mp.mpf:
        evaluate = compiled(self._transform(), (RATE, *self._values), "mpmath")
        values = list(map(to_mpf, self._values.values()))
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
        require_numbers("sample", *self._values.values())
        return self._draw((checks.whole("size", size, high=_MOST_SAMPLES),), checks.generator(rng))

    @abc.abstractmethod
    def _latex(self) -> str:
        """Return a statement of the law of I."""

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex()}$"
