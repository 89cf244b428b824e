"""The compiled steps of the bootstrap filter: propagate, weight and resample.

A row is a time of observation, and a piece a span of time over which the covariates are constant.
A particle draws from a stream of its own for each row, so that threads change no result.
"""

import math
from typing import NamedTuple

import numpy as np

from epilib.dynamics.solvers.codegen import LEAN, call_in_lanes
from epilib.dynamics.solvers.euler_multinomial import Lanes, Process, advance
from epilib.dynamics.solvers.schedule import TimeGrid
from epilib.foundations import variates
from epilib.foundations.compiling import njit
from epilib.foundations.variates import Stream
from epilib.foundations.vector_variates import LANES
from epilib.inference.state_space.observation.normal_mass import BELOW_ALL

LOGLIK, ESS, MOMENTS = range(3)  # the columns of a record; the moments run on from there

_kernel, _inlined = njit(nogil=True, **LEAN), njit(forceinline=True, **LEAN)


class Observation(NamedTuple):
    """For each series: the entries of a tally that it counts, and its compiled log density.

    That reads the parameters from its `first_columns` on. `cases` is rows × series; a gap is NaN.
    """

    counted: np.ndarray
    densities: np.ndarray
    first_columns: np.ndarray
    cases: np.ndarray


class Model(NamedTuple):
    """A `StateSpaceModel` at one theta, in arrays; `parameters` is its `parameter_table`."""

    process: Process
    grid: TimeGrid
    parameters: np.ndarray
    observation: Observation


class ParticleArrays(NamedTuple):
    """The particles. The first three arrays keep their last few rows, in turn, on the first axis.

    Attributes
    ----------
    states : numpy.ndarray
        Each particle's tally, whose flows count from the previous row.
    thetas : numpy.ndarray
        Its own parameters, if they are being perturbed.
    ancestors : numpy.ndarray
        Which particle it is to be a copy of, after resampling.
    counts, weights : numpy.ndarray
        Its true count in each series at the last row; and its log weight, which `resample` makes
        its weight.
    """

    states: np.ndarray
    thetas: np.ndarray
    ancestors: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


class RandomWalk(NamedTuple):
    """IF2's perturbations. A plain filter has none.

    For each parameter: its column of `Model.parameters`, its scale as (low, high, unit), and the
    standard deviation of its steps.
    """

    columns: np.ndarray
    scales: np.ndarray
    sd: np.ndarray


@_inlined
def _natural(x: float, low: float, high: float, unit: float) -> float:
    """Do as `Scale.to_natural` does."""
    if unit:
        return min(max(x * unit, low), high)
    power = math.exp(max(min(x, 100.0), -100.0))
    if high == math.inf:
        return low + power
    return high - 1 / power if low == -math.inf else low + (high - low) * (power / (1 + power))


@_kernel
def _load(
    particles: ParticleArrays,
    walk: RandomWalk,
    key: Stream,
    row: int,
    first: int,
    size: int,
    lanes: Lanes,
    outside: int,
) -> None:
    """Put the ancestors of some particles in the lanes, and perturb their parameters."""
    (states, thetas, ancestors), (columns, scales, sd) = particles[:3], walk
    tallies, old = lanes.tallies, row % len(states)
    for lane in range(size):
        j = first + lane
        stream, parent = variates.stream_of(key, j), ancestors[old, j]
        for i in range(outside + 1):
            tallies[i, lane] = states[old, parent, i]
        for i in range(len(sd)):
            x = thetas[row % 2, parent, i]
            if sd[i]:
                shift, stream = variates.normal(stream)
                x += sd[i] * shift
            thetas[1 - row % 2, j, i] = x
            lanes.parameters[columns[i], lane] = _natural(
                x, scales[i, 0], scales[i, 1], scales[i, 2]
            )
        lanes.streams[lane] = stream
        lanes.fault_times[lane] = math.inf if tallies[outside, lane] > 0 else -math.inf
    for i in range(outside + 1, len(tallies)):
        for lane in range(size):
            tallies[i, lane] = 0.0


@_kernel
def _weight(
    model: Model, particles: ParticleArrays, row: int, first: int, size: int, lanes: Lanes
) -> None:
    """Find the true counts of the particles in the lanes, and their log weights."""
    (counted, densities, columns, cases), logs = model.observation, lanes.scratch
    weights = particles.weights[first : first + size]
    for lane in range(size):
        weights[lane] = 0.0
    for series in range(len(densities)):
        counts, y, column = particles.counts[series][first:], cases[row, series], columns[series]
        for lane in range(size):
            counts[lane] = 0.0
        for i in range(len(lanes.tallies)):
            for lane in range(size * counted[series, i]):
                counts[lane] += lanes.tallies[i, lane]
        if not math.isnan(y):
            shared, own = model.parameters[0][column:], lanes.parameters[column:]
            call_in_lanes(densities[series], y, size, counts, shared, own, logs)
            for lane in range(size):  # NaN is impossible too
                weights[lane] += min(logs[lane], 0.0) if logs[lane] > BELOW_ALL else -math.inf


@_kernel
def _propagate_and_weight(
    model: Model,
    particles: ParticleArrays,
    walk: RandomWalk,
    key: Stream,
    row: int,
    begin: int,
    end: int,
    lanes: Lanes,
) -> tuple[int, float]:
    """Carry the particles from `begin` to `end` on to a row, and weight them by its reports.

    Return the first to fault, or −1, and when. Such a one gets no weight, and NaN for the outside.
    """
    process, (firsts, times, lengths, pieces), table = model[:3]
    states, tallies, faults = particles.states, lanes.tallies, lanes.fault_times
    outside, key = len(tallies) - len(process.ends) - 1, variates.stream_of(key, row)
    new, fault = (row + 1) % len(states), (-1, math.inf)
    for first in range(begin, end, LANES):
        size = min(LANES, end - first)
        _load(particles, walk, key, row, first, size, lanes, outside)
        for s in range(firsts[row], firsts[row + 1]):
            advance(process, table[pieces[s]], lanes, size, times[s], lengths[s])
        _weight(model, particles, row, first, size, lanes)
        for lane in range(size):
            j = first + lane
            for i in range(len(tallies)):
                states[new, j, i] = tallies[i, lane]
            if faults[lane] < math.inf:
                states[new, j, outside], particles.weights[j] = math.nan, -math.inf
                fault = (j, faults[lane]) if fault[0] < 0 else fault
    return fault


@_kernel
def resample(particles: ParticleArrays, key: Stream, row: int, record: np.ndarray) -> bool:
    """Choose the next ancestors by systematic resampling; return False if no particle has weight.

    The record gets the log of the mean weight, which is the report's conditional log-likelihood,
    and the effective sample size (Σw)² / Σw²; then, if it has room, the weighted mean and variance
    of each count and of each compartment.
    """
    states, _, ancestors, counts, weights = particles
    size, new, largest = len(weights), (row + 1) % len(states), -math.inf
    for j in range(size):
        largest = max(largest, weights[j])
    if largest == -math.inf:
        record[row, LOGLIK] = largest
        return False
    total = squares = 0.0
    last = 0
    for j in range(size):
        weights[j] = math.exp(weights[j] - largest)
        total, squares = total + weights[j], squares + weights[j] ** 2
        last = j if weights[j] else last
    record[row, LOGLIK], record[row, ESS] = largest + math.log(total / size), total**2 / squares
    for i in range((record.shape[1] - MOMENTS) // 2):
        column = counts[i, :] if i < len(counts) else states[new, :, i - len(counts)]
        centre, first, second = column[last], 0.0, 0.0
        for j in range(size):
            gap = column[j] - centre
            first, second = first + weights[j] * gap, second + weights[j] * gap * gap
        record[row, MOMENTS + 2 * i] = max(centre + first / total, 0.0)
        record[row, MOMENTS + 2 * i + 1] = max(second / total - (first / total) ** 2, 0.0)
    # Each parent writes its number at its first child's index, so that no loop has to branch.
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
def filter_rows(
    model: Model,
    particles: ParticleArrays,
    walk: RandomWalk,
    key: Stream,
    rows: tuple[int, int],
    span: tuple[int, int],
    lanes: Lanes,
    record: np.ndarray,
) -> tuple[int, tuple[int, float]]:
    """Filter a range of rows; return the first that fails, or else the end, and the last fault.

    With an empty `record` nothing is resampled, so the `span` may be a part of the particles. One
    kernel serves both uses, since a second would compile all of `advance` again.
    """
    fault = (-1, math.inf)
    for row in range(*rows):
        fault = _propagate_and_weight(model, particles, walk, key, row, span[0], span[1], lanes)
        if len(record) and not resample(particles, key, row, record):
            return row, fault
    return rows[1], fault
