"""R₀ by the next-generation matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from epilib.dynamics.definition import Flow
from epilib.dynamics.rest_points import State, rest_points, vanishing_factors


def _before_the_outbreak(
    flows: Sequence[Flow], start: State, infected: Sequence[sp.Symbol]
) -> State:
    """Return `start`, with each infected person back where infection would have taken them from."""
    healthy = {x: size for x, size in start.items() if x not in infected}
    for compartment in infected:
        trail = [compartment]
        for place in trail:
            if place in healthy:
                healthy[place] += start[compartment]
                break
            trail += [
                f.source for f in flows if f.target == place and f.source not in [*trail, None]
            ]
    return healthy


def disease_free_state(
    odes: Mapping[sp.Symbol, sp.Expr],
    flows: Sequence[Flow],
    start: State,
    infected: Sequence[sp.Symbol],
) -> State:
    """Return the one equilibrium without infection that the population would settle to."""
    nobody = dict.fromkeys(infected, sp.S.Zero)
    healthy = {x: ode.xreplace(nobody) for x, ode in odes.items() if x not in infected}
    points = rest_points(healthy, _before_the_outbreak(flows, start, infected)) if healthy else [{}]
    points = [p for p in points if not any(size.is_negative for size in p.values())]
    points = [p for p in points if any(size != 0 for size in p.values())] or points
    if len(points) != 1 or any(size.has(*odes) for size in points[0].values()):
        raise ValueError(
            f"the model has {'more than one' if points else 'no'} disease-free equilibrium; "
            "say where to linearise, as in at={'S': 1000}"
        )
    return points[0] | nobody


def next_generation_matrix(
    flows: Mapping[str, Flow], infected: Sequence[sp.Symbol], state: State
) -> sp.Matrix:
    """Return F V⁻¹ (van den Driessche and Watmough 2002). Flows into `infected` are new cases."""
    new, transfers = sp.zeros(len(infected), 1), sp.zeros(len(infected), 1)
    for name, (source, target, rate) in flows.items():
        if source in infected:
            transfers[infected.index(source)] += rate
        if target in infected and source in infected:
            transfers[infected.index(target)] -= rate
        elif target in infected:
            new[infected.index(target)] += rate
            if sp.simplify(rate.xreplace(state)) != 0:
                raise ValueError(f"R₀ needs flow {name!r} to stop when nobody is infected")
    births, losses = (
        column.jacobian(infected).applyfunc(sp.powsimp).xreplace(state).applyfunc(sp.factor)
        for column in (new, transfers)
    )
    if births.has(sp.nan, sp.zoo) or losses.has(sp.nan, sp.zoo):
        raise ValueError("R₀ needs rates with a finite slope where nobody is infected")
    if sp.factor(losses.det("berkowitz")) == 0:
        raise ValueError("R₀ is not finite: some of the infected never leave those compartments")
    return (births * losses.inv("LU")).applyfunc(sp.factor)


def spectral_radius(matrix: sp.Matrix) -> sp.Expr:
    """Return the largest eigenvalue of a non-negative matrix."""
    kept = [i for i in range(matrix.rows) if not matrix[i, :].is_zero_matrix]
    if not kept:
        return sp.S.Zero
    matrix, z, roots = matrix.extract(kept, kept), sp.Dummy("z"), []
    unit = next((entry for entry in matrix if entry != 0), sp.S.Zero)
    if (
        len(kept) > 2
        and unit != 0
        and not (shape := (matrix / unit).applyfunc(sp.cancel)).free_symbols
    ):
        return unit * abs(np.linalg.eigvals(np.array(shape, float))).max()  # a table of contacts
    for factor in vanishing_factors(matrix.charpoly().as_expr(z), [z]):
        polynomial = sp.Poly(factor, z)
        terms = [sp.factor(c / polynomial.LC()) for c in polynomial.all_coeffs()]
        if len(terms) == 2:
            roots.append(-terms[1])
        elif len(terms) == 3:
            roots.append(-terms[1] / 2 + sp.sqrt(sp.factor(terms[1] ** 2 / 4 - terms[2])))
        else:
            raise ValueError("this R₀ has no short formula; give numbers for the parameters")
    return sp.Max(*([r for r in roots if r != 0 and r.is_real is not False] or [0]))
