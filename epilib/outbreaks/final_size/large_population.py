"""The final size of a large population, by letting the infectives act in turn, in long strides.

Let T(s, j) be the chance that some infectives infect j of s susceptibles: the transition matrix of
a Markov chain, of which only one row, T(s, ·), is held at a time. The law of "infected so far" is
pushed through it. Where 2^level infectives are sure to be waiting, the outbreak cannot end before
all have acted, so they act at once, through a matrix squared `level` times. Far from extinction the
strides are long, and that is what makes large populations cheap.

Vectors are zero outside a span [lo, hi), whose ends are trimmed where they fall below a floor. All
that is trimmed is counted.
"""

import math
from typing import NamedTuple

import numpy as np

from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, TruncatedPmf

LIFT = 2.0**900  # keeps products of small numbers clear of subnormals, which are slow
_WORK_PER_CALL = 2e8  # Python sees interrupts and moves the progress bar between calls
_MOST_WORK = 2e12  # multiply-adds; about ten minutes

LARGEST_IN_FULL = 2_000


def floor_for(susceptibles: int) -> float:
    """Return the mass below which a state is negligible."""
    return FULL_FLOOR if susceptibles <= LARGEST_IN_FULL else 1e-16 / susceptibles**2


class _Scratch(NamedTuple):
    """Space for `_push` and `_advance`. ramp[j] is j, as a float."""

    ramp: np.ndarray
    working: np.ndarray
    remaining: np.ndarray
    mass: np.ndarray


@njit(cache=True)
def _trim(values: np.ndarray, lo: int, hi: int, floor: float) -> tuple[int, int, float]:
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
def _remove_one(row: np.ndarray, lo: int, hi: int, s: float, ramp: np.ndarray) -> int:
    """Turn T(s, ·) into T(s - 1, ·) in place, and return the new lower end of its span."""
    # T(s − 1, j) = [(s − j) T(s, j) + (j + 1) T(s, j + 1)] / s, as one is removed at random.
    lo, share = max(lo - 1, 0), 1.0 / max(s, 1.0)
    # Unsigned indices need no check for wrapping round, so the loop is vectorised.
    for j in range(np.uint64(lo), np.uint64(hi)):
        above = j + np.uint64(1)
        row[j] = ((s - ramp[j]) * row[j] + ramp[above] * row[above]) * share
    return lo


@njit(cache=True, fastmath={"contract"})
def _descend(
    row: np.ndarray, lo: int, hi: int, s: int, target: int, ramp: np.ndarray, floor: float
) -> tuple[int, int, float]:
    """Turn T(s, ·) into T(target, ·) in place, removing susceptibles one by one."""
    lost = 0.0
    while s > target:
        lo = _remove_one(row, lo, hi, float(s), ramp)
        s -= 1
        lo, hi, trimmed = _trim(row, lo, hi, floor)
        lost += trimmed
    return lo, hi, lost


@njit(cache=True, fastmath={"contract"})
def _push(
    mass: np.ndarray,
    first: int,
    last: int,
    row: np.ndarray,
    lo: int,
    hi: int,
    row_dropped: float,
    s: int,
    at: int,
    out: np.ndarray,
    scratch: _Scratch,
    floor: float,
) -> tuple[int, int, float]:
    """Add mass[k] T(s - k, j) to out[k + j], given row = T(s - at, ·); return the span and loss."""
    ramp, working, remaining = scratch.ramp, scratch.working, scratch.remaining
    for j in range(lo, hi):
        working[j] = row[j]
    lo, hi, trimmed = _descend(working, lo, hi, s - at, s - first, ramp, floor)
    total = 0.0
    for k in range(last - 1, first - 1, -1):
        remaining[k] = total
        total += mass[k]
    lost = total * (row_dropped + trimmed)
    out_lo, out_hi = first + lo, first + lo
    for k in range(first, last):
        out_hi = max(out_hi, k + hi)
        weight, shift = mass[k] * LIFT, np.uint64(k)
        for j in range(np.uint64(lo), np.uint64(hi)):
            out[shift + j] += weight * working[j]
        if remaining[k] == 0.0:
            break
        lo = _remove_one(working, lo, hi, float(s - k), ramp)
        # The less mass is still to come, the less of the row matters.
        lo, hi, trimmed = _trim(working, lo, hi, floor / remaining[k])
        lost += trimmed * remaining[k]
        if lo == hi:
            break
    for j in range(lo, hi):
        working[j] = 0.0
    out_lo, out_hi, trimmed = _trim(out, out_lo, out_hi, floor * LIFT)
    for k in range(out_lo, out_hi):
        out[k] *= 1.0 / LIFT
    return out_lo, out_hi, lost + trimmed / LIFT


@njit(cache=True)
def _normalise(row: np.ndarray, lo: int, hi: int) -> None:
    """Stop rounding errors in a row's total from compounding over many pushes."""
    total = error = 0.0
    for j in range(lo, hi):  # Kahan's sum
        term = row[j] - error
        error = ((total + term) - total) - term
        total += term
    for j in range(lo, hi):
        row[j] /= total


class _Strides(NamedTuple):
    """For each level: the row of 2^level infectives, and the mass that it is moving."""

    rows: np.ndarray
    row_spans: np.ndarray
    row_dropped: np.ndarray
    row_at: np.ndarray  # the number infected so far that the row is for; -1 until it is made
    moving: np.ndarray
    moving_spans: np.ndarray


@njit(cache=True)
def _prepare_row(strides: _Strides, level: int, at: int, scratch: _Scratch, floor: float) -> None:
    """Make the row of 2^level infectives for the state `at`."""
    rows, spans, dropped, row_at = strides[:4]
    n = rows.shape[1] - 2
    for new in range(1, level + 1):
        if row_at[new] < 0:
            row, lost, s = rows[new - 1], dropped[new - 1], n - row_at[new - 1]
            lo, hi = spans[new - 1, 0], spans[new - 1, 1]
            origin = 0 * s  # for a literal 0, Numba would compile _push a second time
            lo, hi, more = _push(
                row, lo, hi, row, lo, hi, lost, s, origin, rows[new], scratch, floor
            )
            _normalise(rows[new], lo, hi)
            spans[new, 0], spans[new, 1] = lo, hi
            dropped[new], row_at[new] = lost + more, row_at[new - 1]
    lo, hi, lost = _descend(
        rows[level],
        spans[level, 0],
        spans[level, 1],
        n - row_at[level],
        n - at,
        scratch.ramp,
        floor,
    )
    _normalise(rows[level], lo, hi)
    spans[level, 0], spans[level, 1], row_at[level] = lo, hi, at
    dropped[level] += lost


@njit(cache=True)
def _advance(
    strides: _Strides, acted: int, final: np.ndarray, scratch: _Scratch, floor: float
) -> tuple[int, float]:
    """Carry on from the time when `acted` of the later cases have acted, for a while."""
    rows, row_spans, row_dropped, _, moving, spans = strides
    n, mass = len(final) - 1, scratch.mass
    work = lost = 0.0
    while acted <= n and work < _WORK_PER_CALL:
        # Strides of 2^level begin and end at multiples of 2^level.
        top = 0
        while top + 1 < len(rows) and acted % (2 << top) == 0:
            top += 1
        lo, hi = n + 1, 0
        for level in range(top + 1):
            for k in range(spans[level, 0], spans[level, 1]):
                mass[k] += moving[level, k]
                moving[level, k] = 0.0
                lo, hi = min(lo, k), max(hi, k + 1)
            spans[level, 0] = spans[level, 1] = 0
        final[acted] = mass[acted]  # nobody is left to act
        for level in range(top + 1):
            at = acted + (1 << level)
            first, last = max(lo, at), hi if level == top else min(hi, at + (1 << level))
            if first < last:
                _prepare_row(strides, level, at, scratch, floor)
                row_lo, row_hi = row_spans[level, 0], row_spans[level, 1]
                spans[level, 0], spans[level, 1], more = _push(
                    mass, first, last, rows[level], row_lo, row_hi, row_dropped[level],
                    n, at, moving[level], scratch, floor,
                )  # fmt: skip
                lost += more
                work += (last - at) * (row_hi - row_lo)
        for k in range(lo, hi):
            mass[k] = 0.0
        acted += 1
    return acted, lost


def _scratch(n: int) -> _Scratch:
    return _Scratch(np.arange(n + 2.0), *np.zeros((3, n + 2)))


def _trimmed(row: TruncatedPmf, floor: float) -> tuple[np.ndarray, int, int, float]:
    """Return the law with a 0 appended, its span [lo, hi), and the mass dropped."""
    law = np.append(row.law, 0.0)
    lo, hi, lost = _trim(law, 0, len(row.law), floor)
    _normalise(law, lo, hi)
    return law, lo, hi, row.dropped + lost


def in_turn(before: TruncatedPmf, after: TruncatedPmf, floor: float) -> TruncatedPmf:
    """Return the row of two groups of infectives, the second facing whom the first has left."""
    n = len(before.law) - 1
    mass, first, last, dropped = _trimmed(before, floor)
    out = np.zeros(n + 2)
    row, lo, hi, row_dropped = _trimmed(after, floor)
    lo, hi, lost = _push(mass, first, last, row, lo, hi, row_dropped, n, 0, out, _scratch(n), floor)
    _normalise(out, lo, hi)
    return TruncatedPmf(out[:-1], dropped + lost)


def together(row: TruncatedPmf, count: int, floor: float) -> TruncatedPmf:
    """Return the row of `count` ≥ 1 infectives from the row of one, by repeated squaring."""
    result = row
    with Progress("initial infectives", count.bit_length() - 1) as progress:
        for bit in f"{count:b}"[1:]:
            result = in_turn(result, result, floor)
            if bit == "1":
                result = in_turn(result, row, floor)
            progress.advance()
    return result


def _estimated_work(law: np.ndarray, floor: float) -> float:
    """Estimate the multiply-adds of `final_size`, which a heavy-tailed row drives towards n³."""
    n, counts = len(law) - 1, np.arange(len(law))
    mean = law @ counts
    steps_near_extinction = min(n, 20 * math.sqrt(n * (1 + law @ (counts - mean) ** 2)))
    sizes = np.sort(law[law >= floor])
    pairs = (len(sizes) - np.searchsorted(sizes, floor / sizes)).sum()
    # When one infective infects many, few susceptibles are left by the end and rows are short.
    return steps_near_extinction * pairs / max(mean, 1.0) ** 2 + 10.0 * n * len(sizes)


def refuse_endless_work(offspring: TruncatedPmf, floor: float) -> None:
    """Refuse a law whose final size would take far too long."""
    n = len(offspring.law) - 1
    if n**3 / 6 > _MOST_WORK and (work := _estimated_work(offspring.law, floor)) > _MOST_WORK:
        raise ValueError(
            f"with susceptibles={n:,} and a period whose tail is this heavy, the final size needs "
            f"about {work:.0e} operations; the limit is {_MOST_WORK:.0e}. Any period works up to "
            "20,000 susceptibles; beyond, use major_outbreak_size() or simulate_final_sizes()"
        )


def final_size(first_cases: TruncatedPmf, offspring: TruncatedPmf, floor: float) -> TruncatedPmf:
    """Return the law of the final size.

    `first_cases` is the law of the number infected by the initial infectives, and `offspring` that
    of the number whom one later case would infect among all n susceptibles.
    """
    n = len(offspring.law) - 1
    levels = max(n.bit_length(), 1)
    strides = _Strides(
        rows=np.zeros((levels, n + 2)),
        row_spans=np.zeros((levels, 2), np.int64),
        row_dropped=np.zeros(levels),
        row_at=np.full(levels, -1, np.int64),
        moving=np.zeros((levels, n + 2)),
        moving_spans=np.zeros((levels, 2), np.int64),
    )
    strides.rows[0], lo, hi, strides.row_dropped[0] = _trimmed(offspring, floor)
    strides.row_spans[0], strides.row_at[0] = (lo, hi), 0
    strides.moving[0], lo, hi, dropped = _trimmed(first_cases, floor)
    strides.moving_spans[0] = lo, hi
    final, scratch, acted = np.zeros(n + 1), _scratch(n), 0
    with Progress("final size", n + 1) as progress:
        while acted <= n:
            reached, lost = _advance(strides, acted, final, scratch, floor)
            progress.advance(reached - acted)
            acted, dropped = reached, dropped + lost
    return TruncatedPmf(np.minimum(final, 1.0), dropped)
