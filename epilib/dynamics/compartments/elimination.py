"""Solving for the states at which a set of ODEs is at rest: all of them, or an error."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

State = dict[sp.Symbol, sp.Expr]

DIGITS = 60  # of a root that has no short formula; it is kept as a fraction
_ADVICE = "let solve() run until it settles"


def conserved_totals(odes: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Matrix]:
    """Return the weights of each sum of compartments that never changes."""
    rows: dict[sp.Expr, list] = {sp.S.One: [0] * len(odes)}
    for i, ode in enumerate(odes.values()):
        for term in sp.Add.make_args(sp.expand(ode, deep=False).expand(denom=False)):
            weight, shape = sp.factor_terms(term).as_independent(*odes, as_Add=False)
            rows.setdefault(shape, [0] * len(odes))[i] += weight
    return sp.Matrix(list(rows.values())).nullspace(simplify=sp.cancel)


def vanishing_factors(equation: sp.Expr, unknowns: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Return the expressions of which one must vanish for `equation` to."""
    factors = (f.as_base_exp() for f in sp.Mul.make_args(sp.factor(equation)))
    return [b for b, power in factors if b.has(*unknowns) and not power.is_negative]


def _hardness(factor: sp.Expr, unknowns: Sequence[sp.Symbol]) -> tuple[bool, int, int]:
    present = [x for x in unknowns if factor.has(x)]
    linear = any(not factor.diff(x).has(x) for x in present)
    polynomial = factor.as_poly(*present)
    return not linear, polynomial.total_degree() if polynomial else 1000, len(present)


def _roots(polynomial: sp.Poly) -> list[sp.Expr]:
    if polynomial.degree() == 2:
        return [root for root in sp.roots(polynomial) if root.is_real is not False]
    if len(polynomial.free_symbols) > 1:
        raise ValueError("these equilibria have no short formula; give numbers for the parameters")
    exact = sp.Poly([sp.Rational(c.evalf(2 * DIGITS)) for c in polynomial.all_coeffs()], sp.Dummy())
    spans = (polynomial if polynomial.domain.is_Numerical else exact).intervals(
        eps=sp.Rational(1, 10**DIGITS), inf=0, fast=True
    )
    return [sp.Rational(low.evalf(DIGITS)) for (low, _), _ in spans]


def _nonlinear(
    factor: sp.Expr, others: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], reduced: bool
) -> Iterator[State]:
    """Go on where no unknown can be isolated. `sympy.solve` would silently miss roots here."""
    if not all(equation.is_polynomial(*unknowns) for equation in [factor, *others]):
        raise ValueError(
            "the equilibria can all be found only if the rates are algebraic in the compartments, "
            f"with numbers for exponents; {_ADVICE}"
        )
    present = [x for x in unknowns if factor.has(x)]
    if len(present) > 1:
        if reduced:
            raise ValueError(f"SymPy cannot separate the equations of the equilibria; {_ADVICE}")
        yield from _branches(sp.groebner([factor, *others], *unknowns).exprs, unknowns, True)
        return
    (unknown,) = present
    # Taking remainders first keeps what should cancel from depending on a root's last digit.
    remainders = [sp.rem(equation, factor, unknown) for equation in others]
    for root in _roots(sp.Poly(factor, unknown)):
        for rest in _branches([e.subs(unknown, root) for e in remainders], unknowns):
            yield rest | {unknown: root}


def _branches(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], reduced: bool = False
) -> Iterator[State]:
    """Solve by factoring and elimination, which keeps whole families of solutions."""
    equations = [e for e in (sp.factor(sp.numer(sp.together(e))) for e in equations) if e != 0]
    if not equations:
        yield {}
        return
    options = [vanishing_factors(equation, unknowns) for equation in equations]
    ranks = [max((_hardness(f, unknowns) for f in factors), default=()) for factors in options]
    simplest = ranks.index(min(ranks))
    others = [*equations[:simplest], *equations[simplest + 1 :]]
    for factor in options[simplest]:
        linear = [x for x in reversed(unknowns) if factor.has(x) and not factor.diff(x).has(x)]
        if not linear:
            yield from _nonlinear(factor, others, unknowns, reduced)
            continue
        unknown = min(linear, key=lambda x: factor.diff(x).has(*unknowns))
        slope, offset = factor.diff(unknown), factor.subs(unknown, 0)
        if slope.has(*unknowns):  # dividing by the slope will assume that it is not 0
            yield from _branches([slope, offset, *others], unknowns)
        for rest in _branches([e.subs(unknown, -offset / slope) for e in others], unknowns):
            yield rest | {unknown: sp.factor((-offset / slope).subs(rest))}


def _solutions(equations: sp.Tuple, unknowns: Sequence[sp.Symbol]) -> Iterator[State]:
    """Yield solutions, with x = uᵠ wherever fractional powers of x are then whole ones of u."""
    orders = {
        x: math.lcm(
            *(p.exp.q for p in equations.atoms(sp.Pow) if p.base == x and p.exp.is_Rational)
        )
        for x in unknowns
    }
    if max(orders.values()) > 100:
        raise ValueError(f"equilibria need exponents of two decimals at most; {_ADVICE}")
    positive = {x: sp.Dummy(positive=True) for x, order in orders.items() if order > 1}
    whole = equations.xreplace({x: u ** orders[x] for x, u in positive.items()})
    solutions = _branches(whole.xreplace({u: x for x, u in positive.items()}), unknowns)
    for solution in sorted(solutions, key=len):
        if not any(solution.get(x, x).is_negative for x in positive):
            free = {x: x ** sp.Rational(1, orders[x]) for x in positive}
            yield {x: solution.get(x, x).xreplace(free) ** orders[x] for x in unknowns}


def _cases(slopes: sp.Tuple, unknowns: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Tuple, sp.Basic]]:
    """Yield each smooth form of the slopes, with the condition under which it applies."""
    for kink in (sp.Min, sp.Max, sp.Heaviside):
        slopes = slopes.replace(
            lambda e, kink=kink: isinstance(e, kink) and e.has(*unknowns),
            lambda e: e.rewrite(sp.Piecewise),
        )
    slopes = slopes.replace(sp.Abs, lambda e: sp.Piecewise((e, e >= 0), (-e, True)))
    tests = sorted((r for r in slopes.atoms(sp.Rel) if r.has(*unknowns)), key=str)
    for truths in itertools.product([sp.true, sp.false], repeat=len(tests)):
        outcomes = dict(zip(tests, truths, strict=True))
        yield slopes.xreplace(outcomes), sp.And(*(r if x else ~r for r, x in outcomes.items()))


def rest_points(odes: Mapping[sp.Symbol, sp.Expr], start: State) -> list[tuple[State, sp.Basic]]:
    """Return the states at rest that share the conserved totals of `start`.

    Each comes with the condition that it lies on its own side of every kink or jump.
    """
    # A compartment declared positive could not be solved to 0.
    free = {x: sp.Dummy(f"x{i:04}") for i, x in enumerate(odes)}
    unknowns, back = list(free.values()), {dummy: x for x, dummy in free.items()}
    gaps = sp.Matrix([free[x] - start[x] for x in odes])
    totals = [weights.dot(gaps) for weights in conserved_totals(odes)]
    found: list[tuple[State, sp.Basic]] = []
    for slopes, condition in _cases(sp.Tuple(*odes.values()).xreplace(free), unknowns):
        for point in _solutions(sp.Tuple(*slopes, *totals), unknowns):
            values = [*point.values(), *slopes.xreplace(point)]
            if any(sp.together(value).has(sp.nan, sp.zoo) for value in values):
                continue
            seen = any(
                all(sp.cancel(size.xreplace(point) - point[x]) == 0 for x, size in family.items())
                for family, where in found
                if where.xreplace(point) in (sp.true, condition.xreplace(point))
            )
            if not seen and (holds := condition.xreplace(point)) != sp.false:
                found.append((point, holds))
    return [
        ({back[x]: size.xreplace(back) for x, size in point.items()}, holds.xreplace(back))
        for point, holds in found
    ]


def slopes_at(column: sp.Matrix, variables: Sequence[sp.Symbol], state: State) -> sp.Matrix | None:
    """Return a Jacobian, taken from the side of positive sizes; None if it is not finite."""
    positive = {x: sp.Dummy(positive=True) for x in state}
    matrix = column.xreplace(positive).jacobian([positive[x] for x in variables])
    matrix = matrix.applyfunc(sp.powsimp).replace(sp.DiracDelta, lambda *_: 0)
    matrix = matrix.xreplace({positive[x]: size for x, size in state.items()}).applyfunc(sp.factor)
    unknown_power = any(power.base == 0 for power in matrix.atoms(sp.Pow))
    return None if unknown_power or matrix.has(sp.nan, sp.zoo) else matrix
