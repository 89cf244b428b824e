"""Equilibria and their stability, by SymPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import sympy as sp

from epilib.dynamics.markup import latex
from epilib.dynamics.rest_points import State, conserved_totals, rest_points
from epilib.foundations.symbolic import within_budget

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
    stable : bool or SymPy condition
        When every small disturbance dies away, to first order. Disturbances that change a
        conserved total, or that move along a family, are left out.
    polynomial : sympy.PurePoly
        The characteristic polynomial of the Jacobian, for the disturbances that count.
    """

    state: dict[str, Any]
    feasible: Any
    stable: Any
    polynomial: sp.PurePoly

    @property
    def eigenvalues(self) -> list:
        """The roots of `polynomial`: numbers, rightmost first, or else formulas."""
        if not self.polynomial.free_symbols:
            parts = [(self.polynomial, 1)] * (self.polynomial.degree() > 0)
            if self.polynomial.domain.is_QQ or self.polynomial.domain.is_ZZ:
                parts = self.polynomial.sqf_list()[1]  # repeated roots would lose digits
            roots = [complex(z) for f, k in parts for z in f.nroots(20, maxsteps=500) * k]
            roots.sort(key=lambda z: (-z.real, -z.imag))
            return [z if z.imag else z.real for z in roots]
        roots = sp.roots(self.polynomial, multiple=True, cubics=False, quartics=False)
        if len(roots) < self.polynomial.degree():
            raise ValueError("these eigenvalues have no short formula; give numbers for parameters")
        return [sp.factor(root) for root in roots]

    def _verdicts(self) -> Iterator[tuple[str, Any]]:
        if self.feasible is not True:
            yield "feasible if ", self.feasible
        if isinstance(self.stable, bool):
            yield ("stable" if self.stable else "not stable"), None
        else:
            yield "stable if ", self.stable

    def __repr__(self) -> str:
        def write(size: Any) -> str:
            return f"{size:.6g}" if isinstance(size, float) else str(size)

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


def _verdict(conditions: Iterator[sp.Basic]) -> Any:
    verdict = sp.And(*conditions)
    return bool(verdict) if verdict in (sp.true, sp.false) else verdict


def equilibria(odes: Mapping[sp.Symbol, sp.Expr], start: State) -> list[Equilibrium]:
    """Return the equilibria that can be feasible, the emptiest first."""
    compartments, z = list(odes), sp.Dummy("z")
    jacobian = sp.Matrix(list(odes.values())).jacobian(compartments)
    conserved, found = len(conserved_totals(list(odes.values()), compartments)), []
    for state in rest_points(odes, start):
        feasible = _verdict(_compared_with_zero(sp.Ge, size) for size in state.values())
        if feasible is False:
            continue
        matrix = jacobian.applyfunc(sp.powsimp).xreplace(state).applyfunc(sp.factor)
        if matrix.has(sp.nan, sp.zoo):
            raise ValueError(f"the rates have no derivative at the equilibrium {state}")
        # Each conserved total, and each direction along a family, is an eigenvalue 0.
        neutral = conserved + sum(size == x for x, size in state.items())
        terms = [sp.factor(c) for c in matrix.charpoly(z).all_coeffs()]
        while neutral and len(terms) > 1 and terms[-1] == 0:
            terms, neutral = terms[:-1], neutral - 1
        polynomial = sp.PurePoly(terms, z)
        stable = _verdict(_compared_with_zero(sp.Gt, x) for x in _hurwitz(polynomial))
        sizes = {x.name: size for x, size in state.items()}
        found.append(Equilibrium(sizes, feasible, stable, polynomial))
    return sorted(found, key=lambda point: (-[*point.state.values()].count(0), str(point.state)))
