"""The offspring distribution in a finite population: how many of n one infective infects.

It is the binomial mixture T(n, j) = C(n, j) E[(1 - q)^j q^(n - j)], where q = exp(-rate D) is the
chance of escaping a period D.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epilib.foundations.compiling import njit
from epilib.foundations.interrupts import mp
from epilib.foundations.precision import confirmed
from epilib.foundations.progress import Progress

FULL_FLOOR = 1e-272  # leaves every probability above 1e-250 untouched
_MOST_DIFFERENCES = 4_096


class TruncatedPmf(NamedTuple):
    """A law on 0..n, and the mass that was trimmed from it."""

    law: np.ndarray
    dropped: float = 0.0


@njit(cache=True)
def binomial_mixture(
    n: float, hazards: np.ndarray, weights: np.ndarray, length: int, floor: float
) -> np.ndarray:
    """Return the sum of weight × Binomial(n, 1 - exp(-hazard)) on 0..length-1.

    Each binomial grows from its mode by ratios and is then normalised, which keeps the full
    relative accuracy that logarithms of factorials would lose.
    """
    mixture, terms = np.zeros(length), np.empty(length)
    for i in range(len(hazards)):
        hit, miss = -math.expm1(-hazards[i]), math.exp(-hazards[i])
        peak = min(n, np.floor((n + 1) * hit))
        if weights[i] == 0.0 or peak >= length:
            continue
        negligible = max(min(1e-3, 1e-8 * floor / weights[i]), 1e-300)
        lo = hi = int(peak)
        terms[lo] = total = term = 1.0
        while hi + 1 < length and hi < n and term > negligible:
            term *= (n - hi) * hit / ((hi + 1) * miss)
            hi += 1
            terms[np.uint64(hi)], total = term, total + term
        term = 1.0
        while lo > 0 and term > negligible:
            term *= lo * miss / ((n - lo + 1) * hit)
            lo -= 1
            terms[np.uint64(lo)], total = term, total + term
        scale = weights[i] / total
        for j in range(np.uint64(lo), np.uint64(hi + 1)):
            mixture[j] += terms[j] * scale
    return mixture


def room_for(n: int, largest: int) -> int:
    """Return a length at which cutting the binomials off leaves entries 0..largest whole."""
    return min(n, 2 * largest + 2_000) + 1


def binomial_pmf(n: int, hazard: float, floor: float, largest: int) -> TruncatedPmf:
    """Return T(n, ·) when each susceptible escapes independently with chance exp(-hazard)."""
    law = binomial_mixture(float(n), np.array([hazard]), np.ones(1), room_for(n, largest), floor)
    return TruncatedPmf(law[: largest + 1])


def pmf_by_differences(
    laplace: Callable[[int], mp.mpf], n: int, floor: float, largest: int
) -> TruncatedPmf:
    """Return T(n, ·) from laplace(i) = E[q^i] alone, by differences taken in whole numbers."""
    count = min(largest, 256)
    while True:
        law, tail = _differences(laplace, n, count, floor)
        if count == largest or tail < floor:
            return TruncatedPmf(np.pad(law, (0, largest - count)), tail)
        if count >= _MOST_DIFFERENCES:
            raise ValueError(
                f"this period's tail is too heavy to serve susceptibles={n:,} from its transform "
                f"alone; the limit is {_MOST_DIFFERENCES:,}. Build it with Period.from_density"
            )
        count = min(largest, 2 * count)


def _differences(
    laplace: Callable[[int], mp.mpf], n: int, count: int, floor: float
) -> tuple[np.ndarray, float]:
    """Return T(n, 0..count) and the mass beyond."""
    # The j-th difference magnifies an error by 2^j, and C(n, j) multiplies it.
    bits = count + math.comb(n, min(count, n // 2)).bit_length() + 80 - int(math.log2(floor))
    law = np.empty(count + 1)
    with Progress("differences of the transform", 2 * count + 2) as progress:
        column = np.empty(count + 1, object)
        for j in range(count + 1):
            (value,) = confirmed(lambda: [laplace(n - j)], bits)  # noqa: B023
            column[j] = int(mp.ldexp(value, bits))
            progress.advance()
        one, ways = 1 << bits, 1
        tail = one
        for j in range(count + 1):
            entry = ways * column[0]
            law[j], tail = entry / one, tail - entry
            column, ways = column[1:] - column[:-1], ways * (n - j) // (j + 1)
            progress.advance()
            if law[j] < -floor or tail / one < -floor:
                raise ValueError(
                    "expr is not the Laplace transform of a probability law: "
                    "it is not completely monotone"
                )
    return np.maximum(law, 0.0), max(tail / one, 0.0)
