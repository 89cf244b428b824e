"""One step of time for whole people: of a compartment model, or of the renewal model.

A tally holds the compartments, the outside, and each flow's count so far.
"""

import math

import numpy as np
from numba import njit

from epilib.dynamics.solvers.codegen import LEAN, call
from epilib.dynamics.solvers.schedule import LARGEST_COUNT
from epilib.foundations import variates
from epilib.foundations.variates import Stream

NO_RENEWAL = -1
LANES = 64  # runs or particles that step side by side

_kernel, _inlined = njit(**LEAN), njit(forceinline=True, **LEAN)


@_inlined
def are_possible(rates: np.ndarray, tally: np.ndarray, ends: np.ndarray) -> bool:
    """Return whether the rates are finite, not negative, and 0 for every empty source."""
    total = lowest = 0.0
    for f in range(len(rates)):
        total += rates[f]
        lowest = min(lowest, rates[f], -rates[f] if tally[ends[f, 0]] == 0 else 0.0)
    return -1e14 * lowest <= total < math.inf


def batch(width: int, flows: int, parameters: int) -> tuple:
    """Return each lane's stream, tally, parameters and time of fault, and some scratch space."""
    tallies, values = np.zeros((LANES, width)), np.zeros((LANES, parameters))
    scratch = np.zeros((LANES, flows)), np.zeros((6, LANES))
    return np.zeros(LANES, np.uint64), tallies, values, np.zeros(LANES), scratch


@_kernel
def _draw_exits(
    rule: tuple, draws: np.ndarray, tallies: np.ndarray, scratch: tuple, dt: float
) -> None:
    """Replace each flow's rate by the number of people that it moves."""
    ends, crowded = rule[1], rule[3]
    (rates, lanes), m, size = scratch, len(ends), len(draws)
    n = tallies.shape[1] - m - 1
    for source in range(n):
        last = -1
        for f in range(m):
            if ends[f, 0] == source:
                for j in range(size):
                    lanes[0, j] = tallies[j, source]
                    lanes[1, j] = rates[j, f] * dt + (lanes[1, j] if last >= 0 else 0.0)
                last = f
        if last < 0:
            continue
        for j in range(size if rule[4] else 0):
            if lanes[0, j]:
                lanes[1, j] = -lanes[0, j] * math.log1p(-min(lanes[1, j] / lanes[0, j], 0.999))
        variates.leavers(draws, lanes, crowded)
        for f in range(last):
            for j in range(size if ends[f, 0] == source else 0):
                others = 0.0
                for g in range(f + 1, last + 1):
                    others += rates[j, g] * (ends[g, 0] == source)
                share = rates[j, f] / (rates[j, f] + others) if others else 1.0
                rates[j, f], draws[j] = variates.binomial(draws[j], lanes[2, j], share)
                lanes[2, j] -= rates[j, f]
        for j in range(size):
            rates[j, last] = lanes[2, j]
    for f in range(m):
        for j in range(size if ends[f, 0] == n else 0):
            rates[j, f], draws[j] = variates.poisson(draws[j], rates[j, f] * dt)


@_kernel
def _renew(stream: Stream, tally: np.ndarray, rates: np.ndarray, dt: float, delta: float) -> Stream:
    """Age the past cases, and draw the infections and any births. See `renewal.Renewal`."""
    chance = -math.expm1(-rates[0] / tally[0]) if rates[0] > 0 else 0.0
    if 0 < chance < 1:
        chance, stream = variates.beta(stream, delta / (1 - chance), delta / chance)
    rates[0], stream = variates.binomial(stream, tally[0], chance)
    if len(rates) > 1:
        u, stream = variates.uniform(stream)
        rates[1] = np.floor(rates[1] * dt + u)
    for lag in range(len(tally) - len(rates) - 2, 1, -1):
        tally[lag] = tally[lag - 1]
    tally[1] = 0.0
    return stream


@_kernel
def advance(rule: tuple, space: tuple, size: int, t: float, dt: float) -> None:
    """Step the first lanes of a `batch`. One that cannot move stands still, with t for its fault.

    The rule is the address of the rates; the flows' ends; the place of a renewal model's delta
    among the parameters, or else `NO_RENEWAL`; whether the lanes are usually full; and whether a
    person leaves with Euler's chance, rate × dt, which keeps the mean stay in a compartment.
    """
    (address, ends, spread), (draws, tallies, values, faults, scratch) = rule[:3], space
    rates, m = scratch[0], len(ends)
    for j in range(size):
        call(address, t, t, tallies[j], values[j], rates[j])
    doubtful = False
    for f in range(m):
        for j in range(size):
            rate, empty = rates[j, f], tallies[j, ends[f, 0]] == 0
            doubtful |= not ((rate == 0) | ((rate > 0) & (rate < 1e300) & (not empty)))
    for j in range(size):
        if doubtful or faults[j] < math.inf:
            if not are_possible(rates[j], tallies[j], ends):
                faults[j] = min(faults[j], t)
            for f in range(m):
                rates[j, f] = max(rates[j, f], 0.0) if faults[j] == math.inf else 0.0
    if spread == NO_RENEWAL:
        _draw_exits(rule, draws[:size], tallies, scratch, dt)
    for j in range(size if spread != NO_RENEWAL else 0):
        if faults[j] == math.inf:
            draws[j] = _renew(draws[j], tallies[j], rates[j], dt, values[j, spread])
    for f in range(m):
        source, target, total = (
            np.uint64(ends[f, 0]),
            np.uint64(ends[f, 1]),
            tallies.shape[1] - m + f,
        )
        for j in range(size):
            people = rates[j, f]
            tallies[j, source] -= people
            tallies[j, target] += people
            tallies[j, total] += people
            if tallies[j, total] > LARGEST_COUNT:
                faults[j] = min(faults[j], t)
