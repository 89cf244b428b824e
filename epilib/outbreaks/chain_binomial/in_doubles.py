"""The forward equation of a large chain, compiled, over only the states that hold any mass.

The states of one row differ only in their odds o of infection. With x susceptibles, a binomial's
term j + i is term j times o^i times C(x, j + i) / C(x, j), and the last factor is the whole row's.
So the row's binomials grow together, in vectors and without division, by blocks of eight terms.
Each starts at the block that holds its mode. A first pass finds its total, by which it is divided,
so nothing is subtracted and no logarithm of a factorial is needed.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, binomial_mixture
from epilib.outbreaks.chain_binomial.forward_equation import Chain

_LARGEST_IN_FULL = 200
_FEW_STATES = 300  # a larger chain keeps its far tails for as long as they are this few
_ROWS_AT_ONCE = 100

_BLOCK = 8
_LANES = 8
_SCALE = 2.0**500  # keeps a term from underflowing before its coefficient is applied
_STEEPEST = 40.0  # the hazard beyond which a block's powers of the odds could overflow

_OPTIONS: Any = {"cache": True, "error_model": "numpy"}
_lean = njit(_nrt=False, **_OPTIONS)
_in_vectors = njit(fastmath={"reassoc", "contract"}, forceinline=True, _nrt=False, **_OPTIONS)
_index = np.uint64  # spares the test for a negative index

# The rows of `_Space.numbers`. By state of the row in hand, in the order of their modes:
_WEIGHT, _ODDS, _INVERSE, _TERM, _TOTAL, _LEAST = range(6)
# By column of the law, the hazard that was last met there, and what follows from it:
_HAZARD, _ITS_ODDS, _ITS_CHANCE = range(6, 9)


class _Space(NamedTuple):
    numbers: np.ndarray
    starts: np.ndarray  # by block, the first state whose mode is in it or beyond
    reciprocals: np.ndarray  # of 1, 2, ...
    new: np.ndarray  # the law of the row's new cases, times _SCALE


@_in_vectors
def _coefficients(left: float, reciprocals: np.ndarray) -> tuple:
    """Return C(x, j + i) / C(x, j) for i = 1..8, from x − j and 1 / (j + 1) onwards."""
    c1 = left * reciprocals[0]
    c2 = c1 * ((left - 1) * reciprocals[1])
    c3 = c2 * ((left - 2) * reciprocals[2])
    c4 = c3 * ((left - 3) * reciprocals[3])
    c5 = c4 * ((left - 4) * reciprocals[4])
    c6 = c5 * ((left - 5) * reciprocals[5])
    c7 = c6 * ((left - 6) * reciprocals[6])
    return c1, c2, c3, c4, c5, c6, c7, c7 * ((left - 7) * reciprocals[7])


@_in_vectors
def _add_by_state(numbers: np.ndarray, odds: np.ndarray, lo: int, hi: int, c: tuple) -> None:
    """Add a block's terms to each state's total, and move on to the next block."""
    terms, totals, least = numbers[_TERM], numbers[_TOTAL], numbers[_LEAST]
    for s in range(_index(lo), _index(hi)):
        o, term = odds[s], terms[s]
        o2 = o * o
        o4 = o2 * o2
        high = c[4] + c[5] * o + (c[6] + c[7] * o) * o2
        totals[s] += term * o * (c[0] + c[1] * o + (c[2] + c[3] * o) * o2 + high * o4)
        term *= c[7] * o4 * o4
        terms[s] = term if term > least[s] else 0.0


@_in_vectors
def _add_by_power(
    terms: np.ndarray, odds: np.ndarray, lo: int, hi: int, c8: float, least: float
) -> tuple:
    """Return the sums over states of term × o^i, and move on to the next block."""
    s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for s in range(_index(lo), _index(hi)):
        o, term = odds[s], terms[s]
        o2 = o * o
        o3, o4 = o2 * o, o2 * o2
        s1, s2, s3 = s1 + term * o, s2 + term * o2, s3 + term * o3
        term *= o4
        s4, s5, s6, s7 = s4 + term, s5 + term * o, s6 + term * o2, s7 + term * o3
        term *= o4
        s8 += term
        term *= c8
        terms[s] = term if term > least else 0.0
    return s1, s2, s3, s4, s5, s6, s7, s8


@_lean
def _sweep(space: _Space, x: int, first: int, last: int, step: int, least: float) -> int:
    """Grow the binomials that start in blocks `first` to `last`, up or down; return how far.

    Their terms down to `least` go into `new`. If that is 0, they go into the totals instead.
    """
    numbers, starts, reciprocals, new = space
    weights, terms = numbers[_WEIGHT], numbers[_TERM]
    odds = numbers[_ODDS if step > 0 else _INVERSE]
    block, lo, hi = first, 0, 0  # only the states from lo to hi have any terms
    while lo < hi or (last - block) * step >= 0:
        if (last - block) * step >= 0 and starts[block] < starts[block + 1]:
            begin, end = starts[block], starts[block + 1]
            for s in range(_index(begin), _index(end)):
                terms[s] = weights[s] if least else 1.0
            lo, hi = (min(lo, begin), max(hi, end)) if lo < hi else (begin, end)
        j, block = _BLOCK * block, block + step
        if lo == hi:
            continue
        behind = j if step > 0 else x - j
        c = _coefficients(float(x - behind), reciprocals[behind:])
        a, b = (lo, hi) if hi - lo < 3 else (lo & -_LANES, (hi + _LANES - 1) & -_LANES)
        if least:
            sums = _add_by_power(terms, odds, a, b, c[7], least)
            for i in range(_BLOCK if behind < x else 0):
                new[_index(j + step * (i + 1))] += sums[i] * c[i]
        else:
            _add_by_state(numbers, odds, a, b, c)
        while lo < hi and terms[_index(lo)] == 0:
            lo += 1
        while lo < hi and terms[_index(hi - 1)] == 0:
            hi -= 1
    return _BLOCK * block


@_lean
def _take_states(
    space: _Space, x: int, mass: np.ndarray, hazards: np.ndarray, begin: int, end: int
) -> tuple[int, int]:
    """Empty a row into `space`, by a counting sort; return the first and last blocks with modes."""
    numbers, starts = space.numbers, space.starts
    known, odds, chances = numbers[_HAZARD], numbers[_ITS_ODDS], numbers[_ITS_CHANCE]
    first, last, per_block = x, -1, (x + 0.999) / _BLOCK
    for c in range(_index(begin), _index(end)):
        if mass[c]:
            if known[c] != hazards[c]:
                known[c], odds[c] = hazards[c], math.expm1(hazards[c])
                chances[c] = odds[c] / (1 + odds[c])
            block = int(per_block * chances[c])
            first, last = min(first, block), max(last, block)
            starts[_index(block + 2)] += 1
    for block in range(first, last + 1):
        starts[block + 2] += starts[block + 1]
    for c in range(_index(begin), _index(end)):
        if mass[c]:
            following = _index(int(per_block * chances[c]) + 1)
            s = _index(starts[following])
            starts[following] += 1
            numbers[_WEIGHT, s], numbers[_ODDS, s], mass[c] = mass[c], odds[c], 0.0
    return first, last


@_lean
def _mix(space: _Space, x: int, first: int, last: int, least: float) -> tuple[int, int]:
    """Add the binomials of the states that were taken to `new`, and return the range they fill."""
    numbers, starts, _, new = space
    weights, totals, count = numbers[_WEIGHT], numbers[_TOTAL], starts[last + 1]
    for s in range(count):
        # With odds so low, a state starts at j = 0 and takes no part in the sweep down.
        numbers[_INVERSE, s], totals[s] = 1 / max(numbers[_ODDS, s], 1e-9), 1.0
        numbers[_LEAST, s] = max(min(1e-3, least / weights[s]), 1e-18)
    up = np.int64(1)  # not a literal, for each of which Numba would compile the sweep again
    _sweep(space, x, first, last, up, 0.0)
    _sweep(space, x, last, first, -up, 0.0)
    for s in range(count):
        weights[s] *= _SCALE / totals[s]
    for block in range(first, last + 1):
        total = 0.0
        for s in range(_index(starts[block]), _index(starts[block + 1])):
            total += weights[s]
        new[_BLOCK * block] += total
    hi = _sweep(space, x, first, last, up, least * _SCALE)
    lo = _sweep(space, x, last, first, -up, least * _SCALE)
    for block in range(first, last + 3):
        starts[block] = 0
    return max(lo, 0), min(hi, x) + 1


@njit(**_OPTIONS)
def _move_rows(
    law: np.ndarray,
    spans: np.ndarray,
    going: np.ndarray,
    hazards: np.ndarray,
    rows: np.ndarray,
    negligible: float,
    floor: float,
    space: _Space,
) -> tuple[bool, float, float]:
    """Move some rows on, in place. Return whether any mass moved, its cases, and the mass dropped.

    Only the columns from `spans[0, k]` to `spans[1, k]` have mass, and its total is `going[k]`.
    """
    new, begins, ends, columns = space.new, spans[0], spans[1], law.shape[1]
    moved, cases, dropped = False, 0.0, 0.0
    for k in rows:
        x, mass, row = len(law) - 1 - k, law[k], hazards[min(k, len(hazards) - 1)]
        begin, end = begins[k], ends[k]
        begins[k], ends[k], going[k] = columns, 0, 0.0
        lo, hi, steep = x + 1, 0, False
        for c in range(_index(begin), _index(end)):
            if mass[c] < negligible:
                dropped += mass[c]
                mass[c] = 0.0
            steep |= (mass[c] > 0) & (row[c] > _STEEPEST)
        if steep:
            weights = np.zeros(end - begin)
            for c in range(begin, end):
                if row[c] > _STEEPEST:
                    weights[c - begin], mass[c] = mass[c], 0.0
            part = binomial_mixture(float(x), row[begin:end], weights, x + 1, floor)
            for j in range(x, -1, -1):
                if part[j]:
                    new[j], lo, hi = part[j] * _SCALE, j, x + 1
        first, last = _take_states(space, x, mass, row, begin, end)
        if first <= last:
            a, b = _mix(space, x, first, last, 1e-8 * floor)
            lo, hi = min(lo, a), max(hi, b)
        moved |= lo < hi
        if lo == 0:
            mass[0] += new[0] / _SCALE
            new[0], lo = 0.0, 1
        from_row = 0.0
        for j in range(lo, hi):
            chance, c, to = new[_index(j)] / _SCALE, min(j, columns - 1), _index(k + j)
            new[_index(j)] = 0.0
            law[to, _index(c)] += chance
            going[to] += chance
            begins[to], ends[to] = min(begins[to], c), max(ends[to], c + 1)
            from_row += j * chance
        cases += from_row
    return moved, cases, dropped


@dataclass
class LargeChain(Chain):
    """A chain in doubles. `hazards` is -log(escape) by k and column; one row may serve every k."""

    hazards: np.ndarray = field(kw_only=True)

    def _first_law(self) -> np.ndarray:
        rows, columns = self.start.shape
        self._floor, self._masses = FULL_FLOOR, super()._going(self.start)
        self._spans = np.where(self._masses, [[1], [columns]], [[columns], [0]])
        self._space = _Space(
            np.zeros((9, columns + _LANES)),
            np.zeros(rows // _BLOCK + 3, np.int64),
            1 / np.arange(1.0, rows + _BLOCK),
            np.zeros(rows + _BLOCK),
        )
        law = np.zeros(self.start.shape)  # whose empty rows take no memory
        law[:, 0], law[self._masses > 0] = self.start[:, 0], self.start[self._masses > 0]
        return law

    def _going(self, law: np.ndarray) -> np.ndarray:
        return self._masses

    def _move_rows(self, law: np.ndarray, rows: np.ndarray, negligible: float) -> tuple:
        return _move_rows(
            law, self._spans, self._masses, self.hazards, rows, negligible, self._floor, self._space
        )

    def final_size(self) -> np.ndarray:
        """Return the law of k at the end."""
        law = self._first_law()
        with Progress("final size", len(law)) as progress:
            for first in range(0, len(law), _ROWS_AT_ONCE):
                rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(law)))
                self._move_rows(law, rows, 0.0)
                progress.advance(len(rows))
        return law[:, 0].copy()

    def _step(self, law: np.ndarray) -> tuple[np.ndarray, float] | None:
        n, rows = len(law), np.flatnonzero(self._spans[1])
        if self._floor == FULL_FLOOR and n > _LARGEST_IN_FULL + 1:
            states = law[rows, 1 : self._spans[1].max()]
            if np.count_nonzero(states > FULL_FLOOR) > _FEW_STATES:
                self._floor = 1e-18 / n**3
        law[:, 0] = 0.0
        # From the last row back, mass lands only in rows that have been emptied.
        moved, cases, dropped = self._move_rows(law, rows[::-1].copy(), self._floor)
        self.dropped += dropped
        return (law, cases) if moved else None
