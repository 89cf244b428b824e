"""The compiled parts of the bootstrap filter: move, weigh and resample.

A particle draws from a stream of its own for each row, so that threads change no result. The
arrays of a swarm keep the last `len(states)` generations, in turn.
"""

import math

import numpy as np
from numba import njit

from epilib.dynamics.solvers.codegen import LEAN
from epilib.dynamics.solvers.euler_multinomial import LANES, advance
from epilib.foundations import variates
from epilib.foundations.variates import Stream

NOISES = ("poisson", "negative_binomial", "binomial", "beta_binomial")

_kernel, _inlined = njit(nogil=True, **LEAN), njit(forceinline=True, **LEAN)


@_inlined
def _rising(a: float, count: float) -> float:
    return math.lgamma(a + count) - math.lgamma(a) if count else 0.0


@_inlined
def constant_part(noise: int, y: float, spread: float) -> float:
    """Return the part of a report's log probability that holds neither ρ nor the true count."""
    return (_rising(spread, y) if noise == 1 else 0.0) - math.lgamma(y + 1)


@_inlined
def varying_part(noise: int, y: float, n: float, rho: float, spread: float) -> float:
    """Return the rest. A test ties the sum to the formulas of `Reports`."""
    mean = rho * n
    if mean == 0 or (noise > 1 and y > n):
        return -math.inf if y else 0.0
    if noise == 0:
        return y * math.log(mean) - mean
    if noise == 1:
        return y * math.log(mean / (mean + spread)) - spread * math.log1p(mean / spread)
    ways = _rising(n - y + 1, y)
    if rho == 1:
        return ways if y == n else -math.inf
    if noise == 2:
        return ways + y * math.log(rho) + (n - y) * math.log1p(-rho)
    return ways + _rising(rho * spread, y) + _rising((1 - rho) * spread, n - y) - _rising(spread, n)


@_inlined
def _natural(x: float, low: float, high: float, unit: float) -> float:
    """Undo a `Scale`'s map."""
    if unit:
        return min(max(x * unit, low), high)
    power = math.exp(max(min(x, 100.0), -100.0))
    if high == math.inf:
        return low + power
    return high - 1 / power if low == -math.inf else low + (high - low) * (power / (1 + power))


@_kernel
def _load(swarm: tuple, walk: tuple, key: Stream, row: int, span: tuple, scratch: tuple) -> None:
    """Put the parents of some particles in the lanes, and let their parameters take a step."""
    (states, places, ancestors), (codes, sizes), (space, own) = swarm[:3], walk[1:], scratch
    draws, tallies, faults, rates = space[0], space[1], space[3], space[4][0]
    old, outside = row % len(states), tallies.shape[1] - rates.shape[1] - 1
    for lane in range(span[1] - span[0]):
        j = span[0] + lane
        stream, parent = variates.stream_of(key, j), ancestors[old, j]
        for i in range(tallies.shape[1]):
            tallies[lane, i] = states[old, parent, i] if i <= outside else 0.0
        for i in range(len(sizes)):
            x = places[row % 2, parent, i]
            if sizes[i]:
                shift, stream = variates.normal(stream)
                x += sizes[i] * shift
            places[1 - row % 2, j, i] = x
            own[lane, i] = _natural(x, codes[i, 0], codes[i, 1], codes[i, 2])
        draws[lane], faults[lane] = stream, math.inf if tallies[lane, outside] > 0 else -math.inf


@_inlined
def _set_parameters(
    shared: np.ndarray, slots: np.ndarray, own: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(shared)):
        for lane in range(len(out)):
            out[lane, i] = shared[i]
    for i in range(len(slots)):
        for lane in range(len(out)):
            out[lane, slots[i]] = own[lane, i]


@_kernel
def move(
    model: tuple, swarm: tuple, walk: tuple, key: Stream, row: int, span: tuple, scratch: tuple
) -> tuple[int, float]:
    """Carry a span of particles to a row, and weigh them; return the first to fault, and when.

    That is −1 if none does. A particle with a fault gets no weight, and NaN for the outside.
    """
    rule, (firsts, times, lengths, stretches, cases), table, counted, noise = model
    states, counts, weights = swarm[0], swarm[3], swarm[4]
    (space, own), new, y = scratch, (row + 1) % len(states), cases[row]
    tallies, values, faults = space[1:4]
    outside, key = states.shape[2] - len(rule[1]) - 1, variates.stream_of(key, row)
    known, constant, fault, held = math.nan, 0.0, (-1, math.inf), -1
    for first in range(span[0], span[1], LANES):
        size = min(LANES, span[1] - first)
        _load(swarm, walk, key, row, (first, first + size), scratch)
        if held < 0 or own.shape[1]:
            held = stretches[firsts[row]] if firsts[row] < firsts[row + 1] else 0
            _set_parameters(table[held], walk[0], own, values)
        for s in range(firsts[row], firsts[row + 1]):
            if stretches[s] != held:
                held = stretches[s]
                _set_parameters(table[held], walk[0], own, values)
            advance(rule, space, size, times[s], lengths[s])
        for lane in range(size):
            j, count = first + lane, 0.0
            for i in range(tallies.shape[1]):
                states[new, j, i] = tallies[lane, i]
            for i in counted:
                count += tallies[lane, i + (i >= outside)]
            counts[j], weights[j] = count, 0.0
            if faults[lane] < math.inf:
                states[new, j, outside], weights[j] = math.nan, -math.inf
                fault = (j, faults[lane]) if fault[0] < 0 else fault
            elif not math.isnan(y):
                rho, spread = values[lane, -2], min(values[lane, -1], 1e10)
                if spread != known:
                    known, constant = spread, constant_part(noise, y, spread)
                weights[j] = constant + varying_part(noise, y, count, rho, spread)
    return fault


@_kernel
def resample(swarm: tuple, key: Stream, row: int, record: np.ndarray) -> bool:
    """Choose the next parents systematically; return False if no particle has any weight.

    The record gets the log of the mean weight and the effective size; then, if it has room, the
    weighted mean and variance of the count and of each compartment.
    """
    states, _, ancestors, counts, weights = swarm
    size, new, top = len(weights), (row + 1) % len(states), -math.inf
    for j in range(size):
        top = max(top, weights[j])
    if top == -math.inf:
        record[row, 0] = top
        return False
    total = squares = 0.0
    last = 0
    for j in range(size):
        weights[j] = math.exp(weights[j] - top)
        total, squares = total + weights[j], squares + weights[j] ** 2
        last = j if weights[j] else last
    record[row, 0], record[row, 1] = top + math.log(total / size), total**2 / squares
    for i in range((record.shape[1] - 2) // 2):
        centre = states[new, last, i - 1] if i else counts[last]
        first = second = 0.0
        for j in range(size):
            gap = (states[new, j, i - 1] if i else counts[j]) - centre
            first, second = first + weights[j] * gap, second + weights[j] * gap * gap
        record[row, 2 + 2 * i] = max(centre + first / total, 0.0)
        record[row, 3 + 2 * i] = max(second / total - (first / total) ** 2, 0.0)
    # Each parent writes its number at its first child's place, so that no loop has to branch.
    offset = variates.uniform(variates.stream_of(variates.stream_of(key, row), size))[0]
    chosen, running, scale = ancestors[new], 0.0, size / total
    for j in range(size):
        chosen[j] = 0
    for j in range(last + 1):
        child = int(running * scale + offset)
        if child < size:
            chosen[child] = j
        running += weights[j]
    for j in range(1, size):
        chosen[j] = max(chosen[j], chosen[j - 1])
    return True


@_kernel
def sweep(
    model: tuple,
    swarm: tuple,
    walk: tuple,
    key: Stream,
    rows: tuple,
    scratch: tuple,
    record: np.ndarray,
) -> int:
    """Filter a span of rows; return the first that fails, or else the end of the span."""
    for row in range(rows[0], rows[1]):
        move(model, swarm, walk, key, row, (0, len(swarm[4])), scratch)
        if not resample(swarm, key, row, record):
            return row
    return rows[1]
