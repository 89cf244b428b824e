"""The built-in infectious periods. Each states its density; SymPy derives the rest.

For quadrature each states it again in doubles, in a form that does not cancel. So a result in
doubles never waits for SymPy to load.
"""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, Self

import numpy as np

from epilib.foundations import checks
from epilib.foundations.checks import Scalar
from epilib.foundations.interrupts import sp
from epilib.foundations.symbolic import any_in_sympy, dummy, exactly, like_inputs, symbols_in
from epilib.outbreaks.periods.period import Period
from epilib.outbreaks.periods.quadrature import Formula, Piece

_A, _B, _LOW = ("a", "positive"), ("b", "positive"), ("low", "nonnegative")
_EXPM1_SERIES = [1 / math.factorial(power) for power in range(12, 1, -1)]

_Nodes = tuple[np.ndarray, np.ndarray]


def _grown(start: float, z: np.ndarray, rate: float = 1.0) -> np.ndarray:
    """Return start × exp(z) / rate. Logarithms would cost digits, so they serve only far out."""
    far_out = np.exp(math.log(start) - math.log(rate) + z)
    return np.where(abs(z) < 600, start * np.exp(z) / rate, far_out)


@dataclass(frozen=True)
class _Family(Period):
    _symbols: ClassVar[tuple[tuple[str, str], ...]]  # a name and a sign for each field, in order

    def __post_init__(self) -> None:
        for field, (_, sign) in zip(dataclasses.fields(self), self._symbols, strict=True):
            value = checks.real(
                field.name,
                getattr(self, field.name),
                low=-math.inf if sign == "real" else 0,
                exclusive=sign == "positive",
                symbolic=True,
            )
            object.__setattr__(self, field.name, value)

    @classmethod
    def _dummies(cls) -> list[sp.Symbol]:
        return [dummy(*symbol) for symbol in cls._symbols]

    @classmethod
    @abc.abstractmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        """Return the density on `_range`."""

    @classmethod
    def _range(cls) -> Sequence[sp.Expr]:
        return sp.S.Zero, sp.oo

    def _bulk(self) -> tuple[float, float]:
        """Return roughly where the mass lies and how wide it is, in quadrature's variable u."""
        return 0.0, 1.0

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        """Return t and log(f(t) dt/du), where u lies z above the centre of `_bulk`."""
        raise NotImplementedError

    @classmethod
    def _integrate(cls, integrand: sp.Expr) -> sp.Expr:
        return sp.integrate(integrand, (dummy("t"), *cls._range()), conds="none")

    @classmethod
    @cache
    def _expectation(cls, function: sp.Expr, *known: tuple[sp.Symbol, int]) -> sp.Expr:
        """Derive E[function(D)] once, for all values of the parameters that are not `known`."""
        return sp.simplify(cls._integrate((function * cls._formula(dummy("t"))).subs(known)))

    @classmethod
    @cache
    def _variance(cls) -> sp.Expr:
        return sp.factor(cls._expectation(dummy("t") ** 2) - cls._expectation(dummy("t")) ** 2)

    @property
    def _parameters(self) -> tuple[Scalar, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def _values(self) -> dict[sp.Symbol, Scalar]:
        return dict(zip(self._dummies(), self._parameters, strict=True))

    def _density(self) -> sp.Expr:
        t, (low, high) = dummy("t"), self._range()
        if high == sp.oo:
            return self._formula(t)
        return sp.Piecewise((self._formula(t), (low <= t) & (high >= t)), (0, True))

    def _transform(self) -> sp.Expr | None:
        return self._expectation(sp.exp(-dummy("s") * dummy("t")))

    def _moments(self, order: int) -> Scalar:
        formula = self._expectation(dummy("t")) if order == 1 else self._variance()
        return like_inputs(self._filled(formula), *self._parameters)

    def _in_sympy(self) -> Formula:
        low, high = self._range()
        return Formula(self._formula(dummy("t")), low, high, tuple(self._values.items()))

    @cached_property
    def _pieces(self) -> list[Piece]:
        with contextlib.suppress(ValueError, ArithmeticError):
            centre, width = self._bulk()
            # Otherwise a double may not even say where the mass lies, and mpmath must look.
            located = width > 1e-13 * (1 + abs(centre))
            piece = Piece(self._in_sympy, (centre, width), self._in_doubles if located else None)
            if 0.5 < piece.rough_mass() < 2:
                return [piece]
        raise ValueError(
            f"{self} is too narrow, too wide or too far from 1 to integrate; take other units, or "
            "Constant for a period that hardly varies"
        )

    def _with(self, values: dict[sp.Symbol, Scalar]) -> Self:
        old = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return type(self)(**{k: v.subs(values) if symbols_in(v) else v for k, v in old.items()})

    def _latex(self) -> str:
        arguments = r",\ ".join(
            rf"\text{{{field.name}}} = {sp.latex(getattr(self, field.name))}"
            for field in dataclasses.fields(self)
        )
        return rf"D \sim \operatorname{{{type(self).__name__}}}\left({arguments}\right)"


@dataclass(frozen=True)
class Exponential(_Family):
    """A period that ends at a constant rate, however long it has lasted.

    Parameters
    ----------
    rate : positive number or symbol
        One over the mean.

    Examples
    --------
    >>> epi.Exponential(rate=sp.Symbol("gamma")).laplace(sp.Symbol("s"))
    gamma/(gamma + s)
    """

    rate: Scalar = 1
    _symbols = (_B,)

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        (rate,) = cls._dummies()
        return rate * sp.exp(-rate * t)

    def _bulk(self) -> tuple[float, float]:
        return -math.log(self.rate), 1.0

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        return _grown(1.0, z, float(self.rate)), z - np.exp(z)

    def _stages(self) -> tuple[int, float]:
        return 1, float(self.rate)

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_exponential(size) / float(self.rate)


@dataclass(frozen=True)
class Gamma(_Family):
    """A Gamma period: for a whole `shape`, that many exponential stages in a row.

    Parameters
    ----------
    shape, rate : positive numbers or symbols
        The mean is shape / rate.

    Examples
    --------
    >>> epi.Gamma(shape=2, rate=2).var()
    0.5
    """

    shape: Scalar = 2
    rate: Scalar = 2
    _symbols = (_A, _B)

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        shape, rate = cls._dummies()
        return rate**shape * t ** (shape - 1) * sp.exp(-rate * t) / sp.gamma(shape)

    def _bulk(self) -> tuple[float, float]:
        return math.log(self.shape) - math.log(self.rate), min(1.0, float(self.shape) ** -0.5)

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        a = float(self.shape)
        excess = np.where(abs(z) < 0.1, z * z * np.polyval(_EXPM1_SERIES, z), np.expm1(z) - z)
        if a < 1e3:
            at_mode = a * math.log(a) - a - math.lgamma(a)
        else:  # Stirling's series
            at_mode = math.log(a / math.tau) / 2 - 1 / (12 * a)
        return _grown(a, z, float(self.rate)), at_mode - a * excess

    def _stages(self) -> tuple[int, float] | None:
        shape = float(self.shape)
        return (int(shape), float(self.rate)) if shape.is_integer() else None

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_gamma(float(self.shape), size) / float(self.rate)


@dataclass(frozen=True)
class Constant(_Family):
    """A period that is the same for everyone.

    Parameters
    ----------
    length : non-negative number or symbol

    Examples
    --------
    >>> epi.Constant(length=3).laplace(sp.Symbol("s"))
    exp(-3*s)
    """

    length: Scalar = 1
    _symbols = (_LOW,)

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        return sp.DiracDelta(t - dummy(*_LOW))

    @classmethod
    def _integrate(cls, integrand: sp.Expr) -> sp.Expr:
        # Over the whole line, so that a length of 0 keeps all of its mass.
        z = dummy("z", "real")
        return sp.integrate(integrand.subs(dummy("t"), z), (z, -sp.oo, sp.oo))

    @cached_property
    def _pieces(self) -> list[Piece]:
        return []

    def _laplace_in_doubles(self, s: float) -> tuple[float, float]:
        return math.exp(-s * float(self.length)), -math.expm1(-s * float(self.length))

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return np.full(size, float(self.length))


@dataclass(frozen=True)
class Uniform(_Family):
    """A period equally likely to have any length in a range.

    Parameters
    ----------
    low, high : numbers or symbols
        The ends of the range, 0 ≤ low < high.

    Examples
    --------
    >>> epi.Uniform(low=0, high=sp.Symbol("b")).var()
    b**2/12
    """

    low: Scalar = 0
    high: Scalar = 2
    _symbols = (_LOW, _B)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not any_in_sympy(self.low, self.high) and float(self.low) < float(self.high):
            return
        if (exactly(self.high) - exactly(self.low)).is_nonpositive:
            raise ValueError(f"high must be above low={self.low}, not {self.high}")

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        low, high = cls._dummies()
        return 1 / (high - low)

    @classmethod
    def _range(cls) -> Sequence[sp.Expr]:
        return cls._dummies()

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        low, high = float(self.low), float(self.high)
        return low + (high - low) / (1 + np.exp(-z)), -abs(z) - 2 * np.log1p(np.exp(-abs(z)))

    @classmethod
    def _integrate(cls, integrand: sp.Expr) -> sp.Expr:
        # Taking the constant out stops SymPy from making a special case of low = high.
        constant, rest = integrand.as_independent(dummy("t"))
        return constant * super()._integrate(rest)

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(float(self.low), float(self.high), size)


@dataclass(frozen=True)
class LogNormal(_Family):
    """A period whose logarithm is normal. Its transform has no closed form.

    Parameters
    ----------
    mu, sigma : numbers or symbols
        The mean and the (positive) standard deviation of log D.

    Examples
    --------
    >>> round(epi.LogNormal(mu=0, sigma=0.5).laplace(1), 6)
    0.369874
    """

    mu: Scalar = 0
    sigma: Scalar = 0.5
    _symbols = (("mu", "real"), _A)

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        mu, sigma = cls._dummies()
        return sp.exp(-((sp.log(t) - mu) ** 2) / (2 * sigma**2)) / (t * sigma * sp.sqrt(2 * sp.pi))

    @classmethod
    def _integrate(cls, integrand: sp.Expr) -> sp.Expr:
        z, (mu, sigma) = dummy("z", "real"), cls._dummies()
        time = sp.exp(mu + sigma * z)
        changed = sp.simplify(integrand.subs(dummy("t"), time) * time.diff(z))
        return sp.integrate(changed, (z, -sp.oo, sp.oo))

    def _transform(self) -> None:
        return None

    def _bulk(self) -> tuple[float, float]:
        return float(self.mu), min(1.0, float(self.sigma))

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        mu, sigma = float(self.mu), float(self.sigma)
        return np.exp(mu + z), -((z / sigma) ** 2) / 2 - math.log(sigma * math.sqrt(math.tau))

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(float(self.mu), float(self.sigma), size)


@dataclass(frozen=True)
class Weibull(_Family):
    """A period with P(D > t) = exp(-(t / scale)^shape).

    Its transform has a closed form for shapes 1 and 2.

    Parameters
    ----------
    shape, scale : positive numbers or symbols

    Examples
    --------
    >>> epi.Weibull(shape=sp.Symbol("k"), scale=1).mean()
    gamma(1 + 1/k)
    """

    shape: Scalar = 2
    scale: Scalar = 1
    _symbols = (_A, _B)

    @classmethod
    def _formula(cls, t: sp.Symbol) -> sp.Expr:
        shape, scale = cls._dummies()
        return shape / scale * (t / scale) ** (shape - 1) * sp.exp(-((t / scale) ** shape))

    def _transform(self) -> sp.Expr | None:
        shape = exactly(self.shape)
        if shape not in (1, 2):
            return None
        return self._expectation(sp.exp(-dummy("s") * dummy("t")), (dummy(*_A), shape))

    def _bulk(self) -> tuple[float, float]:
        return math.log(self.scale), min(1.0, 1 / float(self.shape))

    def _in_doubles(self, z: np.ndarray) -> _Nodes:
        shape = float(self.shape)
        return _grown(float(self.scale), z), math.log(shape) + shape * z - np.exp(shape * z)

    def _draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return float(self.scale) * rng.weibull(float(self.shape), size)
