"""The inner loop of Gillespie's direct method, written out for one model.

Each event waits for the one before, so the speed lies in how soon the next flow is known. The loop
keeps the state in registers, and draws random numbers while it waits. It goes on until an event
needs more care: one that passes the time `due`, one with an impossible rate, or the one in 45 after
which the waiting time is harder to draw. That event is left to the caller.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numba import types
from numba.extending import intrinsic

from epilib.dynamics.solvers import codegen
from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.dynamics.solvers.simulation import branchless

# The entries of `clock`: the time of the last event made; and the time and the flow of the one
# that is left, whose time is NaN after a fault.
LAST, NEXT, FLOW = range(3)

_FEW_FLOWS = 6  # beyond these, looking up a flow's changes is quicker than working them out
_GROUP = 4  # flows are summed in groups, which need not wait for each other


class Loop(NamedTuple):
    """The compiled loop, for `call`, and the change that each flow makes to each compartment."""

    code: Any
    changes: np.ndarray


def _never_negative(formula: sp.Basic, negative: frozenset[sp.Symbol]) -> bool:
    if formula.is_Add or formula.is_Mul:
        return all(_never_negative(part, negative) for part in formula.args)
    if formula.is_Pow:
        return _never_negative(formula.args[0], negative)
    if formula.is_Symbol:
        return formula not in negative
    return isinstance(formula, sp.exp) or bool(formula.is_number and formula.is_nonnegative)


def _vanishes(formula: sp.Basic, source: sp.Symbol) -> bool:
    parts = (_vanishes(part, source) for part in formula.args)
    return all(parts) if formula.is_Add else any(parts) if formula.is_Mul else formula == source


def _rates(model: CompiledModel, negative: frozenset[sp.Symbol]) -> list[str]:
    """Return lines that find the rates, and the `lowest` of those whose form allows a fault."""
    formulas, lines = model.written_rates()
    compartments, lowest = codegen.numbered("x", len(model.compartments)), "0.0"
    for f, (rate, (source, _)) in enumerate(zip(formulas, model.ends, strict=True)):
        if source < len(compartments) and not _vanishes(rate, compartments[source]):
            lines += [f"empty{f} = branchless.if_less(0.0, x{source}, 0.0, -r{f})"]
            lines += [f"a{f} = branchless.if_less({lowest}, empty{f}, {lowest}, empty{f})"]
            lowest = f"a{f}"
        if not _never_negative(rate, negative):
            lines += [f"b{f} = branchless.if_less({lowest}, r{f}, {lowest}, r{f})"]
            lines += [f"r{f} = branchless.if_less(r{f}, 0.0, 0.0, r{f})"]
            lowest = f"b{f}"
    return [*lines, f"lowest = {lowest}"]


def _picked(values: Sequence[float]) -> str:
    """Return terms that add up to the chosen flow's value, from the sign of each `d`."""
    middle, steps = (values[0] + values[-1]) / 2, enumerate(np.diff(values) / 2)
    terms = (f" {'-' if h < 0 else '+'} copysign({abs(h)}, d{f})" for f, h in steps if h)
    return f" + {middle}" * bool(middle) + "".join(terms)


def _among_few(changes: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the lines that find the `total` and the `flow`, and those that move a person."""
    last = len(changes) - 1
    choice = ["c0 = r0", *(f"c{f + 1} = c{f} + r{f + 1}" for f in range(last))]
    choice += [f"d{f} = branchless.excess(share, c{last}, c{f})" for f in range(last)]
    choice += [f"total, flow = c{last}, int(-0.0{_picked(range(last + 1))})"]
    return choice, [f"x{i} = x{i}{_picked(column)}" for i, column in enumerate(changes.T)]


def _among_many(changes: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the same for a larger model."""
    (flows, n), choice, counts = changes.shape, [], []
    for first in range(0, flows, _GROUP):
        group, base = range(first, min(first + _GROUP, flows)), f"upto{first}" if first else "-0.0"
        choice += [f"c{f} = r{f}" + f" + c{f - 1}" * (f > first) for f in group]
        choice += [f"upto{group.stop} = {base} + c{group[-1]}"]
        sums = "".join(f"c{f}, " for f in group)
        counts += [f"branchless.count_reached(level, {base}, ({sums}))"]
    choice += [f"total = upto{flows}", "level = share * total", f"flow = {' + '.join(counts)}"]
    return choice, [f"row = {n} * flow", *(f"x{i} += changes[row + {i}]" for i in range(n))]


def _compiled(lines: list[str]) -> Any:
    doubles, streams = types.CPointer(types.float64), types.CPointer(types.uint64)
    signature = types.void(types.float64, types.float64, *[doubles] * 4, streams)
    scope = {"branchless": branchless, "copysign": math.copysign}
    return codegen.compile_function(
        "due, wait, x, p, changes, clock, streams", lines, signature, scope
    )


@lru_cache(maxsize=128)
def loop(model: CompiledModel, negative: tuple[bool, ...]) -> Loop:
    """Return a model's loop, given which of its parameters may be negative."""
    n, parameters = len(model.compartments), codegen.numbered("p", len(negative))
    changes = np.diff(np.eye(n + 1, n)[model.ends], axis=1)[:, 0].copy()
    choice, move = (_among_few if len(changes) <= _FEW_FLOWS else _among_many)(changes)
    event = [
        *_rates(model, frozenset(itertools.compress(parameters, negative))),
        "share, used, next_wait, sure, stream = branchless.draw(stream)",
        *choice,
        "following, possible = elapsed + wait / abs(total), -1e14 * lowest <= total",
        "if not (sure and following < due and possible and total < 1.79e308): break",
        "elapsed, wait = following, next_wait",
        f"x[{n + 1} + flow] += 1.0",
        *move,
    ]
    lines = [
        *(f"x{i} = x[{i}]" for i in range(n)),
        *(f"p{i} = p[{i}]" for i in range(len(parameters))),
        f"stream, elapsed = streams[0], clock[{LAST}]",
        "while True:",
        *(f"    {line}" for line in event),
        *(f"x[{i}] = x{i}" for i in range(n)),
        f"streams[0], clock[{LAST}], clock[{FLOW}] = used, elapsed, flow",
        f"clock[{NEXT}] = following if possible and total < inf else nan",
    ]
    return Loop(_compiled(lines), changes)


def _call(
    _: Any, address: Any, due: Any, wait: Any, x: Any, p: Any, changes: Any, clock: Any, stream: Any
) -> Any:
    """Run a loop on the tally `x`. `wait` is the first event's, at a total rate of 1."""
    numbers = types.int64, types.float64, types.float64
    return types.void(*numbers, x, p, changes, clock, stream), codegen.generate_call


call: Any = intrinsic(_call)
