"""The joint final size in doubles, by letting the infectives act in turn. Nothing is subtracted.

A state is k, the numbers of each type infected so far, with a, the numbers of those who have acted.
The next to act is of the first type that has someone waiting, and the outbreak ends when a = k. An
infective of type i takes k to k' with probability T_i(k, k'). Both k and a are flat indices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress
from epilib.outbreaks.final_size.transition import LIFT
from epilib.outbreaks.periods import quadrature
from epilib.outbreaks.periods.families import Constant
from epilib.outbreaks.periods.period import Period

_UNDERFLOW = 1e-290  # smaller probabilities count as zero
_NODES_AT_ONCE = 256


def offspring_pmf(period: Period, susceptibles: Sequence[int], rates: np.ndarray) -> np.ndarray:
    """Return T(0, ·) for one infective, who meets each susceptible of a type at its rate."""
    log_ways = [np.array([math.log(math.comb(n, j)) for j in range(n + 1)]) for n in susceptibles]

    @np.errstate(over="ignore")
    def weighted_sum(times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.zeros(math.prod(map(len, log_ways)))
        for at in range(0, len(times), _NODES_AT_ONCE):
            part, binomials = slice(at, at + _NODES_AT_ONCE), []
            for ways, rate in zip(log_ways, rates, strict=True):
                hazard, j = np.minimum(rate * times[part, None], 1e4), np.arange(len(ways))
                binomials.append(
                    np.exp(ways + special.xlogy(j, -np.expm1(-hazard)) - j[::-1] * hazard)
                )
            joint = weights[part, None] * LIFT
            for binomial in binomials[:-1]:
                joint = (joint[:, :, None] * binomial[:, None, :]).reshape(len(joint), -1)
            total += (joint.T @ binomials[-1]).ravel()
        return total / LIFT

    if isinstance(period, Constant):
        pmf = weighted_sum(np.array([float(period.length)]), np.ones(1))
    else:
        pmf = quadrature.expectation(period._pieces, weighted_sum, 1e-275)
    return pmf / math.fsum(pmf)


class _Lattice(NamedTuple):
    """Each state's coordinates; and, in compressed rows, the states k' ≥ k for each k."""

    coordinates: np.ndarray
    strides: np.ndarray
    row_starts: np.ndarray
    targets: np.ndarray


def _lattice(susceptibles: Sequence[int]) -> _Lattice:
    shape = np.add(susceptibles, 1)
    coordinates = np.ascontiguousarray(np.indices(shape.tolist()).reshape(len(shape), -1).T)
    strides = shape.prod() // shape.cumprod()
    starts = np.append(0, (shape - coordinates).prod(axis=1).cumsum())
    lattice = _Lattice(coordinates, strides, starts, np.empty(starts[-1], np.uint16))
    lattice.targets[: len(coordinates)] = np.arange(len(coordinates))
    return lattice


@njit(cache=True, fastmath={"contract"})
def _fill_rows(lattice: _Lattice, matrix: np.ndarray) -> None:
    """Find every row of T, and its targets, from the first: by removing susceptibles at random."""
    coordinates, strides, starts, targets = lattice
    sizes = coordinates[-1]
    for k in range(1, len(coordinates)):
        # The row before has one more susceptible of this type, and all those of later types.
        axis = len(sizes) - 1
        while coordinates[k, axis] == 0:
            axis -= 1
        run, left = np.uint64(strides[axis]), sizes[axis] - coordinates[k, axis] + 1
        before, into = np.uint64(starts[k - strides[axis]]), np.uint64(starts[k])
        share, one = 1 / left, np.uint64(1)
        while into < starts[k + 1]:
            for j in range(left):
                spared, infected, end = (left - j) * share, (j + 1) * share, into + run
                while into < end:
                    value = spared * matrix[before] + infected * matrix[before + run]
                    matrix[into] = value if value > _UNDERFLOW else 0.0
                    targets[into] = targets[before + run]
                    before, into = before + one, into + one
            before += run


@njit(cache=True, fastmath={"contract"})
def _in_turn(lattice: _Lattice, before: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return T(0, ·) for two groups of infectives, the second facing whom the first has left."""
    matrix, after = np.empty(len(lattice.targets)), np.zeros(len(row))
    for k in range(len(row)):
        matrix[k] = row[k]
    _fill_rows(lattice, matrix)
    for k in range(len(row)):
        for at in range(lattice.row_starts[k], lattice.row_starts[k + 1]):
            after[lattice.targets[at]] += before[k] * LIFT * matrix[at]
    return after / after.sum()


@njit(cache=True, fastmath={"contract"})
def _others_act(
    lattice: _Lattice, matrices: np.ndarray, acted: int, mass: np.ndarray, final: np.ndarray
) -> None:
    """Empty the states mass[a, k] in which all `acted` cases of the first type have acted.

    Here a is the flat index over the other types.
    """
    coordinates, strides, starts, targets = lattice
    for a in range(len(mass)):
        own = acted * len(mass) + a
        final[own] = mass[a, own] / LIFT
        for k in range(own + 1, (acted + 1) * len(mass)):
            if mass[a, k] > _UNDERFLOW * LIFT:
                i = 1
                while coordinates[a, i] == coordinates[k, i]:
                    i += 1
                weight, matrix, after = mass[a, k], matrices[i], mass[a + strides[i]]
                for at in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                    after[targets[at]] += weight * matrix[at]


@njit(cache=True, fastmath={"contract"})
def _first_type_acts(lattice: _Lattice, matrix: np.ndarray, acted: int, mass: np.ndarray) -> None:
    """Let one more case of the first type act, in every state mass[a, k] that has one waiting."""
    _, _, starts, targets = lattice
    width, states = mass.shape
    sums = np.zeros(states)
    for rest in range(width - 1, -1, -1):  # downwards, so as to work in place
        # Rows that differ only in the first type end in the same targets, so they add as vectors.
        first = (acted + 1) * width + rest
        begin, length = np.uint64(starts[first]), np.uint64(starts[first + 1] - starts[first])
        for a in range(rest + 1):
            here, moved = mass[a], False
            for k in range(first, states, width):
                weight, here[k] = here[k], 0.0
                if weight > _UNDERFLOW * LIFT:
                    row, count = np.uint64(starts[k]), np.uint64(starts[k + 1] - starts[k])
                    offset, moved = length - count, True
                    for j in range(count):
                        sums[offset + j] += weight * matrix[row + j]
            if moved:
                for j in range(length):
                    here[targets[begin + j]] += sums[j]
                sums[:length] = 0.0


def final_size(
    susceptibles: Sequence[int], offspring: Sequence[np.ndarray], first: Sequence[tuple]
) -> np.ndarray:
    """Return the joint distribution, given T(0, ·) for each type.

    `first` pairs each T(0, ·) with its number of initial infectives. Put the largest type first.
    """
    lattice = _lattice(susceptibles)
    states = len(lattice.coordinates)
    cases, final = None, np.zeros(states)
    doublings = sum(count.bit_length() for _, count in first)
    with Progress("final size", doublings + susceptibles[0] + 1) as progress:
        for row, count in first:
            while count:  # by repeated squaring
                if count % 2:
                    cases = row if cases is None else _in_turn(lattice, cases, row)
                if count := count // 2:
                    row = _in_turn(lattice, row, row)
                progress.advance()
        matrices = np.empty((len(offspring), len(lattice.targets)))
        matrices[:, :states] = offspring
        for matrix in matrices:
            _fill_rows(lattice, matrix)
        mass = np.zeros((lattice.strides[0], states))
        mass[0] = LIFT * (np.eye(1, states) if cases is None else cases)
        for acted in range(susceptibles[0] + 1):
            _others_act(lattice, matrices, acted, mass, final)
            if acted < susceptibles[0]:
                _first_type_acts(lattice, matrices[0], acted, mass)
            progress.advance()
    return np.minimum(final, 1.0).reshape(np.add(susceptibles, 1))
