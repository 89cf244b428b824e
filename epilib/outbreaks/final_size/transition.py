"""Infectives who act in turn: the law of "infected so far", pushed through a transition matrix.

K(k, j) is the chance that some infectives take the count from k to j. Only one row is held, since
the next follows from it by infecting one more of the n at random:

    K(k + 1, j) = [(n - j + 1) K(k, j - 1) + (j - k) K(k, j)] / (n - k).

Nothing is subtracted. The ends of a vector are trimmed where they fall below a floor, and all that
is trimmed is counted.
"""

import math
from typing import NamedTuple

import numpy as np

from epilib.foundations.compiling import njit

LIFT = 2.0**900  # keeps products of small numbers clear of subnormals, which are slow
UNDERFLOW = 1e-290  # smaller probabilities count as zero

_ROWS = 8  # rows of K that are applied in one pass
_TILE = 256  # columns at a time, so that those rows stay in the processor's nearest cache
_VECTOR = 16  # loops over a multiple of this have no slow remainder
_MARGIN = 2 * _VECTOR
_NO_END = np.empty(0)


class Band(NamedTuple):
    """The probabilities of the counts from `first` on, and the mass that was trimmed from them."""

    values: np.ndarray
    first: int
    dropped: float = 0.0

    @property
    def end(self) -> int:
        """The count after the last."""
        return self.first + len(self.values)

    def within(self, first: int, end: int) -> "Band":
        """Return the part from `first` up to, but without, `end`."""
        first = max(first, self.first)
        return Band(self.values[first - self.first : max(end, first) - self.first], first)

    def normalised(self) -> "Band":
        """Return a whole law, whose total's rounding error will not compound over many pushes."""
        return Band(self.values / self.values.sum(), self.first, self.dropped)


def added(*bands: Band) -> Band:
    """Return the sum."""
    parts = [band for band in bands if len(band.values)] or [bands[0]]
    first = min(part.first for part in parts)
    values = np.zeros(max(part.end for part in parts) - first)
    for part in parts:
        values[part.first - first : part.end - first] += part.values
    return Band(values, first, sum(band.dropped for band in bands))


@njit(cache=True)
def _trim(values: np.ndarray, lo: int, hi: int, floor: float) -> tuple[int, int, float]:
    """Narrow [lo, hi) until both ends reach `floor`; also return the mass set to zero."""
    lost = 0.0
    while lo < hi and values[hi - 1] < floor:
        hi -= 1
        lost += values[hi]
        values[hi] = 0.0
    while lo < hi and values[lo] < floor:
        lost += values[lo]
        values[lo] = 0.0
        lo += 1
    return lo, hi, lost


@njit(inline="always")
def _whole_vectors(count: int) -> int:
    return (count + _VECTOR - 1) // _VECTOR * _VECTOR


@njit(inline="always")
def _next_rows(
    row: np.ndarray, start: int, count: int, k: int, s: int, rows: np.ndarray, share: float
) -> None:
    """Move a tile of `row` on from K(k, ·) to K(k + _ROWS, ·), and leave those between in `rows`.

    There they still lack their divisors, whose product is 1 / share. A row's tile begins at _ROWS,
    after the last entry of the tile before. The last of `rows` holds 0, 1, 2, ...
    """
    # Unsigned indices need no check for wrapping round, so the loops are vectorised.
    columns, j, here = np.uint64(count), np.uint64(start), np.uint64(_ROWS)
    for x in range(columns):
        rows[0, here + x] = row[j + x]
    for c in range(_ROWS):
        spared, hit = float(s - start + 1), float(start - k - c)
        for x in range(columns):
            left, along = rows[c, np.uint64(_ROWS - 1) + x], rows[_ROWS + 1, x]
            rows[c + 1, here + x] = (spared - along) * left + (hit + along) * rows[c, here + x]
        rows[c, _ROWS - 1] = rows[c, _ROWS - 1 + count]
    for x in range(columns):
        value = rows[_ROWS, here + x] * share
        row[j + x] = value if value > UNDERFLOW else 0.0


@njit(inline="always")
def _add_rows(
    mass: np.ndarray, step: int, start: int, count: int, weights: np.ndarray, rows: np.ndarray
) -> None:
    """Add weights[step] @ rows to the mass after `step`, from the count `start` on."""
    a, b, c, d = weights[step, 0], weights[step, 1], weights[step, 2], weights[step, 3]
    e, f, g, h = weights[step, 4], weights[step, 5], weights[step, 6], weights[step, 7]
    for x in range(np.uint64(_whole_vectors(count))):
        j, y = np.uint64(start) + x, np.uint64(_ROWS) + x
        mass[step + 1, j] += (a * rows[0, y] + b * rows[1, y] + c * rows[2, y] + d * rows[3, y]) + (
            e * rows[4, y] + f * rows[5, y] + g * rows[6, y] + h * rows[7, y]
        )


@njit(inline="always")
def _bound_tails(row: np.ndarray, bottom: int, top: int, tail: np.ndarray) -> None:
    """Bound, for each block, the mass that the next _ROWS rows put there or beyond."""
    total = 0.0
    for block in range(top - 1, bottom - 1, -1):
        part = 0.0
        for x in range(_ROWS):
            part += row[np.uint64(block * _ROWS + x)]
        total += part
        tail[block + 1] = total  # from one row to the next, mass moves up by one at most
    tail[bottom], tail[top] = total, 0.0


@njit(cache=True, fastmath={"contract"})
def _sweep(
    law: np.ndarray,
    first: int,
    given: np.ndarray,
    lo: int,
    row_dropped: float,
    s: int,
    ended: np.ndarray,
    mass: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, int, float]:
    """Push `law` through K, and return the fields of a Band.

    Counts are those among s susceptibles. `law` begins at `first`, and `given`, which is K(0, ·),
    at `lo`. Unless `ended` is empty there is a step for each of its entries, and before step t the
    mass at count t leaves for ended[t]. The scratch `mass`, by step and count, is left as zeros.

    The counts are swept upwards in blocks of _ROWS, each taking all of its steps at once, so that
    a row of K is made only once.
    """
    steps, last, hi = max(len(ended), 1), first + len(law), lo + len(given)
    width = min(s + 1, last + (steps + 1) * (hi + _MARGIN)) + _MARGIN
    row, rows = np.zeros(width), np.zeros((_ROWS + 2, _ROWS + _TILE))
    weights, shares = np.zeros((steps, _ROWS)), np.zeros(_ROWS + 1)
    # remaining[block] bounds all the mass that will act from there or beyond.
    tail, remaining = np.zeros(width // _ROWS + 1), np.zeros(width // _ROWS + 1)
    reach = np.zeros(steps, np.int64)
    for x in range(_TILE):
        rows[_ROWS + 1, x] = x
    for j in range(len(given)):
        row[lo + j] = given[j]
    total = 0.0
    for k in range(last - 1, -1, -1):
        if k >= first:
            mass[0, k] = law[k - first] * LIFT
            total += law[k - first]
        remaining[k // _ROWS] = steps * total

    k, lost, shares[0] = 0, 0.0, 1.0
    while k < last and remaining[k // _ROWS] > 0.0:
        # The less mass is still to come, the less of the row matters.
        lo, hi, trimmed = _trim(row, lo, hi, floor / remaining[k // _ROWS])
        lost += trimmed * remaining[k // _ROWS]
        if lo == hi:
            break
        lo, hi = lo // _ROWS * _ROWS, min(hi + _ROWS, s + 1)
        bottom, top = lo // _ROWS, (hi - 1) // _ROWS + 1
        if steps > 1:
            _bound_tails(row, bottom, top, tail)
        for c in range(_ROWS):
            shares[c + 1], rows[c, _ROWS - 1] = shares[c] / max(s - k - c, 1), 0.0
        acted, block = 0.0, top
        for start in range(lo, hi, _TILE):
            count = _whole_vectors(min(hi - start, _TILE))
            _next_rows(row, start, count, k, s, rows, shares[_ROWS])
            for step in range(steps if k + _ROWS > first else 0):
                if start == lo:  # the step before has just completed the mass at these counts
                    total = 0.0
                    for c in range(_ROWS):
                        here = mass[step, np.uint64(k + c)]
                        if here < UNDERFLOW * LIFT or k + c == step < len(ended):
                            here = 0.0
                        weights[step, c], total = here * shares[c], total + here
                    total *= 1.0 / LIFT
                    if steps > 1:  # a step with little mass needs less of the rows than the rest
                        while block < top and total * tail[block] >= floor:
                            block += 1
                        while block > bottom and total * tail[block - 1] < floor:
                            block -= 1
                        lost += total * tail[block]
                    acted, reach[step] = acted + total, block * _ROWS
                    if block > bottom:
                        last = max(last, min(reach[step] + _VECTOR, s + 1))
                if reach[step] > start:
                    _add_rows(mass, step, start, min(reach[step] - start, count), weights, rows)
        lost += acted * row_dropped
        if steps > 1:
            for block in range(k // _ROWS + 1, top):
                remaining[block] += steps * acted * tail[max(block, bottom)]
        k += _ROWS

    for step in range(min(len(ended), last)):
        ended[step] = min(mass[step, step] / LIFT, 1.0)
    lo, hi, trimmed = _trim(mass[steps], first, last, floor * LIFT)
    after = np.zeros(hi - lo)
    for j in range(hi - lo):
        after[j] = mass[steps, lo + j] * (1.0 / LIFT)
    for step in range(steps + 1):
        for j in range(np.uint64(first), np.uint64(last)):
            mass[step, j] = 0.0
    return after, lo, lost + trimmed / LIFT


def _scratch(steps: int, counts: int) -> np.ndarray:
    # An odd number of cache lines to a step spreads the steps over the processor's cache.
    return np.zeros((steps + 1, _whole_vectors.py_func(counts + _MARGIN) + _VECTOR // 2))


class Transitions:
    """Pushes in a population of n, which drop what is below `floor`.

    A row of K is the Band of the count that its infectives reach, from the count `at`.
    """

    def __init__(self, n: int, floor: float) -> None:
        self.n, self.floor = n, floor
        self._for_one, self._for_many = _scratch(1, n + 1), np.empty((0, 0))

    def band(self, law: np.ndarray, dropped: float) -> Band:
        """Return a law on 0..n without its negligible ends."""
        values = law.copy()
        lo, hi, lost = _trim(values, 0, len(law), self.floor)
        return Band(values[lo:hi], lo, dropped + lost).normalised()

    def _swept(self, law: Band, row: Band, at: int, floor: float, ended: np.ndarray) -> Band:
        mass = self._for_many if len(ended) else self._for_one
        values, first, lost = _sweep(
            law.values, law.first - at, row.values, row.first - at, row.dropped, self.n - at,
            ended, mass, floor,
        )  # fmt: skip
        return Band(values, first + at, law.dropped + lost)

    def one_at_a_time(self, law: Band, row: Band, at: int, ended: np.ndarray) -> Band:
        """Let len(ended) cases act, after the first `at` have; fill in the chances of ending."""
        steps = len(ended)
        counts = min(self.n + 1, law.end + steps * (row.end - at + _MARGIN)) - at
        if len(self._for_many) <= steps or self._for_many.shape[1] < counts + _MARGIN:
            self._for_many = _scratch(steps, min(2 * counts, self.n + 1 - at))
        return self._swept(law, row, at, self.floor, ended)

    def _floor_for(self, row: Band, counts: int) -> float:
        """Return a floor that, trimmed at so many counts, adds little to what the row has lost."""
        return max(self.floor, row.dropped / (32 * counts))

    def moved(self, row: Band, at: int, target: int) -> Band:
        """Return the row for the count `target`, from that for `at`."""
        if target == at:
            return row
        certain, gap, span, s = Band(np.ones(1), target), target - at, row.end - at, self.n - at
        floor = self._floor_for(row, span + gap)
        # The order in which two groups infect does not matter. If the row goes first, what is
        # carried along is their overlap, a narrow hypergeometric law.
        variance = span * gap * (s - gap) / s**2 / 2
        overlap = 2 * math.sqrt(-2 * math.log(floor) * variance) + _MARGIN
        if span * overlap < gap * len(row.values) * (1 - gap / s / 2):
            return self._swept(row, certain, at, floor, _NO_END)
        return self._swept(certain, row, at, floor, _NO_END)

    def squared(self, row: Band, at: int) -> Band:
        """Return the row of twice as many infectives."""
        law = row
        if len(row.values) > 4 * _TILE:
            # Both halves hardly ever land in the far tail. If one does, let it be the second.
            beyond = np.cumsum(row.values[::-1])[::-1]
            far = beyond**2 < self._floor_for(row, 1)
            dropped = row.dropped + beyond[far].max(initial=0.0) ** 2
            law = Band(row.values[~far], row.first, dropped)
            row = Band(row.values * (1 + far), row.first, row.dropped)
        return self.pushed(law, row, at).normalised()

    def pushed(self, law: Band, row: Band, at: int) -> Band:
        """Return the law once the row's infectives have acted."""
        if law.first - at > _TILE:
            row, at = self.moved(row, at, law.first), law.first
        return self._swept(law, row, at, self._floor_for(row, law.end + row.end - 2 * at), _NO_END)
