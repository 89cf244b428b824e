"""One step of time for whole people: the Euler-multinomial scheme, or a renewal model's generation.

The scheme is that of He, Ionides and King (2010, J. R. Soc. Interface 7): the number who leave a
compartment is binomial, and is shared among its flows in proportion to their rates. Over a step of
length dt, noise of intensity σ multiplies a rate by a gamma number of mean 1 and variance σ² / dt.

A tally is a state with its accumulators: the compartments, the outside, and each flow's count.
The outside is the source of births and the target of deaths. It holds inf, or NaN after a fault.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from epilib.dynamics.solvers.codegen import LEAN, call_in_lanes
from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.dynamics.solvers.schedule import LARGEST_COUNT
from epilib.foundations import variates, vector_variates
from epilib.foundations.compiling import njit
from epilib.foundations.vector_variates import CHANCES, DRAWS, LANES, TRIALS

NO_RENEWAL = -1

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
        The address of `CompiledModel.in_lanes`. A renewal model's delta follows its rates.
    ends, noisy : numpy.ndarray
        As in `CompiledModel`.
    renews : bool
        Whether this is a renewal model.
    by_inversion : float
        The mean below which those who leave a compartment are drawn by inversion.
    linear_exits : bool
        Whether a person leaves with chance rate × dt, which keeps the mean stay in a compartment.
    """

    rates: int
    ends: np.ndarray
    noisy: np.ndarray
    renews: bool
    by_inversion: float
    linear_exits: bool


def process_of(
    compiled: CompiledModel,
    delta_index: int,
    varied: Iterable[int] = (),
    *,
    by_inversion: float = variates.BY_INVERSION,
    linear_exits: bool = False,
) -> Process:
    """Return a model's process, in lanes that differ in the `varied` parameters."""
    renews = delta_index != NO_RENEWAL
    address = compiled.in_lanes(varied, [delta_index] * renews).address
    return Process(address, compiled.ends, compiled.noisy, renews, by_inversion, linear_exits)


class Lanes(NamedTuple):
    """The runs or particles that step side by side: a column for each, and some scratch space.

    Of the `parameters`, only the rows in which the lanes differ are read.
    """

    streams: np.ndarray
    tallies: np.ndarray
    parameters: np.ndarray
    fault_times: np.ndarray
    rates: np.ndarray
    remaining: np.ndarray
    scratch: np.ndarray


def empty_lanes(compiled: CompiledModel, parameters: int) -> Lanes:
    """Return room for a model."""
    n, m = len(compiled.compartments), len(compiled.flows)
    sizes = n + 1 + m, parameters, m + len(compiled.noisy) + 1
    tallies, values, rates = (np.zeros((size, LANES)) for size in sizes)
    streams = np.zeros(vector_variates.STREAMS_SIZE, np.uint64)
    faults, remaining = np.zeros((2, LANES))
    scratch = np.zeros(vector_variates.SCRATCH_SIZE)
    return Lanes(streams, tallies, values, faults, rates, remaining, scratch)


@_kernel
def _stop_the_impossible(ends: np.ndarray, lanes: Lanes, size: int, t: float) -> None:
    """Give t as the fault of each lane whose rates are impossible, and stop all that have one."""
    tallies, faults, rates, doubts = lanes.tallies, lanes.fault_times, lanes.rates, 0
    for j in range(size):
        doubts += faults[j] < math.inf
    for f in range(len(ends)):
        own, people = rates[f], tallies[ends[f, 0]]
        for j in range(size):
            doubts += not ((own[j] == 0) | ((own[j] > 0) & (own[j] < 1e300) & (people[j] != 0)))
    for j in range(size if doubts else 0):
        if not are_possible(rates[: len(ends), j], tallies[:, j], ends):
            faults[j] = min(faults[j], t)
        for f in range(len(ends)):
            rates[f, j] = max(rates[f, j], 0.0) if faults[j] == math.inf else 0.0


@_kernel
def _add_noise(process: Process, lanes: Lanes, size: int, dt: float) -> None:
    scratch = lanes.scratch
    for i, f in enumerate(process.noisy):
        rates, intensities = lanes.rates[f], lanes.rates[len(process.ends) + i]
        for j in range(size):  # a shape of 1e40 is no noise, to the last bit
            shape = dt / (intensities[j] * intensities[j])
            scratch[TRIALS + j] = max(shape, 1e-40) if shape < 1e40 else 1e40
        vector_variates.unit_gammas(lanes.streams, scratch, size)
        for j in range(size):
            rates[j] *= scratch[DRAWS + j]


@_inlined
def _sum_exits(ends: np.ndarray, first: int, lanes: Lanes, size: int, dt: float) -> int:
    """Put in `CHANCES` the hazards of a flow and of the later ones that share its source."""
    scratch, last = lanes.scratch, first
    for j in range(size):
        scratch[CHANCES + j] = 0.0
    for f in range(first, len(ends)):
        if ends[f, 0] == ends[first, 0]:
            rates, last = lanes.rates[f], f
            for j in range(size):
                scratch[CHANCES + j] += rates[j] * dt
    return last


@_kernel
def _leave(process: Process, first: int, lanes: Lanes, size: int, dt: float) -> None:
    """Replace the rate of a compartment's first exit, and of its others, by the people moved."""
    ends, streams, scratch, remaining = process.ends, lanes.streams, lanes.scratch, lanes.remaining
    people, last = lanes.tallies[ends[first, 0]], _sum_exits(ends, first, lanes, size, dt)
    for j in range(size):
        scratch[TRIALS + j] = people[j]
        scratch[CHANCES + j] /= max(people[j], 1.0)
    if process.linear_exits:
        for j in range(size):
            scratch[CHANCES + j] = min(scratch[CHANCES + j], 0.999)
    else:
        for j in range(size):
            scratch[CHANCES + j] = -vector_variates.exp_and_expm1(-scratch[CHANCES + j])[1]
    vector_variates.counts(streams, scratch, size, False, process.by_inversion)
    for j in range(size):
        remaining[j] = scratch[DRAWS + j]
    for f in range(first, last):
        if ends[f, 0] == ends[first, 0]:
            rates = lanes.rates[f]
            _sum_exits(ends, f, lanes, size, 1.0)
            for j in range(size):
                total, scratch[TRIALS + j] = scratch[CHANCES + j], remaining[j]
                scratch[CHANCES + j] = rates[j] / (total + 1e-300)
            vector_variates.counts(streams, scratch, size, False, variates.BY_INVERSION)
            for j in range(size):
                rates[j], remaining[j] = scratch[DRAWS + j], remaining[j] - scratch[DRAWS + j]
    rates = lanes.rates[last]
    for j in range(size):
        rates[j] = remaining[j]


@_kernel
def _euler_multinomial(process: Process, lanes: Lanes, size: int, dt: float) -> None:
    """Replace each flow's rate by the number of people that it moves."""
    ends, scratch = process.ends, lanes.scratch
    outside = len(lanes.tallies) - len(ends) - 1
    for source in range(outside):
        for f in range(len(ends)):
            if ends[f, 0] == source:
                _leave(process, f, lanes, size, dt)
                break
    for f in range(len(ends)):
        if ends[f, 0] == outside:
            rates = lanes.rates[f]
            for j in range(size):
                scratch[TRIALS + j] = rates[j] * dt
            vector_variates.counts(lanes.streams, scratch, size, True, variates.BY_INVERSION)
            for j in range(size):
                rates[j] = scratch[DRAWS + j]


@_kernel
def _renew(lanes: Lanes, j: int, flows: int, dt: float) -> None:
    """Age the past cases, and draw the infections and any births. See `renewal.Renewal`."""
    stream, tally, rates = lanes.streams[j], lanes.tallies[:, j], lanes.rates[:, j]
    chance, delta = -math.expm1(-rates[0] / tally[0]) if rates[0] > 0 else 0.0, rates[flows]
    if 0 < chance < 1:
        chance, stream = variates.beta(stream, delta / (1 - chance), delta / chance)
    rates[0], stream = variates.binomial(stream, tally[0], chance)
    if flows > 1:
        u, stream = variates.uniform(stream)
        rates[1] = np.floor(rates[1] * dt + u)
    for lag in range(len(tally) - flows - 2, 1, -1):
        tally[lag] = tally[lag - 1]
    tally[1], lanes.streams[j] = 0.0, stream


@_kernel
def advance(
    process: Process, shared: np.ndarray, lanes: Lanes, size: int, t: float, dt: float
) -> None:
    """Step the first `size` lanes. One that cannot move stands still, with t for its fault."""
    ends, tallies, faults, m = process.ends, lanes.tallies, lanes.fault_times, len(process.ends)
    call_in_lanes(process.rates, t, size, tallies, shared, lanes.parameters, lanes.rates)
    _stop_the_impossible(ends, lanes, size, t)
    if process.renews:
        for j in range(size):
            if faults[j] == math.inf:
                _renew(lanes, j, m, dt)
    else:
        _add_noise(process, lanes, size, dt)
        _euler_multinomial(process, lanes, size, dt)
    for f in range(m):  # the rates are now the numbers of people moved
        source, target, total = tallies[ends[f, 0]], tallies[ends[f, 1]], tallies[f - m]
        people, overflows = lanes.rates[f], 0
        for j in range(size):
            source[j] -= people[j]
            target[j] += people[j]
        for j in range(size):
            total[j] += people[j]
            overflows += total[j] > LARGEST_COUNT
        for j in range(size if overflows else 0):
            if total[j] > LARGEST_COUNT:
                faults[j] = min(faults[j], t)
