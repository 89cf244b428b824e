"""The standard stochastic SIR epidemic."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from epilib.foundations import checks
from epilib.foundations.checks import Scalar, Seed
from epilib.foundations.interrupts import mp, sp
from epilib.foundations.symbolic import any_in_sympy, exactly, like_inputs, require_numbers, to_mpf
from epilib.outbreaks.binomial_mixtures import TruncatedPmf
from epilib.outbreaks.final_size import asymptotics, ball, in_doubles, sellke
from epilib.outbreaks.periods.families import Constant, Exponential
from epilib.outbreaks.periods.period import Period, checked_period
from epilib.probability.distribution import Distribution

_LARGEST_IN_DIGITS = 2_000
_LARGEST_BY_QUADRATURE = 300
_LARGEST_SYSTEM = 500
_MOST_DRAWS = 2e10
_LARGER = "major_outbreak_size() and small_outbreak_pmf() serve any population"


@dataclass(frozen=True, kw_only=True)
class StandardSIR:
    """An outbreak in a closed, evenly mixing population (Andersson and Britton 2000, chapter 2).

    While infectious, each infective meets each given susceptible at rate
    ``contact_rate / susceptibles``. Infectious periods are independent.

    Parameters
    ----------
    susceptibles : int
        n, the number susceptible at the start.
    infectives : int, default 1
        m, the number infective at the start.
    contact_rate : non-negative number or symbol
        β.
    period : Period, default Exponential()
        The law of the infectious period.

    Examples
    --------
    >>> model = epi.StandardSIR(susceptibles=200, contact_rate=2, period=epi.Constant())
    >>> round(model.final_size().mean(), 3)
    126.259
    """

    susceptibles: int
    infectives: int = 1
    contact_rate: Scalar
    period: Period = Exponential()  # noqa: RUF009 - periods are immutable

    def __post_init__(self) -> None:
        for name in ("susceptibles", "infectives"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name)))
        rate = checks.real("contact_rate", self.contact_rate, 0, symbolic=True)
        object.__setattr__(self, "contact_rate", rate)
        checked_period("period", self.period)

    @property
    def _parameters(self) -> tuple[Scalar, ...]:
        return self.contact_rate, *self.period._parameters

    @property
    def _nobody_is_infected(self) -> bool:
        lengths = [self.period.length] if isinstance(self.period, Constant) else []
        factors: list[Scalar] = [self.susceptibles, self.infectives, self.contact_rate, *lengths]
        return any(x.is_zero if any_in_sympy(x) else x == 0 for x in factors)

    def final_size(self, *, digits: int | None = None, exact: bool = False) -> Distribution:
        """Return the law of Z, the number of susceptibles ever infected.

        By default it is computed in doubles, with no subtraction. Up to 2,000 susceptibles every
        probability above 1e-250 is right to 1e-10, relative; from there to the limit of 1,000,000
        a total mass of at most 1e-15 is dropped, and reported as ``dropped_mass``.

        Parameters
        ----------
        digits : int, optional
            Solve Ball's equations in mpmath, with this many digits of every entry confirmed.
        exact : bool
            Solve them in SymPy, for small populations. Parameters may then be symbols.

        Notes
        -----
        With `digits` or `exact`, a float is read as the decimal that it prints as: 0.1 is 1/10.

        Examples
        --------
        >>> model = epi.StandardSIR(susceptibles=2, contact_rate=sp.Symbol("lambda"))
        >>> model.final_size(exact=True).pmf(0)
        1/(lambda + 1)
        """
        digits = checks.arithmetic(digits, exact)
        if exact:
            return Distribution(self._exactly(), name="final size")
        require_numbers("final_size()", *self._parameters, advice="; exact=True takes symbols")
        if digits is not None:
            return Distribution(self._to_digits(digits), name="final size", digits=digits)
        law, dropped = in_doubles.with_negligible_loss(self._in_doubles, self.susceptibles)
        return Distribution(law, name="final size", dropped_mass=dropped)

    def _in_doubles(self, floor: float) -> TruncatedPmf:
        n = checks.whole("susceptibles", self.susceptibles, high=in_doubles.LARGEST, advice=_LARGER)
        if self._nobody_is_infected:
            return TruncatedPmf(np.eye(1, n + 1)[0])
        return in_doubles.final_size(
            self.period, n, self.infectives, float(self.contact_rate), floor
        )

    def _to_digits(self, digits: int) -> list[mp.mpf]:
        n = self._many_digit_population()
        if self._nobody_is_infected:
            return [mp.mpf(k == 0) for k in range(n + 1)]
        infection = self.period._laplace_in_doubles(float(self.contact_rate) / n)[1]
        return ball.solve_to_digits(self._escapes_in_mpmath, n, self.infectives, infection, digits)

    def _many_digit_population(self) -> int:
        closed_form = self.period._transform() is not None
        return checks.whole(
            "in many digits and with this period, susceptibles",
            self.susceptibles,
            high=_LARGEST_IN_DIGITS if closed_form else _LARGEST_BY_QUADRATURE,
            advice="final_size() in doubles goes much further",
        )

    def _exactly(self) -> list[sp.Expr]:
        advice = "Use digits=50, or doubles"
        n = checks.whole("with exact=True, susceptibles", self.susceptibles, 0, 100, advice)
        if self._nobody_is_infected:
            return [sp.Integer(k == 0) for k in range(n + 1)]
        if self.period._transform() is None:
            raise ValueError(
                f"exact=True needs a closed-form transform; {self.period} has none. {advice}"
            )
        return ball.solve_exactly(self._escapes_in_sympy(n + 1), self.infectives)

    def _escapes_in_sympy(self, count: int) -> list[sp.Expr]:
        n = self.susceptibles
        rate = exactly(self.contact_rate) / max(n, 1)
        return [self.period.laplace(rate * (n - row)) for row in range(count)]

    def _escapes_in_mpmath(self) -> list[mp.mpf]:
        n, bits = self.susceptibles, mp.mp.prec
        with mp.workprec(bits + 32):
            values = self.period._laplace_on_grid(to_mpf(self.contact_rate) / max(n, 1), n + 1)
        return [+value for value in reversed(values)]

    def ball_system(self, *, bits: int | None = None, rows: int | None = None) -> tuple[Any, Any]:
        """Return the matrix A and the column b of Ball's equations, A P = b.

        Parameters
        ----------
        bits : int, optional
            Give mpmath matrices computed at this precision (53 is a double), not SymPy ones.
        rows : int, optional
            Keep only the first equations, which fix the first probabilities. At most 501.

        Examples
        --------
        >>> epi.StandardSIR(susceptibles=2, contact_rate=2).ball_system()[0]
        Matrix([
        [3, 0, 0],
        [4, 4, 0],
        [1, 1, 1]])
        """
        n = self.susceptibles
        count = checks.whole(
            "rows", n + 1 if rows is None else rows, 1, min(n, _LARGEST_SYSTEM) + 1
        )
        if bits is None:
            matrix, column = ball.system(self._escapes_in_sympy(count), n, self.infectives)
            return sp.Matrix(matrix), sp.Matrix(column)
        with self._at_precision("ball_system(bits=...)", bits):
            matrix, column = ball.system(self._escapes_in_mpmath()[:count], n, self.infectives)
            return mp.matrix(matrix), mp.matrix([mp.mpf(entry) for entry in column])

    def solve_ball(self, *, bits: int = 53) -> np.ndarray:
        """Solve Ball's equations at a fixed precision, and check nothing.

        This is for studying rounding errors: with too few bits the mpmath numbers it returns are
        not probabilities. `final_size` is the call that is always right.

        Examples
        --------
        >>> model = epi.StandardSIR(susceptibles=100, contact_rate=0.5)
        >>> bool(min(model.solve_ball(bits=53)) < 0), bool(min(model.solve_ball(bits=400)) < 0)
        (True, False)
        """
        with self._at_precision("solve_ball()", bits):
            return np.array(ball.solve(self._escapes_in_mpmath(), self.infectives))

    def _at_precision(self, task: str, bits: int) -> Any:
        require_numbers(task, *self._parameters)
        self._many_digit_population()
        return mp.workprec(checks.whole("bits", bits, 2, 20_000))

    def reproduction_number(self) -> Scalar:
        """Return R₀ = β E[D], the mean number of contacts that one infective makes.

        Examples
        --------
        >>> model = epi.StandardSIR(susceptibles=9, contact_rate=3, period=epi.Constant(2))
        >>> model.reproduction_number()
        6.0
        """
        return like_inputs(self._scaled_moment(1), *self._parameters)

    def _scaled_moment(self, order: int) -> sp.Expr:
        """Return the mean or the variance of βD."""
        rate, moment = exactly(self.contact_rate), self.period._moments(order)
        return sp.S.Zero if rate.is_zero else rate**order * exactly(moment)

    def major_outbreak_probability(self) -> float:
        """Return the chance that the approximating branching process never dies out.

        Examples
        --------
        >>> model = epi.StandardSIR(susceptibles=1000, contact_rate=4)
        >>> round(model.major_outbreak_probability(), 9)
        0.75
        """
        require_numbers("major_outbreak_probability()", *self._parameters)
        if self.infectives == 0 or self._scaled_moment(1) <= 1:
            return 0.0
        return asymptotics.chance_of_major_outbreak(
            self.period, float(self.contact_rate), self.infectives
        )

    def small_outbreak_pmf(self, k: Any) -> Any:
        """Return the limit of P(Z = k) as the population grows, for k up to 2,000.

        These probabilities sum to one minus `major_outbreak_probability`.

        Examples
        --------
        >>> epi.StandardSIR(susceptibles=1000, contact_rate=1).small_outbreak_pmf([0, 1, 2])
        array([0.5   , 0.125 , 0.0625])
        """
        require_numbers("small_outbreak_pmf()", *self._parameters)
        sizes = checks.floats("k", k)
        index = np.array([checks.whole("k", size, high=2_000) for size in sizes.flat], int)
        law = asymptotics.total_progeny(
            self.period, float(self.contact_rate), self.infectives, int(index.max(initial=0))
        )
        return law[index].reshape(sizes.shape) if sizes.ndim else float(law[index[0]])

    def attack_rate(self, *, many_infectives: bool = False) -> Scalar:
        """Return τ, the share of susceptibles whom a major outbreak infects, by Lambert's W.

        It solves 1 - τ = exp(-R₀(τ + μ)), and is 0 if μ = 0 and R₀ ≤ 1.

        Parameters
        ----------
        many_infectives : bool
            Take μ = m/n, for a start large enough to matter. By default μ = 0.

        Examples
        --------
        >>> round(epi.StandardSIR(susceptibles=1000, contact_rate=2).attack_rate(), 6)
        0.796812
        """
        values = self._limit_values(many_infectives)
        r0, seeds = values.values()
        if r0 == sp.oo or (seeds == 0 and (r0 - 1).is_nonpositive) or r0 == 0:
            return like_inputs(sp.Integer(r0 == sp.oo), *self._parameters)
        share = asymptotics.attack_rate().xreplace(values)
        return like_inputs(share, *self._parameters)

    def _limit_values(self, many_infectives: bool) -> dict[sp.Symbol, sp.Expr]:
        counted = self.infectives if checks.flag("many_infectives", many_infectives) else 0
        seeds = sp.Rational(counted, max(self.susceptibles, 1))
        r0, mu, _ = asymptotics.symbols()
        return {r0: self._scaled_moment(1), mu: seeds}

    def major_outbreak_size(self, *, many_infectives: bool = False) -> Any:
        """Return the Gaussian limit of Z in a major outbreak, as a frozen ``scipy.stats.norm``.

        Parameters
        ----------
        many_infectives : bool
            As for `attack_rate`.

        Examples
        --------
        >>> major = epi.StandardSIR(susceptibles=1000, contact_rate=2).major_outbreak_size()
        >>> print(f"{major.mean():.1f} ± {major.std():.1f}")
        796.8 ± 28.9
        """
        from scipy import stats

        require_numbers("major_outbreak_size()", *self._parameters)
        share = float(self.attack_rate(many_infectives=many_infectives))
        if share == 0 or self._nobody_is_infected:
            raise ValueError(
                f"{self} has no major outbreak: that needs susceptibles, infectives and R₀ above 1 "
                "(or many_infectives=True)"
            )
        r0, _, spread = asymptotics.symbols()
        values = self._limit_values(many_infectives) | {spread: self._scaled_moment(2)}
        if sp.oo in values.values():
            raise ValueError(
                f"the Gaussian limit needs a period of finite variance, not {self.period}"
            )
        n = self.susceptibles
        deviation = 0.0  # to every digit, when hardly anyone can escape
        if values[r0] < 700:
            deviation = like_inputs(
                sp.sqrt(n * asymptotics.variance_per_susceptible().xreplace(values))
            )
        return stats.norm(n * share, max(deviation, math.ulp(n)))

    def simulate_final_sizes(self, *, runs: int, rng: Seed = None) -> np.ndarray:
        """Return the final sizes of `runs` independent outbreaks, by Sellke's construction.

        Examples
        --------
        >>> model = epi.StandardSIR(susceptibles=50, contact_rate=2)
        >>> model.simulate_final_sizes(runs=5, rng=1).shape
        (5,)
        """
        people = self._simulated_population("simulate_final_sizes()", 10**7)
        most = min(10**8, int(_MOST_DRAWS / max(people, 1)))
        runs = checks.whole("runs", runs, high=most, advice="final_size() gives the law itself")
        rng = checks.generator(rng)
        if self._nobody_is_infected:
            return np.zeros(runs, np.int64)
        n, m = self.susceptibles, self.infectives
        return sellke.final_sizes(self.period, n, m, float(self.contact_rate), runs, rng)

    def sellke(self, *, rng: Seed = None) -> sellke.Outbreak:
        """Return one outbreak with its thresholds, periods and infection pressure over time.

        Examples
        --------
        >>> outbreak = epi.StandardSIR(susceptibles=10, contact_rate=2).sellke(rng=1)
        >>> list(outbreak.path.columns)
        ['susceptibles', 'infectives', 'pressure']
        """
        self._simulated_population("sellke()", 500_000)
        n, m = self.susceptibles, self.infectives
        return sellke.outbreak(self.period, n, m, float(self.contact_rate), checks.generator(rng))

    def _simulated_population(self, task: str, most: int) -> int:
        require_numbers(task, *self._parameters)
        people = self.susceptibles + self.infectives
        return checks.whole(f"for {task}, susceptibles + infectives", people, 0, most, _LARGER)

    def _repr_latex_(self) -> str:
        rate = sp.latex(self.contact_rate)
        return (
            r"$\displaystyle \begin{aligned}"
            r"&\text{infection at rate } \frac{\beta}{n} S I, \text{ recovery after a time } D \\"
            rf"&S(0) = n = {self.susceptibles}, \quad I(0) = m = {self.infectives}, \quad "
            + (r"" if rate == r"\beta" else rf"\beta = {rate}, \quad ")
            + rf"{self.period._latex()} \end{{aligned}}$"
        )
