"""The final size for any offspring distribution, with long strides for a large population.

The infectives act in turn, as in `transition`. Where many are sure to be waiting, the outbreak
cannot end before all have acted, so they act at once, through a matrix that has been squared again
and again. Far from extinction the strides are long, and that is what makes large populations cheap.
"""

import itertools
import math

import numpy as np

from epilib.foundations.progress import Progress
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, TruncatedPmf
from epilib.outbreaks.final_size.transition import Band, Transitions, added

_MOST_WORK = 8e12  # multiply-adds; about ten minutes
_WORK_PER_CALL = 2e10  # Python sees interrupts and moves the progress bar between calls

LARGEST_IN_FULL = 2_000


def floor_for(susceptibles: int) -> float:
    """Return the mass below which a state is negligible."""
    return FULL_FLOOR if susceptibles <= LARGEST_IN_FULL else 1e-16 / susceptibles**2


def together(row: TruncatedPmf, count: int, floor: float) -> TruncatedPmf:
    """Return the row of `count` ≥ 1 infectives from the row of one, by repeated squaring."""
    if count == 1:
        return row
    chain = Transitions(len(row.law) - 1, floor)
    result = one = chain.band(*row)
    with Progress("initial infectives", count.bit_length() - 1) as progress:
        for bit in f"{count:b}"[1:]:
            result = chain.squared(result, 0)
            if bit == "1":
                result = chain.pushed(result, one, 0).normalised()
            progress.advance()
    law = np.zeros(len(row.law))
    law[result.first : result.end] = result.values
    return TruncatedPmf(law, result.dropped)


def _pairs(law: np.ndarray, floor: float) -> int:
    """Return the multiply-adds of one push of a law through itself."""
    sizes = np.sort(law[law >= floor])
    return int((len(sizes) - np.searchsorted(sizes, floor / sizes)).sum())


def _estimated_work(law: np.ndarray, floor: float) -> float:
    """Estimate the multiply-adds of `final_size`, which a heavy-tailed row drives towards n³."""
    n, counts = len(law) - 1, np.arange(len(law))
    mean = law @ counts
    steps_near_extinction = min(n, 20 * math.sqrt(n * (1 + law @ (counts - mean) ** 2)))
    # When one infective infects many, few susceptibles are left by the end and rows are short.
    return (steps_near_extinction / max(mean, 1.0) ** 2 + 200) * _pairs(law, floor)


def refuse_endless_work(offspring: TruncatedPmf, floor: float) -> None:
    """Refuse a law whose final size would take far too long."""
    n = len(offspring.law) - 1
    if n**3 / 6 > _MOST_WORK and (work := _estimated_work(offspring.law, floor)) > _MOST_WORK:
        raise ValueError(
            f"with susceptibles={n:,} and a period whose tail is this heavy, the final size needs "
            f"about {work:.0e} operations; the limit is {_MOST_WORK:.0e}. Any period works up to "
            "35,000 susceptibles; beyond, use major_outbreak_size() or simulate_final_sizes()"
        )


def _shortest_stride(law: np.ndarray, floor: float) -> int | None:
    """Return the level of the shortest stride, or None if strides do not pay."""
    length = int(np.count_nonzero(law >= floor))
    if len(law) - 1 <= min(LARGEST_IN_FULL, 4 * length + 200):
        return None
    if length < 5_000:
        return 6
    # As many cases act one at a time in one call.
    return min(max(int(math.log2(_WORK_PER_CALL / _pairs(law, floor))), 2), 5)


class _Rows:
    """The rows of 2^level infectives, each made when first needed. Counts must never go back."""

    def __init__(self, chain: Transitions, offspring: TruncatedPmf) -> None:
        self._chain, self._rows = chain, [(chain.band(*offspring), 0)]

    def row(self, level: int, at: int) -> Band:
        """Return the row for the count `at`."""
        while len(self._rows) <= level:
            half, made_at = self._rows[-1]
            self._rows.append((self._chain.squared(half, made_at), made_at))
        row = self._chain.moved(*self._rows[level], at).normalised()
        self._rows[level] = row, at
        return row


def final_size(first_cases: TruncatedPmf, offspring: TruncatedPmf, floor: float) -> TruncatedPmf:
    """Return the law of the final size.

    `first_cases` is the law of the number infected by the initial infectives, and `offspring` that
    of the number whom one later case would infect among all n susceptibles.
    """
    n = len(offspring.law) - 1
    chain = Transitions(n, floor)
    rows, stride = _Rows(chain, offspring), _shortest_stride(offspring.law, floor)
    shortest = stride or 7
    # The laws that strides have sent ahead, by how many of the later cases will then have acted.
    due = {0: [chain.band(*first_cases)]}
    final, dropped, steps = np.zeros(n + 1), 0.0, 1 << shortest
    with Progress("final size", n + 1) as progress:
        while due:
            acted = min(due)
            law = added(*due.pop(acted))
            dropped += law.dropped
            # A stride of 2^level begins at a multiple of that, and takes the counts from 2^level
            # to twice as far ahead. The longest takes all the rest.
            longest = ((acted & -acted) or n).bit_length() - 1 if stride else 0
            ends = [acted + (1 << level) for level in range(shortest, longest + 1)] + [n + 1]
            if len((near := law.within(acted, ends[0])).values):
                ended = final[acted : acted + steps]
                after = chain.one_at_a_time(near, rows.row(0, acted), acted, ended)
                due.setdefault(acted + steps, []).append(after)
            for level, (at, end) in enumerate(itertools.pairwise(ends), shortest):
                if len((far := law.within(at, end)).values):
                    due.setdefault(at, []).append(chain.pushed(far, rows.row(level, at), at))
            progress.advance(min([*due, n + 1]) - min(acted, n + 1))
    return TruncatedPmf(final, dropped)
