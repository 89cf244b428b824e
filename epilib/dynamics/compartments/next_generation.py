"""R₀ by the next-generation matrix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from epilib.dynamics.compartments.definition import Flow
from epilib.dynamics.compartments.elimination import (
    State,
    rest_points,
    slopes_at,
    vanishing_factors,
)

_SAY_WHERE = "say where to take R₀, as in at={'S': 1000}"


class Infection(NamedTuple):
    """Which compartments hold infection, by number; and whether it can arise without them."""

    indices: list[int]
    is_imported: bool


def infection(
    named_flows: Mapping[str, Flow], compartments: Sequence[sp.Symbol], given: Sequence[sp.Symbol]
) -> Infection:
    """Find where infection is; from the rates, if the `given` compartments do not say."""
    flows, infected = named_flows.values(), set(given)
    if not infected:  # those without which others do not move, and the stages that lead to them
        pairs = [(f, x) for f in flows for x in compartments if x != f.source and f.rate.has(x)]
        infected = {x for flow, x in pairs if flow.rate.subs(x, 0) == 0}
        infected = infected or {x for f, x in pairs if f.source and not sp.denom(f.rate).has(x)}
        for _ in compartments:
            stages = (f for f in flows if f.target in infected and not f.rate.has(*infected))
            infected |= {f.source for f in stages if f.source and infected.isdisjoint([f.source])}
            infected -= {f.source for f in flows if f.rate.has(*infected - {f.source})}
    none = dict.fromkeys(infected, 0)
    imported = any(f.target in infected and f.rate.subs(none) != 0 for f in flows)
    return Infection([i for i, x in enumerate(compartments) if x in infected], imported)


def _before_the_outbreak(
    flows: Mapping[str, Flow], start: State, infected: Sequence[sp.Symbol]
) -> State:
    """Return `start`, with the infected put back in the first compartment that leads to theirs."""
    state = start | dict.fromkeys(infected, sp.S.Zero)
    for compartment in infected:
        trail = [compartment]
        for place in trail:
            sources = {f.source for f in flows.values() if f.target == place and place in infected}
            trail += sources - set(trail)
        for place in [x for x in start if x in trail and x not in infected][:1]:
            state[place] += start[compartment]
    return state


def _new_and_other(
    flows: Mapping[str, Flow], infected: Sequence[sp.Symbol]
) -> tuple[sp.Matrix, sp.Matrix]:
    """Return the rates of new infection, and of net loss otherwise, in each of `infected`."""
    new, losses = sp.zeros(len(infected), 1), sp.zeros(len(infected), 1)
    for name, (source, target, rate) in flows.items():
        if source in infected:
            losses[infected.index(source)] += rate
        if target in infected and source in infected:
            losses[infected.index(target)] -= rate
        elif target in infected:
            new[infected.index(target)] += rate
            if sp.simplify(rate.xreplace(dict.fromkeys(infected, sp.S.Zero))) not in (0, sp.nan):
                raise ValueError(
                    f"R₀ needs flow {name!r} to stop when nobody is infected. Set the rate of "
                    "imports to 0, and list every latent stage in `infected`"
                )
    return new, losses


def disease_free_state(
    odes: Mapping[sp.Symbol, sp.Expr],
    flows: Mapping[str, Flow],
    start: State,
    infected: Sequence[sp.Symbol],
) -> State:
    """Return the one equilibrium without infection that the population would settle to."""
    new, nobody = _new_and_other(flows, infected)[0], dict.fromkeys(infected, sp.S.Zero)
    healthy = {x: ode.xreplace(nobody) for x, ode in odes.items() if x not in infected}
    before = _before_the_outbreak(flows, start, infected)
    points = [point for point, _ in rest_points(healthy, before)] if healthy else [{}]
    points = [p for p in points if not any(size.is_negative for size in p.values())]
    points = [p for p in points if any(size != 0 for size in p.values())] or points
    if len(points) != 1 or any(size.has(*odes) for size in points[0].values()):
        count = "more than one" if points else "no"
        raise ValueError(f"the model has {count} disease-free equilibrium; {_SAY_WHERE}")
    state = points[0] | nobody
    early, late = (slopes_at(new, infected, place) for place in (before, state))
    if early and not early.is_zero_matrix and (late is None or late.is_zero_matrix):
        raise ValueError(f"nobody is susceptible at the disease-free equilibrium; {_SAY_WHERE}")
    return state


def next_generation_matrix(
    flows: Mapping[str, Flow], infected: Sequence[sp.Symbol], state: State
) -> sp.Matrix:
    """Return F V⁻¹ (van den Driessche and Watmough 2002). Flows into `infected` are new cases."""
    births, losses = (slopes_at(x, infected, state) for x in _new_and_other(flows, infected))
    if births is None or losses is None:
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
