"""Dormand and Prince's method of order 8, compiled, with each compartment's error relative.

It is DOP853 of Hairer, Nørsett and Wanner (1993), Solving Ordinary Differential Equations I.

The unknowns are a table. Row 0 holds the compartments, then what each flow has moved since the
step began; each further row holds their derivatives by one parameter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from epilib.dynamics.solvers.codegen import LEAN, call
from epilib.dynamics.solvers.schedule import Schedule, resolution
from epilib.foundations.compiling import njit

FINISHED, PAUSED, STUCK, BAD_RATE = range(4)
TINY = 1e-200  # below this a compartment has absolute accuracy only

# Stage 12 is the result, and the last three serve interpolation.
_WEIGHTS = np.zeros((16, 16))
_WEIGHTS[:12, :12], _WEIGHTS[12, :12], _WEIGHTS[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_ERROR_5, _ERROR_3, _INTERPOLATION = (np.array(x) for x in (DOP853.E5, DOP853.E3, DOP853.D))

_compiled, _inlined = njit(**LEAN), njit(forceinline=True, **LEAN)


class Equations(NamedTuple):
    """The right-hand sides, and their sensitivities to the `chosen` parameters.

    `address` is that of `CompiledModel.rates` or, if any are chosen, of its `partials`. `x` and
    `rates` are scratch space, for its argument and its results.
    """

    address: int
    ends: np.ndarray
    chosen: np.ndarray
    x: np.ndarray
    rates: np.ndarray


class Limits(NamedTuple):
    """The relative tolerance, the longest step, and how many steps to take before pausing."""

    tolerance: float
    longest: float
    budget: int


class Position(NamedTuple):
    """The piece of the schedule, the next row to fill, the time into that piece, and the step."""

    piece: int
    row: int
    elapsed: float
    h: float


class Step(NamedTuple):
    """A step of length h from t. The rates are read only from `earliest` to `latest`."""

    t: float
    h: float
    earliest: float
    latest: float


@_inlined
def slope(equations: Equations, t: float, y: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """Put the derivative of the flattened table `y` into `out`."""
    address, ends, chosen, x, rates = equations
    n, m = len(x), len(ends)
    for i in range(n):
        x[i] = max(y[i], 0.0)  # a trial stage may overshoot, and a root of it would be NaN
    call(address, t, t, x, p, rates)
    width, rows = np.uint64(n + m), np.uint64(len(chosen) + 1)  # unsigned, to spare wrap-around
    for i in range(len(out)):
        out[i] = 0.0
    for f in range(m):
        own, partials = np.uint64(n + f), m + f * (n + len(p))
        out[own] = rates[f]
        for row in range(np.uint64(1), rows):
            out[row * width + own] = rates[partials + n + chosen[row - np.uint64(1)]]
        # Forward sensitivities: d(rate)/dp = ∂rate/∂p + Σ ∂rate/∂xᵢ dxᵢ/dp.
        for i in range(np.uint64(n if len(chosen) else 0)):
            partial = rates[partials + np.int64(i)]
            if partial != 0:
                for row in range(np.uint64(1), rows):
                    if y[row * width + i] != 0:
                        out[row * width + own] += partial * y[row * width + i]
        for side in range(2):
            if ends[f, side] < n:
                end, sign = np.uint64(ends[f, side]), 2.0 * side - 1.0
                for row in range(rows):
                    out[row * width + end] += sign * out[row * width + own]


@_compiled
def least_scales(
    equations: Equations,
    h: float,
    y: np.ndarray,
    p: np.ndarray,
    floors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put into `out` the size below which each unknown's error is absolute, not relative."""
    _, ends, chosen, x, rates = equations
    n, m = len(x), len(ends)
    for i in range(n):
        if y[i] > floors[i]:
            floors[i] = TINY  # once a compartment has filled, follow it into any trough
        out[i] = floors[i]
    for f in range(m):
        out[n + f] = math.inf
        for i in (ends[f, 0], ends[f, 1]):
            if i < n:
                out[n + f] = min(out[n + f], y[i] + floors[i])
    for row in range(1, len(chosen) + 1):
        first, largest = row * (n + m), 0.0
        for i in range(n):
            largest = max(largest, abs(y[first + i]))
        for i in range(n + m):  # derivatives cross zero, so they borrow a scale
            size = out[i] + (y[i] if i < n else h * abs(rates[i - n]))
            out[first + i] = largest + size / max(abs(p[chosen[row - 1]]), 1.0)


@_compiled
def has_bad_rate(rates: np.ndarray, peaks: np.ndarray, tolerance: float) -> bool:
    """Return whether a rate is not finite, or more negative than the solver's error explains."""
    total = 0.0
    for f in range(len(peaks)):
        peaks[f] = max(peaks[f], rates[f])
        total += abs(rates[f])
    for f in range(len(peaks)):
        if rates[f] < -min(1e3 * tolerance, 1e-2) * peaks[f] - 1e-15 * total:
            return True
    return not total < math.inf


@_inlined
def _combine(weights: np.ndarray, count: int, slopes: np.ndarray, out: np.ndarray) -> None:
    """Put a weighted sum of the first slopes into `out`, a row at a time so that it vectorises."""
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(count):
        weight = weights[j]
        if weight != 0:
            for i in range(len(out)):
                out[i] += weight * slopes[j, i]


@_compiled
def _stages(
    equations: Equations,
    stages: tuple[int, int],
    span: Step,
    y: np.ndarray,
    p: np.ndarray,
    slopes: np.ndarray,
    trial: np.ndarray,
) -> None:
    t, h, earliest, latest = span
    for stage in range(*stages):
        _combine(_WEIGHTS[stage], stage, slopes, trial)
        for i in range(len(y)):
            trial[i] = y[i] + h * trial[i]
        # Keeping inside the piece leaves a jump at either end to its neighbours.
        slope(equations, min(max(t + _NODES[stage] * h, earliest), latest), trial, p, slopes[stage])


@_compiled
def _error(
    h: float, y: np.ndarray, new: np.ndarray, slopes: np.ndarray, scales: np.ndarray
) -> float:
    fifth = third = 0.0
    _combine(_ERROR_5, 13, slopes, slopes[13])  # these rows are idle until the interpolation
    _combine(_ERROR_3, 13, slopes, slopes[14])
    for i in range(len(y)):
        weight = h / (max(abs(y[i]), abs(new[i])) + scales[i])
        high, low = weight * slopes[13, i], weight * slopes[14, i]
        fifth += high * high
        third += low * low
    # DOP853's estimate: that of order 5, scaled by its ratio to that of order 3.
    error = fifth / math.sqrt(fifth + 0.01 * third + 1e-300)
    return error if error < math.inf else math.inf


@_compiled
def _fit_polynomials(
    h: float, y: np.ndarray, new: np.ndarray, slopes: np.ndarray, terms: np.ndarray
) -> None:
    for i in range(len(y)):
        change = new[i] - y[i]
        terms[i, 0] = change
        terms[i, 1] = h * slopes[0, i] - change
        terms[i, 2] = 2 * change - h * (slopes[0, i] + slopes[12, i])
        for k in range(4):
            total = 0.0
            for j in range(16):
                total += _INTERPOLATION[k, j] * slopes[j, i]
            terms[i, 3 + k] = h * total


@_inlined
def _change_by(terms: np.ndarray, i: int, a: float) -> float:
    b = 1 - a
    inner = terms[i, 3] + a * (terms[i, 4] + b * (terms[i, 5] + a * terms[i, 6]))
    return a * (terms[i, 0] + b * (terms[i, 1] + a * (terms[i, 2] + b * inner)))


def space_for(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return scratch space: rows for the 16 slopes and 3 more, and each unknown's polynomial."""
    return np.empty((19, size)), np.zeros((size, 7))


@njit(nogil=True, short_loops=True, **LEAN)
def advance(
    equations: Equations,
    schedule: Schedule,
    limits: Limits,
    position: Position,
    memory: np.ndarray,
    out: np.ndarray,
    space: tuple[np.ndarray, np.ndarray],
    may_force: int,
) -> tuple[int, Position]:
    """Take up to a budget of steps; return how that ended, and the position to resume from.

    Flows are stored as amounts since the previous row, which a difference of totals would lose.
    `may_force` of the shortest steps are taken whatever their error.
    """
    times, edges, values, _ = schedule
    tolerance, longest, budget = limits
    piece, row, elapsed, h = position
    n, m, size = len(equations.x), len(equations.ends), memory.shape[1]
    y, moved, floors, peaks = memory[0], memory[1], memory[2], memory[3, :m]
    slopes, terms = space
    new, trial, scales = slopes[16], slopes[17], slopes[18]
    while piece < len(values):
        p, begin, length = values[piece], edges[piece], edges[piece + 1] - edges[piece]
        margin = min(2 * resolution(edges), length / 2)
        earliest, latest = begin + margin, begin + length - margin
        _stages(
            equations, (0, 1), Step(begin + elapsed, 0.0, earliest, latest), y, p, slopes, trial
        )
        while True:
            if has_bad_rate(slopes[0, n : n + m], peaks, tolerance):
                return BAD_RATE, Position(piece, row, elapsed, h)
            if elapsed >= length:
                break
            if (budget := budget - 1) < 0:
                return PAUSED, Position(piece, row, elapsed, h)
            shortest = 1e-14 * elapsed + 1e-25 * min(length, 1.0)
            step = min(max(min(h, longest), shortest), length - elapsed)
            span = Step(begin + elapsed, step, earliest, latest)
            _stages(equations, (1, 13), span, y, p, slopes, new)
            least_scales(equations, step, y, p, floors, scales)
            error = _error(step, y, new, slopes, scales) / tolerance
            for i in range(n):
                if new[i] < -TINY:
                    error = max(error, 1e3)
            if error > 1 and step > shortest:
                h = step * max(0.2, 0.9 * error**-0.125)
                continue
            if error > 1 and (may_force := may_force - 1) < 0:
                return STUCK, Position(piece, row, elapsed, h)
            if error == math.inf:
                for i in range(n):  # where the rates fail, for the message
                    y[i] = new[i] if new[i] == new[i] else y[i]
                return BAD_RATE, Position(piece, row, elapsed + step, h)
            reached = length if step == length - elapsed else elapsed + step
            if row < len(times) and times[row] - begin < reached:
                _stages(equations, (13, 16), span, y, p, slopes, trial)
                _fit_polynomials(step, y, new, slopes, terms)
            elif row < len(times) and times[row] - begin == reached:
                for i in range(size):  # at the very end, the other terms count for nothing
                    terms[i, 0] = new[i] - y[i]
            while row < len(times) and times[row] - begin <= reached:
                fraction = min((times[row] - begin - elapsed) / step, 1.0)
                fraction = 1.0 if times[row] - begin == reached else fraction
                for first in range(0, size, n + m):
                    for i in range(first, first + n):
                        out[row, i] = y[i] + _change_by(terms, i, fraction)
                    for i in range(first + n, first + n + m):
                        amount = _change_by(terms, i, fraction)
                        out[row, i], moved[i] = moved[i] + amount, -amount
                row += 1
            for first in range(0, size, n + m):
                for i in range(first, first + n):
                    y[i] = new[i] if first else max(new[i], 0.0)
                for i in range(first + n, first + n + m):
                    moved[i] += new[i]
            for i in range(size):
                slopes[0, i] = slopes[12, i]
            proposal = step * min(6.0, max(0.2, 0.9 * error**-0.125))
            elapsed, h = reached, max(h, proposal) if reached == length else proposal
        piece, elapsed = piece + 1, 0.0
    return FINISHED, Position(piece, row, elapsed, h)
