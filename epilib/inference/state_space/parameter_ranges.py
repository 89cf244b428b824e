"""What each parameter of a model is: positive, a share, a phase, a time or free.

That is read from the model's formulas, so that a search does not depend on the size of its start.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.solvers import codegen
from epilib.dynamics.solvers.schedule import Schedule
from epilib.inference.estimation.transforms import SHARE, Scale, phase


class Role(NamedTuple):
    """How a parameter enters a model's formulas.

    Attributes
    ----------
    constraints : tuple
        (a, b) for each a + b × the parameter that a rate or a starting size needs to be positive.
    cycle : SymPy expression or None
        If it is a phase, the length of its cycle.
    time : bool
        Whether it is subtracted from, or compared with, the time.
    amplitude_of : tuple
        The waves that it multiplies.
    """

    constraints: tuple[tuple[sp.Expr, sp.Expr], ...]
    cycle: sp.Expr | None
    time: bool
    amplitude_of: tuple[sp.Expr, ...]


def _formulas(model: CompartmentModel) -> list[sp.Expr]:
    return [*(flow.rate for flow in model.flows.values()), *model.initial.values()]


def names_in_rates(model: CompartmentModel) -> set[str]:
    """Return the names of the symbols on which some rate, or its noise, depends."""
    formulas = sp.Tuple(*(flow.rate for flow in model.flows.values()), *model.noise.values())
    return {x.name for x in formulas.free_symbols}


def waves(formula: sp.Basic) -> dict[sp.Expr, sp.Expr]:
    """Return the sines, cosines and remainders, each with its argument counted in cycles."""
    turns = {wave: wave.args[0] / (2 * sp.pi) for wave in formula.atoms(sp.sin, sp.cos)}
    return turns | {wave: wave.args[0] / wave.args[1] for wave in formula.atoms(sp.Mod)}


def _signed_factors(formula: sp.Expr, time: sp.Symbol | None) -> list[sp.Expr]:
    """Return the factors whose sign passes to the formula."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(sp.factor_terms(formula)))
    factors = [base for base, exponent in powers if exponent.is_number and not exponent.is_even]
    found = []
    for factor in factors:  # a formula in cases, such as term and holiday, has to hold in each
        switch = min(factor.atoms(sp.Piecewise), key=sp.default_sort_key, default=sp.Tuple())
        tests = sp.Tuple(*(test for _, test in switch.args))
        if tests.free_symbols != {time} or factor.count(sp.Piecewise) > 4:
            found.append(factor)
            continue
        for value, _ in switch.args:
            found += _signed_factors(factor.xreplace({switch: value}), time)
    return found


@lru_cache(maxsize=512)
def role_of(model: CompartmentModel, name: str) -> Role:
    """Find a parameter's role."""
    symbol = next(x for x in model.parameters if x.name == name)
    formulas, time = sp.Tuple(*(f for f in _formulas(model) if f.has(symbol))), model.time
    constraints, amplitude_of = [], []
    for factor in (
        x for formula in formulas for x in _signed_factors(formula, time) if x.has(symbol)
    ):
        swings = [wave for wave in factor.atoms(sp.sin, sp.cos) if not wave.has(symbol)]
        for extreme in (1, -1) if len(swings) == 1 else (0,):
            line = factor.xreplace({swings[0]: sp.S(extreme)}) if extreme else factor
            if line.is_polynomial(symbol) and not (slope := line.diff(symbol)).has(symbol):
                constraints.append((line.subs(symbol, 0), slope))
                amplitude_of += swings * bool(extreme)
    periodic = {wave: turns for wave, turns in waves(formulas).items() if wave.has(symbol)}
    speeds = {abs(turns.diff(symbol)) for turns in periodic.values()}
    is_phase = len(speeds) == 1 and not formulas.xreplace(dict.fromkeys(periodic, sp.S.Half)).has(
        symbol
    )
    is_phase = is_phase and not sp.Tuple(*speeds).has(symbol, time or symbol)
    sums = [*formulas.atoms(sp.Add), *(x.lhs - x.rhs for x in formulas.atoms(sp.Rel))]
    is_time = time is not None and any(
        0 != x.coeff(symbol) == -x.coeff(time) for x in map(sp.expand_mul, sums)
    )
    cycle = 1 / speeds.pop() if is_phase else None
    return Role(tuple(constraints), cycle, is_time, tuple(amplitude_of))


def number(formula: sp.Expr, values: Mapping[str, object]) -> float:
    """Return a formula's value; NaN if it holds a symbol that is not among some plain numbers."""
    known = {x: values.get(x.name) for x in formula.free_symbols}
    if not all(isinstance(value, float) for value in known.values()):
        return math.nan
    found = complex(formula.xreplace(known))
    return math.nan if found.imag else found.real


def _range(symbol: sp.Symbol, role: Role, held: dict, free: dict) -> tuple[float, float]:
    low, high = 0.0 if symbol.is_nonnegative else -math.inf, math.inf
    for offset, slope in role.constraints:
        # In N − S0 − I0, whatever I0 may be, S0 is at most N.
        takers = (x for x in offset.free_symbols if x.name in free and x.is_nonnegative)
        spared = {x.name: 0.0 for x in takers if offset.diff(x).is_negative}
        a, b = number(offset, held | spared), number(slope, held)
        if b and math.isfinite(a + b):
            low, high = (max(low, 0 - a / b), high) if b > 0 else (low, min(high, -a / b))
    return low, high


def _unit(model: CompartmentModel, index: int, schedule: Schedule) -> float:
    """Return the least change of a free parameter that alters a rate or the start by half."""
    compiled, n = model._compiled, len(schedule.state)
    states = [np.maximum(schedule.state, 1.0), np.full(n, max(schedule.state.mean(), 1.0))]
    times = np.linspace(schedule.edges[0], schedule.edges[-1], 8 if compiled.varies_in_time else 1)

    def sizes(change: float) -> np.ndarray:
        values = schedule.values[0] + change * (np.arange(schedule.values.shape[1]) == index)
        rates = [
            codegen.evaluate(compiled.rates.address, t, t, state, values, len(compiled.flows))
            for t in times
            for state in states
        ]
        return np.concatenate([*rates, compiled.initial(*values)])

    with np.errstate(all="ignore"):
        before = sizes(0)
        for change in 2.0 ** np.arange(-50, 50):
            if (abs(sizes(change) - before) > 0.5 * abs(before))[before != 0].any():
                return change
    return 1.0


def scales_of(
    model: CompartmentModel,
    schedule: Schedule,
    starts: Mapping[str, float],
    known: Mapping[str, Scale],
) -> dict[str, Scale]:
    """Return the scales of the free parameters not `known`. `schedule` has them at `starts`."""
    names = model._compiled.parameters
    values = dict(zip(names, schedule.values[0].tolist(), strict=True))
    steady = {
        x for x, change in zip(names, np.ptp(schedule.values, axis=0), strict=True) if not change
    }
    in_rates = names_in_rates(model)
    scales = {}
    for name in (name for name in starts if name not in known):
        start = starts[name]
        symbol, role = model.parameters[names.index(name)], role_of(model, name)
        # A stepped parameter bounds only those that act at the start.
        held = {
            x: values[x] for x in names if x not in starts and (x in steady or name not in in_rates)
        }
        low, high = _range(symbol, role, held, dict(starts))
        if not low <= start <= high or low == high:  # a formula that is positive in another way
            low, high = 0.0 if symbol.is_nonnegative else -math.inf, math.inf
        # A negative amplitude is the same wave half a cycle on, if its phase is free.
        turning = [x for wave in role.amplitude_of for x in wave.free_symbols if x.name in starts]
        if start >= 0 and any(role_of(model, x.name).cycle is not None for x in turning):
            low = max(low, 0.0)
        if role.cycle is not None and (cycle := number(role.cycle, values)) > 0:
            scale = replace(phase(cycle), low=low)
            if low > -math.inf or math.isnan(number(role.cycle, held)):
                scale = replace(
                    scale, cycle=None, usual=(max(low, start - cycle / 2), start + cycle)
                )
        elif role.time:
            span = schedule.edges[0], schedule.edges[-1]
            scale = Scale(low, high, unit=float(np.ptp(span)) / 10, usual=span)
        elif math.isinf(low) and math.isinf(high):
            scale = Scale(unit=_unit(model, names.index(name), schedule))
        elif high == 1 and low in (0, -1):
            scale = SHARE if low == 0 else Scale(low, high, usual=(-0.8, 0.8))
        else:
            scale = Scale(low, high)
        scales[name] = scale
    return scales
