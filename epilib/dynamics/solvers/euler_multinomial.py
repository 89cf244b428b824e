"""One step of time for whole people: the Euler-multinomial scheme, or a renewal model's generation.

The scheme is that of He, Ionides and King (2010, J. R. Soc. Interface 7): the number who leave a
compartment is binomial, and is shared among its flows in proportion to their rates.

A tally is a state with its accumulators: the compartments, the outside, and each flow's count.
The outside is the source of births and the target of deaths. It holds inf, or NaN after a fault.
"""

import math
from typing import NamedTuple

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


class Process(NamedTuple):
    """How people move in a step.

    Attributes
    ----------
    rates : int
        The address of `CompiledModel.rates`.
    ends : numpy.ndarray
        The source and the target of each flow.
    delta_index : int
        Where a renewal model's delta is among the parameters, or else `NO_RENEWAL`.
    lanes_are_full : bool
        Whether that is usually so, which changes the quickest way to draw.
    linear_exits : bool
        Whether a person leaves with chance rate × dt, which keeps the mean stay in a compartment.
    """

    rates: int
    ends: np.ndarray
    delta_index: int
    lanes_are_full: bool
    linear_exits: bool


class Lanes(NamedTuple):
    """The runs or particles that step side by side: a row for each, and some scratch space."""

    streams: np.ndarray
    tallies: np.ndarray
    parameters: np.ndarray
    fault_times: np.ndarray
    rates: np.ndarray
    scratch: np.ndarray


def empty_lanes(width: int, flows: int, parameters: int) -> Lanes:
    """Return room for tallies of some width."""
    tallies, values, rates = (np.zeros((LANES, size)) for size in (width, parameters, flows))
    return Lanes(
        np.zeros(LANES, np.uint64), tallies, values, np.zeros(LANES), rates, np.zeros((6, LANES))
    )


@_kernel
def _euler_multinomial(
    process: Process,
    streams: np.ndarray,
    tallies: np.ndarray,
    rates: np.ndarray,
    scratch: np.ndarray,
    dt: float,
) -> None:
    """Replace each flow's rate by the number of people that it moves."""
    ends, m, size = process.ends, len(process.ends), len(streams)
    n = tallies.shape[1] - m - 1
    for source in range(n):
        last = -1  # the scratch rows hold the people, their total hazard, and how many leave
        for f in range(m):
            if ends[f, 0] == source:
                for j in range(size):
                    scratch[0, j] = tallies[j, source]
                    scratch[1, j] = rates[j, f] * dt + (scratch[1, j] if last >= 0 else 0.0)
                last = f
        if last < 0:
            continue
        # For a total hazard H, put −n log(1 − H / n), so that 1 − exp(−H / n) becomes H / n.
        for j in range(size if process.linear_exits else 0):
            if scratch[0, j]:
                scratch[1, j] = -scratch[0, j] * math.log1p(
                    -min(scratch[1, j] / scratch[0, j], 0.999)
                )
        variates.binomial_exits(streams, scratch, process.lanes_are_full)
        for f in range(last):
            for j in range(size if ends[f, 0] == source else 0):
                others = 0.0
                for g in range(f + 1, last + 1):
                    others += rates[j, g] * (ends[g, 0] == source)
                share = rates[j, f] / (rates[j, f] + others) if others else 1.0
                rates[j, f], streams[j] = variates.binomial(streams[j], scratch[2, j], share)
                scratch[2, j] -= rates[j, f]
        for j in range(size):
            rates[j, last] = scratch[2, j]
    for f in range(m):
        for j in range(size if ends[f, 0] == n else 0):
            rates[j, f], streams[j] = variates.poisson(streams[j], rates[j, f] * dt)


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
def advance(process: Process, lanes: Lanes, size: int, t: float, dt: float) -> None:
    """Step the first `size` lanes. One that cannot move stands still, with t for its fault."""
    address, ends, delta_index = process.rates, process.ends, process.delta_index
    (streams, tallies, values, faults, rates, scratch), m = lanes, len(ends)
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
    if delta_index == NO_RENEWAL:
        _euler_multinomial(process, streams[:size], tallies, rates, scratch, dt)
    for j in range(size if delta_index != NO_RENEWAL else 0):
        if faults[j] == math.inf:
            streams[j] = _renew(streams[j], tallies[j], rates[j], dt, values[j, delta_index])
    for f in range(m):  # the rates are now the numbers of people moved
        source = np.uint64(ends[f, 0])
        target = np.uint64(ends[f, 1])
        total = tallies.shape[1] - m + f
        for j in range(size):
            people = rates[j, f]
            tallies[j, source] -= people
            tallies[j, target] += people
            tallies[j, total] += people
            if tallies[j, total] > LARGEST_COUNT:
                faults[j] = min(faults[j], t)
