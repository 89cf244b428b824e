"""The compiled steps of the bootstrap filter: propagate, weight and resample.

A row is a time of observation, and a piece a span of time over which the covariates are constant.
A particle draws from a stream of its own for each row, so that threads change no result.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from epilib.dynamics.solvers.codegen import LEAN, call_scalar
from epilib.dynamics.solvers.euler_multinomial import LANES, Lanes, Process, advance
from epilib.dynamics.solvers.schedule import TimeGrid
from epilib.foundations import variates
from epilib.foundations.variates import Stream
from epilib.inference.state_space.observation import LogDensity

LOGLIK, ESS, MOMENTS = range(3)  # the columns of a record; the moments run on from there

_kernel, _inlined = njit(nogil=True, **LEAN), njit(forceinline=True, **LEAN)


class Model(NamedTuple):
    """A `StateSpaceModel` at one theta, in arrays.

    `parameters` is its `parameter_table`, and `cases` has each row's report, or NaN for none.
    """

    process: Process
    grid: TimeGrid
    parameters: np.ndarray
    counted: np.ndarray
    density: LogDensity
    cases: np.ndarray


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
        Its true count at the last row, and its log weight; after `resample`, its weight.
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


class Workspace(NamedTuple):
    """One thread's lanes, and the values of the perturbed parameters in each."""

    lanes: Lanes
    perturbed: np.ndarray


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
    work: Workspace,
) -> None:
    """Put the ancestors of some particles in the lanes, and perturb their parameters."""
    (states, thetas, ancestors), (lanes, perturbed), scales = particles[:3], work, walk.scales
    tallies, old = lanes.tallies, row % len(states)
    outside = tallies.shape[1] - lanes.rates.shape[1] - 1
    for lane in range(size):
        j = first + lane
        stream, parent = variates.stream_of(key, j), ancestors[old, j]
        for i in range(tallies.shape[1]):
            tallies[lane, i] = states[old, parent, i] if i <= outside else 0.0
        for i in range(len(walk.sd)):
            x = thetas[row % 2, parent, i]
            if walk.sd[i]:
                shift, stream = variates.normal(stream)
                x += walk.sd[i] * shift
            thetas[1 - row % 2, j, i] = x
            perturbed[lane, i] = _natural(x, scales[i, 0], scales[i, 1], scales[i, 2])
        lanes.streams[lane] = stream
        lanes.fault_times[lane] = math.inf if tallies[lane, outside] > 0 else -math.inf


@_inlined
def _set_parameters(
    shared: np.ndarray, columns: np.ndarray, own: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(shared)):
        for lane in range(len(out)):
            out[lane, i] = shared[i]
    for i in range(len(columns)):
        for lane in range(len(out)):
            out[lane, columns[i]] = own[lane, i]


@_kernel
def propagate_and_weight(
    model: Model,
    particles: ParticleArrays,
    walk: RandomWalk,
    key: Stream,
    row: int,
    begin: int,
    end: int,
    work: Workspace,
) -> tuple[int, float]:
    """Carry the particles from `begin` to `end` on to a row, and weight them by its report.

    Return the first to fault, or −1, and when. Such a one gets no weight, and NaN for the outside.
    """
    process, (firsts, times, lengths, pieces), table, counted, density, cases = model
    states, counts, weights = particles.states, particles.counts, particles.weights
    (lanes, perturbed), new, y = work, (row + 1) % len(states), cases[row]
    tallies, values, faults = lanes.tallies, lanes.parameters, lanes.fault_times
    outside, key = states.shape[2] - len(process.ends) - 1, variates.stream_of(key, row)
    last_dispersion, constant, fault, piece = math.nan, 0.0, (-1, math.inf), -1
    for first in range(begin, end, LANES):
        size = min(LANES, end - first)
        _load(particles, walk, key, row, first, size, work)
        if piece < 0 or perturbed.shape[1]:
            piece = pieces[firsts[row]] if firsts[row] < firsts[row + 1] else 0
            _set_parameters(table[piece], walk.columns, perturbed, values)
        for s in range(firsts[row], firsts[row + 1]):
            if pieces[s] != piece:
                piece = pieces[s]
                _set_parameters(table[piece], walk.columns, perturbed, values)
            advance(process, lanes, size, times[s], lengths[s])
        for lane in range(size):
            j, count = first + lane, 0.0
            for i in range(tallies.shape[1]):
                states[new, j, i] = tallies[lane, i]
            for i in counted:  # columns of a solution, which has none for the outside
                count += tallies[lane, i + (i >= outside)]
            counts[j], weights[j] = count, 0.0
            if faults[lane] < math.inf:
                states[new, j, outside], weights[j] = math.nan, -math.inf
                fault = (j, faults[lane]) if fault[0] < 0 else fault
            elif not math.isnan(y):
                # The parameters end with ρ and the dispersion.
                rho, dispersion = values[lane, -2], min(values[lane, -1], 1e10)
                if dispersion != last_dispersion:
                    last_dispersion = dispersion
                    constant = call_scalar(density.constant, (y, dispersion))
                weights[j] = constant + call_scalar(density.varying, (y, count, rho, dispersion))
    return fault


@_kernel
def resample(particles: ParticleArrays, key: Stream, row: int, record: np.ndarray) -> bool:
    """Choose the next ancestors by systematic resampling; return False if no particle has weight.

    The record gets the log of the mean weight, which is the report's conditional log-likelihood,
    and the effective sample size (Σw)² / Σw²; then, if it has room, the weighted mean and variance
    of the count and of each compartment.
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
        centre = states[new, last, i - 1] if i else counts[last]
        first = second = 0.0
        for j in range(size):
            gap = (states[new, j, i - 1] if i else counts[j]) - centre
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
    begin: int,
    end: int,
    work: Workspace,
    record: np.ndarray,
) -> int:
    """Filter the rows from `begin` to `end`; return the first that fails, or else `end`."""
    for row in range(begin, end):
        propagate_and_weight(model, particles, walk, key, row, 0, len(particles.weights), work)
        if not resample(particles, key, row, record):
            return row
    return end
