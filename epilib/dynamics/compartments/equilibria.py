"""Equilibria and their stability, by SymPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import sympy as sp

from epilib.dynamics.compartments.elimination import (
    DIGITS,
    State,
    conserved_totals,
    rest_points,
    slopes_at,
)
from epilib.foundations.symbolic import latex, within_budget

Result = TypeVar("Result")


@dataclass(frozen=True, repr=False)
class Equilibrium:
    """A state that the ODEs do not leave; `CompartmentModel.equilibria` returns a list of them.

    Attributes
    ----------
    state : dict
        The size of each compartment, by name. In a family of equilibria some sizes stay symbols.
    feasible : bool or SymPy condition
        When no compartment is negative.
    stable : bool, SymPy condition or None
        When every small disturbance dies away, to first order. Disturbances that change a
        conserved total, or that move along a family, are left out. None if the first order cannot
        decide: the rightmost eigenvalue has real part 0, or a rate has no finite derivative; and
        None if the formulas are too long for SymPy.
    polynomial : sympy.PurePoly or None
        The characteristic polynomial of the Jacobian, for the disturbances that count.
    """

    state: dict[str, Any]
    feasible: Any
    stable: Any
    polynomial: sp.PurePoly | None

    @property
    def eigenvalues(self) -> list:
        """The roots of `polynomial`: numbers, rightmost first, or else formulas."""
        if self.polynomial is None:
            raise ValueError(
                "the eigenvalues are unknown: a rate has no finite derivative here, or SymPy needs "
                "numbers for the parameters"
            )
        if not self.polynomial.free_symbols:
            return _numerical_roots(self.polynomial)
        roots = sp.roots(self.polynomial, multiple=True, cubics=False, quartics=False)
        if len(roots) < self.polynomial.degree():
            raise ValueError("these eigenvalues have no short formula; give numbers for parameters")
        return [sp.factor(root) for root in roots]

    def _verdicts(self) -> Iterator[tuple[str, Any]]:
        if self.feasible is not True:
            yield "feasible if ", self.feasible
        if self.stable is None or isinstance(self.stable, bool):
            yield (
                {True: "stable", False: "unstable", None: "stability undecided"}[self.stable],
                None,
            )
        else:
            yield "stable if ", self.stable

    def __repr__(self) -> str:
        def write(size: Any) -> str:
            return f"{size:.6g}" if isinstance(size, float | sp.Float) else str(size)

        sizes = ", ".join(f"{name} = {write(size)}" for name, size in self.state.items())
        verdicts = (words + ("" if x is None else str(x)) for words, x in self._verdicts())
        return f"Equilibrium({'; '.join([sizes, *verdicts])})"

    def _repr_latex_(self) -> str:
        sizes = r",\quad ".join(
            f"{latex(sp.Symbol(name))} = {latex(sp.N(x, 6) if isinstance(x, float) else x)}"
            for name, x in self.state.items()
        )
        verdicts = r";\quad ".join(
            rf"\text{{{words}}}" + ("" if x is None else latex(x)) for words, x in self._verdicts()
        )
        return rf"$\displaystyle \begin{{aligned}} &{sizes} \\ &{verdicts} \end{{aligned}}$"


def _numerical_roots(polynomial: sp.PurePoly) -> list:
    parts = [(polynomial, 1)] * (polynomial.degree() > 0)
    if polynomial.domain.is_QQ or polynomial.domain.is_ZZ:
        parts = polynomial.sqf_list()[1]  # repeated roots would lose digits
    roots = [complex(z) for factor, k in parts for z in factor.nroots(20, maxsteps=500) * k]
    return [z if z.imag else z.real for z in sorted(roots, key=lambda z: (-z.real, -z.imag))]


def in_time(task: str, derive: Callable[[], Result], advice: str) -> Result:
    """Return a derivation's result or raise its ValueError; give up if it takes too long."""

    def attempt() -> tuple[Any, ValueError | None]:
        try:
            return derive(), None
        except ValueError as error:
            return None, error

    if (outcome := within_budget(attempt, patience=10)) is None:
        raise ValueError(f"SymPy cannot find {task} of this model; {advice}")
    if outcome[1]:
        raise outcome[1]
    return outcome[0]


def _sign_of(formula: sp.Expr) -> sp.Expr:
    """Return a short formula of the same sign, without the factors that are surely positive."""
    if formula.is_number:
        return formula
    kept = sp.S.One
    for factor in sp.Mul.make_args(sp.factor(formula)):
        base, power = factor.as_base_exp()
        if not factor.is_positive:
            kept *= -1 if factor.is_negative else base if power.is_odd else factor
    return kept


def _compared_with_zero(relation: type, formula: sp.Expr) -> sp.Basic:
    """Return a condition such as β − γ > 0 in the form β > γ."""
    short = _sign_of(formula)
    if short.is_number:
        value = short.evalf(30, chop=1e-200)
        return relation(value, 0) if value.is_real else sp.false
    if short.is_real is False or (verdict := relation(short, 0)) in (sp.true, sp.false):
        return sp.false if short.is_real is False else verdict
    terms = sp.Add.make_args(sp.expand(short))
    losses = -sp.Add(*(term for term in terms if term.could_extract_minus_sign()))
    return relation(sp.expand(short + losses), losses) if len(terms) < 12 else verdict


def _hurwitz(polynomial: sp.PurePoly) -> Iterator[sp.Expr]:
    """Yield what must be positive for all roots to lie to the left (Liénard and Chipart)."""
    parts = polynomial.factor_list()[1] if polynomial.free_symbols else [(polynomial, 1)]
    for factor, _ in parts:
        a = [c / factor.LC() for c in factor.all_coeffs()]
        yield from a[1:]
        degree = len(a) - 1
        padded = dict(enumerate(a))
        matrix = sp.Matrix(degree, degree, lambda i, j, a=padded: a.get(2 * j - i + 1, 0))
        yield from (matrix[:k, :k].det("berkowitz") for k in range(degree - 1, 1, -2))


def _verdict(conditions: Iterable[sp.Basic]) -> Any:
    verdict = sp.And(*conditions)
    return bool(verdict) if verdict in (sp.true, sp.false) else verdict


def _characteristic(matrix: sp.Matrix, neutral: int) -> sp.PurePoly:
    """Return the characteristic polynomial without up to `neutral` of its roots at 0."""
    terms = [sp.factor(term) for term in matrix.charpoly().all_coeffs()]
    size = max((abs(x) for x in matrix if x.is_number), default=0)

    def vanishes(term: sp.Expr, degree: int) -> bool:
        return term == 0 or bool(term.is_number and abs(term) < size**degree / 10 ** (DIGITS - 10))

    while neutral and len(terms) > 1 and vanishes(terms[-1], len(terms) - 1):
        terms, neutral = terms[:-1], neutral - 1
    return sp.PurePoly(terms, sp.Dummy("z"))


def _shortened(size: sp.Expr) -> sp.Expr:
    """Show the long fractions that stand for roots as the decimals that they are."""
    return size.xreplace({x: x.evalf(20) for x in size.atoms(sp.Rational) if x.q > 10**40})


def _stability(odes: Mapping[sp.Symbol, sp.Expr], state: State) -> tuple[Any, sp.PurePoly] | None:
    """Return when a state is stable, and its polynomial; None if there is no finite Jacobian."""
    if (matrix := slopes_at(sp.Matrix(list(odes.values())), list(odes), state)) is None:
        return None
    # Each conserved total, and each direction along a family, is an eigenvalue 0.
    neutral = len(conserved_totals(odes)) + sum(size == x for x, size in state.items())
    polynomial = _characteristic(matrix, neutral)
    stable = _verdict(_compared_with_zero(sp.Gt, x) for x in _hurwitz(polynomial))
    if stable is False and not polynomial.free_symbols:
        rightmost = _numerical_roots(polynomial)[0]
        stable = None if rightmost.real <= 1e-18 * abs(rightmost) else False
    return stable, polynomial


def equilibria(odes: Mapping[sp.Symbol, sp.Expr], start: State) -> list[Equilibrium]:
    """Return the equilibria that can be feasible, the emptiest first."""
    found = []
    for state, holds in rest_points(odes, start):
        feasible = _verdict([holds, *(_compared_with_zero(sp.Ge, x) for x in state.values())])
        if feasible is not False:
            sizes = {x.name: _shortened(size) for x, size in state.items()}
            stability = within_budget(partial(_stability, odes, state), patience=3)
            found.append(Equilibrium(sizes, feasible, *(stability or (None, None))))
    return sorted(found, key=lambda point: (-[*point.state.values()].count(0), str(point.state)))
