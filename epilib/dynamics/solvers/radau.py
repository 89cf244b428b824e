"""The implicit Radau IIA method of order 9, for stiff ODEs; it resumes the work of `dop853`.

See Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.5.

SciPy's LSODA can stay in its explicit mode when it is restarted on a stiff solution, and each
reported time here is a restart, so that small flows keep their digits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from epilib.dynamics.solvers.codegen import LEAN, call
from epilib.dynamics.solvers.dop853 import (
    BAD_RATE,
    FINISHED,
    PAUSED,
    STUCK,
    TINY,
    Equations,
    Limits,
    Position,
    Step,
    has_bad_rate,
    least_scales,
    slope,
)
from epilib.dynamics.solvers.schedule import Schedule, resolution
from epilib.foundations.compiling import njit

_STAGES = 5


def _collocation() -> tuple[np.ndarray, np.ndarray]:
    """Return the Radau points in (0, 1], and the integrals up to each of their Lagrange basis."""
    edge = Legendre.basis(_STAGES, [0, 1]) - Legendre.basis(_STAGES - 1, [0, 1])
    nodes = np.append(np.sort(edge.roots().real)[:-1], 1.0)
    basis = (Legendre.fromroots(np.delete(nodes, j), [0, 1]) for j in range(_STAGES))
    columns = [(p / p(node)).integ(lbnd=0)(nodes) for p, node in zip(basis, nodes, strict=True)]
    return nodes, np.column_stack(columns)


_NODES, _WEIGHTS = _collocation()
_compiled = njit(nogil=True, short_loops=True, **LEAN)


class _Newton(NamedTuple):
    """Newton's method: its matrix's LU factors and their order of rows, and scratch space."""

    lu: np.ndarray
    order: np.ndarray
    stages: np.ndarray
    slopes: np.ndarray
    update: np.ndarray


def space_for(n: int, size: int) -> tuple[_Newton, np.ndarray, np.ndarray]:
    """Return scratch space: for Newton's method, for the Jacobian, and five rows of unknowns."""
    rows, stages, slopes = _STAGES * n, *np.empty((2, _STAGES, size))
    newton = _Newton(np.empty((rows, rows)), np.empty(rows, int), stages, slopes, np.empty(rows))
    return newton, np.empty((n, n)), np.empty((5, size))


@_compiled
def jacobian(
    equations: Equations, partials: int, t: float, y: np.ndarray, p: np.ndarray, out: np.ndarray
) -> None:
    """Find the compartments' Jacobian, with 0 for an infinite slope such as a root's at 0."""
    _, ends, _, x, slopes = equations
    n, m = len(x), len(ends)
    for i in range(n):
        x[i] = max(y[i], 0.0)
        for j in range(n):
            out[i, j] = 0.0
    call(partials, t, t, x, p, slopes)
    for f in range(m):
        for i in range(n):
            entry = slopes[m + f * (n + len(p)) + i]
            if abs(entry) < math.inf:
                if ends[f, 0] < n:
                    out[ends[f, 0], i] -= entry
                if ends[f, 1] < n:
                    out[ends[f, 1], i] += entry


@_compiled
def _factorise(matrix: np.ndarray, h: float, sizes: np.ndarray, newton: _Newton) -> None:
    """Factorise Newton's matrix, I − h A ⊗ J.

    Pivots are chosen relative to the compartments' sizes, so that large ones never swamp small.
    """
    n, lu, order = len(matrix), newton.lu, newton.order
    size = _STAGES * n
    for a in range(size):
        order[a] = a
        for b in range(size):
            lu[a, b] = (a == b) - h * _WEIGHTS[a // n, b // n] * matrix[a % n, b % n]
    for k in range(size):
        best = k
        for a in range(k + 1, size):
            if abs(lu[a, k]) / sizes[order[a] % n] > abs(lu[best, k]) / sizes[order[best] % n]:
                best = a
        order[k], order[best] = order[best], order[k]
        for b in range(size):
            lu[k, b], lu[best, b] = lu[best, b], lu[k, b]
        for a in range(k + 1, size):
            lu[a, k] /= lu[k, k]
            for b in range(k + 1, size):
                lu[a, b] -= lu[a, k] * lu[k, b]


@_compiled
def _step(
    equations: Equations,
    span: Step,
    y: np.ndarray,
    p: np.ndarray,
    newton: _Newton,
    scales: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """Put into `out` the unknowns after a step; NaN if Newton's method does not settle."""
    t, h, earliest, latest = span
    lu, order, stages, slopes, update = newton
    n, width = len(equations.x), len(equations.x) + len(equations.ends)
    for j in range(_STAGES):
        for i in range(len(y)):
            stages[j, i] = y[i]
    for _ in range(15):
        for j in range(_STAGES):
            slope(equations, min(max(t + _NODES[j] * h, earliest), latest), stages[j], p, slopes[j])
        change = 0.0
        for first in range(0, len(y), width):  # every row of the table shares the Jacobian
            for a in range(len(lu)):
                stage, i = order[a] // n, first + order[a] % n
                update[a] = y[i] - stages[stage, i]
                for j in range(_STAGES):
                    update[a] += h * _WEIGHTS[stage, j] * slopes[j, i]
                for b in range(a):
                    update[a] -= lu[a, b] * update[b]
            for a in range(len(lu) - 1, -1, -1):
                for b in range(a + 1, len(lu)):
                    update[a] -= lu[a, b] * update[b]
                update[a] /= lu[a, a]
                stage, i = a // n, first + a % n
                stages[stage, i] += update[a]
                size = max(abs(y[i]), abs(stages[stage, i])) + scales[i]
                change = max(change, abs(update[a]) / size)
            for i in range(first + n, first + width):  # a fast flow magnifies what is unsettled
                before, stages[-1, i] = stages[-1, i], y[i]
                for j in range(_STAGES):
                    stages[-1, i] += h * _WEIGHTS[-1, j] * slopes[j, i]
                change = max(change, abs(stages[-1, i] - before) / (abs(before) + scales[i]))
        total = 0.0
        for i in range(len(y)):
            out[i] = stages[-1, i]
            total += out[i]
        if change < max(0.1 * tolerance, 1e-14) and math.isfinite(total):
            return
    out[0] = math.nan


@_compiled
def advance(
    equations: Equations,
    schedule: Schedule,
    limits: Limits,
    position: Position,
    memory: np.ndarray,
    out: np.ndarray,
    space: tuple[_Newton, np.ndarray, np.ndarray],
    partials: int,
) -> tuple[int, Position]:
    """Do as `dop853.advance` does. A step ends at each time, and is checked by halving it."""
    times, edges, values, _ = schedule
    tolerance, longest, budget = limits
    piece, row, elapsed, h = position
    n, m, size = len(equations.x), len(equations.ends), memory.shape[1]
    y, moved, floors, peaks = memory[0], memory[1], memory[2], memory[3, :m]
    newton, matrix, work = space
    scales, sizes, coarse, middle, fine = work[0], work[1], work[2], work[3], work[4]
    while row < len(times):
        p, begin, length = values[piece], edges[piece], edges[piece + 1] - edges[piece]
        if times[row] - begin <= elapsed:
            for i in range(size):
                out[row, i], moved[i] = y[i] + moved[i], 0.0  # one of the two is 0
            row += 1
            continue
        if elapsed >= length:
            piece, elapsed = piece + 1, 0.0
            continue
        margin = min(2 * resolution(edges), length / 2)
        earliest, latest = begin + margin, begin + length - margin
        jacobian(equations, partials, max(begin + elapsed, earliest), y, p, matrix)
        if has_bad_rate(equations.rates, peaks, tolerance):
            return BAD_RATE, Position(piece, row, elapsed, h)
        if (budget := budget - 1) < 0 or h < 1e-15 * elapsed + 1e-280:
            return (PAUSED if budget < 0 else STUCK), Position(piece, row, elapsed, h)
        goal = min(times[row] - begin, length)
        t, step = begin + elapsed, min(h, longest, goal - elapsed)
        least_scales(equations, step, y, p, floors, scales)
        for i in range(n):
            sizes[i] = y[i] + scales[i]
        _factorise(matrix, step, sizes, newton)
        _step(equations, Step(t, step, earliest, latest), y, p, newton, scales, tolerance, coarse)
        half = step / 2
        _factorise(matrix, half, sizes, newton)
        _step(equations, Step(t, half, earliest, latest), y, p, newton, scales, tolerance, middle)
        second = Step(t + half, half, earliest, latest)
        _step(equations, second, middle, p, newton, scales, tolerance, fine)
        error = 1e-300
        for i in range(size):
            gap = abs(fine[i] - coarse[i]) / (max(abs(y[i]), abs(fine[i])) + scales[i])
            failed = math.isnan(gap) or (i < n and fine[i] < -TINY)
            error = max(error, 1e4 if failed else gap / (10 * tolerance))
        proposal = step * min(4.0, max(0.2, 0.9 * error**-0.125))
        if error > 1:
            h = proposal
            continue
        for i in range(size):
            if i % (n + m) >= n:
                moved[i] += fine[i]
            else:
                y[i] = max(fine[i], 0.0) if i < n else fine[i]
        arrived = step == goal - elapsed
        elapsed, h = (goal, max(h, proposal)) if arrived else (elapsed + step, proposal)
    return FINISHED, Position(piece, row, elapsed, h)
