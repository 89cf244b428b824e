"""Solving for the states at which a set of ODEs is at rest."""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

State = dict[sp.Symbol, sp.Expr]


def conserved_totals(odes: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> list[sp.Matrix]:
    """Return the weights of each sum of compartments that never changes."""
    rows: dict[sp.Expr, list] = {sp.S.One: [0] * len(odes)}
    for i, ode in enumerate(odes):
        for term in sp.Add.make_args(sp.expand(ode, deep=False).expand(denom=False)):
            weight, shape = sp.factor_terms(term).as_independent(*unknowns, as_Add=False)
            rows.setdefault(shape, [0] * len(odes))[i] += weight
    return sp.Matrix(list(rows.values())).nullspace(simplify=sp.cancel)


def vanishing_factors(equation: sp.Expr, unknowns: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Return the expressions of which one must vanish for `equation` to."""
    factors = (f.as_base_exp() for f in sp.Mul.make_args(sp.factor(equation)))
    return [b for b, power in factors if b.has(*unknowns) and not power.is_negative]


def _branches(equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> Iterator[State]:
    """Solve by factoring and elimination. `sympy.solve` can miss whole families of solutions."""
    equations = [e for e in (sp.factor(sp.numer(sp.together(e))) for e in equations) if e != 0]
    if not equations:
        yield {}
        return
    options = [vanishing_factors(equation, unknowns) for equation in equations]
    simplest = min(range(len(options)), key=lambda i: max(map(_hardness, options[i]), default=0))
    others = [*equations[:simplest], *equations[simplest + 1 :]]
    for factor in options[simplest]:
        present = [x for x in reversed(unknowns) if factor.has(x)]
        unknown = min(present, key=lambda x: (factor.diff(x).has(x), factor.diff(x).has(*unknowns)))
        slope = factor.diff(unknown)
        if slope.has(unknown):
            roots = sp.solve(factor, unknown)
        else:
            roots = [-factor.subs(unknown, 0) / slope]
            if slope.has(*unknowns):  # dividing by the slope assumed that it is not 0
                yield from _branches([slope, factor.subs(unknown, 0), *others], unknowns)
        for root in roots:
            for rest in _branches([e.subs(unknown, root) for e in others], unknowns):
                yield rest | {unknown: sp.factor(root.subs(rest))}


def _hardness(factor: sp.Expr) -> int:
    """Rank an equation by its degree in the unknowns, which are the dummies, and then by size."""
    unknowns = sorted(factor.atoms(sp.Dummy), key=str)
    polynomial = factor.as_poly(*unknowns)
    return 100 * (polynomial.total_degree() if polynomial else 10) + len(unknowns)


def rest_points(odes: Mapping[sp.Symbol, sp.Expr], start: State) -> list[State]:
    """Return the states at rest that share the conserved totals of `start`."""
    # A compartment declared positive could not be solved to 0.
    free = {x: sp.Dummy(f"x{i:04}") for i, x in enumerate(odes)}
    unknowns, slopes = list(free.values()), [ode.xreplace(free) for ode in odes.values()]
    gaps = sp.Matrix([free[x] - start[x] for x in odes])
    totals = [weights.dot(gaps) for weights in conserved_totals(slopes, unknowns)]
    found: list[State] = []
    for solution in sorted(_branches([*slopes, *totals], unknowns), key=len):
        point = {x: solution.get(x, x) for x in unknowns}
        values = [*point.values(), *(slope.xreplace(point) for slope in slopes)]
        if any(sp.together(value).has(sp.nan, sp.zoo) for value in values):
            continue
        if not any(
            all(sp.cancel(size.xreplace(point) - point[x]) == 0 for x, size in family.items())
            for family in found
        ):
            found.append(point)
    back = {dummy: x for x, dummy in free.items()}
    return [{back[x]: size.xreplace(back) for x, size in point.items()} for point in found]
